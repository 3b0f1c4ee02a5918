"""Runs as tensors, and the windows that an epoch visits."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
import xarray as xr

from ..base.checks import distinct_digits
from ..decoding.times import time_tolerance
from ..kernels.arrays import to_numpy
from ..statistics.schema import Statistics, as_cases, in_basis_of
from ..surrogate.closure import Closure
from ..surrogate.history import History
from ..surrogate.settings import ModelSettings
from ..surrogate.timeline import Timeline
from .settings import TrainingSettings


class Batch(NamedTuple):
    history: Timeline
    truth: Timeline
    late: torch.Tensor  # whether each entry starts within its run, with no history


def split_runs(runs: Statistics, validation: Statistics | None) -> tuple[xr.Dataset, xr.Dataset]:
    """Without runs of its own, validation takes every eighth, counted from the last."""
    cases = as_cases("the training runs", runs)
    if validation is not None:
        return cases, as_cases("the validation runs", validation)
    count = cases.sizes["case"]
    if count < 2:
        raise ValueError("Training needs at least 2 runs, since one is held out to pick the best weights.")
    held_out = np.arange(count)[::-1] % 8 == 0
    return cases.isel(case=~held_out), cases.isel(case=held_out)


def as_timeline(name: str, cases: xr.Dataset, closure: Closure, least_steps: int) -> Timeline:
    dt = closure.settings.dt
    spacing = np.diff(cases.time.values)
    for variable in ("forcing", "damping"):
        if variable not in cases:
            raise ValueError(f"{name} lack the {variable} that they were made under, as {variable}(time, site).")
    if not np.allclose(spacing, dt, rtol=0, atol=2 * time_tolerance(cases.time.values)):
        index = int(np.abs(spacing - dt).argmax())
        wanted, found = distinct_digits(dt, spacing[index])
        raise ValueError(
            f"{name} must be sampled every dt = {wanted}, but the sample after t = {float(cases.time[index]):g} "
            f"comes {found} later. Resample them, or change the model's dt."
        )
    if len(spacing) < least_steps:
        raise ValueError(f"{name} are too short: history and rollout need {least_steps} steps, not {len(spacing)}.")
    if closure.keeps_covariance and "covariance" not in cases:
        raise ValueError(
            f"{name} lack the covariance, which this closure is trained on. Make them with covariance=True."
        )
    given = History.from_dataset(name, in_basis_of(name, cases, closure.equilibrium.system.basis))
    timeline = closure.projection.project(given, next(closure.parameters()))
    closure.validity.check_fields(to_numpy(timeline.fields))
    return closure.prepare(timeline)


def rollout_steps(settings: TrainingSettings, epoch: int, available: int) -> int:
    longest = min(settings.rollout or available, available)
    first = min(settings.first_rollout or longest, longest)
    return round(first + (longest - first) * min(1.0, epoch / (0.9 * settings.epochs)))


def epoch_batches(
    runs: Timeline, model: ModelSettings, settings: TrainingSettings, epoch: int
) -> Iterator[tuple[float, Batch]]:
    """Yield the share of the epoch done, and the next batch.

    The order depends on the seed and the epoch alone, so a resumed run repeats it.
    """
    rng = np.random.default_rng([settings.seed, epoch])
    length = len(runs.fields)
    count = runs.mean.shape[1]
    past = model.history_steps
    steps = rollout_steps(settings, epoch, length - past)
    if past:
        offsets = np.arange(past, length - steps + 1, settings.window_stride)
        indices = np.repeat(np.arange(count), len(offsets))
        starts = np.tile(offsets, count)
    else:
        indices = np.arange(count)
        starts = rng.integers(0, length - steps + 1, count) * (rng.random(count) < settings.late_starts)
    order = rng.permutation(len(indices))
    for first in range(0, len(order), settings.batch):
        chosen = order[first : first + settings.batch]
        which, start = (torch.from_numpy(values[chosen]).to(runs.mean.device) for values in (indices, starts))
        late = (start > 0) & (past == 0)
        yield first / len(order), Batch(runs.window(which, start - past, past), runs.window(which, start, steps), late)
