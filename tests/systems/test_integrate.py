import numpy as np
import pytest
import statstoch as ss
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from statstoch.diagnostics import selftest
from statstoch.kernels import reference
from statstoch.kernels.arrays import to_numpy


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-5), ("float64", 1e-12)])
@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize(
    "shape", [(53, 40), (5, 40), (1, 4), (19, 7), (70, 16), (67, 12), (1, 203), (9, 64), (2, 3100)]
)
def test_steps_statistics_and_adjoint_match_the_reference(arrays, dtype, tolerance, varying, shape):
    errors = selftest.lorenz96_errors(arrays, dtype, shape, varying)
    assert all(error < tolerance for error in errors.values()), errors


@pytest.mark.parametrize("varying", [False, True])
def test_every_ring_length_that_fills_or_drains_a_sweep_differently(arrays, varying):
    for n in (*range(4, 22), 39, 41, 256, 257):
        errors = selftest.lorenz96_errors(arrays, "float64", (3, n), varying)
        assert max(errors.values()) < 1e-12, (n, errors)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("damping", [1.0, 0.7])
def test_a_member_has_the_same_bits_whichever_kernel_steps_it(arrays, rng, dtype, damping):
    for n in (*range(4, 20), 40, 47, 65, 300):
        u0 = rng.normal(2, 3, (33, n))

        def run(forcing, rows, n=n, u0=u0):
            start = arrays.convert("u0", u0[:rows], dtype)
            return to_numpy(ss.integrate(ss.Lorenz96(n, forcing, damping), start, 0.01, 5))

        whole = run(8.0, 33)
        for forcing, rows in ((8.0, 1), (8.0, 2), (np.full(n, 8.0), 9), (lambda t: 8.0, 1), (lambda t: 8.0, 9)):
            assert_array_equal(run(forcing, rows), whole[:rows])


@pytest.mark.parametrize("dt", [1e-5, 1e-2])
def test_float32_rounds_no_worse_than_the_textbook_scheme(rng, dt):
    # Folding dt F or 1 - dt d into the state would save operations, and round the same way at every small step.
    u0 = rng.normal(2, 3, (500, 40)).astype("float32")
    exact, textbook = (reference.integrate(u, 8.0, 1.0, dt, 20) for u in (u0.astype(float), u0))
    assert textbook.dtype == "float32"
    assert np.linalg.norm(ss.integrate(ss.Lorenz96(), u0, dt, 20) - exact) < 1.05 * np.linalg.norm(textbook - exact)


@pytest.mark.parametrize("shape", [(3, 1, 1), (3, 1, 10), (13, 10), (3, 13, 1)])
def test_coefficients_vary_by_batch_entry(arrays, rng, shape):
    u0, base, damping = rng.normal(2, 3, (3, 13, 10)), rng.uniform(7, 9, shape), rng.uniform(0.5, 1.5, shape)
    for forcing in (base, lambda t: base * np.cos(9 * t)):
        result = ss.integrate(ss.Lorenz96(10, forcing, damping), arrays.convert("u0", u0, "float64"), 0.01, 4, t0=0.3)
        assert_allclose(to_numpy(result), reference.integrate(u0, forcing, damping, 0.01, 4, 0.3), atol=1e-12)


@given(st.lists(st.integers(1, 9), max_size=3), st.integers(4, 70), st.integers(0, 5), st.sampled_from([1, 2, -1]))
def test_any_shape_and_stride(batch, n, steps, stride):
    u0 = np.random.default_rng(n).normal(2, 3, (*batch, n * abs(stride)))[..., ::stride]
    u0.flags.writeable = False
    before, result = u0.copy(), ss.integrate(ss.Lorenz96(n, 7.5, 0.9), u0, 0.01, steps)
    assert_allclose(result, reference.integrate(u0, 7.5, 0.9, 0.01, steps), atol=1e-12)
    assert_array_equal(u0, before)
    assert not np.shares_memory(result, u0)


def test_order_is_four_under_time_dependent_coefficients(rng):
    u0, profile = rng.normal(2, 3, 12), rng.normal(size=12)
    system = ss.Lorenz96(12, lambda t: 8 + profile * np.sin(9 * t), lambda t: 1 + 0.5 * np.cos(7 * t))

    def slope(t, u):
        return [
            (u[(j + 1) % 12] - u[j - 2]) * u[j - 1] - system.damping(t) * u[j] + system.forcing(t)[j] for j in range(12)
        ]

    exact = solve_ivp(slope, (0, 0.4), u0, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    errors = [np.abs(ss.integrate(system, u0, 0.4 / steps, steps) - exact).max() for steps in (40, 80, 160)]
    assert_allclose(-np.diff(np.log2(errors)), 4, atol=0.15)


def test_energy_is_conserved_without_forcing_and_damping(rng):
    u0 = rng.normal(0, 3, (20, 40))
    u1 = ss.integrate(ss.Lorenz96(40, 0.0, 0.0), u0, 2.5e-4, 4000)
    assert np.abs(u1 - u0).max() > 1
    assert_allclose((u1**2).sum(1), (u0**2).sum(1), rtol=1e-11)


def test_a_long_time_dependent_run_is_split_without_a_seam():
    # A uniform state has no advection, so u' = cos t − u, which is solved exactly.
    result = ss.integrate(ss.Lorenz96(4, np.cos), np.full(4, 0.5), 1e-3, 9000)
    assert_allclose(result, (np.cos(9) + np.sin(9)) / 2, atol=1e-11)


def test_kind_and_dtype_are_kept():
    for u0 in (np.ones((2, 40), ">f4"), np.ones((0, 40)), torch.ones(40), torch.ones(2, 40).double()):
        result = ss.integrate(ss.Lorenz96(), u0, 0.01, 1)
        assert (type(result), result.itemsize, result.shape) == (type(u0), u0.itemsize, u0.shape)


def test_step_function_has_the_signature_of_filters(rng):
    x = rng.normal(2, 3, (5, 40))
    assert_allclose(ss.step_function(ss.Lorenz96())(x, np.nan, 0.05), reference.integrate(x, 8, 1, 0.05, 1), atol=1e-13)
    result = ss.step_function(ss.Lorenz96(forcing=np.exp), substeps=5)(x, 1.0, 0.05)
    assert_allclose(result, reference.integrate(x, np.exp, 1, 0.01, 5, t0=1.0), atol=1e-13)


def test_blow_up_names_the_member_and_the_time(rng):
    u0 = np.full((30, 40), 8.0)
    u0[17] = rng.normal(2, 9, 40)
    with np.errstate(all="ignore"):
        steps = next(s for s in range(50) if not np.isfinite(reference.integrate(u0[17], 8, 1, 0.2, s)).all())
    for state in (u0, torch.tensor(u0)):
        with pytest.raises(ss.BlowUpError, match=f"Member 17 became non-finite at t = {0.2 * steps:g} with dt = 0.2"):
            ss.integrate(ss.Lorenz96(), state, 0.2, 50)
    with pytest.raises(ss.BlowUpError, match="Member 17"):
        ss.simulate(ss.Lorenz96(), u0, 10.0, 0.2)


ONES = np.ones((3, 40))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ss.Lorenz96(3), "at least 4"),
        (lambda: ss.Lorenz96(40.0), "must be an integer"),
        (lambda: ss.Lorenz96(forcing=np.nan), "forcing must be finite"),
        (lambda: ss.Lorenz96(forcing="8"), "real numbers"),
        (lambda: ss.Lorenz96(damping=np.ones(7)), "last axis must be n = 40"),
        (lambda: ss.integrate(ss.Lorenz96(), np.ones((40, 3)), 0.01, 1), r"shape \(40, 3\)"),
        (lambda: ss.integrate(ss.Lorenz96(), ONES.astype(int), 0.01, 1), "float32 or float64, not int64"),
        (lambda: ss.integrate(ss.Lorenz96(), ONES * [[1], [np.inf], [1]], 0.01, 1), "inf at member 1, site 0"),
        (lambda: ss.integrate(ss.Lorenz96(), ONES, 0.0, 1), "dt must be positive"),
        (lambda: ss.integrate(ss.Lorenz96(), ONES, 0.01, -1), "steps must be at least 0"),
        (lambda: ss.integrate(ss.Lorenz96(forcing=np.ones((2, 1))), ONES, 0.01, 1), "does not broadcast"),
        (lambda: ss.integrate(ss.Lorenz96(forcing=lambda t: np.nan if t else 8), ONES, 0.01, 1), r"forcing\(0.005\)"),
        (
            lambda: ss.integrate(ss.Lorenz96(forcing=torch.tensor(np.nan)), torch.ones(40), 0.01, 1),
            "forcing has the non",
        ),
        (lambda: ss.integrate(ss.Lorenz96(forcing=torch.ones(40, requires_grad=True)), ONES, 0.01, 1), "gradient"),
        (
            lambda: ss.integrate(ss.Lorenz96(forcing=ss.TimeSeries([0, 1], [8, 9])), ONES, 0.01, 101),
            "covers t = 0 to 1",
        ),
        (lambda: ss.integrate(ONES, ONES, 0.01, 1), "system must be"),
        (lambda: ss.TimeSeries([0, 1, 1], [8, 9, 9]), "1 is repeated"),
        (lambda: ss.set_num_threads(0), "at least 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_system_cannot_go_stale():
    forcing = np.full(40, 8.0)
    system = ss.Lorenz96(forcing=forcing)
    first = ss.integrate(system, ONES, 0.01, 3)
    forcing += 1
    assert_array_equal(ss.integrate(system, ONES, 0.01, 3), first)
    assert (ss.integrate(system.replace(forcing=forcing), ONES, 0.01, 3) > first).all()
    with pytest.raises(AttributeError, match="replace"):
        system.forcing = 9.0
