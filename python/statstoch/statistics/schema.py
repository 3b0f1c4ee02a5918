"""The layout of the datasets that `simulate` and `forecast` return."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from ..kernels.checks import count_steps
from ..version import __version__

FORMAT_VERSION = 1

_DIMENSIONS = {
    "mean_field": ("time", "site"),
    "mode_variance": ("time", "wavenumber"),
    "energy": ("time",),
    "covariance": ("time", "site", "other_site"),
    "states": ("state_time", "member", "site"),
    "forcing": ("time", "site"),
    "damping": ("time", "site"),
}

Statistics = xr.Dataset | Sequence[xr.Dataset]


def sample_times(t0: float, spacing: float, count: int) -> np.ndarray:
    # Rounded, so that times from different runs are equal and `sel(time=0.3)` finds its sample.
    return np.round(t0 + spacing * np.arange(count), 12)


def sample_indices(state_times: Any, t0: float, spacing: float, last: int) -> list[int]:
    """The samples at which states are wanted."""
    wanted = np.atleast_1d(state_times if state_times is not None else [])
    indices = [count_steps(f"State time {t:g} less the start", t - t0, "the sample spacing", spacing) for t in wanted]
    if indices and max(indices) > last:
        raise ValueError(f"State time {max(wanted):g} is past the end of the run, t = {t0 + last * spacing:g}.")
    return sorted(set(indices))


def statistics_dataset(
    times: np.ndarray,
    wavenumbers: Any,
    variables: Mapping[str, np.ndarray],
    attributes: Mapping[str, Any],
    state_indices: Sequence[int] = (),
) -> xr.Dataset:
    """Variables with one axis more than usual have `case` as their first."""
    shapes = tuple((name, values.shape) for name, values in variables.items())
    empty = _empty_dataset(np.asarray(times, float).tobytes(), tuple(wavenumbers), shapes, tuple(state_indices))
    dataset = empty.copy(deep=True, data=dict(variables))
    dataset.attrs = {**attributes, "statstoch_version": __version__, "statstoch_format": FORMAT_VERSION}
    return dataset


@lru_cache(maxsize=4)
def _empty_dataset(
    packed_times: bytes,
    wavenumbers: tuple[int, ...],
    shapes: tuple[tuple[str, tuple[int, ...]], ...],
    state_indices: tuple[int, ...],
) -> xr.Dataset:
    """A layout that holds no values. Filling a copy takes a third as long as building a dataset."""
    contents = {
        name: (("case",) * (len(shape) - len(_DIMENSIONS[name])) + _DIMENSIONS[name], np.broadcast_to(0.0, shape))
        for name, shape in shapes
    }
    times, sites = np.frombuffer(packed_times), np.arange(dict(shapes)["mean_field"][-1])
    coordinates = {"time": times, "site": sites, "wavenumber": np.array(wavenumbers, int)}
    if state_indices:
        coordinates["state_time"] = times[list(state_indices)]
    return xr.Dataset(contents, coordinates)


def as_cases(name: str, statistics: Statistics) -> xr.Dataset:
    """One dataset with the dimensions case and time, from one that may lack them or from a list."""
    if isinstance(statistics, list | tuple) and statistics:
        parts = [as_cases(name, part) for part in statistics]
        if any(not part.time.equals(parts[0].time) or set(part) != set(parts[0]) for part in parts):
            raise ValueError(f"The datasets of {name} differ in their times or variables; cut them to common ones.")
        return xr.concat(parts, "case", data_vars="all", join="exact", combine_attrs="override")
    if not isinstance(statistics, xr.Dataset):
        raise TypeError(f"{name} must be an xarray.Dataset or a list of them, not {type(statistics).__name__}.")
    missing = [key for key in ("mean_field", "mode_variance", "time", "wavenumber") if key not in statistics.variables]
    if missing:
        raise ValueError(f"{name} lacks {' and '.join(missing)}.")
    dataset = statistics.drop_dims("state_time", errors="ignore")
    for dimension in ("time", "case"):
        if dimension not in dataset.dims:
            dataset = dataset.expand_dims(dimension)
    if not dataset.sizes["time"]:
        raise ValueError(f"{name} has no times.")
    return dataset.transpose("case", "time", ...)


def variances_of(name: str, dataset: xr.Dataset, modes: Sequence[int]) -> np.ndarray:
    missing = sorted(set(modes) - set(dataset.wavenumber.values.tolist()))
    if missing:
        raise ValueError(f"{name} lacks the variance of wavenumbers {missing}.")
    return dataset.mode_variance.sel(wavenumber=list(modes)).values
