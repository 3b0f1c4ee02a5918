"""How `learn` makes the anchored closure of a spectral system."""

import math
from dataclasses import replace

import numpy as np
import torch
import xarray as xr

from ..decoding.times import nearest_round
from ..statistics.equilibrium import Equilibrium
from ..statistics.schema import sample_times
from ..statistics.spin_up import FIRST_STEPS
from ..surrogate.anchored.spectral.equations import LEAST_VARIANCE
from ..surrogate.model import Surrogate
from ..surrogate.settings import ModelSettings
from ..systems.system import System
from ..training.loop import train
from ..training.settings import TrainingSettings
from .budget import LEAST_MEMBERS, Budget
from .flow_suite import SUITE_CASES, run_flow_suite
from .ranges import draw_scenarios
from .symmetry import possible_mean_modes, symmetrised

_SHARES = {"runs": 0.42, "held out": 0.12, "test suite": 0.13, "training": 0.23}
# The model's step is this share of the spin-up, as long as its product with the rate of change is within these ends.
_STEP_OVER_SPIN_UP = 1 / 128
_STEP_TIMES_RATE = (0.4, 1.0)
_RUN_STEPS = 64
_RUNS = (32, 384)
_HELD_OUT_RUNS = 16
# So many runs share the spin-up of one sample.
_RUNS_PER_SAMPLE = 16
# Many noisy runs teach more than a few exact ones.
_MEMBERS_OVER_RUNS = 2
_MOST_MEMBERS = 16_384
_TRAINING = TrainingSettings(batch=32, optimizer="soap", learning_rate=5e-3, stabilize=1.0)
# Forward and backward in torch: one update's overhead, and what each mode adds.
_SECONDS_PER_UPDATE = 0.08
_SECONDS_PER_MODE = 1e-4
# After more, the network has begun to learn the runs' sampling noise.
_MOST_EPOCHS = 120
_MOST_MEAN_MODES = 48
# Of the greatest amplitude of the forcing.
_LEAST_FORCING = 1e-3
_HIDDEN = 32
_SHAPES = 16
_MEAN_SHARE = 0.9995


def require_budget(system: System, budget: Budget, steps: float = FIRST_STEPS / 2) -> None:
    """For runs of so many steps. Before the equilibrium is known, they are taken to be as short as any can be."""
    least_runs = _RUNS[0] + _HELD_OUT_RUNS + 4 * SUITE_CASES
    operations = least_runs * LEAST_MEMBERS * steps * system.operations
    budget.require(operations, 1 - _SHARES["training"], "simulating the training runs")


def learn_flow(equilibrium: Equilibrium, budget: Budget) -> Surrogate:
    patterns = [budget.forcing.low, budget.forcing.high]
    equilibrium = symmetrised(equilibrium)
    dt = _model_step(equilibrium)
    times = sample_times(0, dt, _RUN_STEPS + 1)
    steps = _RUN_STEPS * math.ceil(dt / equilibrium.dt - 1e-9)
    steps_of_a_run = steps + equilibrium.spin_up / equilibrium.dt / _RUNS_PER_SAMPLE
    require_budget(equilibrium.system, budget, steps_of_a_run)
    cost = equilibrium.system.operations * steps_of_a_run

    def simulate(runs: int, members: int, stream: int) -> xr.Dataset:
        budget.announce(f"Simulating {runs} runs of {members:,} members over {times[-1]:g} time units.")
        rng = np.random.default_rng([budget.seed, 4, stream])
        scenarios = draw_scenarios(equilibrium, budget.forcing, budget.damping, runs, times, rng)
        options = {"longest_dt": equilibrium.dt, "sample_dt": dt, "share": _RUNS_PER_SAMPLE}
        sweep = budget.runner.sweep(equilibrium, scenarios, members, times[-1], 4 * budget.seed + stream, **options)
        return _with_exact_starts(sweep, equilibrium)

    affordable = budget.operations(_SHARES["runs"]) / cost
    balanced_runs = np.clip(math.sqrt(affordable / _MEMBERS_OVER_RUNS), *_RUNS)
    members = budget.members(_SHARES["runs"], cost * balanced_runs, _MOST_MEMBERS)
    count = _RUNS_PER_SAMPLE * round(np.clip(affordable / members, *_RUNS) / _RUNS_PER_SAMPLE)
    runs = simulate(count, members, 0)
    held_out = simulate(_HELD_OUT_RUNS, budget.members(_SHARES["held out"], cost * _HELD_OUT_RUNS, _MOST_MEMBERS), 1)

    responses = possible_mean_modes(equilibrium, patterns) * _mean_responses(equilibrium, runs)
    settings = _model_settings(equilibrium, responses, patterns[1] - patterns[0], dt)
    seconds = _SHARES["training"] * 60 * budget.minutes
    updates = seconds / (_SECONDS_PER_UPDATE + _SECONDS_PER_MODE * len(settings.modes))
    epochs = int(np.clip(updates / math.ceil(count / _TRAINING.batch), 2, _MOST_EPOCHS))
    budget.announce(
        f"Training on the variances of {len(settings.modes)} modes and the mean of {len(settings.mean_modes)}."
    )
    training = replace(_TRAINING, epochs=epochs, validate_every=max(1, epochs // 24), seed=budget.seed)
    model = train(runs, equilibrium, settings, training, validation=held_out, **budget.training("anchored"))

    model = _knowing_what_it_leaves_out(model, responses)

    # Each case is run twice, with half the step.
    suite_members = budget.members(_SHARES["test suite"], 4 * SUITE_CASES * cost, _MOST_MEMBERS)
    budget.announce(f"Trying it on {SUITE_CASES} unseen cases of {2 * suite_members:,} members.")
    model.record["scenarios"] = budget.scenarios(times[-1])
    model.record["families"] = run_flow_suite(model, 2 * suite_members, budget.runner, budget.seed).rows
    return model


def _with_exact_starts(runs: xr.Dataset, equilibrium: Equilibrium) -> xr.Dataset:
    """By the noise of its initial statistics the network could tell each sample, and learn its later noise too."""
    runs.mean_field.values[:, 0] = np.outer(runs.alpha, equilibrium.mean_field)
    runs.mode_variance.values[:, 0] = np.outer(runs.beta, equilibrium.mode_variance)
    return runs


def _model_step(equilibrium: Equilibrium) -> float:
    states = np.asarray(equilibrium.states, float)
    rate = equilibrium.system.tendency(states).std() / math.sqrt(equilibrium.site_variance.mean())
    return nearest_round(np.clip(_STEP_OVER_SPIN_UP * equilibrium.spin_up, *np.divide(_STEP_TIMES_RATE, rate)))


def _mean_responses(equilibrium: Equilibrium, runs: xr.Dataset) -> np.ndarray:
    """The mean square of each mode of the mean's response, less its sampling noise."""
    amplitudes = equilibrium.system.basis.amplitudes
    squares = [np.mean(np.abs(amplitudes(run - equilibrium.mean_field)) ** 2, axis=0) for run in runs.mean_field.values]
    return np.mean(squares, axis=0) - runs.mode_variance.values.mean((0, 1)) / runs.attrs["members"]


def _model_settings(equilibrium: Equilibrium, responses: np.ndarray, forcing: np.ndarray, dt: float) -> ModelSettings:
    """All variances that matter, and the modes of the mean that are forced or that hold nearly all of its response."""
    basis = equilibrium.system.basis
    variance = equilibrium.mode_variance
    driven = np.abs(basis.amplitudes(forcing))
    is_driven = driven > _LEAST_FORCING * driven.max()
    responding = basis.leading(responses.clip(0), _MEAN_SHARE) if responses.max() > 0 else [int(variance.argmax())]
    ranked = np.lexsort([-responses, ~is_driven])
    mean_modes = [mode for mode in ranked if is_driven[mode] or mode in responding][:_MOST_MEAN_MODES]
    modes = np.flatnonzero(variance > LEAST_VARIANCE * variance.max()).tolist()
    return ModelSettings("anchored", mean_modes, modes, dt, _HIDDEN, channels=_SHAPES)


def _knowing_what_it_leaves_out(model: Surrogate, responses: np.ndarray) -> Surrogate:
    """Training sees the resolved modes of the mean alone, but the uncertainty must cover the others too."""
    resolved = responses[list(model.settings.mean_modes)].sum()
    share = math.sqrt(max(responses.sum() / resolved - 1, 0)) if resolved > 0 else 0.0
    weights = model.weights | {"errors.unresolved_share": torch.tensor(share)}
    return Surrogate(model.equilibrium, model.settings, weights, model.training_range, model.record)
