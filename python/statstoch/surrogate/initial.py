"""A forecast's start as users have it: statistics, an array of members, or a Gaussian."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ..base.checks import real_array, require_finite, time_value
from ..decoding.axes import as_state, is_labelled
from ..decoding.times import require_increasing
from ..kernels.arrays import is_tensor, to_numpy, tracks_gradients
from ..statistics.schema import as_cases, ensemble_size, in_basis_of
from ..statistics.simulation import simulate
from ..systems.basis import Basis
from ..systems.system import System
from .timeline import Cases, require_covariance, tensor_like

_NAME = "The history"
_AXES = {
    "mean_field": ("site",),
    "mode_variance": ("wavenumber",),
    "site_variance": ("site",),
    "covariance": ("site", "other_site"),
    "flux": ("site", "other_site"),
    "flux_variance": ("site",),
}


def gaussian(mean: Any, covariance: Any, time: float = 0.0) -> dict[str, Any]:
    """A Gaussian start for `Surrogate.forecast`. It has no third moments, which an attractor's members do.

    Args:
        mean: (n,), or (cases, n). It and the covariance may be tensors that require gradients.
        covariance: (n, n) of any rank, or (cases, n, n). (n,) values are variances of independent variables.
        time: when the forecast starts.

    Example:
        >>> start = ss.gaussian(np.full(40, 2.0), 9 * np.eye(40))
        >>> ss.load_model("lorenz96").forecast(ss.Lorenz96(), start, 1.0).site_variance.shape
        (21, 40)
    """

    def checked(name: str, value: Any) -> Any:
        return value if tracks_gradients(value) else real_array(name, to_numpy(value) if is_tensor(value) else value)

    mean = checked("mean", as_state("mean", mean)[0] if is_labelled(mean) else mean)
    covariance = checked("covariance", covariance)
    n = mean.shape[-1] if mean.ndim else 0
    if covariance.ndim == 1:
        covariance = torch.diag(covariance) if is_tensor(covariance) else np.diag(covariance)
    if mean.ndim not in (1, 2) or covariance.ndim > 3 or covariance.shape[-2:] != (n, n):
        raise ValueError(
            f"A Gaussian needs a mean of shape (n,) and a covariance of (n, n), each with or without a leading axis of "
            f"cases; not {tuple(mean.shape)} and {tuple(covariance.shape)}."
        )
    return {"mean_field": mean, "covariance": covariance, "flux": np.zeros((n, n)), "time": time_value("time", time)}


def start_cases(history: Any, system: System, basis: Basis) -> tuple[Cases, bool]:
    """The history, and whether it is a batch. Only one that is not a list may hold tensors with gradients."""
    if isinstance(history, Sequence) and len(history) and not _is_one_state(history[0]):
        history, tensors = zip(*(_as_dataset(part, system, basis) for part in history), strict=True)
        if any(tensors):
            raise TypeError(f"{_NAME} is a list of starts that require gradients. Join them with torch.stack.")
        tracked: dict[str, Tensor] = {}
    else:
        history, tracked = _as_dataset(history, system, basis)
    cases = Cases.of(_NAME, in_basis_of(_NAME, as_cases(_NAME, history, ("mean_field", "time")), basis))
    arrays, fluxes = (
        {key: tracked[key].reshape(values.shape) if key in tracked else values for key, values in part.items()}
        for part in (cases.arrays, cases.fluxes)
    )
    require_finite(f"{_NAME}'s time", cases.times)
    require_increasing(_NAME, cases.times)
    parts = history if isinstance(history, tuple) else [history]
    members = [ensemble_size(part.attrs) for part in parts for _ in range(part.sizes.get("case", 1))]
    is_batch = isinstance(history, tuple) or "case" in history.dims
    return replace(cases, arrays=arrays, fluxes=fluxes, members=members), is_batch


def _is_one_state(entry: Any) -> bool:
    return isinstance(entry, Sequence | np.ndarray) and np.ndim(entry) == 1


def _as_dataset(start: Any, system: System, basis: Basis) -> tuple[xr.Dataset, dict[str, Tensor]]:
    if isinstance(start, xr.Dataset):
        return start, {}
    if isinstance(start, Mapping) or (hasattr(start, "mean_field") and not is_labelled(start)):
        return _from_arrays(start if isinstance(start, Mapping) else vars(start), basis)
    if tracks_gradients(start):
        moments, tracked = _from_arrays(_moments_of(start, system), basis)
        return moments.assign_attrs(members=start.shape[-2]), tracked
    if isinstance(start, str | bytes) or not any(hasattr(start, name) for name in ("__len__", "draw")):
        raise TypeError(f"{_NAME} must be an xarray.Dataset, an array of members or ss.gaussian(...), not {start!r}.")
    # The start alone is wanted, so the scenario's own forcing and its batch axes play no part.
    run = simulate(system.replace(forcing=0.0, damping=0.0), start, 0.0, covariance=True)
    return run.drop_vars(["forcing", "damping"]), {}


def _moments_of(members: Tensor, system: System) -> dict[str, Tensor]:
    """What `simulate` would give, with gradients."""
    if members.ndim not in (2, 3) or members.shape[-2] < 2 or members.shape[-1] != system.n:
        raise ValueError(f"{_NAME} has shape {tuple(members.shape)}, but members are (2 or more, {system.n}).")
    members = members[..., : system.sites].double()
    terms = system.resolved.as_quadratic().on_host()
    mean = members.mean(-2)
    count = members.shape[-2]
    z = members - mean[..., None, :]
    i, j, k = torch.tensor(terms.indices.T, device=members.device)
    flux = torch.zeros_like(z).index_add(-1, i, tensor_like(terms.values, z) * z[..., j] * z[..., k]).mT @ z / count
    return {"mean_field": mean, "covariance": z.mT @ z / (count - 1), "flux": flux + flux.mT}


def _from_arrays(given: Mapping[str, Any], basis: Basis) -> tuple[xr.Dataset, dict[str, Tensor]]:
    """Each is (n,) or (n, n) for one start, with a leading axis of times if `time` has one, and of cases before it."""
    given = {key: value for key, value in given.items() if value is not None}
    times = np.asarray(given.get("time", 0.0))
    variables = {}
    if "covariance" in given and np.shape(given["covariance"])[-2:] == (basis.n, basis.n):
        covariance = given["covariance"] if is_tensor(given["covariance"]) else np.asarray(given["covariance"])
        require_covariance(_NAME, to_numpy(covariance))
        # Rounding may take a variance of a covariance of low rank below zero.
        given.setdefault("mode_variance", basis.variances(covariance).clip(0))
        given["flux_variance"] = covariance.diagonal(0, -2, -1)
    for key in _AXES.keys() & given.keys():
        values = to_numpy(given[key])
        axes = ("end" if "flux" in key else "time",) * times.ndim + _AXES[key]
        if is_tensor(given[key]):
            # Under torch.vmap, the first slice stands for all in the checks.
            values = values[(0,) * (values.ndim - given[key].ndim)]
        if values.ndim - len(axes) not in (0, 1):
            raise ValueError(f"{_NAME}: {key} has shape {values.shape}, but should have the axes {axes}.")
        variables[key] = (("case",) * (values.ndim - len(axes)) + axes, values)
    dataset = xr.Dataset(variables, {"time": times})
    if "site" in dataset.dims:
        dataset["site"] = np.arange(dataset.sizes["site"])
    if "mode_variance" in given:
        dataset["wavenumber"] = np.asarray(given.get("wavenumber", range(dataset.sizes["wavenumber"])))
    tracked = {key: given[key] for key in variables if tracks_gradients(given[key])}
    shared = {key: ("case" in dataset.dims) > ("case" in dataset[key].dims) for key in tracked}
    return dataset, {k: v.expand(dataset.sizes["case"], *v.shape) if shared[k] else v for k, v in tracked.items()}
