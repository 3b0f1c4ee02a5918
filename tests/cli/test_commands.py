import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import statstoch as ss
from conftest import wave
from numpy.testing import assert_allclose
from statstoch.cli import main
from statstoch.diagnostics import workloads

REFERENCE = Path(os.environ.get("STATSTOCH_REFERENCE_DIR", Path(__file__).parents[3] / "shared" / "reference"))


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(line.split()) == status, capsys.readouterr().err
        captured = capsys.readouterr()
        return captured.err if status else captured.out

    return run


def percentages(text, row):
    return [float(value) for value in re.findall(r"([\d.]+) ?%", next(x for x in text.splitlines() if row in x))]


def is_png(path):
    return Path(path).read_bytes().startswith(b"\x89PNG")


def test_simulate_forecast_and_evaluate_on_a_users_files(command, eq):
    Path("f.csv").write_text("t;F\n0;8\n1;8,8\n")
    u0 = eq.sample(8192, 0.6, 1.3)
    np.save("u0.npy", u0)
    command("simulate --forcing f.csv --initial u0.npy --duration 1 -o truth.nc --plot truth.png")
    assert_allclose(
        ss.load_statistics("truth.nc").energy, ss.simulate(ss.Lorenz96(forcing=lambda t: 8 + 0.8 * t), u0, 1.0).energy
    )
    command("forecast --forcing f.csv --history truth.nc --start 0.2 --duration 0.8 -o forecast.nc")
    assert ss.load_statistics("forecast.nc").time[0] == 0.2
    assert max(percentages(command("evaluate --files forecast.nc truth.nc"), "forecast.nc")) < 15
    assert is_png("truth.png")


def test_forecast_picks_the_model_that_fits(command):
    np.save("f.npy", 8 + wave(2))
    command("forecast --forcing f.npy --alpha 0.7 --duration 0.1 --members 50 -o forecast.nc")
    assert list(ss.load_statistics("forecast.nc").attrs["mean_modes"]) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("members", "spread", "closure"), [(2000, 1, "anchored"), (40, 1, "local"), (2000, 0.2, "local")]
)
def test_forecast_picks_a_model_that_sees_the_ensemble(command, eq, members, spread, closure):
    u = eq.sample(members)
    np.save("u.npy", u[0] + spread * (u - u[0]))
    command("forecast --initial u.npy --site-axis 1 --duration 0.1 -o forecast.nc")
    assert ss.load_statistics("forecast.nc").attrs["closure"] == closure


@pytest.mark.parametrize("closure", ["anchored", "paper"])
def test_demo_trains_scores_and_draws(command, closure):
    Path("small.toml").write_text(
        "[equilibrium]\nmembers = 256\n[data]\nruns = 16\nmembers = 256\nvalidation_members = 256\n"
        "[model]\nhidden = 8\n[training]\nepochs = 1\nbatch = 512\nmembers = 0\n[run]\nmembers = 2048"
    )
    table = command(f"demo --closure {closure} --config small.toml -o demo")
    assert 5 < percentages(table, "Monte Carlo, 500")[1] < percentages(table, "hold the last value")[1]
    assert ss.load_model("demo/demo.safetensors").settings.closure == closure
    assert is_png("demo/demo.png")


def test_the_noise_floor_matches_monte_carlo(command):
    table = command("evaluate --members 500 --ensembles")
    # Two independent ensembles of one size differ by √2 of the noise of each.
    assert_allclose(percentages(table, "Monte Carlo"), np.sqrt(2) * np.array(percentages(table, "noise of")), rtol=0.2)


def test_a_file_in_the_published_layout(command, eq):
    runs = ss.sweep(eq, [ss.Scenario(ss.Lorenz96(forcing=f), alpha) for f, alpha in ((7, 0.5), (9, 1.4))], 8192, 0.5)
    curves = {"MEAN": runs.mean_field.mean("site").values.T, "ENE": runs.energy.values.T}
    scipy.io.savemat("runs.mat", {"TT": runs.time.values, "FF": np.tile(np.uint8([7, 9]), (50, 1)), **curves})
    text = command("evaluate --reference runs.mat --members 8192")
    assert float(re.search(r"([\d.]+) off", text)[1]) < 0.025
    assert percentages(text, "Surrogate")[0] < 4
    assert is_png("statstoch-evaluation/runs.png")


@pytest.mark.skipif(not REFERENCE.is_dir(), reason="Qi and Harlim's files are absent; see STATSTOCH_REFERENCE_DIR")
@pytest.mark.parametrize("name", ["fpert_F8amp1", "upert_F8amp1", "peri_F8df1", "ramp1_F8df1"])
def test_against_the_published_responses(command, name):
    # The tolerances of 131,072 members, 0.01 and 0.3 %, scaled to a sixteenth of them.
    text = command(f"evaluate --reference {REFERENCE}/l96_nt1_{name}.mat --members 8192")
    assert float(re.search(r"([\d.]+) off", text)[1]) < 0.04
    assert percentages(text, "Kernel")[0] < 1.2
    assert percentages(text, "Surrogate")[0] <= 3


def test_reproduce_draws_every_figure(command):
    assert "lead 1.5" in command("reproduce --members 256 --updates 2 -o figures")
    assert [is_png(path) for path in Path("figures").iterdir()] == [True] * 15


def test_selftest_passes_and_notices_a_wrong_kernel(command, monkeypatch):
    monkeypatch.setattr("statstoch.diagnostics.selftest.SHAPES", [(9, 40)])
    assert "All checks passed" in command("selftest")
    monkeypatch.setattr("statstoch.diagnostics.selftest.integrate", lambda system, u, *_: u * np.nan)
    assert main(["selftest"]) == 1


def test_bench_reports_each_workload(command, monkeypatch):
    monkeypatch.setattr(workloads, "MEMBERS", 16)
    monkeypatch.setattr(
        workloads, "best_times", lambda contenders, _: {name: 1 + (work() is None) for name, work in contenders.items()}
    )
    assert "one step of 40 members" in command("bench -o results")
    assert {"NumPy", "torch", "statstoch"} <= {
        row["contender"] for row in json.loads(Path("results/bench.json").read_text())["rows"]
    }


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("forecast -o kept.nc", "kept.nc exists"),
        ("train -o kept.nc", "kept.nc exists"),
        ("train --preset papr-homogeneous -o m", "Did you mean 'paper-homogeneous'"),
        ("simulate --forcing absent.csv", "absent.csv does not exist"),
        ("simulate --precision half", "Unknown precision"),
        ("forecast --history kept.nc", "kept.nc: not readable as NetCDF"),
        ("forecast --model paper-homogeneous", "history is too short"),
        ("evaluate --suite new-forcing --members 2", "inhomogeneous at wavenumber"),
    ],
)
def test_errors_are_one_line_and_lose_nothing(command, line, message):
    Path("kept.nc").write_text("precious")
    error = command(line, status=1)
    assert message in error
    assert error.count("\n") == 1
    assert Path("kept.nc").read_text() == "precious"
