"""`learn`: from a system's definition to a surrogate, with every choice made from the system itself."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from tqdm.auto import tqdm

from ..disk.access import PathLike
from ..kernels.checks import positive_number, warn, whole_number
from ..statistics.equilibrium import Equilibrium, UnsettledWarning
from ..statistics.schema import sample_times
from ..statistics.scores import response_error, sampling_floor
from ..statistics.settling import FIRST_STEPS, fastest_rate, first_step
from ..statistics.sweeps import Scenario
from ..surrogate.model import Surrogate
from ..surrogate.reduced.equations import require_energy
from ..surrogate.settings import ModelSettings
from ..systems.system import System, require_system
from ..systems.times import round_down
from ..training.loop import train
from ..training.settings import TrainingSettings
from .hindcasts import hindcast
from .ranges import Span, draw_scenarios
from .workplace import Workplace

# What two slow cores do in a minute: operations on single members, and updates of the weights. Budgets are counted
# in these rather than by the clock, so that a result repeats and a run resumes.
_OPERATIONS_PER_MINUTE, _UPDATES_PER_MINUTE = 4e12, 450
_SHARES = {"equilibrium": 0.1, "runs": 0.3, "held out": 0.12, "training": 0.4}
# The reduced equations take Euler steps, whose error the closure has to learn.
_STEP_TIMES_RATE = 0.25
_RUN_STEPS, _RUNS, _HELD_OUT_RUNS, _BATCH = (200, 400), (32, 1024), 16, 32
# Many noisy runs teach more than a few exact ones, which the network learns by heart.
_MEMBERS_OVER_RUNS = 4
_MEMBERS = (256, 65_536)
# The noise at equilibrium, which sets how fast variances return, over one step.
_RELAXATION_PER_STEP = 0.03
_MEAN_SHARE, _VARIANCE_SHARE, _MOST_MODES = 0.9995, 0.995, 32
# An error is poor if it is above this even without the noise of the held-out runs.
_POOR = 0.1


class PoorModelWarning(UserWarning):
    """`learn` gave a model that forecasts held-out runs badly."""


def learn(
    system: System,
    *,
    forcing_range: Any = 0.2,
    damping_range: Any = 0.0,
    minutes: float = 10.0,
    seed: int = 0,
    work_dir: PathLike | None = None,
    device: str = "cpu",
    executor: Any = None,
    progress: bool = True,
) -> Surrogate:
    """Make a surrogate of a system, about its own constant forcing and damping.

    It finds the equilibrium, the step and the modes, simulates random scenarios, and trains the anchored closure.
    `model.record["held_out"]` and `["noise_floor"]` are response errors on runs that had no part in any of this.
    A `PoorModelWarning` tells if they are large, and an `UnsettledWarning` if the system is too slow for the budget.

    Args:
        forcing_range, damping_range: what the model is to serve, constant or varying in time. Each is a share of
            the system's own, so 0.2 is ± 20 %, or else two ends: numbers or (n,) arrays.
        minutes: the budget, as work that takes two ordinary cores about this long.
        work_dir: finished pieces are kept here, and the same call resumes from them.
        device, executor: as for `sweep`.
        progress: tell of each stage, and show bars.

    Example:
        >>> model = ss.learn(ss.TwoScaleLorenz96(), forcing_range=(17, 23))  # doctest: +SKIP
    """
    require_system(system)
    require_energy(system)
    minutes, seed = positive_number("minutes", minutes), whole_number("seed", seed)
    place = Workplace(None if work_dir is None else Path(work_dir), device, executor, progress)
    reference = system.fields([0.0]).reshape(-1, system.sites)
    spans = [
        Span.of(f"{name}_range", given, own)
        for name, given, own in zip(("forcing", "damping"), (forcing_range, damping_range), reference, strict=False)
    ]
    operations = {part: share * minutes * _OPERATIONS_PER_MINUTE / system.operations for part, share in _SHARES.items()}

    def tell(text: str) -> None:
        if progress:
            tqdm.write(text)

    tell("Finding the equilibrium.")
    steady = _in_a_useful_basis(_equilibrium(system, place, seed, operations["equilibrium"], minutes))
    dt, steps = _timing(steady)
    duration = dt * steps
    # Eight runs share the spin-up of one sample.
    cost = steps * (math.ceil(dt / steady.dt - 1e-9) + 1) + steady.spin_up / steady.dt / 8
    count = int(np.clip(8 * round(math.sqrt(operations["runs"] / cost / _MEMBERS_OVER_RUNS) / 8), *_RUNS))
    rng, times = np.random.default_rng([seed, 2]), sample_times(0, dt, steps + 1)

    def simulate(runs: int, share: str, stream: int) -> tuple[list[Scenario], xr.Dataset]:
        members = int(
            np.clip(256 * round(operations[share] / cost / runs / 256), _MEMBERS[0], _MEMBERS[1] * count // runs)
        )
        tell(f"Simulating {runs} runs of {members:,} members over {duration:g} time units.")
        scenarios = draw_scenarios(steady, spans[0], spans[1], runs, times, rng)
        options = {"longest_dt": steady.dt, "sample_dt": dt}
        return scenarios, place.sweep(steady, scenarios, members, duration, 2 * seed + stream, **options)

    (_, runs), (unseen, held_out) = simulate(count, "runs", 0), simulate(_HELD_OUT_RUNS, "held out", 1)
    settings = _model_settings(steady, runs, dt)
    tell(f"Training on mean modes {list(settings.mean_modes)} and variances {list(settings.modes)}, dt = {dt:g}.")
    epochs = max(2, round(_SHARES["training"] * minutes * _UPDATES_PER_MINUTE / math.ceil(count / _BATCH)))
    training = TrainingSettings(epochs, _BATCH, "soap", 5e-3, validate_every=max(1, epochs // 40), seed=seed)
    # One half picks the weights, so only the other can judge them.
    picking, judging = (held_out.isel(case=slice(half, None, 2)) for half in (0, 1))
    model = train(runs, steady, settings, training, validation=picking, **place.training)
    ends = {
        name: [span.low.tolist(), span.high.tolist()] for name, span in zip(("forcing", "damping"), spans, strict=True)
    }
    model.record |= {"scenarios": {"duration": duration, **ends}, **_judged(model, unseen[1::2], judging)}
    tell(summary(model.record))
    return model


def _equilibrium(system: System, place: Workplace, seed: int, member_steps: float, minutes: float) -> Equilibrium:
    """With as many members as the budget leaves once a small ensemble has found the spin-up."""
    # The full run lasts seven spin-ups, and the search before it costs about as much again.
    least_members, spin_ups = 512, 7
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnsettledWarning)
        most_steps = max(4 * FIRST_STEPS, int(member_steps / least_members / spin_ups / 2))
        steady = place.equilibrium(system, seed, least_members, 160, max_spin_up=most_steps * first_step(system, seed))
        members = min(member_steps / 2 / (spin_ups * steady.spin_up / steady.dt), _MEMBERS[1])
        if steady.settled and members > 2 * least_members:
            steady = place.equilibrium(
                system, seed, 256 * round(members / 256), 160, dt=steady.dt, spin_up=steady.spin_up
            )
    if not steady.settled:
        warn(
            f"The system is too slow to settle within a budget of {minutes:g} minutes: its statistics still drift "
            f"after {steady.spin_up:g} time units. The model is about that passing state, not the true equilibrium. "
            "Raise `minutes`, or leave the slowest variables out of the system.",
            UnsettledWarning,
        )
    if steady.mode_variance.max() <= 1e-8 * np.mean(steady.mean_field**2):
        raise ValueError("The system settles to a fixed point, so it has no variance to forecast. Use ss.integrate.")
    return steady


def _in_a_useful_basis(steady: Equilibrium) -> Equilibrium:
    """The system's own, in which the user has the statistics, unless it cannot serve or needs far more modes."""
    basis = steady.system.basis
    if not hasattr(steady.system, "in_basis"):
        return steady
    rotated = steady.in_basis(steady.eofs())
    own, fewest = (len(e.system.basis.leading(e.mode_variance, _VARIANCE_SHARE)) for e in (steady, rotated))
    return steady if basis.splits_energy and own <= max(_MOST_MODES, 2 * fewest) else rotated


def _timing(steady: Equilibrium) -> tuple[float, int]:
    """The model's step, and the steps of a run."""
    system = steady.system
    states = steady.sample(32)[:, : system.sites]
    dt = round_down(min(_STEP_TIMES_RATE / fastest_rate(system.resolved, states), steady.spin_up / _RUN_STEPS[0]))
    return dt, int(np.clip(10 * round(steady.spin_up / dt / 10), *_RUN_STEPS))


def _model_settings(steady: Equilibrium, runs: xr.Dataset, dt: float) -> ModelSettings:
    basis, variance = steady.system.basis, steady.mode_variance
    alive = variance > 1e-10 * variance.max()
    response = np.abs(basis.amplitudes(runs.mean_field.values - steady.mean_field)) ** 2
    # What is less than twice the sampling noise is no response.
    excited = np.maximum(response.mean((0, 1)) - 2 * runs.mode_variance.values.mean((0, 1)) / runs.attrs["members"], 0)
    mean_modes = {0} if basis.vectors is None else set()
    if excited.any():
        mean_modes |= set(basis.leading(excited, _MEAN_SHARE)[:_MOST_MODES])
    for kind, name in enumerate(("forcing", "damping")):
        change = runs[name].values - steady.system.fields([0.0])[0, kind]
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


def _judged(model: Surrogate, scenarios: list[Scenario], truth: xr.Dataset) -> dict[str, dict[str, float]]:
    steady, settings, forecast = model.equilibrium, model.settings, hindcast(model, scenarios, truth)
    errors = response_error(forecast, truth, steady)
    floor = sampling_floor(truth, steady, settings.modes, settings.mean_modes)
    poor = [name for name in errors if errors[name] ** 2 - floor[name] ** 2 > _POOR**2]
    vague = [name for name in errors if floor[name] > 2 * _POOR and name not in poor]
    record = {"held_out": errors, "noise_floor": floor}
    if poor or vague:
        verdict = "is poor in" if poor else "could not be judged, as noise hides the response, in"
        warn(
            f"The model {verdict} the {' and the '.join(poor or vague).replace('_', ' ')}. {summary(record)} "
            "Raise `minutes`, change `forcing_range`, or use ss.simulate.",
            PoorModelWarning,
        )
    return record


def summary(record: dict[str, Any]) -> str:
    floor = record["noise_floor"]
    errors = [f"{k.replace('_', ' ')} {v:.1%} (noise floor {floor[k]:.1%})" for k, v in record["held_out"].items()]
    return f"Errors on held-out runs: {', '.join(errors)}."
