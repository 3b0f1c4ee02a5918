"""`learn` with the matrix closure, on a small budget, against Monte Carlo."""

import runpy
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import statstoch as ss
from statstoch.autolearn.budget import Budget
from statstoch.autolearn.equilibrium import _with_checked_step
from statstoch.autolearn.ranges import CoefficientRange
from statstoch.autolearn.report import format_report, warn_if_poor
from statstoch.autolearn.suite import run_suite, score_families
from statstoch.statistics.runner import Runner


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        patch.chdir(tmp_path_factory.mktemp("example"))
        patch.setattr(sys, "argv", ["example", "0.3"])
        return runpy.run_path(str(Path(__file__).parents[2] / "examples/charney_devore.py"), run_name="__main__")


def test_the_example_forecasts_a_step_in_a_forcing_that_the_system_lacks(example):
    errors = ss.response_error(example["forecast"], example["truth"], example["model"].equilibrium, by_site=True)
    assert max(errors.values()) < 0.35


def test_the_stated_errors_hold_in_every_family(example):
    model = example["model"]
    for name, runs_of_family in run_suite(model, 65_536, Runner(), 99).items():
        row = score_families(model.equilibrium, runs_of_family)
        for kind in ("mean", "variance"):
            assert row[kind] < 0.3, name
            assert row[kind] / 2 < row[f"{kind}_stated"] < 4 * max(row[kind], row[f"{kind}_noise"], 0.02), name


def test_the_stated_errors_widen_for_an_unknown_flux_few_members_and_a_far_start(example):
    model, system, steady = example["model"], example["system"], example["model"].equilibrium

    def error(start):
        return float(model.forecast(system, start, 10.0).mean_field_error.mean())

    assert error(steady.start().drop_vars("flux")) > 2 * error(steady.start())
    assert error(steady.sample(30)) > 3 * error(example["members"])
    with pytest.warns(ss.RangeWarning, match="uncertainty estimates are widened"):
        assert error(steady.start(1, 9)) > 10 * error(steady.start(1, 1.4))


def test_a_wide_range_of_one_forcing_does_not_vouch_for_another(example):
    model, system, members = example["model"], example["system"], example["members"]
    pushed = system.replace(forcing=system.forcing + 0.15 * np.eye(6)[4])
    truth = ss.simulate(pushed, members[:8192], 40.0, 0.2, model.settings.dt)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.RangeWarning)
        forecast = model.forecast(pushed, members, 40.0)
    for name in ("mean_field", "site_variance"):
        assert np.linalg.norm(forecast[name].values - truth[name].values) < 2 * np.linalg.norm(
            forecast[f"{name}_error"]
        )


def test_it_returns_to_equilibrium_and_is_stored_whole(example, tmp_path):
    model, steady = example["model"], example["model"].equilibrium
    late = model.forecast(steady.system, steady.start(0.8, 1.3), 1000.0).isel(time=-1)
    np.testing.assert_allclose(
        [late.mean_field, late.site_variance], [steady.mean_field, steady.mode_variance], atol=1e-6
    )
    model.save(tmp_path / "model.safetensors")
    again = ss.load_model(tmp_path / "model.safetensors")
    assert again.forecast(steady.system, steady.start(0.8), 5.0).equals(
        model.forecast(steady.system, steady.start(0.8), 5.0)
    )


def test_the_verdict_sends_users_to_simulate_where_that_is_cheaper(example):
    families = example["model"].record["families"]
    assert list(families) == ["forcing", "scaled", "push", "kick", "Gaussian"]
    dear = {name: row | {"cheaper": 0.5 if name == "kick" else 2.0} for name, row in families.items()}
    assert "no cheaper than Monte Carlo for: shift of one variable. Use ss.simulate" in format_report(dear)


def test_unusual_correlations_widen_the_estimate(example):
    model = example["model"]
    eq = model.equilibrium
    spread = np.sqrt(eq.site_variance)
    errors = []
    for covariance in (eq.covariance, np.outer(spread, spread) * (0.8 + 0.2 * np.eye(6))):
        with warnings.catch_warnings(action="ignore", category=ss.RangeWarning):
            errors.append(model.forecast(eq.system, ss.gaussian(eq.mean_field, covariance), 5.0).site_variance_error)
    assert errors[1].mean() > 2 * errors[0].mean()


def test_a_partial_step_has_the_members_and_the_impulse_that_it_should(example):
    model = example["model"]
    eq = model.equilibrium
    duration = model.settings.dt / 10
    pulse = ss.TimeSeries(
        [0, duration / 4, 1], eq.system.forcing + np.outer([0.1, 0, 0], np.ones(6)), interpolation="previous"
    )
    forecast = model.forecast(eq.system.replace(forcing=pulse), eq.start(1, 0.5), duration, members=20_000)
    np.testing.assert_allclose(forecast.states[-1].var("member"), forecast.site_variance[-1], rtol=0.04)
    unforced = model.forecast(eq.system, eq.start(1, 0.5), duration)
    np.testing.assert_allclose((forecast.mean_field - unforced.mean_field)[-1], 0.1 * duration / 4, rtol=0.1)


def test_a_budget_that_cannot_be_kept_is_refused_with_one_that_can():
    with pytest.raises(ValueError, match=r"needs minutes=\d+ or more"):
        ss.learn(ss.Lorenz96(50_000), minutes=0.05)


def test_a_constant_variable_is_refused():
    system = ss.QuadraticSystem.from_function(lambda u: np.array([u[1] - u[0], 2 - u[1]]), 2, noise=[0.7, 0])
    with pytest.raises(ValueError, match="Variable 1 rests at 2 without variance"):
        ss.learn(system, progress=False)


def test_a_response_that_is_zero_is_not_called_poor():
    row = {"mean": 0.01, "mean_noise": 0.01, "mean_response": 0.3, "cheaper": 9.0, "cheaper_at_once": 99.0}
    row |= {"variance": 0.9, "variance_noise": 0.95, "variance_response": 0.004}
    with warnings.catch_warnings(action="error"):
        warn_if_poor({"forcing": row})
    for change in ({"variance": 30.0}, {"variance_response": 0.1}):
        with pytest.warns(ss.PoorModelWarning):
            warn_if_poor({"forcing": row | change})


def test_a_step_that_biases_the_statistics_is_halved():
    system = ss.QuadraticSystem.from_function(lambda u: -u, 2, noise=np.sqrt(2))
    coarse = ss.equilibrium(system, members=512, dt=1.0, spin_up=32.0)
    none = CoefficientRange(np.zeros(2), np.zeros(2))
    checked = _with_checked_step(coarse, 16_384, Budget(1.0, 0, Runner(), none, none))
    assert checked.dt <= 0.25
    np.testing.assert_allclose(checked.site_variance, 1, atol=0.01)
