"""A surrogate's response has none of its drift, and an uncertainty in proportion to the change."""

import numpy as np
import pytest
import scipy.integrate
import statstoch as ss
import torch
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@pytest.fixture(scope="module")
def model():
    return ss.load_model("lorenz96")


def test_a_small_response_agrees_with_monte_carlo_within_its_estimate(model):
    changed = ss.Lorenz96(forcing=8.08)
    truth = ss.response(model.equilibrium, changed, 3.0, sample_dt=0.05).mean("site")
    result = model.response(changed, 3.0).mean("site")
    for name in ("mean_field", "site_variance"):
        error = rms(result[name] - truth[name])
        assert error < 0.04 * rms(truth[name])
        assert error / 2 < rms(result[f"{name}_error"]) < 0.05 * rms(truth[name])


def test_the_estimate_scales_with_the_change(model):
    small, tiny = (model.response(ss.Lorenz96(forcing=8 + change), 1.0) for change in (0.08, 0.0008))
    assert_allclose(100 * tiny.site_variance_error, small.site_variance_error, rtol=1e-6)
    assert not model.response(ss.Lorenz96(), 1.0).mean_field_error.any()


def test_a_scenario_changes_the_initial_statistics(model):
    result = model.response(ss.Scenario(ss.Lorenz96(), beta=1.1, kick=0.2, noise=0.5), 0.1)
    assert_allclose(result.mean_field[0], 0.2)
    assert_allclose(result.site_variance[0], 0.1 * model.equilibrium.site_variance + 0.25)


def test_convolving_its_greens_function_gives_its_response(model):
    pattern = 0.01 * np.cos(np.arange(40))
    green = model.linear_response(1.0)
    result = model.response(ss.Lorenz96(forcing=8 + pattern), 1.0)
    for name in ("mean_field", "site_variance"):
        predicted = scipy.integrate.cumulative_trapezoid(green[name].values @ pattern, dx=0.05, axis=0, initial=0)
        assert rms(predicted - result[name]) < 0.1 * rms(result[name])


def test_a_reduced_model_takes_only_the_directions_that_it_sees():
    model = ss.load_model("homogeneous")
    with pytest.raises(ValueError, match="resolves mean modes"):
        model.linear_response(1.0)
    assert_allclose(model.linear_response(1.0, directions=np.ones(40)).mean_field[0], 1)


def test_another_size_needs_its_own_equilibrium(model):
    with pytest.raises(ValueError, match="n = 24"):
        model.response(ss.Lorenz96(24, 8.1), 1.0)
    eq = ss.equilibrium(ss.Lorenz96(24), members=256)
    assert model.response(ss.Lorenz96(24, 8.1), 1.0, equilibrium=eq).sizes["site"] == 24


def test_a_response_has_gradients(model):
    forcing = torch.tensor(8.1, dtype=torch.float64, requires_grad=True)
    result = model.response(ss.Lorenz96(forcing=forcing), 0.5)
    result.mean_field[-1].mean().backward()
    assert float(forcing.grad) == pytest.approx(float(result.mean_field[-1].mean().detach()) / 0.1, rel=0.02)
    assert len(repr(result)) < 300
