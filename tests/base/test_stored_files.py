"""Files of every format version keep opening. Those in formats/ are never made anew: a new version adds its own."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors
import safetensors.torch
import statstoch as ss
import torch
import xarray as xr
from numpy.testing import assert_allclose
from statstoch.experiments.config import load_configuration
from statstoch.surrogate.model import SHIPPED

FORMATS = Path(__file__).parents[1] / "formats"
MODELS = Path(ss.__file__).parent / "surrogate" / "models"


def test_statistics_and_equilibrium_version_1():
    runs, steady = ss.load_statistics(FORMATS / "statistics-1.nc"), ss.load_equilibrium(FORMATS / "equilibrium-1.nc")
    again = ss.simulate(
        ss.Lorenz96(8, runs.forcing[0, 0].values), runs.states[:, 0].values, 0.06, covariance=True, state_times=0
    )
    xr.testing.assert_allclose(runs, again.drop_vars(["site_variance", "flux", "flux_variance"]))
    assert runs.attrs["members"] == 12
    assert_allclose(8 * steady.mean, steady.mean**2 + steady.covariance[0, 0], rtol=0.02)


@pytest.mark.filterwarnings("ignore::statstoch.RangeWarning")
@pytest.mark.parametrize("closure", ["anchored", "paper"])
def test_model_version_1(closure):
    history, expected = (
        ss.load_statistics(FORMATS / "statistics-1.nc"),
        json.loads((FORMATS / "forecasts-1.json").read_text()),
    )
    forecast = ss.load_model(FORMATS / f"{closure}-model-1.safetensors").forecast(ss.Lorenz96(8, 8.5), history, 0.1)
    assert_allclose(np.append(forecast.mean_field[0, -1], forecast.mode_variance[0, -1]), expected[closure], rtol=1e-9)


@pytest.mark.filterwarnings("ignore::statstoch.RangeWarning")
def test_local_model_version_2():
    model = ss.load_model(FORMATS / "local-model-2.safetensors")
    start = {"mean_field": np.linspace(1, 3, 16), "site_variance": np.full(16, 9.0)}
    end = model.forecast(ss.Lorenz96(16, np.linspace(7, 9, 16)), start, 0.5).isel(time=-1, site=3)
    assert_allclose([end.mean_field, end.site_variance], [2.782541162828798, 9.936754451896903], rtol=1e-9)
    with pytest.warns(ss.RangeWarning, match="Gaussian, or has the covariance of few members"):
        model.forecast(ss.Lorenz96(16), np.random.default_rng(0).normal(2, 3, (20, 16)), 0.1)


@pytest.mark.filterwarnings("ignore::statstoch.RangeWarning")
def test_local_model_version_3():
    start = ss.gaussian(np.linspace(1, 3, 16), 9 * np.eye(16))
    end = (
        ss.load_model(FORMATS / "local-model-3.safetensors").forecast(ss.Lorenz96(16), start, 0.5).isel(time=-1, site=3)
    )
    assert_allclose(
        [end.mean_field, end.site_variance, end.mean_field_error], [2.8024814, 10.587519, 0.27658602], rtol=1e-6
    )


def test_matrix_model_version_3():
    model = ss.load_model(FORMATS / "matrix-model-3.safetensors")
    end = model.forecast(model.equilibrium.system, model.equilibrium.start(0.7, 1.3), 1.0).isel(time=-1)
    assert_allclose(end.mean_field, [0.464774, 0.477088, -0.152955], atol=1e-5)
    assert_allclose(end.site_variance, [0.328218, 0.349984, 0.322841], atol=1e-5)
    assert_allclose(end.mean_field_error[0], 0.025576, rtol=1e-3)


def test_equilibrium_version_3_and_model_version_4_keep_their_states():
    model = ss.load_model(FORMATS / "matrix-model-4.safetensors")
    for eq in (ss.load_equilibrium(FORMATS / "equilibrium-3.nc"), model.equilibrium):
        assert (eq.states.shape, eq.precision) == ((64, 3), "float32")
        assert eq.sample(256)[:, 2].min() > 0
    assert np.isfinite(model.forecast(eq.system, eq.start(1, 0.9), 1.0).site_variance).all()


def test_checkpoint_and_configuration_version_1(tmp_path):
    config = load_configuration(FORMATS / "configuration-1.toml")
    shutil.copy(FORMATS / "checkpoint-1.safetensors", tmp_path / "checkpoint.safetensors")
    runs, steady = ss.load_statistics(config.data.files[0]), ss.load_equilibrium(config.equilibrium.file)
    resumed = ss.train(runs, steady, config.model, config.training, checkpoint_dir=tmp_path)
    unbroken = ss.load_model(FORMATS / "anchored-model-1.safetensors")
    # The first epoch's timing can only have come from the checkpoint.
    assert resumed.record["log"][0] == unbroken.record["log"][0]
    torch.testing.assert_close(resumed.weights, unbroken.weights, rtol=1e-3, atol=1e-4)


@pytest.mark.filterwarnings("ignore::statstoch.RangeWarning")
def test_pickles_of_an_earlier_release():
    (old, expected), u = pickle.loads((FORMATS / "objects-1.pickle").read_bytes()), np.linspace(1, 2, 12)
    for system, end in zip(old["systems"], expected["ends"], strict=True):
        # The stored paths have noise of first order, from the same draws.
        assert_allclose(
            ss.integrate(system, u[: system.n], 0.002, 5, seed=1), end, rtol=2e-4 if system.is_noisy else 1e-7
        )
        assert system.replace(damping=2.0).forcing is system.forcing
    assert_allclose(old["step"](u[:3], None, 0.02), expected["step"], rtol=5e-3)
    assert_allclose(old["jacobian"](u[:4], 0.1, 0.02), expected["jacobian"])
    forecast = old["model"].forecast(ss.Lorenz96(8, 8.5), old["model"].equilibrium.start(), 0.02)
    assert_allclose([forecast.mean_field, old["forecast"].mean_field], [expected["mean"]] * 2)
    assert ss.simulate(ss.Lorenz96(8), old["ensemble"], 0.01).attrs["members"] == 4
    assert (old["series"](0.5), old["scenario"].alpha, old["training"]) == (8.5, 0.5, ss.TrainingSettings(epochs=3))
    assert ss.UnresolvedWarning in map(type, old["others"])


def test_round_trips(tmp_path, eq):
    forecast = ss.load_model("homogeneous").forecast(
        eq.system, eq.start(0.8), 0.05, 9, covariance=True, state_times=0.05
    )
    ss.save_statistics(forecast, tmp_path / "forecast.nc")
    xr.testing.assert_equal(ss.load_statistics(tmp_path / "forecast.nc"), forecast)
    eq.save(tmp_path / "eq.nc")
    assert (ss.load_equilibrium(tmp_path / "eq.nc").sample(3) == eq.sample(3)).all()
    with pytest.raises(FileExistsError):
        eq.save(tmp_path / "forecast.nc")


@pytest.mark.parametrize("share", [0.01, 0.5, 0.99])
@pytest.mark.parametrize(
    ("name", "load"), [("statistics-1.nc", ss.load_statistics), ("paper-model-1.safetensors", ss.load_model)]
)
def test_truncated_files_are_named(tmp_path, name, load, share):
    content = (FORMATS / name).read_bytes()
    (tmp_path / name).write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match=f"{name}.*truncated"):
        load(tmp_path / name)


def test_newer_and_other_files_are_named(tmp_path):
    ss.save_statistics(
        ss.load_statistics(FORMATS / "statistics-1.nc").assign_attrs(statstoch_format=99), tmp_path / "a.nc"
    )
    safetensors.torch.save_file({}, tmp_path / "a.safetensors", {"kind": "model", "format_version": "99"})
    for load, path in ((ss.load_statistics, tmp_path / "a.nc"), (ss.load_model, tmp_path / "a.safetensors")):
        with pytest.raises(ValueError, match=r"format version is 99.*Upgrade"):
            load(path)
    with pytest.raises(ValueError, match="holds checkpoint, not a statstoch model"):
        ss.load_model(FORMATS / "checkpoint-1.safetensors")


@pytest.mark.parametrize("name", SHIPPED)
def test_shipped_models_are_small_and_fully_trained(name):
    record = ss.load_model(name).record
    assert len(record["log"]) == record["training"]["epochs"]
    assert (MODELS / f"{name}.safetensors").stat().st_size < 2e6
