"""The default step suits the system, and the step that an error advises works."""

import numpy as np
import pytest
import statstoch as ss
from conftest import triad
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("rate", [1e-6, 10.0, 200.0, 1e4])
def test_a_noisy_variable_of_any_speed_gets_its_variance(rate):
    system = ss.QuadraticSystem.from_function(lambda u: -rate * u, 2, noise=np.sqrt(2 * rate))
    sample_dt = max(0.01, 5 / rate)
    run = ss.simulate(system, np.zeros((20_000, 2), "f4"), 2 * sample_dt, sample_dt=sample_dt)
    assert_allclose(run.time, [0, sample_dt, 2 * sample_dt])
    assert float(run.site_variance[1:].mean()) == pytest.approx(1, abs=0.02)


def test_a_fast_chaotic_system_keeps_its_sample_times(eq):
    fast = ss.Lorenz96(forcing=8 * 15**2, damping=15.0)
    run = ss.simulate(fast, 15 * eq.sample(2048), 0.5)
    assert run.sizes["time"] == 51
    assert float(run.site_variance[10:].mean()) / 15**2 == pytest.approx(13.25, rel=0.005)


def test_a_sweep_shortens_its_step_for_its_fastest_case(eq):
    cases = [ss.Scenario(eq.system), ss.Scenario(eq.system, beta=400)]
    assert ss.sweep(eq, cases[:1], 64, 0.2).attrs["dt"] == 0.01
    run, fine = (ss.sweep(eq, cases, 64, 0.05, dt, 0.01, dtype="float64") for dt in (None, 1e-4))
    assert_allclose(run.energy, fine.energy, rtol=1e-3)


def test_an_undamped_oscillation_keeps_its_amplitude(rng):
    system = ss.QuadraticSystem.from_function(lambda u: 45 * np.array([-u[1], u[0]]), 2)
    energy = ss.simulate(system, rng.normal(size=(16, 2)), 100.0, sample_dt=50.0).energy
    assert_allclose(energy, float(energy[0]), rtol=0.01)


@pytest.mark.parametrize(
    "forcing", [lambda t: np.sin(500 * t), ss.TimeSeries([0, 0.101, 0.104, 1], [0, 9, 0, 0], interpolation="previous")]
)
def test_a_fast_forcing_is_resolved(forcing):
    system = ss.QuadraticSystem.from_function(lambda u: -u, 2).replace(forcing=forcing)
    run, fine = (ss.simulate(system, np.zeros((2, 2)), 0.3, dt, 0.01).mean_field for dt in (None, 1e-5))
    assert_allclose(run, fine, atol=0.03 * float(abs(fine).max()))


@pytest.mark.parametrize("rate", [300.0, 2e3, 1e6])
@pytest.mark.parametrize("switched_on", [0.0, 0.5])
def test_stiffness_is_not_called_divergence(rate, switched_on):
    system = triad(
        linear=np.diag([0, 0, -rate]), noise=0.0, forcing=lambda t: np.array([0, 0, 1.0]) * (t > switched_on)
    )
    u0 = np.array([1.0, 0, 0])
    with pytest.raises(ss.BlowUpError, match="step is probably too large") as caught:
        ss.integrate(system, u0, 0.01, 4000)
    dt = caught.value.advised_dt
    assert f"dt <= {dt:g}" in str(caught.value)
    assert 0.2 < dt * rate < 2.7


def test_divergence_is_not_blamed_on_the_step():
    system = ss.QuadraticSystem.from_function(lambda u: u**2, 2)
    with pytest.raises(ss.BlowUpError, match="grows without bound"):
        ss.simulate(system, np.ones((2, 2)), 2.0)
