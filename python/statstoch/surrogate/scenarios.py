"""A forecast's arguments as tensors: the systems' forcing and damping, and the history."""

from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ..kernels.arrays import TorchArrays
from ..kernels.checks import require_finite
from ..statistics.schema import sample_times
from ..systems.coefficients import require_increasing
from ..systems.storage import same_structure
from ..systems.system import System, require_system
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
    if not fields.isfinite().all():
        for index, name in enumerate(("forcing", "damping")):
            require_finite(name, fields[:, :, index].numpy(force=True))
    return fields.expand(len(times), -1, -1, -1), batched


def history_series(equations: ReducedEquations, cases: xr.Dataset, systems: Sequence[System]) -> Series:
    """The history on the model's time grid. Without a forcing or damping of its own, it has the systems'."""
    settings, times = equations.settings, cases.time.values.astype(float)
    require_finite("The history's time", times)
    require_increasing("The history", times)
    steps = int((times[-1] - times[0]) / settings.dt + 1e-3)
    if steps < settings.history_steps:
        raise ValueError(
            f"The history is too short: this model needs {settings.history + 1} samples {settings.dt:g} apart, which "
            f"span {settings.history * settings.dt:g}, but got {len(times)} that span {times[-1] - times[0]:g}. "
            "The models 'homogeneous' and 'inhomogeneous' need no history."
        )
    grid = sample_times(times[-1] - steps * settings.dt, settings.dt, steps + 1)
    nearest = np.searchsorted(times, grid - 1e-3 * settings.dt).clip(max=len(times) - 1)
    cases = cases[
        [name for name in ("mean_field", "mode_variance", "covariance", "forcing", "damping") if name in cases]
    ]
    if np.abs(times[nearest] - grid).max() <= 1e-3 * settings.dt:
        cases = cases.isel(time=nearest)
    elif settings.history_steps:
        raise ValueError(
            f"This model needs its history sampled every {settings.dt:g}, "
            f"but the samples are up to {np.diff(times).max():g} apart."
        )
    else:
        cases = cases.interp(time=grid.clip(times[0], times[-1]))
    if "forcing" not in cases or "damping" not in cases:
        given = scenario_fields(systems, grid, equations.steady_mean.device)[0].numpy(force=True)
        if cases.sizes["case"] == 1:
            cases = cases.isel(case=np.zeros(given.shape[1], int))
        if given.shape[1] in (1, cases.sizes["case"]) and cases.sizes["site"] == given.shape[-1]:
            given = np.broadcast_to(given.swapaxes(0, 1), (cases.sizes["case"], len(grid), *given.shape[2:]))
            for index, name in enumerate(("forcing", "damping")):
                if name not in cases:
                    cases = cases.assign({name: (("case", "time", "site"), given[:, :, index])})
    return project("The history", cases, equations)
