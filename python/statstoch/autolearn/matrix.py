"""How `learn` makes a model with the matrix closure."""

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from ..base.checks import BlowUpError
from ..decoding.times import nearest_round
from ..statistics.equilibrium import Equilibrium
from ..statistics.schema import sample_times
from ..statistics.sweeps import Scenario
from ..surrogate.matrix.eddies import MOST_WITH_EDDIES
from ..surrogate.matrix.equations import roots_of
from ..surrogate.model import Surrogate
from ..surrogate.settings import ModelSettings
from ..systems.series import TimeSeries
from ..training.loop import train
from ..training.settings import TrainingSettings
from ..training.signals import random_signal
from .budget import LEAST_MEMBERS, Budget
from .report import report_rows
from .suite import STEPS, conditional_spreads, run_suite, score_families, with_half_the_step

_SHARES = {"runs": 0.25, "held out": 0.07, "test suite": 0.06, "training": 0.6}
# The step times the rate at which a typical variable changes.
_STEP_TIMES_RATE = 0.3
_RUNS = (32, 1024)
_HELD_OUT_SHARE = 1 / 6
_BATCH = 32
_SUITE_CASES = 12
# The least that a model takes, with its validation and its test suite, and the share of a budget that this may be.
_LEAST_RUNS = 100
_LEAST_UPDATES = 6
_LEAST_WORK_SHARE = 0.5
_MEMBERS_OVER_RUNS = 6
_MOST_MEMBERS = 2**20
# Held-out runs are longer, so that the weights are picked and their errors fitted on more than they were trained on.
_RUN_STEPS = (40, 80)
_HELD_OUT_LENGTH = 1.3
# So many runs share the spin-up of one sample.
_RUNS_PER_SAMPLE = 32
# The covariances of all runs take up to this many numbers.
_MOST_ENTRIES = 1e8
# If a run blows up, all are made again with these factors on the step and on the size of the perturbations.
_ATTEMPTS = ((1.0, 1.0), (0.5, 1.0), (0.25, 0.5), (0.25, 0.2))

# The cost model. It only divides the budget, so it need not be better than a factor of two.
# What a member of a Monte Carlo run costs beside its steps, in operations:
_STEPS_FOR_THE_FLUX = 20
_SAMPLING_PER_PRODUCT = 4
_SAMPLING_PER_VARIABLE = 120
_DRAWING_PER_VARIABLE = 6000
# Rollouts grow during training, and the test of stability adds steps of its own.
_ROLLOUT_SHARE = 0.55
_ROLLOUT_EXTRA_STEPS = 3.6
# Forward and backward in torch, for one batch: the optimiser, a step's overhead, and its n² and n⁴ parts.
_SECONDS_PER_UPDATE = 0.03
_SECONDS_PER_STEP = 3.3e-3
_SECONDS_PER_ENTRY = 6e-6
_SECONDS_PER_EDDY_TERM = 1.5e-8


def learn_matrix(equilibrium: Equilibrium, budget: Budget) -> Surrogate:
    n = equilibrium.system.n
    dt, steps = timing(equilibrium)
    cost = _operations_of_a_run(equilibrium, dt, steps)
    least_seconds = _LEAST_UPDATES * _seconds_of_an_update(n, steps)
    budget.require(_LEAST_RUNS * LEAST_MEMBERS * cost, _LEAST_WORK_SHARE, "simulating and training", least_seconds)
    count = math.sqrt(budget.operations(_SHARES["runs"]) / cost / _MEMBERS_OVER_RUNS)
    count = _BATCH * round(np.clip(min(count, _MOST_ENTRIES / steps / n**2), *_RUNS) / _BATCH)
    equilibrium, runs, held_out = _simulated(equilibrium, budget, dt, steps, count)

    seconds = _SHARES["training"] * 60 * budget.minutes
    epochs = max(2, round(seconds / _seconds_of_an_update(n, steps) / (count / _BATCH)))
    budget.announce(f"Training the matrix closure for {epochs} epochs, with dt = {dt:g}.")
    every = range(equilibrium.system.basis.size)
    settings = ModelSettings("matrix", every, every, dt, hidden=96)
    training = replace(
        TrainingSettings.usual("matrix"), epochs=epochs, validate_every=max(1, epochs // 6), seed=budget.seed
    )
    model = train(runs, equilibrium, settings, training, validation=held_out, **budget.training("matrix"))

    suite_cost = _SUITE_CASES * _operations_of_a_run(with_half_the_step(equilibrium, dt), dt, STEPS, _SUITE_CASES)
    members = budget.members(_SHARES["test suite"], suite_cost, _MOST_MEMBERS)
    budget.announce(f"Trying it on unseen cases of {members:,} members.")
    family_runs = run_suite(model, members, budget.runner, 2 * budget.seed + 1)
    pooled = score_families(equilibrium, *family_runs.values())
    kinds = ("mean", "variance")
    model.record |= {"scenarios": budget.scenarios(dt * steps), "families": report_rows(model, family_runs)}
    model.record["held_out"] = {kind: math.hypot(pooled[kind], pooled[f"{kind}_noise"]) for kind in kinds}
    model.record["noise_floor"] = {kind: pooled[f"{kind}_noise"] for kind in kinds}
    return model


def timing(equilibrium: Equilibrium) -> tuple[float, int]:
    """The model's step, and the steps of a training run."""
    spread = np.linalg.norm(roots_of(equilibrium)[0], axis=1)
    rates = equilibrium.system.tendency(equilibrium.sample(256)).std(0) / spread
    # Variables that hold little of the energy are often enslaved, and fast for that reason alone.
    order = np.argsort(rates)
    energy = equilibrium.system.basis.site_weights * spread**2
    shares = energy[order] / energy.sum() + (1 / len(energy) if equilibrium.system.has_energy else 1e9)
    rate = max(rates[order][np.searchsorted(np.cumsum(shares), shares.sum() / 2)], 1 / equilibrium.spin_up)
    dt = nearest_round(_STEP_TIMES_RATE / rate)
    return dt, int(np.clip(10 * round(equilibrium.spin_up / dt / 50), *_RUN_STEPS))


def _operations_of_a_run(equilibrium: Equilibrium, dt: float, steps: int, sharing: int = _RUNS_PER_SAMPLE) -> float:
    """For one member."""
    n = equilibrium.system.n
    steps_taken = steps * math.ceil(dt / equilibrium.dt - 1e-9) + equilibrium.spin_up / equilibrium.dt / sharing
    of_steps = (steps_taken + _STEPS_FOR_THE_FLUX) * equilibrium.system.operations
    of_samples = steps * n * (_SAMPLING_PER_PRODUCT * n + _SAMPLING_PER_VARIABLE)
    return of_steps + of_samples + _DRAWING_PER_VARIABLE * n


def _seconds_of_an_update(n: int, steps: int) -> float:
    """On an ordinary processor."""
    average_rollout = _ROLLOUT_SHARE * steps + _ROLLOUT_EXTRA_STEPS
    of_eddies = _SECONDS_PER_EDDY_TERM * n**4 if n <= MOST_WITH_EDDIES else 0.0
    of_a_step = _SECONDS_PER_STEP + _SECONDS_PER_ENTRY * n**2 + of_eddies
    return _SECONDS_PER_UPDATE + average_rollout * of_a_step


def _simulated(
    equilibrium: Equilibrium, budget: Budget, dt: float, steps: int, count: int
) -> tuple[Equilibrium, xr.Dataset, xr.Dataset]:
    """Runs to train on, and runs that pick the weights and calibrate their errors. The step may have been shortened."""

    def simulate(equilibrium: Equilibrium, reach: float, runs: int, steps: int, share: str, stream: int) -> xr.Dataset:
        members = budget.members(_SHARES[share], runs * _operations_of_a_run(equilibrium, dt, steps), _MOST_MEMBERS)
        budget.announce(f"Simulating {runs} runs of {members:,} members over {dt * steps:g} time units.")
        rng = np.random.default_rng([budget.seed, 3, stream])
        scenarios = _scenarios(equilibrium, budget, runs, sample_times(0, dt, steps + 1), reach, rng)
        options = {"longest_dt": equilibrium.dt, "sample_dt": dt, "covariance": True, "share": _RUNS_PER_SAMPLE}
        return budget.runner.sweep(equilibrium, scenarios, members, dt * steps, 4 * budget.seed + stream, **options)

    for shorter, reach in _ATTEMPTS:
        own = replace(equilibrium, dt=equilibrium.dt * shorter)
        try:
            runs = simulate(own, reach, count, steps, "runs", 0)
            held_out = max(_BATCH, round(count * _HELD_OUT_SHARE))
            return own, runs, simulate(own, reach, held_out, round(steps * _HELD_OUT_LENGTH), "held out", 1)
        except BlowUpError as error:
            cause = error
    raise BlowUpError(f"The system blows up near its equilibrium, so no surrogate can be made of it. {cause}")


def _scenarios(
    equilibrium: Equilibrium, budget: Budget, count: int, times: np.ndarray, reach: float, rng: np.random.Generator
) -> list[Scenario]:
    """Initial and forcing perturbations, alone and together. `reach` scales all but the forcing that was asked for."""
    system = equilibrium.system
    n = equilibrium.system.n
    root, whitening = roots_of(equilibrium)
    states = equilibrium.sample(256, seed=11) - equilibrium.mean_field
    lone = conditional_spreads(equilibrium)
    forcing = system.fields([0.0])[0, 0]
    # The mean is scaled by up to 30 %, and further while that moves it by less than a deviation.
    alpha_reach = reach * np.clip(np.sqrt(n) / max(np.linalg.norm(whitening @ equilibrium.mean_field), 1e-9), 0.3, 0.5)

    def shift(largest: float) -> np.ndarray:
        """On one variable or on all; its size is in deviations."""
        size = reach * rng.uniform(0.3, 1) * largest
        if rng.random() < 0.4:
            return size * rng.choice([-1, 1]) * np.diag(lone)[rng.choice(n, p=_chances(root))]
        return size * root @ rng.standard_normal(n) / np.sqrt(n)

    def start() -> dict:
        kind = rng.choice(["scaled", "kicked", "stretched", "towards"], p=[0.2, 0.3, 0.15, 0.35])
        beta = 1.0
        alpha = 1.0
        kick = np.zeros(n)
        noise = np.zeros((n, 0))
        if kind == "scaled":
            alpha = 1 + rng.uniform(-1, 1) * alpha_reach
            beta = 1 + reach * rng.uniform(-0.6, 0.6)
        elif kind == "kicked":
            kick = shift(max(1.8, 0.6 * np.sqrt(n)))
        elif kind == "stretched":
            beta = rng.uniform(0.6, 1.1)
            noise = shift(2.0)[:, None]
        else:
            share = rng.uniform(0, 0.8)
            beta = rng.uniform(0.5, 1.3) * (1 - share**2) ** 2
            kick = share * states[rng.integers(len(states))]
        if rng.random() < (0.7 if kind == "towards" else 0.15):
            # A Gaussian, which at times has the covariance of a small ensemble.
            rank = n if rng.random() < 0.8 else int(rng.integers(max(1, n // 3), 3 * n))
            own = root if rank == n else states[rng.choice(len(states), rank, replace=False)].T / np.sqrt(rank)
            beta, noise = 0.0, np.hstack([noise, np.sqrt(beta) * own])
        return {"alpha": alpha, "beta": beta, "kick": kick, "noise": noise}

    def driven() -> dict:
        if rng.random() < 0.5:
            return {"forcing": budget.forcing.draw(times, rng), "damping": budget.damping.draw(times, rng)}
        forcing_change = shift(max(3.0, np.sqrt(n))) / (10 * times[1])
        if rng.random() < 0.35:
            return {
                "forcing": TimeSeries(
                    times, forcing + 1.5 * forcing_change * random_signal(4 * times / times[-1], rng)[:, None]
                )
            }
        return {"forcing": forcing + forcing_change}

    scenarios = []
    for kind in rng.choice(["start", "driven", "both"], count, p=[0.4, 0.3, 0.3]):
        own = system if kind == "start" else system.replace(**driven())
        scenarios.append(Scenario(own) if kind == "driven" else Scenario(own, **start()))
    return scenarios


def _chances(root: np.ndarray) -> np.ndarray:
    """Users most often perturb the variables that vary most."""
    spread = np.linalg.norm(root, axis=1)
    return (spread / spread.sum() + 1 / len(spread)) / 2
