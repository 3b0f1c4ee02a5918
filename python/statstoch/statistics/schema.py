"""The layout of the datasets that `simulate` and `forecast` return."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from ..base.checks import count_steps, distinct_digits, time_value, unmasked, warn
from ..base.text import brief_list
from ..base.types import ArrayLike, Attributes, TimeOrigin, TimeUnit
from ..decoding.axes import role_along, site_order, values_of
from ..decoding.calendars import Calendar, is_calendar, is_dated
from ..decoding.packing import is_encoded
from ..decoding.times import same_times
from ..systems.basis import Basis
from ..systems.plane_waves import PlaneWaves
from ..version import __version__

FORMAT_VERSION = 1

_DIMENSIONS = {
    "mean_field": ("time", "site"),
    "mode_variance": ("time", "wavenumber"),
    "site_variance": ("time", "site"),
    "energy": ("time",),
    "skewness": ("time", "site"),
    "kurtosis": ("time", "site"),
    "histogram": ("time", "site", "bin"),
    "covariance": ("time", "site", "other_site"),
    # Of a run's two ends alone. The variances tell which sample each belongs to, whatever is selected or relabelled.
    "flux": ("end", "site", "other_site"),
    "flux_variance": ("end", "site"),
    "mean_field_error": ("time", "site"),
    "site_variance_error": ("time", "site"),
    "mode_variance_error": ("time", "wavenumber"),
    "energy_error": ("time",),
    "energy_spectrum": ("time", "shell"),
    "energy_spectrum_error": ("time", "shell"),
    "states": ("state_time", "member", "site"),
    "forcing": ("time", "site"),
    "damping": ("time", "site"),
}

_DESCRIPTIONS = {
    "mean_field": "mean",
    "mode_variance": "variance of each mode",
    "site_variance": "variance",
    "energy": "mean energy",
    "skewness": "skewness",
    "kurtosis": "kurtosis",
    "histogram": "number of members in each bin",
    "covariance": "covariance",
    "flux": "what third moments add to the covariance's rate of change",
    "flux_variance": "variance at the time of each flux",
    "mean_field_error": "error of the mean, as one standard deviation",
    "site_variance_error": "error of the variance, as one standard deviation",
    "mode_variance_error": "error of the variance of each mode, as one standard deviation",
    "energy_error": "error of the mean energy, as one standard deviation",
    "energy_spectrum": "mean energy in each shell of wavenumbers",
    "energy_spectrum_error": "error of the mean energy in each shell, as one standard deviation",
    "states": "state of each member",
    "forcing": "forcing",
    "damping": "damping",
}
RESERVED_NAMES = {*_DIMENSIONS, *(axis for axes in _DIMENSIONS.values() for axis in axes)}
RESERVED_NAMES |= {"case", "variable", "alpha", "beta", "sample", "bin_left", "bin_right", "forced_site", "direction"}
RESERVED_NAMES |= {"kx", "ky"}
_EXTRAS = ("site_variance", "energy", "covariance", "flux", "flux_variance", "mean_field_error", "site_variance_error")

Statistics = xr.Dataset | Sequence[xr.Dataset]


def sample_times(t0: float, spacing: float, count: int) -> np.ndarray:
    # Rounded, so that times from different runs are equal and `sel(time=0.3)` finds its sample.
    return rounded_times(t0 + spacing * np.arange(count), spacing)


def rounded_times(times: np.ndarray, spacing: float) -> np.ndarray:
    """To twelve decimals, or to as many as keep nine digits of the spacing."""
    return np.round(times, max(12, 8 - math.floor(math.log10(spacing))))


def sample_indices(state_times: ArrayLike | None, t0: float, spacing: float, last: int) -> list[int]:
    """The samples at which states are wanted."""
    given = unmasked("state_times", [] if state_times is None else state_times)
    wanted = [time_value("A state time", t) for t in np.atleast_1d(given)]
    indices = [count_steps(f"State time {t:g} less the start", t - t0, "the sample spacing", spacing) for t in wanted]
    if indices and max(indices) > last:
        asked, end = distinct_digits(max(wanted), t0 + last * spacing)
        raise ValueError(f"State time {asked} is past the end of the run, t = {end}.")
    return sorted(set(indices))


def statistics_dataset(
    times: np.ndarray,
    wavenumbers: Sequence[int] | np.ndarray,
    variables: Mapping[str, np.ndarray],
    attributes: Attributes,
    state_indices: Sequence[int] = (),
) -> xr.Dataset:
    """Variables with one axis more than usual have `case` as their first. Users' observables are left out."""
    variables = {name: values for name, values in variables.items() if name in _DIMENSIONS}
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
    times = np.frombuffer(packed_times)
    sites = np.arange(dict(shapes)["mean_field"][-1])
    if "states" in contents and contents["states"][1].shape[-1] != len(sites):
        contents["states"] = ((*contents["states"][0][:-1], "variable"), contents["states"][1])
    coordinates = {"time": times, "site": sites, "wavenumber": np.array(wavenumbers, int)}
    if "energy_spectrum" in contents:
        coordinates["shell"] = np.arange(dict(shapes)["energy_spectrum"][-1])
    if state_indices:
        coordinates["state_time"] = times[list(state_indices)]
    described = {name: (*variable, {"long_name": _DESCRIPTIONS[name]}) for name, variable in contents.items()}
    return xr.Dataset(described, coordinates)


def with_wavevectors(dataset: xr.Dataset, basis: Basis) -> xr.Dataset:
    """On a plane, `wavenumber` only numbers the modes, and the coordinates kx and ky tell which they are."""
    if not isinstance(basis, PlaneWaves):
        return dataset
    kx, ky = basis.wavevectors[:, dataset["wavenumber"].values]
    return dataset.assign_coords(kx=("wavenumber", kx), ky=("wavenumber", ky))


def model_time(statistics: xr.Dataset, time_unit: TimeUnit | None, time_origin: TimeOrigin | None = None) -> xr.Dataset:
    """Turn the calendar times of a dataset or array into model time.

    Args:
        statistics: an xarray object with dates or spans of time along an axis.
        time_unit: how long one unit of model time is, such as "5 days".
        time_origin: the date of t = 0; by default the first. Give one origin to all that belong together.

    Returns:
        The same, with numbers along that axis.

    Raises:
        ValueError: if the unit or the origin cannot be read.

    Examples:
        >>> days = np.array(["2001-01-01", "2001-01-06"], "datetime64[ns]")
        >>> ss.model_time(xr.DataArray([8.0, 9.0], {"time": days}), "5 days").time.values
        array([0., 1.])
    """
    return in_model_time("The dataset", statistics, Calendar(time_unit, time_origin))


def in_model_time(name: str, dataset: xr.Dataset, calendar: Calendar) -> xr.Dataset:
    """Any axis whose coordinate holds dates is one of time."""
    for key, times in dataset.coords.variables.items():
        dated = is_calendar(times.values) or is_dated(times.attrs.get("units"))
        if (key in ("time", "state_time") and (times.dtype != float or times.attrs or dated)) or (
            dated and times.dims == (key,)
        ):
            converted = calendar.model_times(name, values_of(name, times), times.attrs)
            dataset = dataset.assign_coords({key: (times.dims, converted, {"axis": "T"} if key != "time" else {})})
    return dataset


def as_cases(
    name: str, statistics: Statistics, needed: Sequence[str] = ("mean_field", "mode_variance", "time")
) -> xr.Dataset:
    """One dataset with the dimensions case and time, from one that may lack them or from a list."""
    if isinstance(statistics, list | tuple) and statistics:
        parts = [as_cases(name, part, needed) for part in statistics]
        # Files from other sources or releases may lack what is only an extra.
        extras = [key for key in _EXTRAS if any(key not in part for part in parts)]
        parts = [part.drop_vars(extras, errors="ignore") for part in parts] if extras else parts
        parts = [part.isel(end=[0, -1], missing_dims="ignore") for part in parts]
        if len({part.attrs["basis"] for part in parts if "basis" in part.attrs}) > 1:
            raise ValueError(f"The datasets of {name} have their variances in different bases.")
        times = parts[0].time.values
        parts = [part.assign_coords(time=times) if same_times(part.time.values, times) else part for part in parts]
        if any(not part.time.equals(parts[0].time) or set(part) != set(parts[0]) for part in parts):
            raise ValueError(f"The datasets of {name} differ in their times or variables; cut them to common ones.")
        joined = xr.concat(parts, "case", data_vars="all", join="exact", combine_attrs="override")
        members: list[Any] = [part.attrs.get("members") for part in parts]
        # The smallest ensemble has the most noise.
        joined.attrs["members"] = (
            min(members) if all(isinstance(size, int | np.integer) for size in members) else "unknown"
        )
        return joined
    if not isinstance(statistics, xr.Dataset):
        raise TypeError(f"{name} must be an xarray.Dataset or a list of them, not {type(statistics).__name__}.")
    statistics = _with_usual_axes(name, statistics) if "mean_field" in statistics.variables else statistics
    labels = ["wavenumber"] * ("mode_variance" in statistics.variables)
    missing = [key for key in (*needed, *labels) if key not in statistics.variables]
    if missing:
        raise ValueError(f"{name} lacks {' and '.join(missing)}.")
    dataset = statistics.drop_dims("state_time") if "state_time" in statistics.dims else statistics
    try:
        dataset = in_model_time(name, dataset, Calendar())
    except ValueError as error:
        advice = " ss.model_time(dataset, time_unit) converts them." if "calendar" in str(error) else ""
        raise ValueError(f"{error}{advice}") from None
    for dimension in ("time", "case"):
        if dimension not in dataset.dims:
            dataset = dataset.expand_dims(dimension)
    # The flux has no times of its own, but gets them above, or where users join runs along time.
    if timed := {k: v[{"time": -1}] for k, v in dataset.variables.items() if "flux" in str(k) and "time" in v.dims}:
        dataset = dataset.assign(timed)
    if not dataset.sizes["time"]:
        raise ValueError(f"{name} has no times.")
    for key, dimensions in _DIMENSIONS.items():
        if key in dataset.variables and dataset.variables[key].dims != ("case", *dimensions):
            variable = dataset.variables[key]
            if set(variable.dims) - {"case", *dimensions}:
                raise ValueError(f"{name}: {key} has the axes {variable.dims}, but should have {dimensions}.")
            sizes = {axis: dataset.sizes.get(axis, 1) for axis in ("case", *dimensions)}
            dataset = dataset.assign({key: variable.set_dims(sizes).transpose(*sizes)})
    return dataset


def ensemble_size(attributes: Mapping[str, object]) -> float:
    members = attributes.get("members")
    return float(members) if isinstance(members, int | np.integer) else np.inf


def _with_usual_axes(name: str, dataset: xr.Dataset) -> xr.Dataset:
    for axis in dataset.variables["mean_field"].dims:
        role = role_along(axis, dataset.variables.get(axis))
        if (
            role in ("site", "case", "time")
            and role not in dataset.dims
            and (role != "time" or role not in dataset.coords)
        ):
            dataset = dataset.rename({axis: role})
    if "site" not in dataset.dims:
        raise ValueError(f"{name} has no axis called site; its mean_field has {dataset.mean_field.dims}.")
    order = site_order(dataset.variables["site"].values if "site" in dataset.variables else None)
    if not isinstance(order, slice):
        dataset = dataset.isel(site=order)
    if "other_site" in dataset.dims and not isinstance(order := _order_of_other_site(dataset, order), slice):
        dataset = dataset.isel(other_site=order)
    for key in _DIMENSIONS.keys() & dataset.variables.keys():
        variable = dataset.variables[key]
        if is_encoded(variable.attrs):
            dataset = dataset.assign({key: (variable.dims, values_of(f"{name}: {key}", variable))})
    return dataset


def _order_of_other_site(dataset: xr.Dataset, site_was_sorted_by: np.ndarray | slice) -> np.ndarray | slice:
    """A covariance's second axis follows its first: by its own labels if it has them, or else by position."""
    if "other_site" in dataset.variables and "site" in dataset.variables:
        labels = dataset.variables["other_site"].values.tolist()
        sites = dataset.variables["site"].values.tolist()
        if sorted(map(str, labels)) == sorted(map(str, sites)):
            return np.array([labels.index(site) for site in sites])
    return site_was_sorted_by


def in_basis_of(name: str, dataset: xr.Dataset, basis: Basis) -> xr.Dataset:
    """The result of `as_cases`, with the variances of this basis's modes."""
    if dataset.attrs.get("basis", basis.label) == basis.label:
        return dataset
    if "covariance" not in dataset or "closure" in dataset.attrs:
        raise ValueError(
            f"{name} has its variances in another basis than the equilibrium's. Simulate with covariance=True, or "
            "simulate equilibrium.system.replace(forcing=...), which has the right one."
        )
    variances = (("case", "time", "wavenumber"), basis.variances(dataset.covariance.values))
    dataset = dataset.drop_dims("wavenumber").assign(mode_variance=variances)
    return dataset.assign_coords(wavenumber=np.arange(basis.size)).assign_attrs(basis=basis.label)


def require_modes_of(name: str, wavenumbers: np.ndarray, variances: np.ndarray, basis: Basis) -> None:
    """Variances past the last mode may be the sites' own, or else the mirrored half of a whole Fourier transform."""
    if not (wavenumbers >= basis.size).any():
        return
    finding = f"{name} has variances up to wavenumber {wavenumbers.max()}, but the modes are 0 to {basis.size - 1}."
    advice = "If they are the variances at the sites, give them as site_variance."
    is_whole = basis.vectors is None and np.array_equal(wavenumbers, np.arange(basis.n))
    if not (is_whole and np.allclose(variances[..., 1:], variances[..., :0:-1], rtol=1e-3, atol=0)):
        raise ValueError(f"{finding} {advice}")
    warn(f"{finding} They are taken for a whole Fourier transform. {advice}")


def columns_of(name: str, wavenumbers: np.ndarray, modes: Sequence[int]) -> list[int]:
    known = {mode: column for column, mode in reversed(list(enumerate(wavenumbers.tolist())))}
    if missing := sorted(set(modes) - set(known)):
        raise ValueError(f"{name} lacks the variance of wavenumbers {brief_list(missing)}.")
    return [known[mode] for mode in modes]
