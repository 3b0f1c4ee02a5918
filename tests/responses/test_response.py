"""Responses and their error bars, against exact solutions."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.special
import statstoch as ss
import xarray as xr
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LINEAR = np.array([[-0.5, 1.0, 0.0], [-1.5, -0.3, 0.2], [0.0, 0.4, -1.0]])
FORCING = np.array([1.0, 0.0, -0.5])
NOISE = np.array([0.5, 0.0, 0.8])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def linear_system(scales=1.0, pace=1.0):
    scales = scales * np.ones(3)
    linear = pace * scales[:, None] * LINEAR / scales
    options = {"forcing": pace * scales * FORCING, "noise": pace**0.5 * scales * NOISE, "basis": np.eye(3)}
    return ss.QuadraticSystem(3, np.zeros((3, 3, 3)), linear=linear, **options)


def stationary(system):
    drift = system.jacobian(np.zeros(3))
    mean = -np.linalg.solve(drift, system.tendency(np.zeros(3)))
    return drift, mean, scipy.linalg.solve_continuous_lyapunov(drift, -system.noise @ system.noise.T)


def exact_response(base, scenario, times):
    _, old_mean, old_covariance = stationary(base)
    drift, mean, covariance = stationary(scenario.system)
    first_mean = scenario.alpha * old_mean + (0 if scenario.kick is None else scenario.kick)
    first_covariance = scenario.beta * old_covariance
    if scenario.noise is not None:
        first_covariance = first_covariance + scenario.noise @ scenario.noise.T
    flows = np.array([scipy.linalg.expm(drift * t) for t in times])
    variance = covariance + flows @ (first_covariance - covariance) @ flows.swapaxes(1, 2) - old_covariance
    return {"mean_field": mean + flows @ (first_mean - mean) - old_mean, "site_variance": variance.diagonal(0, 1, 2)}


@pytest.fixture(scope="module")
def linear():
    return ss.equilibrium(linear_system(), members=1024)


def assert_bars_hold(results, exact, name):
    """Pooled, the true error is at most twice the bar, and the bar at most four times the error."""
    error = rms([result[name].values - exact[name] for result in results])
    bar = rms([result[f"{name}_error"].values for result in results])
    assert error < 2 * bar
    assert bar < 4 * error or bar < 2e-3 * max(map(rms, exact.values()))


CHANGES = {
    "forcing": lambda s: ss.Scenario(s.replace(forcing=1.01 * FORCING)),
    "tiny forcing": lambda s: ss.Scenario(s.replace(forcing=FORCING + 1e-9)),
    "damping": lambda s: ss.Scenario(s.replace(damping=0.003)),
    "large damping": lambda s: ss.Scenario(s.replace(damping=0.5)),
    "linear term": lambda s: ss.Scenario(s.replace(linear=LINEAR + 0.01 * np.eye(3, k=1))),
    "noise": lambda s: ss.Scenario(s.replace(noise=1.02 * NOISE, forcing=1.01 * FORCING)),
    "new noise": lambda s: ss.Scenario(s.replace(noise=NOISE + np.array([0, 0.3, 0]), forcing=1.1 * FORCING)),
    "scaled": lambda s: ss.Scenario(s, 1.01, 0.98),
    "added": lambda s: ss.Scenario(s, kick=[0.0, 0.1, 0.0], noise=0.2),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_linear_systems_response_to_each_kind_of_change(linear, change):
    scenario = CHANGES[change](linear.system)
    results = [ss.response(linear, scenario, 4.0, sample_dt=0.5, seed=seed) for seed in range(4)]
    exact = exact_response(linear.system, scenario, results[0].time.values)
    for name, values in exact.items():
        assert_bars_hold(results, exact, name)
        if rms(values) > 1e-4 * max(map(rms, exact.values())):
            assert rms(results[0][f"{name}_error"]) < 0.055 * rms(values)


def test_other_units_give_the_same_response():
    scales = np.array([1e5, 1, 1e-3])
    system = linear_system(scales, pace=1e-4)
    scenario = ss.Scenario(system.replace(damping=1e-6))
    result = ss.response(ss.equilibrium(system, members=512), scenario, 37_000.0)
    for name, exact in exact_response(
        linear_system(), ss.Scenario(linear_system().replace(damping=0.01)), result.time.values * 1e-4
    ).items():
        unit = scales if name == "mean_field" else scales**2
        assert rms(result[name] / unit - exact) < 0.1 * rms(exact)


def test_the_bars_cover_the_bias_of_a_step_that_is_too_long(linear):
    scenario = ss.Scenario(linear.system.replace(forcing=1.01 * FORCING))
    with pytest.warns(ss.AccuracyWarning, match="shorten dt"):
        result = ss.response(linear, scenario, 4.0, rtol=0.001, dt=1.0, max_members=8192)
    assert_bars_hold([result], exact_response(linear.system, scenario, result.time.values), "mean_field")


@pytest.mark.parametrize(
    "forcing",
    [
        lambda t: FORCING + 0.01 * (t > 0.713),
        ss.TimeSeries([0, 0.713, 9], FORCING + np.array([[0], [0.01], [0.01]]), interpolation="previous"),
    ],
)
def test_a_forcing_that_jumps_between_the_steps(linear, forcing):
    result = ss.response(linear, linear.system.replace(forcing=forcing), 3.0, rtol=0.01)
    later = ss.Scenario(linear.system.replace(forcing=FORCING + 0.01))
    exact = exact_response(linear.system, later, (result.time.values - 0.713).clip(0))["mean_field"]
    assert rms(result.mean_field - exact) < max(2 * rms(result.mean_field_error), 1e-3 * rms(exact))


def test_a_double_well_whose_linear_range_is_narrow():
    # y follows x² quickly, so x sits in a double well, which a small forcing tilts far.
    def well(u):
        return np.array([u[0] * (1 - u[1]), 5 * (u[0] ** 2 - u[1])])

    system = ss.QuadraticSystem.from_function(well, 2, noise=[0.5, 0])
    eq = ss.equilibrium(system, members=2048)
    changed = system.replace(forcing=[0.02, 0])
    # A tilt moves the variances only in second order, so they stay short of rtol.
    with pytest.warns(ss.AccuracyWarning, match="site_variance"):
        results = [ss.response(eq, changed, 40.0, sample_dt=10.0, seed=seed, max_members=32_768) for seed in range(3)]
    members = eq.ensemble(131_072, seed=9, dtype="float32")
    plain = ss.simulate([changed, system], members, 40.0, 0.05, 10.0).mean_field
    truth = (plain[0] - plain[1]).values
    error = rms([result.mean_field.values - truth for result in results])
    assert error < 2 * np.hypot(rms([result.mean_field_error for result in results]), 0.001)
    assert error < 0.1 * rms(truth)


def test_a_probability_responds_as_the_gaussians_does(linear):
    _, mean, covariance = stationary(linear.system)
    spread = covariance[0, 0] ** 0.5
    scenario = ss.Scenario(linear.system.replace(forcing=FORCING + 0.01))
    result = ss.response(linear, scenario, 2.0, observables={"high": lambda u: u[:, 0] > mean[0] + spread})
    shift = exact_response(linear.system, scenario, result.time.values)["mean_field"][:, 0]
    exact = scipy.special.ndtr(shift / spread - 1) - scipy.special.ndtr(-1)
    assert_bars_hold([result], {"high": exact}, "high")


def test_a_response_that_is_zero_ends_at_the_cap():
    system = ss.QuadraticSystem.from_function(lambda u: -u, 2, noise=1.0)
    eq = ss.equilibrium(system, members=256)
    with pytest.warns(ss.AccuracyWarning, match=r"cap of 20,000 members.*mean_field is lost"):
        result = ss.response(eq, system.replace(noise=1.01), 1.0, max_members=20_000)
    assert (result.converged, result.members) == (0, 20_000)
    assert rms(result.mean_field) < 3 * rms(result.mean_field_error)
    with pytest.warns(ss.AccuracyWarning, match="response is zero"):
        assert not ss.response(eq, system, 1.0).mean_field.any()


def test_it_repeats_for_a_seed_and_on_an_executor_and_is_stored_whole(eq, tmp_path):
    options = {"rtol": 0.3, "observables": {"hot": lambda u: (u > 8).mean(-1)}}
    result = ss.response(eq, eq.system.replace(forcing=8.08), 1.0, **options)
    with ThreadPoolExecutor(2) as executor:
        xr.testing.assert_identical(
            ss.response(eq, eq.system.replace(forcing=8.08), 1.0, executor=executor, **options), result
        )
    assert result.amplification > 5 and result.members >= 4096
    ss.save_statistics(result, tmp_path / "a.nc")
    xr.testing.assert_identical(ss.load_statistics(tmp_path / "a.nc"), result)


def test_a_change_of_a_two_scale_coefficient_agrees_with_plain_pairs():
    eq = ss.load_model("two-scale").equilibrium
    changed = eq.system.replace(h=1.1)
    result = ss.response(eq, changed, 0.1, rtol=0.3, sample_dt=0.05)
    plain = ss.simulate([changed, eq.system], eq.ensemble(2048, dtype="float32"), 0.1, sample_dt=0.05).mean_field
    assert float(result.mean_field[-1].mean()) == pytest.approx(float((plain[0] - plain[1])[-1].mean()), rel=0.1)


def test_the_greens_function_of_a_linear_system_is_its_exponential(linear):
    green = ss.linear_response(linear, 3.0, sample_dt=0.5)
    exact = np.array([scipy.linalg.expm(LINEAR * t) for t in green.time.values])
    assert green.mean_field.dims == ("time", "site", "forced_site")
    assert_allclose(green.mean_field, exact, atol=2e-4)
    assert rms(green.mean_field - exact) < 2 * rms(green.mean_field_error)
    directions = np.array([[1.0, -2.0, 0.0], [0.0, 0.0, 1e-6]])
    chosen = ss.linear_response(linear, 3.0, sample_dt=0.5, directions=directions)
    assert_allclose(chosen.mean_field / [1, 1e-6], exact @ directions.T / [1, 1e-6], atol=5e-4)


@pytest.mark.parametrize("general", [False, True])
def test_convolving_the_greens_function_predicts_the_response(general):
    system = ss.Lorenz96(12).as_quadratic() if general else ss.Lorenz96(12)
    eq = ss.equilibrium(system, members=2048)
    pattern = 0.05 * np.eye(12)[3] - 0.02 * np.eye(12)[7]
    green = ss.linear_response(eq, 1.0, sample_dt=0.025, rtol=0.1)
    result = ss.response(eq, system.replace(forcing=8 + pattern), 1.0, sample_dt=0.025)
    for name in ("mean_field", "site_variance"):
        predicted = scipy.integrate.cumulative_trapezoid(green[name].values @ pattern, green.time, axis=0, initial=0)
        assert rms(predicted - result[name]) < 0.15 * rms(result[name])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda eq: ss.response(eq.system, eq.system, 1.0), "of an equilibrium"),
        (lambda eq: ss.response(eq, 8.08, 1.0), "changed must be a system"),
        (lambda eq: ss.response(eq, ss.Lorenz96(20), 1.0), "n = 20"),
        (lambda eq: ss.response(eq, ss.Lorenz96(forcing=np.ones((2, 1, 1))), 1.0), "batch axes"),
        (lambda eq: ss.response(eq, ss.Lorenz96(forcing=9.0), 1.0, rtol=0), "rtol must be positive"),
        (lambda eq: ss.response(eq, ss.Lorenz96(forcing=ss.TimeSeries([0, 0.5], [8, 9])), 1.0), "covers t = 0 to 0.5"),
        (lambda eq: ss.linear_response(eq, 1.0, directions=[3, 4]), "np.eye"),
    ],
)
def test_bad_input_is_named(eq, call, message):
    with warnings.catch_warnings(action="error"), pytest.raises((TypeError, ValueError), match=message):
        call(eq)
