"""`learn` with the matrix closure, on a small budget, against Monte Carlo."""

import runpy
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import statstoch as ss
from statstoch.autolearn.report import format_report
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
    assert "no cheaper than Monte Carlo for: kick. Use ss.simulate" in format_report(dear)
