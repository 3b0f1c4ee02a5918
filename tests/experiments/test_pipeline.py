"""Training data from configurations, and training on from a model."""

from dataclasses import replace

import numpy as np
import pytest
import statstoch as ss
import torch
from conftest import wave
from statstoch.experiments.config import load_preset
from statstoch.experiments.kalman_filter import analysis_ensemble
from statstoch.experiments.lorenz96_protocols import lorenz96_groups, rough_equilibrium
from statstoch.experiments.pipeline import train_configured, with_shifts
from statstoch.experiments.protocols import protocol_scenarios
from statstoch.statistics.runner import Runner

STILL = ss.TrainingSettings(epochs=1, learning_rate=1e-12, stabilize=0, first_rollout=0)


@pytest.fixture(scope="module")
def model():
    return ss.load_model("homogeneous")


@pytest.fixture(scope="module")
def runs(model):
    steady = replace(model.equilibrium, spin_up=1.0)
    return ss.sweep(steady, [ss.Scenario(steady.system, alpha) for alpha in (0.6, 0.8, 1.2)], 512, 0.3)


def test_a_shifted_run_is_the_run_of_the_shifted_ensemble(rng):
    forcing, u0 = 8 + wave(1) + wave(2, 1.0), rng.normal(2, 3, (50, 40))

    def run(shift):
        system = ss.Lorenz96(40, np.roll(forcing, shift))
        return ss.simulate(system, np.roll(u0, shift, 1), 0.1, covariance=True)

    copies = with_shifts(run(0).expand_dims("case"), 4, rng)
    shifts = [int(copies.forcing[case, 0].argmax("site")) - forcing.argmax() for case in range(5)]
    assert shifts[0] == 0
    assert len(set(shifts)) > 2
    for case, shift in enumerate(shifts):
        for name, values in run(shift).items():
            np.testing.assert_allclose(copies[name][case], values, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("system", [ss.Lorenz96(), ss.Lorenz96(40, 8 + wave(1), 1 + 0.3 * wave(3))])
def test_uniform_runs_and_waves_of_damping_get_no_copies(system, rng):
    run = ss.simulate(system, rng.normal(2, 3, (8, 40)), 0.02).expand_dims("case")
    assert with_shifts(run, 3, rng).equals(run)


def test_all_the_papers_runs_are_those_of_its_two_protocols(rng):
    def cases(protocol):
        scenarios = protocol_scenarios(protocol, ss.Lorenz96(), 0, 2.0, rng)
        return sorted((case.alpha, case.beta, case.system.fields([0.0]).tobytes()) for case in scenarios)

    assert cases("paper-all") == sorted(cases("paper-homogeneous") + cases("paper-inhomogeneous"))


def test_the_extended_runs_have_every_phase_and_starts_from_equilibrium(rng):
    scenarios = protocol_scenarios("paper-extended", ss.Lorenz96(), 400, 3.0, rng)
    waves = np.fft.rfft([case.system.fields([0.0])[0, 0] for case in scenarios], norm="forward")
    forced = waves[np.abs(waves[:, 1]) > 0.1]
    assert np.histogram(np.angle(forced[:, 1]), 6, (-np.pi, np.pi))[0].min() > 0
    assert forced[:, 0].real.min() < 7.2 < 8.8 < forced[:, 0].real.max()
    assert 40 < sum((case.alpha, case.beta) == (1, 1) for case in scenarios) < 120


def test_the_paper_all_preset_trains_on_the_papers_runs_and_their_shifts():
    tables = {
        "equilibrium": {"members": 128, "snapshots": 8},
        "data": {"members": 16, "duration": 0.3, "validation_runs": 2, "validation_members": 16},
        "model": {"hidden": 4, "history": 10},
        "training": {"epochs": 1, "batch": 512},
    }
    record = train_configured(load_preset("paper-all").updated(tables), Runner()).record
    # 36 starts under 21 systems, and four copies of the three that have a wave in the forcing alone.
    assert record["runs"] == 36 * (21 + 4 * 3)


def test_the_weak_protocol_has_starts_that_are_locked_to_one_wave(rng):
    def peak(base):
        power = np.abs(np.fft.rfft(base.sample(64))[:, 1:]) ** 2
        return power.mean(0).max() / power.mean()

    peaks = [peak(base) for base, *_ in lorenz96_groups("weak-ring", 40, 96, np.linspace(0, 1, 21), rng)]
    # After a spin-up of 8, no ring is above 4.
    assert sum(value > 5 for value in peaks) >= 3


def test_the_filter_narrows_its_ensemble_more_with_better_observations():
    steady = rough_equilibrium(ss.Lorenz96(), 8.0, 4.0)
    sharp, blurred = (analysis_ensemble(steady, 40, 1, noise, 0.1, 0).std(0).mean() for noise in (0.3, 3.0))
    # The attractor's own deviation is 3.6.
    assert 0.03 < sharp < 0.3 < blurred < 3


def test_the_ensemble_protocol_has_gaussians_of_low_rank_and_withholds_only_other_fluxes(rng):
    groups = lorenz96_groups("ensemble-ring", 40, 48, np.linspace(0, 1, 21), rng)
    cases = [
        (np.shape(case.noise), is_told) for _, group, told in groups for case, is_told in zip(group, told, strict=True)
    ]
    of_low_rank = [is_told for shape, is_told in cases if len(shape) == 2 and shape[1] < 40]
    assert len(of_low_rank) >= 3
    assert all(of_low_rank)
    assert not all(is_told for _, is_told in cases)


def test_training_goes_on_from_an_initial_model_with_its_scaling(model, runs):
    trained = ss.train(runs, model.equilibrium, training=STILL, initial=model)
    assert trained.settings == model.settings
    assert trained.record["initial"] == model.record
    for name, weights in model.weights.items():
        torch.testing.assert_close(trained.weights[name], weights.float(), rtol=0, atol=1e-8)


def test_a_checkpoint_belongs_to_its_initial_model(model, runs, tmp_path):
    ss.train(runs, model.equilibrium, training=STILL, initial=model, checkpoint_dir=tmp_path)
    with pytest.raises(ValueError, match="other data or settings"):
        ss.train(runs, model.equilibrium, model.settings, STILL, checkpoint_dir=tmp_path)


def test_an_initial_model_that_does_not_fit_is_refused(model, runs):
    with pytest.raises(ValueError, match="another hidden"):
        ss.train(runs, model.equilibrium, replace(model.settings, hidden=8), STILL, initial=model)
    other = replace(model.equilibrium, mode_variance=2 * model.equilibrium.mode_variance)
    with pytest.raises(ValueError, match="its own equilibrium"):
        ss.train(runs, other, training=STILL, initial=model)
    with pytest.raises(TypeError, match="load_model"):
        ss.train(runs, model.equilibrium, training=STILL, initial="homogeneous")


def test_a_preset_with_a_refinement_trains_in_two_rounds_and_resumes(tmp_path):
    sizes = {"runs": 4, "members": 64, "validation_runs": 2, "validation_members": 64}
    tables = {
        "equilibrium": {"members": 128, "snapshots": 8},
        "data": {**sizes, "duration": 0.5, "validation_duration": 0.5},
        "model": {"hidden": 8},
        "training": {"epochs": 2},
        "refinement": {**sizes, "epochs": 3},
    }
    config = load_preset("lorenz96-without-flux").updated(tables)
    record, again = (train_configured(config, Runner(tmp_path)).record for _ in range(2))
    assert (record["runs"], len(record["log"])) == (8, 3)
    assert (record["initial"]["runs"], len(record["initial"]["log"])) == (4, 2)
    assert again["log"] == record["log"]
