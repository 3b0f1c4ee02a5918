"""The matrix closure: what holds for any weights, against exact solutions and finite differences."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import small_systems
import statstoch as ss
import torch
from conftest import triad
from numpy.testing import assert_allclose
from statstoch.surrogate.model import build_closure

pytestmark = pytest.mark.filterwarnings("ignore::statstoch.RangeWarning")


def untrained(steady, dt, scatter=0.0, weights=()):
    settings, generator = ss.ModelSettings("matrix", dt=dt, hidden=8), torch.Generator().manual_seed(0)
    closure = build_closure(steady, settings)
    with torch.no_grad():
        for parameter in closure.parameters():
            parameter += scatter * torch.randn(parameter.shape, generator=generator)
    return ss.Surrogate(steady, settings, closure.state_dict() | dict(weights))


@pytest.fixture(scope="module")
def steady():
    return ss.equilibrium(ss.QuadraticSystem.from_function(*small_systems.charney_devore(), noise=0.05), members=256)


@pytest.fixture(scope="module")
def model(steady):
    return untrained(steady, 0.5, 0.05)


def test_the_equilibrium_stands_still_for_any_weights(steady):
    forecast = untrained(steady, 0.5, 0.3).forecast(steady.system, steady.start(), 3.0, covariance=True)
    assert_allclose(forecast.mean_field[-1], steady.mean_field, atol=1e-10)
    assert_allclose(forecast.covariance[-1], steady.covariance, atol=1e-10)


def test_a_linear_system_follows_its_exact_moments():
    linear, noise = np.array([[-1.0, 30], [-0.2, -2]]), np.array([[10.0, 0], [0.3, 1]])
    covariance = scipy.linalg.solve_continuous_lyapunov(linear, -noise @ noise.T)
    system = ss.QuadraticSystem(2, np.zeros((2, 2, 2)), linear=linear, noise=noise, basis=np.eye(2))
    steady = ss.Equilibrium(system, np.zeros(2), covariance.diagonal(), covariance)
    model = untrained(steady, 0.05, weights={"noise_root": torch.zeros(2, 2)})
    driven = system.replace(forcing=lambda t: np.array([20 * np.sin(t), 1]), damping=[0.5, 0.2])

    def moments(t, y):
        drift = linear - np.diag([0.5, 0.2])
        spread = drift @ y[2:].reshape(2, 2)
        return np.r_[drift @ y[:2] + driven.forcing(t), (spread + spread.T + noise @ noise.T).ravel()]

    exact = scipy.integrate.solve_ivp(moments, (0, 1.02), [5, 1, 0, 0, 0, 0], rtol=1e-9).y[:, -1]
    forecast = model.forecast(driven, ss.gaussian([5.0, 1], np.zeros((2, 2))), 1.02, covariance=True)
    assert forecast.time[-1] == 1.02
    assert_allclose(np.r_[forecast.mean_field[-1], forecast.covariance[-1].values.ravel()], exact, rtol=0.01, atol=0.02)


def test_the_mean_starts_along_the_members_own_tendency(steady, rng):
    u = steady.sample(200, 0.7, 1.5) + rng.normal(0, 0.1, 6)
    forecast = untrained(steady, 1e-4).forecast(steady.system, u, 1e-4)
    assert_allclose(forecast.mean_field.diff("time")[0] / 1e-4, steady.system.tendency(u).mean(0), atol=3e-3)


@pytest.mark.parametrize("scale", [1e-3, 3.0, 1e3, 1e8])
def test_any_weights_and_start_keep_it_finite_positive_and_within_the_energy_bound(rng, scale):
    system = triad(forcing=[1.0, 0.5, 0.0])
    model = untrained(ss.equilibrium(system, members=128), 0.25, 1.0)
    forecast = model.forecast(system, scale * rng.normal(size=(3, 3)), 20.0, members=8, covariance=True)
    assert all(np.isfinite(values).all() for values in forecast.values())
    assert (np.linalg.eigvalsh(forecast.covariance)[:, 0] > -1e-9 * forecast.site_variance.sum("site").clip(1)).all()
    force = np.linalg.norm(system.forcing)
    radius = 1.1 * (force + np.sqrt(force**2 + 6)) / 2
    assert forecast.energy.max() <= max(forecast.energy[0], radius**2 / 2) * (1 + 1e-9)


def test_without_an_energy_the_state_is_capped_with_a_warning():
    system = ss.QuadraticSystem(2, ([[0, 0, 0]], [0.1]), damping=1.0, noise=0.3, energy_weights=None)
    model = untrained(ss.equilibrium(system, members=128), 0.25)
    with pytest.warns(ss.RangeWarning, match="capped"):
        forecast = model.forecast(system, ss.gaussian([15.0, 0], np.eye(2)), 20.0)
    assert np.isfinite(forecast.site_variance_error).all()
    assert forecast.mean_field_error[-1, 0] > 0.5 * abs(forecast.mean_field[-1, 0])


def test_a_step_that_overflows_is_capped_too():
    system = ss.QuadraticSystem(2, ([[0, 0, 0]], [0.1]), damping=1.0, noise=0.3, energy_weights=None)
    turning = torch.tensor([[0, 1e200], [0, 0]], dtype=torch.float64)
    model = untrained(ss.equilibrium(system, members=128), 0.25, weights={"turning": turning})
    with pytest.warns(ss.RangeWarning, match="capped"):
        forecast = model.forecast(system, ss.gaussian([0.5, 0], np.eye(2)), 1.0, members=4)
    assert all(np.isfinite(values).all() for values in forecast.values())


def test_stated_errors_widen_past_the_training_runs_while_the_system_settles(steady):
    def error(longest):
        ranges = {"errors.longest": torch.tensor(longest), "errors.greatest": torch.full((5,), 1e6)}
        model = untrained(steady, steady.spin_up / 120, weights=ranges)
        return model.forecast(steady.system, steady.start(0.8), steady.spin_up / 3).mean_field_error.values[:, 0]

    short, settled, long = error(10), error(20), error(1000)
    assert_allclose(short[:11], long[:11])
    assert (short[20:] > 1.9 * long[20:]).all()
    assert_allclose(settled, long)


def test_gradients_match_differences(model, steady, rng):
    def last(forcing, damping, members, mean, root):
        system = steady.system.replace(forcing=forcing, damping=damping)
        starts = (members, ss.gaussian(mean, root @ root.T))
        forecasts = [model.forecast(system, start, 1.2) for start in starts]
        return sum(forecast.mean_field[-1] + 10 * forecast.site_variance[-1] for forecast in forecasts)

    given = (steady.system.forcing, np.zeros(6), steady.sample(4), steady.mean_field, rng.normal(0, 0.1, (6, 2)))
    assert torch.autograd.gradcheck(last, [torch.tensor(part, requires_grad=True) for part in given], fast_mode=True)


def test_a_batch_equals_its_single_forecasts_also_under_vmap(model, steady):
    forcings, start = steady.system.forcing + 0.02 * np.eye(6)[:3], steady.start(0.9, 1.2)

    def forecast(forcing):
        return model.forecast(steady.system.replace(forcing=forcing), start, 2.0)

    singles = [forecast(forcing).site_variance for forcing in forcings]
    assert_allclose(forecast(forcings).site_variance, singles)
    assert_allclose(torch.vmap(lambda forcing: forecast(forcing).site_variance)(torch.tensor(forcings)), singles)


def test_members_follow_the_statistics(model, steady):
    forecast = model.forecast(steady.system, steady.start(0.8, 0.5), 3.0, members=100_000, covariance=True)
    assert_allclose(np.cov(forecast.states[0].T), forecast.covariance[-1], atol=0.02 * forecast.site_variance[-1].max())


def test_a_start_has_its_own_flux_or_none(model, steady):
    run = ss.simulate(steady.system, steady.sample(500, 0.7), 1.0, 0.1, 0.5, covariance=True, state_times=[0, 0.5, 1])

    def from_start(start):
        return model.forecast(steady.system, start, 2.0).mean_field.values

    own, bare = (
        [from_start(part.isel(time=[time]).assign_coords(time=[0.0])) for time in range(3)]
        for part in (run, run.drop_vars("flux"))
    )
    assert_allclose([own[0], own[2]], [from_start(run.states[0].values), from_start(run.states[2].values)])
    assert_allclose(own[1], bare[1])
    assert np.abs(own[0] - bare[0]).max() > 1e-5


@pytest.mark.parametrize("kept", ["site_variance", "mode_variance"])
def test_variances_alone_take_the_equilibriums_correlations(model, steady, kept):
    start = steady.start(0.9, 1.4)[["mean_field", kept]]
    assert_allclose(model.forecast(steady.system, start, 0.0, covariance=True).covariance[0], 1.4 * steady.covariance)


def test_other_systems_are_refused(model):
    with pytest.raises(ValueError, match="another system"):
        model.forecast(ss.Lorenz96(6), np.ones((2, 6)), 1.0)
    with pytest.raises(ValueError, match="up to 64"):
        ss.learn(ss.Lorenz96(65), closure="matrix")
