"""How `learn` makes a model with the anchored closure."""

import math

import numpy as np
import xarray as xr

from ..decoding.times import round_down
from ..statistics.equilibrium import Equilibrium
from ..statistics.schema import sample_times
from ..statistics.scores import response_error, sampling_floor
from ..statistics.step_size import fastest_rate
from ..statistics.sweeps import Scenario
from ..surrogate.hindcasts import hindcast
from ..surrogate.model import Surrogate
from ..surrogate.settings import ModelSettings
from ..training.loop import train
from ..training.settings import TrainingSettings
from .budget import LEAST_MEMBERS, Budget
from .ranges import draw_scenarios
from .report import cost_ratios, with_savings
from .suite import Row, with_half_the_step

_UPDATES_PER_MINUTE = 450
_SHARES = {"runs": 0.3, "held out": 0.12, "training": 0.4}
# The reduced equations take Euler steps, whose error the closure has to learn.
_STEP_TIMES_RATE = 0.25
_RUN_STEPS = (200, 400)
_RUNS = (32, 1024)
_HELD_OUT_RUNS = 16
_BATCH = 32
# Many noisy runs teach more than a few exact ones, which the network learns by heart.
_MEMBERS_OVER_RUNS = 4
_MOST_MEMBERS = 65_536
# The noise at equilibrium, which sets how fast variances return, over one step.
_RELAXATION_PER_STEP = 0.03
_MEAN_SHARE = 0.9995
_VARIANCE_SHARE = 0.995
_MOST_MODES = 32


def learn_anchored(equilibrium: Equilibrium, budget: Budget) -> Surrogate:
    equilibrium = _in_a_useful_basis(equilibrium)
    dt, steps = _timing(equilibrium)
    # Eight runs share the spin-up of one sample.
    cost = equilibrium.system.operations * (
        steps * (math.ceil(dt / equilibrium.dt - 1e-9) + 1) + equilibrium.spin_up / equilibrium.dt / 8
    )
    least_runs = _RUNS[0] + 2 * _HELD_OUT_RUNS
    budget.require(least_runs * LEAST_MEMBERS * cost, _SHARES["runs"], "simulating the training runs")
    count = int(
        np.clip(8 * round(math.sqrt(budget.operations(_SHARES["runs"]) / cost / _MEMBERS_OVER_RUNS) / 8), *_RUNS)
    )
    rng = np.random.default_rng([budget.seed, 2])
    times = sample_times(0, dt, steps + 1)

    def simulate(runs: int, share: str, stream: int, longest_dt: float) -> tuple[list[Scenario], xr.Dataset]:
        members = budget.members(
            _SHARES[share], cost * runs * equilibrium.dt / longest_dt, _MOST_MEMBERS * count // runs
        )
        budget.announce(f"Simulating {runs} runs of {members:,} members over {dt * steps:g} time units.")
        scenarios = draw_scenarios(equilibrium, budget.forcing, budget.damping, runs, times, rng)
        options = {"longest_dt": longest_dt, "sample_dt": dt}
        return scenarios, budget.runner.sweep(
            equilibrium, scenarios, members, dt * steps, 2 * budget.seed + stream, **options
        )

    _, runs = simulate(count, "runs", 0, equilibrium.dt)
    unseen, held_out = simulate(_HELD_OUT_RUNS, "held out", 1, with_half_the_step(equilibrium, dt).dt)
    settings = _model_settings(equilibrium, runs, dt)
    budget.announce(
        f"Training on mean modes {list(settings.mean_modes)} and variances {list(settings.modes)}, dt = {dt:g}."
    )
    epochs = max(2, round(_SHARES["training"] * budget.minutes * _UPDATES_PER_MINUTE / math.ceil(count / _BATCH)))
    training = TrainingSettings(epochs, _BATCH, "soap", 5e-3, validate_every=max(1, epochs // 40), seed=budget.seed)
    # One half picks the weights, so only the other can judge them.
    picking, judging = (held_out.isel(case=slice(half, None, 2)) for half in (0, 1))
    model = train(runs, equilibrium, settings, training, validation=picking, **budget.training("anchored"))
    model.record |= {"scenarios": budget.scenarios(dt * steps), **_judged(model, unseen[1::2], judging)}
    return model


def _in_a_useful_basis(equilibrium: Equilibrium) -> Equilibrium:
    """The system's own, in which the user has the statistics, unless it cannot serve or needs far more modes."""
    basis = equilibrium.system.basis
    if not hasattr(equilibrium.system, "in_basis"):
        return equilibrium
    rotated = equilibrium.in_basis(equilibrium.eofs())
    own, fewest = (len(e.system.basis.leading(e.mode_variance, _VARIANCE_SHARE)) for e in (equilibrium, rotated))
    return equilibrium if basis.splits_energy and own <= max(_MOST_MODES, 2 * fewest) else rotated


def _timing(equilibrium: Equilibrium) -> tuple[float, int]:
    """The model's step, and the steps of a run."""
    system = equilibrium.system
    states = equilibrium.sample(32)[:, : system.sites]
    dt = round_down(min(_STEP_TIMES_RATE / fastest_rate(system.resolved, states), equilibrium.spin_up / _RUN_STEPS[0]))
    return dt, int(np.clip(10 * round(equilibrium.spin_up / dt / 10), *_RUN_STEPS))


def _model_settings(equilibrium: Equilibrium, runs: xr.Dataset, dt: float) -> ModelSettings:
    basis = equilibrium.system.basis
    variance = equilibrium.mode_variance
    alive = variance > 1e-10 * variance.max()
    response = np.abs(basis.amplitudes(runs.mean_field.values - equilibrium.mean_field)) ** 2
    # What is less than twice the sampling noise is no response.
    excited = np.maximum(response.mean((0, 1)) - 2 * runs.mode_variance.values.mean((0, 1)) / runs.attrs["members"], 0)
    mean_modes = {0} if basis.vectors is None else set()
    if excited.any():
        mean_modes |= set(basis.leading(excited, _MEAN_SHARE)[:_MOST_MODES])
    for kind, name in enumerate(("forcing", "damping")):
        change = runs[name].values - equilibrium.system.fields([0.0])[0, kind]
        driven = (np.abs(basis.amplitudes(change - kind * change.mean(-1, keepdims=True))) ** 2).mean((0, 1))
        if driven.max() > 1e-20 * np.abs(runs[name].values).max() ** 2:
            mean_modes |= set(basis.leading(driven, 1 - 1e-12 if basis.vectors is None else _MEAN_SHARE))
    modes = basis.leading(variance * alive, _VARIANCE_SHARE)[:_MOST_MODES]
    return ModelSettings(
        mean_modes=[mode for mode in mean_modes or modes[:1] if alive[mode]] or modes[:1],
        modes=modes,
        dt=dt,
        hidden=64 if len(mean_modes) + len(modes) < 16 else 96,
        relaxation=_RELAXATION_PER_STEP / dt,
    )


def _response_sizes(equilibrium: Equilibrium, truth: xr.Dataset) -> Row:
    """As in `score_families`, but with the sites pooled by their energy."""
    weights = equilibrium.system.basis.site_weights
    variance = equilibrium.site_variance
    of_mean = (truth.mean_field.values - equilibrium.mean_field) ** 2 @ weights / (variance @ weights)
    of_variance = (truth.site_variance.values - variance) ** 2 @ weights**2 / (variance**2 @ weights**2)
    return {"mean_response": float(np.sqrt(of_mean.mean())), "variance_response": float(np.sqrt(of_variance.mean()))}


def _judged(model: Surrogate, scenarios: list[Scenario], truth: xr.Dataset) -> dict[str, dict]:
    equilibrium = model.equilibrium
    settings = model.settings
    errors = response_error(hindcast(model, scenarios, truth), truth, equilibrium)
    floor = sampling_floor(truth, equilibrium, settings.modes, settings.mean_modes)
    net = {name: math.sqrt(max(errors[name] ** 2 - floor[name] ** 2, floor[name] ** 2 / 4)) for name in errors}
    of_mean = max((name for name in net if "mean" in name), key=net.__getitem__)
    row = {
        "mean": net[of_mean],
        "mean_noise": floor[of_mean],
        "variance": net["variance"],
        "variance_noise": floor["variance"],
    }
    row |= _response_sizes(equilibrium, truth)
    ratios = cost_ratios(model, scenarios[0], truth, float(truth.time[-1]))
    families = {"forcing and scaled starts": with_savings(row, truth.attrs["members"], ratios)}
    return {"held_out": errors, "noise_floor": floor, "families": families}
