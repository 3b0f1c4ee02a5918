"""A forecast's arguments as tensors: the systems' forcing and damping, and the history."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ..kernels.arrays import TorchArrays, to_numpy
from ..kernels.checks import apart, require_finite
from ..statistics.schema import sample_times
from ..systems.storage import same_structure
from ..systems.system import System, require_system
from ..systems.times import require_increasing, time_tolerance
from .equations import ReducedEquations
from .series import Series, project


def require_known_systems(equations: ReducedEquations, systems: Sequence[System]) -> None:
    known = equations.equilibrium.system
    if not systems:
        raise ValueError("The list of systems is empty.")
    for system in systems:
        require_system(system)
        if system.n != known.n:
            raise ValueError(f"The model was trained for n = {known.n} and cannot serve n = {system.n}.")
        if not same_structure(system, known):
            raise ValueError(f"The model was trained on another system, {known}; only forcing and damping may differ.")


def scenario_fields(systems: Sequence[System], times: np.ndarray, device: torch.device) -> tuple[Tensor, bool]:
    """Forcing and damping as (times, scenarios, 2, n), and whether any system has batch axes of its own."""
    parts, batched = [], False
    for system in systems:
        values = system.coefficients(times.tolist(), TorchArrays(device), "float64")
        batched |= values.ndim > 3
        parts.append(values.reshape(len(values), -1, 2, values.shape[-1]))
    length = max(len(part) for part in parts)
    fields = torch.cat([part.expand(length, -1, -1, systems[0].n) for part in parts], 1)
    for index, name in enumerate(("forcing", "damping")):
        require_finite(name, to_numpy(fields)[..., index, :])
    return fields.expand(len(times), -1, -1, -1), batched


def history_series(equations: ReducedEquations, cases: xr.Dataset, systems: Sequence[System]) -> Series:
    """The history on the model's time grid. Without a forcing or damping of its own, it has the systems'."""
    settings, times = equations.settings, cases.time.values.astype(float)
    require_finite("The history's time", times)
    require_increasing("The history", times)
    tolerance = time_tolerance(np.array([times[-1] - settings.dt, times[-1]]))
    steps = int((times[-1] - times[0] + tolerance) / settings.dt)
    if steps < settings.history_steps:
        needed, given = apart(settings.history * settings.dt, times[-1] - times[0])
        raise ValueError(
            f"The history is too short: this model needs {settings.history + 1} samples {settings.dt:g} apart, which "
            f"span {needed}, but got {len(times)} that span {given}. "
            "The models 'homogeneous' and 'inhomogeneous' need no history."
        )
    grid = sample_times(times[-1] - steps * settings.dt, settings.dt, steps + 1).clip(times[0], times[-1])
    nearest = np.searchsorted(times, grid - tolerance).clip(max=len(times) - 1)
    cases = cases[
        [name for name in ("mean_field", "mode_variance", "covariance", "forcing", "damping") if name in cases]
    ]
    if np.abs(times[nearest] - grid).max() <= tolerance:
        cases = cases.isel(time=nearest)
    elif settings.history_steps:
        missed = grid[np.abs(times[nearest] - grid).argmax()]
        wanted, found = apart(missed, times[np.abs(times - missed).argmin()])
        raise ValueError(
            f"This model needs its history sampled every {settings.dt:g}, "
            f"but the nearest to t = {wanted} is at {found}."
        )
    else:
        cases = cases.interp(time=grid)
    series = project("The history", cases, equations)
    has = [name in cases for name in ("forcing", "damping")]
    if all(has) or not steps:
        return series
    own = scenario_fields(systems, (grid[1:] + grid[:-1]) / 2, series.mean.device)[0]
    return replace(series, fields=series.fields.where(series.fields.new_tensor(has, dtype=torch.bool)[:, None], own))
