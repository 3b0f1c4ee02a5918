"""`QuadraticSystem.from_function`, and the energy that is found."""

import numpy as np
import pytest
import small_systems
import statstoch as ss
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from_function = ss.QuadraticSystem.from_function


def burgers_by_transforms(u):
    k = np.arange(1, 6)
    field = np.fft.irfft(np.r_[0, u[:5] + 1j * u[5:]], 18, norm="forward")
    slope = -0.5j * k * np.fft.rfft(field**2, norm="forward")[1:6] - 0.1 * k**2 * (u[:5] + 1j * u[5:])
    return np.r_[slope.real, slope.imag]


@given(st.integers(2, 7), st.integers(0, 10**6), st.sampled_from([0, 3, 8]))
def test_random_terms_are_found_in_any_units(n, seed, decades):
    rng = np.random.default_rng(seed)
    constant, linear, quadratic = (rng.normal(size=(n,) * k) * (rng.random((n,) * k) < 0.4) for k in (1, 2, 3))
    units, quadratic = 10 ** rng.uniform(-decades, decades, n), np.triu(quadratic)
    system = from_function(lambda v: units * (constant + (linear + quadratic @ (v / units)) @ (v / units)), n)
    assert_allclose(system.forcing / units, constant)
    assert_allclose(system.linear * units / units[:, None], linear, rtol=1e-7)
    assert_array_equal(system.indices, np.argwhere(quadratic))
    i, j, k = system.indices.T
    assert_allclose(system.values * units[j] * units[k] / units[i], quadratic[quadratic != 0], rtol=1e-7)


@pytest.mark.parametrize("decades", [0, 7])
def test_a_transforms_rounding_leaves_no_terms_and_the_energy_is_found(rng, decades):
    units = 10 ** rng.uniform(-decades, decades, 10)
    system = from_function(lambda u: units * burgers_by_transforms(u / units), 10)
    by_sums = from_function(*small_systems.kuramoto_sivashinsky(2 * np.pi, 5))
    assert_array_equal(system.indices, by_sums.indices)
    assert np.count_nonzero(system.linear) == 10
    assert_allclose(system.energy_weights * units**2, system.energy_weights[0] * units[0] ** 2)


@pytest.mark.parametrize(
    "term",
    [
        lambda x: x**3,
        lambda x: 1e-5 * x**3,
        np.sin,
        np.abs,
        np.sqrt,
        np.exp,
        lambda x: 1 / x,
        lambda x: np.random.rand(),
    ],
)
def test_a_function_that_is_not_quadratic_is_refused_by_its_equation(term):
    with pytest.raises(ValueError, match=r"not quadratic.*equation 1 "):
        from_function(lambda u: np.array([u[1] * u[2] - u[0], term(u[0]) - u[1], 1 - u[2]]), 3)


def test_bad_functions_are_named():
    for function in (lambda u: u[:2], lambda u: 1j * u):
        with pytest.raises(ValueError, match="3 real tendencies"):
            from_function(function, 3)
    with pytest.raises(TypeError, match="function of one state"):
        from_function(np.ones(3), 3)


def test_a_function_may_work_in_place_or_in_single_precision():
    def in_place(u):
        u *= -u[::-1]
        return u

    for function in (in_place, lambda u: in_place(u.astype("f4"))):
        system = from_function(function, 2)
        assert_allclose(system.tendency(np.array([2.0, 3.0])), [-6, -6], rtol=1e-6)
        assert not system.has_energy


def test_charney_devore_has_the_published_deviations():
    steady = ss.equilibrium(from_function(*small_systems.charney_devore(), noise=0.05), members=1024)
    # Falasca and Zanna, arXiv:2602.13847.
    assert_allclose(np.sqrt(steady.mode_variance), [0.2184, 0.2655, 0.2454, 0.1685, 0.1416, 0.1332], rtol=0.025)


def test_dappers_lorenz84(rng):
    dxdt = pytest.importorskip("dapper.mods.Lorenz84").dxdt
    system, u = from_function(dxdt, 3), rng.normal(size=(5, 3))
    assert_allclose(system.tendency(u), [dxdt(state) for state in u], atol=1e-13)
    assert_array_equal(system.energy_weights, 1)


def test_a_model_fitted_by_opinf(rng):
    opinf, (function, n) = pytest.importorskip("opinf"), small_systems.lorenz63()
    states = rng.normal(0, 10, (n, 200))
    fitted = opinf.models.ContinuousModel("cAH").fit(states, function(states) + rng.normal(0, 0.1, states.shape))
    system = from_function(lambda u: fitted.rhs(0, u), n)
    assert_allclose(system.tendency(states.T), [fitted.rhs(0, u) for u in states.T], atol=1e-10)
    assert not system.has_energy


def test_of_several_energies_one_is_found_under_which_the_linear_term_dissipates():
    # The triad conserves any w with 2 w₀ = w₁ + w₂, but the coupling of 1 and 2 cancels only if w₂ = 9 w₁.
    linear = np.array([[-1.0, 0, 0], [0, -0.1, 9], [0, -1, -0.1]])
    terms = ([[0, 1, 2], [1, 0, 2], [2, 0, 1]], [2.0, -1.0, -1.0])
    weights = ss.QuadraticSystem(3, terms, linear=linear, energy_weights="auto").energy_weights
    assert 2 * weights[0] == pytest.approx(weights[1] + weights[2])
    assert np.linalg.eigvalsh(weights[:, None] * linear + linear.T * weights).max() < 0


@pytest.mark.parametrize("weights", [1.0, "auto"])
def test_a_term_that_conserves_energy_up_to_its_digits_is_accepted(rng, weights):
    raw = rng.normal(size=(5, 5, 5))
    exact = raw - raw.transpose(1, 0, 2) + raw.transpose(0, 2, 1) - raw.transpose(2, 0, 1)
    exact = exact - sum(exact.transpose(order) for order in ((0, 1, 2), (1, 2, 0), (2, 0, 1))) / 3
    for rounded in (exact.astype("f4"), exact.round(8), exact.round(4), np.char.mod("%.5e", exact).astype(float)):
        assert_allclose(ss.QuadraticSystem(5, rounded, energy_weights=weights).energy_weights, 1)
    with pytest.raises(ValueError, match="energy"):
        ss.QuadraticSystem(5, exact + 1e-5 * rng.normal(size=exact.shape), energy_weights=weights)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e5])
@pytest.mark.parametrize("variable", range(3))
@pytest.mark.parametrize(
    "extra", [lambda x: max(x - 30, 0), lambda x: min(x + 3000, 0), lambda x: np.clip(x, -np.inf, 500) - x]
)
def test_a_threshold_on_either_side_of_any_variable_is_refused(extra, variable, unit):
    def f(u):
        x, y, z = u / unit
        return unit * np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z - 0.1 * extra(u[variable] / unit)])

    with pytest.raises(ValueError, match=r"not quadratic.*equation 2"):
        ss.QuadraticSystem.from_function(f, 3)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("subclass", [np.matrix, np.ma.masked_invalid, lambda x: x.view(np.recarray)])
def test_any_array_subclass_may_be_returned(subclass):
    system = ss.QuadraticSystem.from_function(lambda u: subclass(np.array([1 - u[1] ** 2, u[0] * u[1]])), 2)
    assert system.tendency(np.array([2.0, 3.0])).tolist() == [-8, 6]


def test_an_absurd_size_is_refused_before_any_call():
    with pytest.raises(ValueError, match="up to 10,000 variables"):
        ss.QuadraticSystem.from_function(lambda u: 1 / 0, 100_000)
