"""The local closure and the shipped `lorenz96`, against exact equations, finite differences and Monte Carlo."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
import statstoch as ss
import torch
from conftest import wave
from numpy.testing import assert_allclose
from statstoch.surrogate.local import equations

pytestmark = pytest.mark.filterwarnings("error::statstoch.RangeWarning")


@pytest.fixture(scope="module")
def model():
    return ss.load_model("lorenz96")


def white_start(n, mean=2.3, variance=13.0):
    return {"mean_field": np.full(n, mean), "site_variance": np.full(n, variance)}


def bump(n):
    return 8 + 3 * np.exp(-((np.arange(n) - n // 2) ** 2) / 8)


@pytest.mark.parametrize("seed", range(3))
def test_any_outputs_obey_the_energy_equation_and_keep_the_covariance_positive(seed):
    torch.manual_seed(seed)
    n, dt = 17 + seed, 1e-6
    mean, root, fields = (torch.randn(2, size, n, dtype=torch.float64) for size in (1, n, 2))
    mean, covariance = 3 * mean[:, 0], root @ root.mT
    outputs = 4 * torch.randn(2, n, sum(equations.OUTPUT_WIDTHS), dtype=torch.float64).tanh()

    def squares(mean, covariance):
        return mean.square() + covariance.diagonal(dim1=1, dim2=2)

    change = squares(*equations.local_step(mean, covariance, outputs, fields, dt)[:2]) - squares(mean, covariance)
    exact = (fields[:, 0] * mean - fields[:, 1] * squares(mean, covariance)).sum(1)
    assert_allclose(change.sum(1) / (2 * dt), exact, atol=1e-3 * squares(mean, covariance).sum(1).max().item())
    assert torch.linalg.eigvalsh(equations.local_step(mean, covariance, outputs, fields, 0.05)[1]).min() > -1e-9


@pytest.mark.parametrize("n", [16, 23, 40])
def test_the_kernel_matches_torch_whose_gradients_match_differences(model, rng, n):
    given = {"forcing": bump(n), "damping": rng.uniform(0.9, 1.1, n), **white_start(n)}

    def forecast(forcing, damping, **start):
        return model.forecast(ss.Lorenz96(n, forcing, damping), start, 0.3, covariance=True)

    tensors = {name: torch.tensor(value, requires_grad=True) for name, value in given.items()}
    in_torch, in_kernel = forecast(**tensors), forecast(**given)
    for name in ("mean_field", "site_variance", "mode_variance", "energy", "covariance"):
        assert_allclose(getattr(in_torch, name).detach(), in_kernel[name], atol=1e-9)
    in_torch.site_variance[-1, 3].backward()
    for name, value in given.items():
        step = 1e-5 * rng.normal(size=n)
        ahead, behind = (forecast(**given | {name: value + sign * step}).site_variance[-1, 3] for sign in (1, -1))
        assert tensors[name].grad.numpy() @ step == pytest.approx((ahead - behind).item() / 2, rel=1e-4, abs=1e-11)


def test_a_shifted_scenario_gives_the_shifted_forecast(model):
    first, second = (model.forecast(ss.Lorenz96(24, np.roll(bump(24), by)), white_start(24), 1.0) for by in (0, 5))
    assert_allclose(np.roll(first.site_variance, 5, 1), second.site_variance, atol=1e-9)


def test_members_follow_the_statistics_and_leave_them_alone(model):
    system, start = ss.Lorenz96(forcing=bump(40)), model.equilibrium.start(0.7, 1.3)
    limit, with_members = (model.forecast(system, start, 1.0, members) for members in (None, 4000))
    assert_allclose(with_members.site_variance, limit.site_variance, rtol=1e-12)
    assert_allclose(with_members.states[-1].var("member"), limit.site_variance[-1], rtol=0.1)


def test_it_forecasts_a_bump_on_another_ring_site_by_site(model, rng):
    system = ss.Lorenz96(20, bump(20))
    truth = ss.simulate(system, rng.normal(1, 2, (65_536, 20)), 2.0, 0.025, 0.05)
    forecast = model.forecast(system, white_start(20, 1.0, 4.0), 2.0)
    assert np.abs(forecast.mean_field.values - truth.mean_field.values).max() < 0.15
    assert_allclose(forecast.site_variance, truth.site_variance, rtol=0.06)


@pytest.mark.parametrize(("members", "shrink", "limit"), [(25, 1.0, 0.15), (500, 1.0, 0.2), (60, 0.2, 0.25)])
def test_it_forecasts_a_gaussian_of_any_rank_and_states_its_error(model, rng, members, shrink, limit):
    steady, u = model.equilibrium, model.equilibrium.sample(members, seed=5)
    mean, root = u[0] + shrink * (u.mean(0) - u[0]), shrink * np.linalg.qr(u - u.mean(0), "r") / np.sqrt(members - 1)
    many = (mean + rng.normal(size=(131_072, len(root))) @ root).astype("float32")
    truth = ss.simulate(steady.system, many, 1.5, 0.025, 0.05)
    with pytest.warns(ss.RangeWarning) if shrink < 1 else nullcontext():
        forecast = model.forecast(steady.system, ss.gaussian(mean, root.T @ root), 1.5)
    for name, error in ss.response_error(forecast, truth, steady, by_site=True).items():
        assert error < limit
        assert (
            1 / 4
            < np.linalg.norm(forecast[name].values - truth[name].values) / np.linalg.norm(forecast[f"{name}_error"])
            < 2
        )


def test_a_covariance_of_low_rank_counts_as_a_gaussian(model):
    u = model.equilibrium.sample(20)
    moments = {"mean_field": u.mean(0), "covariance": np.cov(u.T)}
    bare, told = (model.forecast(ss.Lorenz96(), start, 0.3) for start in (moments, ss.gaussian(*moments.values())))
    assert_allclose(bare.site_variance, told.site_variance)


def test_unforced_it_stays_at_the_true_equilibrium(model):
    steady = model.equilibrium
    late = model.forecast(steady.system, steady.start(0.8, 1.2), 1000.0).sel(time=slice(20, None))
    assert_allclose(late.mean_field, steady.mean, rtol=0.01)
    assert_allclose(late.site_variance, steady.covariance[0, 0], rtol=0.01)


def test_a_ring_of_400_sites_is_ten_of_40(model):
    short, long = (model.forecast(ss.Lorenz96(n, 8 + wave(n // 40, n=n)), white_start(n), 0.5) for n in (40, 400))
    assert_allclose(long.site_variance[:, :40], short.site_variance, rtol=1e-3)


@pytest.mark.parametrize("forcing", [2.0, 30.0])
def test_forcing_outside_the_training_range_is_warned_of(model, forcing):
    with pytest.warns(ss.RangeWarning):
        model.forecast(ss.Lorenz96(forcing=forcing), white_start(40), 0.2)


def test_a_narrow_start_is_warned_of(model):
    start = white_start(40, variance=0.5) | {"mean_field": model.equilibrium.sample(1)[0]}
    with pytest.warns(ss.RangeWarning) as told:
        model.forecast(ss.Lorenz96(), start, 0.2)
    assert any("narrow" in str(warning.message) for warning in told)


def test_a_start_locked_to_one_wave_is_warned_of(model):
    spectrum = np.where(np.arange(21) == 7, 1.5, 0.1)
    with pytest.warns(ss.RangeWarning, match="One wave"):
        model.forecast(ss.Lorenz96(forcing=5.0), {"mean_field": np.full(40, 1.6), "mode_variance": spectrum}, 0.2)


@pytest.mark.filterwarnings("error")
def test_starts_like_those_of_training_are_not_warned_of(model):
    red = 4 / 40 * np.where(np.arange(21) == 0, 7.0, 33 / 39)
    for start in (white_start(40, 0.0, 4.0), {"mean_field": np.full(40, 2.0), "mode_variance": red}):
        model.forecast(ss.Lorenz96(), start, 1.0)


def test_it_trains_and_is_stored_like_any_closure(model, tmp_path):
    steady = replace(model.equilibrium, spin_up=0.5)
    runs = ss.sweep(
        steady, [ss.Scenario(steady.system, a) for a in (0.5, 1.5)], 512, 0.5, sample_dt=0.05, covariance=True
    )
    settings = ss.ModelSettings(closure="local", dt=0.05, hidden=8)
    own = ss.train(runs, steady, settings, ss.TrainingSettings(8, optimizer="soap", stabilize=0), progress=False)
    assert own.record["log"][-1]["loss"] < own.record["log"][0]["loss"]
    own.save(tmp_path / "own.safetensors")
    torch.testing.assert_close(ss.load_model(tmp_path / "own.safetensors").weights, own.weights)
