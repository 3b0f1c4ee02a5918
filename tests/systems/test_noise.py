"""No draw is used twice in silence."""

import pickle

import numpy as np
import pytest
import statstoch as ss
import torch
from conftest import triad
from numpy.testing import assert_allclose, assert_array_equal
from statstoch.kernels import reference
from statstoch.kernels.arrays import to_numpy

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("clock", ["none", "nan", "offset", "uneven"])
def test_a_loop_of_steps_reaches_the_exact_variance(clock):
    step, x, t = ss.step_function(triad()), np.zeros((4000, 3)), 0.005
    for index in range(400):
        dt = 0.02 if clock == "uneven" and index % 2 else 0.01
        x, t = step(x, {"none": None, "nan": np.nan}.get(clock, t), dt), t + dt
    assert x.var(0).sum() == pytest.approx(1.5, rel=0.05)


def test_steps_are_seeded_and_pickle_with_their_place():
    step, x = ss.step_function(triad(), 2, seed=5), np.zeros((4, 3))
    later = step(x, np.nan, 0.02)
    assert_array_equal(pickle.loads(pickle.dumps(step))(later, np.nan, 0.02), ss.integrate(triad(), x, 0.01, 4, seed=5))
    assert_array_equal(step(x, 0.0, 0.02), later)


def test_the_truth_of_a_twin_has_noise_of_its_own():
    step, truth, members = ss.step_function(triad()), np.zeros(3), np.zeros((10, 3))
    for index in range(50):
        truth, members = step(truth, index / 100, 0.01), step(members, index / 100, 0.01)
    assert np.abs(members - truth).max(1).min() > 0.01


@pytest.mark.parametrize("options", [{}, {"seed": 3}, {"t0": 0.0}])
def test_a_loop_over_one_draw_is_warned_of(options):
    system = triad()
    x = ss.integrate(system, np.zeros((5, 3)), 0.01, 1, **options)
    assert_array_equal(ss.integrate(system, np.zeros((5, 3)), 0.01, 1, **options), x)
    with pytest.warns(UserWarning, match="same noise again"):
        ss.integrate(system.replace(forcing=1.0), x, 0.01, 1, **options)


def test_other_ways_to_share_a_draw_are_warned_of():
    system, z = triad(), np.zeros((4, 2), complex)
    for seed in (1, None):
        ss.integrate(system, np.ones(3), 0.01, 5, seed=seed)
    ss.integrate(system, np.zeros((4, 3)), 0.01, 5, seed=1)
    with pytest.warns(UserWarning, match="same noise as an earlier one"):
        ss.integrate(system, np.zeros((4, 3)), 0.01, 5)
    z, _ = ss.fluctuation_step(z, 0, 1, 1, 0.01)
    with pytest.warns(UserWarning, match="Raise `step`"):
        ss.fluctuation_step(z, 0, 1, 1, 0.01)


def squared_noise():
    """y enters squared, so the scheme needs its constant."""
    return ss.QuadraticSystem.from_function(
        lambda u: np.array([1 - u[0] - u[1] ** 2, (u[0] - 2) * u[1]]), 2, noise=[0.5, 1.5]
    )


def test_a_step_holds_the_noise_as_a_forcing(arrays, rng):
    noise = rng.normal(size=(3, 2))
    system = triad(noise=noise, forcing=lambda t: np.array([1, t, 0]))
    u0 = rng.normal(size=(70, 3))
    dt = 0.1
    constant = dt / 6 * system.bilinear(noise.T, noise.T).sum(0)
    expected = u0
    for step in range(3):
        draws = reference.normals((70, 1), seed=4, step=step).view(float)
        held = draws @ noise.T / np.sqrt(dt) + constant

        def slope(u, t, held=held):
            return system.bilinear(u, u) - u + [1, t, 0] + held

        expected = reference.rk4_step(slope, expected, step * dt, dt)
    result = ss.integrate(system, arrays.convert("u0", u0, "float64"), dt, 3, seed=4)
    assert_allclose(to_numpy(result), expected, atol=2e-6)


def test_the_weak_error_is_of_second_order():
    def moments(dt):
        last = ss.simulate(squared_noise(), np.zeros((2_000_000, 2), "f4"), 1.6, dt, 1.6).isel(time=-1)
        return np.array([last.mean_field[0], *last.site_variance])

    fine = moments(0.025)
    coarse_error, error = (np.abs(moments(dt) / fine - 1).max() for dt in (0.4, 0.2))
    assert error < 0.025
    assert 3 < coarse_error / error < 6


def test_an_ornstein_uhlenbeck_variance_has_the_bias_of_the_scheme():
    system = ss.QuadraticSystem.from_function(lambda u: -u, 2, noise=np.sqrt(2))
    variance = ss.simulate(system, np.zeros((500_000, 2)), 8.0, 0.5, 8.0).site_variance[-1].mean()
    assert variance == pytest.approx(1 - 0.5**2 / 12, abs=0.004)


def test_gradients_reach_the_coefficients_through_the_constant(tensors):
    def end(values):
        system = ss.QuadraticSystem(2, ([[0, 1, 1], [1, 0, 1]], values), noise=[0.5, 1.5], energy_weights="none")
        return ss.integrate(system, values.new_ones(3, 2), 0.1, 4, seed=1)

    assert torch.autograd.gradcheck(end, tensors.convert("values", [-1.0, 0.7], "float64").requires_grad_())
