"""A forecast's arguments as tensors: the systems' forcing and damping, and the history."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..base.checks import distinct_digits, require_finite
from ..base.types import Array
from ..decoding.times import time_tolerance
from ..kernels.arrays import BringingTensors, is_tensor
from ..statistics.schema import sample_times
from ..systems.system import System
from .closure import Closure
from .history import History
from .initial import InitialCondition
from .timeline import Timeline, on_host, tensor_like

# A function of time is read twice in each step that Monte Carlo would take, within these limits for a model's step.
_SAMPLES_IN_A_STEP = (2, 32)


def scenario_fields(
    closure: Closure, systems: Sequence[System], edges: np.ndarray, device: torch.device
) -> tuple[Tensor, bool]:
    """Forcing and damping averaged between each two edges, (steps, scenarios, 2, n); expanded where all are alike.

    Also tells whether any system has batch axes of its own.
    """
    arrays = BringingTensors(device)
    steps = len(edges) - 1
    monte_carlo_step = min(closure.equilibrium.dt, systems[0].usual_dt)
    samples = int(np.clip(round(2 * closure.settings.dt / monte_carlo_step), *_SAMPLES_IN_A_STEP))
    if all(type(system.forcing) is type(system.damping) is float for system in systems):
        fields = arrays.convert("forcing", np.array([[[s.forcing], [s.damping]] for s in systems])[None], "float64")
        return cast(Tensor, fields).expand(steps, -1, -1, systems[0].sites), False
    parts = [cast(Tensor, system.average_coefficients(edges, samples, arrays)) for system in systems]
    length = max(len(part) for part in parts)
    sites = max(part.shape[-1] for part in parts)
    fields = torch.cat(
        [part.reshape(len(part), -1, *part.shape[-2:]).expand(length, -1, -1, sites) for part in parts], 1
    )
    for index, name in enumerate(("forcing", "damping")):
        require_finite(name, on_host(fields)[:, :, index])
    return fields.expand(steps, -1, -1, systems[0].sites), any(part.ndim > 3 for part in parts)


def history_timeline(closure: Closure, history: InitialCondition, systems: Sequence[System], batch: int) -> Timeline:
    """The history on the model's time grid. Without a forcing or damping of its own, it has the systems'."""
    past = _on_the_grid(closure, closure.projection.needed_history(history))
    timeline = closure.projection.project(past, next(closure.parameters()))
    timeline = timeline.map(lambda _, part: part.expand(-1, batch, *part.shape[2:]))
    has = [past.forcing is not None, past.damping is not None]
    if not all(has) and len(past.times) > 1:
        own = scenario_fields(closure, systems, past.times, timeline.mean.device)[0]
        if own.shape[1] > batch:
            own = own[:, list(history.positions)]
        timeline = replace(timeline, fields=timeline.fields.where(own.new_tensor(has, dtype=torch.bool)[:, None], own))
    return closure.prepare(timeline)


def _on_the_grid(closure: Closure, history: History) -> History:
    settings = closure.settings
    times = history.times
    tolerance = time_tolerance(np.array([times[-1] - settings.dt, times[-1]]))
    steps = int((times[-1] - times[0] + tolerance) / settings.dt)
    if steps < settings.history_steps:
        needed, given = distinct_digits(settings.history * settings.dt, times[-1] - times[0])
        raise ValueError(
            f"The history is too short: this model needs {settings.history + 1} samples {settings.dt:g} apart, which "
            f"span {needed}, but got {len(times)} that span {given}. The models 'lorenz96', 'homogeneous' and "
            "'inhomogeneous' need no history."
        )
    grid = sample_times(times[-1] - steps * settings.dt, settings.dt, steps + 1).clip(times[0], times[-1])
    nearest = np.searchsorted(times, grid - tolerance).clip(max=len(times) - 1)
    if np.abs(times[nearest] - grid).max() <= tolerance:
        return history if len(nearest) == len(times) else history.at(nearest)
    if settings.history_steps:
        missed = grid[np.abs(times[nearest] - grid).argmax()]
        wanted, found = distinct_digits(missed, times[np.abs(times - missed).argmin()])
        raise ValueError(
            f"This model needs its history sampled every {settings.dt:g}, but the nearest to t = {wanted} "
            f"is at {found}."
        )
    right = nearest.clip(min=1)
    share = (grid - times[right - 1]) / (times[right] - times[right - 1])

    def interpolated(values: Array) -> Array:
        before = values[:, right - 1]
        after = values[:, right]
        weights = share.reshape(-1, *[1] * (values.ndim - 2))
        return before + (after - before) * (tensor_like(weights, before) if is_tensor(before) else weights)

    return history.with_times(grid, interpolated)
