from dataclasses import replace

import numpy as np
import pytest
import statstoch as ss
import torch
from statstoch.evaluation.paper import baseline as trajectories
from statstoch.evaluation.suites import SUITES
from statstoch.experiments.config import load_preset
from statstoch.experiments.protocols import protocol_scenarios
from statstoch.surrogate.model import build_closure
from statstoch.surrogate.reduced.loss import InformationLoss
from statstoch.surrogate.timeline import Timeline
from statstoch.training import loop
from statstoch.training.datasets import as_timeline, epoch_batches
from statstoch.training.loop import TrainingDiverged, learning_rate
from torch.distributions import Normal, kl_divergence

pytestmark = pytest.mark.filterwarnings("ignore::statstoch.RangeWarning")

ANCHORED = ss.ModelSettings(hidden=16)
PAPER = ss.ModelSettings(closure="paper", hidden=16, history=10)
QUICK = ss.TrainingSettings(stabilize=0, epochs=8, batch=4, learning_rate=1e-2, validate_every=1, first_rollout=20)


@pytest.fixture(scope="module")
def runs(eq):
    starts = np.random.default_rng(0).uniform(0.5, 1.5, (16, 2))
    return ss.sweep(eq, [ss.Scenario(eq.system, *start) for start in starts], 4096, 0.5, covariance=True)


def validation_scores(model):
    return [sum(value for key, value in entry.items() if key.startswith("validation")) for entry in model.record["log"]]


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        (ANCHORED, {}),
        (ANCHORED, {"members": 256}),
        (PAPER, {"members": 100, "rollout": 10, "loss": "information", "batch": 16, "history_gradient": 5}),
        (replace(PAPER, window="sliding"), {"rollout": 10, "optimizer": "sgd", "learning_rate": 20.0, "batch": 16}),
        (replace(PAPER, coupling="full", flux="matrix", modes=(7, 8, 9)), {"rollout": 10, "members": 100, "batch": 16}),
    ],
)
def test_training_learns_and_keeps_the_best_epoch(eq, runs, model, changes):
    state = torch.get_rng_state()
    trained = ss.train(runs, eq, model, replace(QUICK, **changes), validation=runs)
    scores = validation_scores(trained)
    assert min(scores) < 0.8 * scores[0]
    assert trained.record["best_epoch"] == 1 + np.argmin(scores)
    past = model.history_steps
    forecast = trained.forecast(eq.system, runs.isel(time=slice(past + 1)), 0.5 - past / 100)
    assert sum(ss.response_error(forecast, runs, eq, after=past / 100).values()) == pytest.approx(min(scores), rel=1e-3)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("model", [ANCHORED, replace(PAPER, coupling="full", flux="matrix")])
def test_a_general_system_in_its_eofs_trains_saves_and_forecasts(tmp_path, model):
    general = ss.Lorenz96(6, 6.0, np.linspace(0.8, 1.3, 6)).as_quadratic()
    steady = ss.equilibrium(
        ss.QuadraticSystem(6, (general.indices, general.values), forcing=6.0, damping=general.damping, noise=0.5),
        members=512,
    )
    steady = steady.in_basis(steady.eofs())
    scenarios = [ss.Scenario(steady.system.replace(forcing=5 + i / 4), 0.6 + i % 3 / 3) for i in range(8)]
    runs = ss.sweep(steady, scenarios, 2048, 0.4, covariance=True)
    trained = ss.train(runs, steady, replace(model, mean_modes=range(6), modes=range(3)), QUICK, validation=runs)
    assert min(validation_scores(trained)) < 0.8 * validation_scores(trained)[0]
    trained.save(tmp_path / "model.safetensors")
    arguments = (scenarios[2].system, runs.isel(case=2, time=slice(11)), 0.2)
    limit, loaded = trained.forecast(*arguments), ss.load_model(tmp_path / "model.safetensors")
    assert loaded.forecast(*arguments).identical(limit)
    np.testing.assert_allclose(
        loaded.forecast(*arguments, members=20_000).mode_variance, limit.mode_variance, rtol=0.04
    )


def test_the_loss_is_the_kullback_leibler_divergence_to_second_order(eq, rng):
    closure = build_closure(eq, replace(ANCHORED, mean_modes=(0, 1, 2), modes=(0, 1, 2)))
    equations = closure.equations
    truth = Timeline(
        equations.equilibrium_mean.expand(2, 1, -1), equations.equilibrium_variance.expand(2, 1, -1), torch.zeros(1)
    )
    mean, variance = (part + 1e-4 * torch.tensor(rng.normal(size=part.shape)) for part in (truth.mean, truth.variance))
    exact, model = (
        Normal(m[1], (v[1] @ equations.shares.T).sqrt()) for m, v in ((truth.mean, truth.variance), (mean, variance))
    )
    loss = InformationLoss(closure, truth)("information", Timeline(mean, variance, truth.fields), truth)
    assert loss.item() == pytest.approx(kl_divergence(exact, model).sum().item(), rel=5e-3)


@pytest.mark.parametrize(("name", "windows"), [("paper-homogeneous", 1800), ("paper-inhomogeneous", 5760)])
def test_the_papers_protocol_has_its_windows_and_no_test_start(eq, rng, name, windows):
    config = load_preset(name)
    scenarios = protocol_scenarios(name, eq.system, 0, 2.0, rng)
    blank = torch.zeros(201, len(scenarios), 1)
    batches = [batch for _, batch in epoch_batches(Timeline(blank, blank, blank[1:]), config.model, config.training, 0)]
    assert sum(len(batch.late) for batch in batches) == windows
    assert {(len(batch.history.mean), len(batch.truth.mean)) for batch in batches} == {(101, 11)}
    tested = {(case.alpha, case.beta) for suite in SUITES.values() for case in suite.scenarios}
    assert not tested & {(case.alpha, case.beta) for case in scenarios}
    literal = load_preset(f"{name}-literal").training
    assert (literal.optimizer, literal.batch) == ("sgd", 1)
    assert [learning_rate(literal, done) for done in (0.24, 0.25, 0.5, 0.75)] == [1e-3, 5e-4, 2.5e-4, 1.25e-4]


def test_growth_at_equilibrium_of_an_untrained_closure_is_that_of_its_slowest_gate(eq):
    # With all weights zero, each LSTM cell just decays by its forget gate, which is slower than the physics.
    closure = build_closure(eq, replace(ANCHORED, hidden=1))
    with torch.no_grad():
        for parameter in closure.parameters():
            parameter.zero_()
        closure.cell_bias[1] = 4.0
        assert closure.growth().item() == pytest.approx(np.log(1 / (1 + np.exp(-4))), abs=5e-4)
        closure.cell.weight_hh[2] = 2.0
        assert closure.growth() > 0.3


def test_stabilizing_undoes_a_latching_unit(eq, runs, monkeypatch):
    def latching(*arguments):
        closure = build_closure(*arguments)
        with torch.no_grad():
            closure.cell.weight_hh[3 * 16 - 1, -1] = 1.5
        return closure

    monkeypatch.setattr("statstoch.training.loop.build_closure", latching)
    growths = [
        e["growth"] for e in ss.train(runs, eq, ANCHORED, replace(QUICK, stabilize=1.0, epochs=16)).record["log"]
    ]
    assert growths[-1] < 0 < growths[0]


def test_the_flux_history_uses_no_later_sample(eq, runs):
    closure = build_closure(eq, replace(PAPER, coupling="damping"))
    whole, cut = (as_timeline("runs", part, closure, 1) for part in (runs, runs.isel(time=slice(11))))
    torch.testing.assert_close(whole.flux[:10], cut.flux, rtol=0, atol=1e-10)


def test_divergence_stops_with_the_best_model_kept(eq, runs, tmp_path, monkeypatch):
    monkeypatch.setattr("statstoch.training.loop.learning_rate", lambda settings, done: 1e-3 if done < 0.25 else 1e12)
    with pytest.raises(TrainingDiverged, match="diverged in epoch 3") as caught:
        ss.train(runs, eq, PAPER, replace(QUICK, rollout=10), checkpoint_dir=tmp_path)
    kept = ss.load_model(tmp_path / "best.safetensors")
    assert kept.record["best_epoch"] in (1, 2)
    assert all(torch.equal(value, caught.value.model.weights[name]) for name, value in kept.weights.items())
    with pytest.raises(ValueError, match="other data or settings"):
        ss.train(runs, eq, PAPER, QUICK, checkpoint_dir=tmp_path)


def test_one_batch_that_overflows_is_passed_over(eq, runs, monkeypatch):
    calls, update = [], loop.update

    def overflowing_once(*arguments):
        calls.append(None)
        if len(calls) == 2:
            raise ss.BlowUpError("The loss or its gradient is non-finite.")
        return update(*arguments)

    monkeypatch.setattr(loop, "update", overflowing_once)
    assert len(ss.train(runs, eq, ANCHORED, replace(QUICK, epochs=2)).record["log"]) == 2


def test_another_error_is_not_called_divergence(eq, runs, monkeypatch):
    monkeypatch.setattr("statstoch.training.loop.learning_rate", lambda settings, done: float("fast"))
    with pytest.raises(ValueError, match=r"^could not convert"):
        ss.train(runs, eq, PAPER, replace(QUICK, rollout=10))


def test_the_trajectory_baseline_fits_its_data(eq):
    data = trajectories.sample_trajectories(eq, PAPER, [ss.Scenario(eq.system, 0.8)], 2, 0.3, seed=0)
    stepped = data.z[:-1] + 0.01 * ((data.operator @ data.z[:-1, ..., None])[..., 0] + data.flux)
    torch.testing.assert_close(stepped, data.z[1:])
    model, log = trajectories.fit_trajectories(PAPER, data, 100)
    assert log[-10:, 0].mean() < 0.3 * log[0, 0]
    assert trajectories.forecast_trajectories(model, data)[1][9] < 0.2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda eq, runs: ss.train(runs.isel(case=0), eq), "at least 2 runs"),
        (lambda eq, runs: ss.train(runs.isel(time=slice(0, None, 2)), eq), "sampled every dt = 0.01"),
        (lambda eq, runs: ss.train(runs.drop_vars("forcing"), eq), "lack the forcing"),
        (lambda eq, runs: ss.train(runs, eq, ss.ModelSettings(closure="paper")), "too short"),
        (lambda eq, runs: ss.train(runs, eq, ss.ModelSettings(modes=[21])), "Mode 21 is out of range"),
        (lambda eq, runs: ss.train(runs, eq, ss.ModelSettings(dt=0.5)), "too large for the rate"),
        (lambda eq, runs: ss.ModelSettings(modes=[7, 7]), "different modes"),
        (lambda eq, runs: ss.ModelSettings(coupling="full"), "anchored closure"),
        (lambda eq, runs: ss.TrainingSettings(optimizer="adamw"), "Did you mean 'adam'"),
    ],
)
def test_bad_input_is_named(eq, runs, call, message):
    with pytest.raises(ValueError, match=message):
        call(eq, runs)
