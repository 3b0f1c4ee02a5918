"""Weighted energies, qgs, system files and `learn`."""

from pathlib import Path

import numpy as np
import pytest
import statstoch as ss
from conftest import triad
from numpy.testing import assert_allclose
from statstoch.cli import main

TRIAD = [[0, 1, 2], [1, 0, 2], [2, 0, 1]]
UNITS = np.array([1.0, 10.0, 0.2])


def triad_in_other_units(**options):
    """Of the variables UNITS × u."""
    values = np.array([2.0, -1.0, -1.0]) * UNITS**2 / UNITS.prod()
    return ss.QuadraticSystem(3, (TRIAD, values), damping=1.0, **options)


@pytest.mark.parametrize("weights", ["auto", UNITS**-2])
def test_a_weighted_energy_leaves_states_in_the_users_units(rng, weights):
    u0, scaled = rng.normal(size=(4, 3)), triad_in_other_units(energy_weights=weights)
    expected = ss.integrate(triad(noise=0.0), u0, 0.01, 50) * UNITS
    assert_allclose(ss.integrate(scaled, u0 * UNITS, 0.01, 50), expected, atol=1e-12)
    u = u0 * UNITS
    assert_allclose((scaled.energy_weights * u * scaled.bilinear(u, u)).sum(1), 0, atol=1e-10)


def test_a_refusal_suggests_the_weights():
    with pytest.raises(ValueError, match="energy_weights"):
        triad_in_other_units()


def test_a_system_without_an_energy_integrates_but_has_no_anchored_surrogate():
    system = ss.QuadraticSystem(2, ([[0, 0, 0]], [-1.0]), energy_weights=None)
    assert_allclose(ss.integrate(system, np.ones(2), 0.01, 100), [0.5, 1.0], rtol=1e-8)
    with pytest.raises(ValueError, match="energy"):
        ss.learn(system, closure="anchored")


def test_qgs_agrees_to_rounding(rng):
    parameters = pytest.importorskip("qgs.params.params").QgParams()
    parameters.set_atmospheric_channel_fourier_modes(2, 2)
    parameters.ground_params.set_orography(0.2, 1)
    create = pytest.importorskip("qgs.functions.tendencies").create_tendencies
    tendency, _, tensor = create(parameters, return_qgtensor=True)
    u = rng.normal(0, 0.05, 20)
    expected = ss.kernels.reference.rk4_step(lambda y, t: tendency(t, y), u, 0.0, 0.1)
    system = ss.QuadraticSystem.from_qgs(tensor)
    assert_allclose(ss.integrate(system, u, 0.1, 1), expected, atol=1e-15)
    weighted = system.energy_weights[:, None] * system.linear
    assert np.linalg.eigvalsh(weighted + weighted.T).max() < 0


@pytest.mark.parametrize(
    "system",
    [
        ss.Lorenz96(6, np.arange(6.0)),
        ss.TwoScaleLorenz96(5, 3, 12.0, c=4.0),
        triad_in_other_units(energy_weights="auto", noise=0.3),
    ],
    ids=lambda system: type(system).__name__,
)
def test_a_saved_system_takes_the_same_steps(tmp_path, rng, system):
    system.save(tmp_path / "system.nc")
    u0 = rng.normal(size=system.n)
    first, second = (ss.integrate(s, u0, 0.002, 9, seed=1) for s in (system, ss.load_system(tmp_path / "system.nc")))
    assert (first == second).all()


def test_system_equilibrium_and_model_files_of_their_latest_versions():
    formats = Path(__file__).parents[1] / "formats"
    system = ss.load_system(formats / "system-1.nc")
    assert_allclose(system.energy_weights, UNITS**-2)
    steady = ss.load_equilibrium(formats / "equilibrium-2.nc")
    assert steady.settled
    assert (steady.system.n_slow, steady.system.n_fast) == (4, 2)
    assert steady.mean_error.max() > 0
    model = ss.load_model(formats / "local-model-2.safetensors")
    assert (model.settings.closure, model.settings.hidden, len(model.record["log"])) == ("local", 4, 1)


@pytest.mark.filterwarnings("ignore::statstoch.PoorModelWarning", "ignore::statstoch.RangeWarning")
def test_commands_take_a_system_from_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    triad(forcing=[1.0, 0.5, 0.0]).save("triad.nc")
    for command in (
        "train --minutes 0.05 -o model.safetensors",
        "simulate --alpha 0.7 --members 512 --duration 1 -o truth.nc",
        "forecast --model model.safetensors --alpha 0.7 --duration 1 -o forecast.nc",
        "evaluate --model model.safetensors --members 256",
    ):
        assert main([*command.split(), "--system", "triad.nc"]) == 0, command
    record = ss.load_model("model.safetensors").record
    assert record["held_out"]["mean"] < 0.5
    assert record["noise_floor"]["mean"] > 0
    assert ss.load_statistics("forecast.nc").sizes["site"] == ss.load_statistics("truth.nc").sizes["site"] == 3


def test_learn_says_when_its_result_is_poor():
    with pytest.warns(ss.PoorModelWarning):
        ss.learn(ss.Lorenz96(8), minutes=0.01, progress=False)
