"""Forcing and damping: numbers, arrays, functions of time and tabulated series."""

from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import numpy as np

from ..base.checks import finite_number, frozen, real_array, warn
from ..base.types import Array, ArrayLike, CheckedCoefficient, Coefficient
from ..decoding.axes import Axis, counts_rows, is_labelled, site_axis, unlabelled
from ..decoding.calendars import Calendar, is_serial_date, serial_dates
from ..kernels.arrays import Arrays, is_cupy, is_tensor, require_real, to_numpy
from .series import TimeSeries, is_series, weighted_sums

_ROUGH = 0.05
_MORE_WHERE_ROUGH = 16

Alignable = TypeVar("Alignable", bound=np.ndarray | TimeSeries)


def as_coefficient(name: str, value: Coefficient, n: int) -> tuple[CheckedCoefficient, list[Axis]]:
    """What a system keeps of a forcing or damping, and its batch axes if they have names."""
    if callable(value):
        return value, []
    if not is_labelled(value):
        return checked(name, value, n), []
    values, axes = unlabelled(name, value)
    if not hasattr(value, "dims"):
        axes[0] = _pandas_rows(name, axes[0], n)
    roles = [axis.role for axis in axes]
    times = [index for index, role in enumerate(roles) if role == "time"][:1]
    sites = site_axis(axes)
    batch = [index for index in range(len(axes)) if index not in times + sites]
    values = values.transpose(times + batch + sites)
    if not sites and axes:
        values = values[..., None]
    if not times or len(values) == 1:
        return checked(name, values[0] if times else values, n), [axes[index] for index in batch]
    clock = axes[times[0]]
    if clock.labels is None:
        raise ValueError(f"{name} has a {clock.name!r} axis but no times along it. Assign them as its coordinate.")
    is_serial = is_serial_date(clock.name, clock.labels) and "units" not in clock.attributes
    labels = serial_dates(name, clock.labels) if is_serial else clock.labels
    try:
        moments = Calendar().model_times(name, labels, clock.attributes)
    except ValueError as error:
        raise ValueError(f"{error} For that, wrap it in ss.TimeSeries(times, values, time_unit=...).") from None
    return TimeSeries(moments, values, f"The {name}"), [axes[index] for index in batch]


def _pandas_rows(name: str, rows: Axis, n: int) -> Axis:
    """Rows that have labels of their own but no name are times, as they are in a file."""
    labels = rows.labels
    if rows.role or labels is None or labels.dtype.kind not in "fiu" or not (np.diff(labels) > 0).all():
        return rows
    if labels.dtype.kind != "f" and counts_rows(labels):
        return rows
    if len(labels) == n:
        warn(f"The index of {name} is taken for times. Name it 'time' to confirm that, or 'site' for a profile.")
    return rows._replace(role="time")


def checked(name: str, value: object, n: int) -> float | Array:
    """A float, or a real array whose last axis is n or 1."""
    if isinstance(value, (int, float)):
        return finite_number(name, value)
    if is_tensor(value) or is_cupy(value):
        # Their values are not looked at, as that would wait for a GPU.
        require_real(name, value)
    else:
        value = real_array(name, value)
        if value.ndim == 0:
            return float(value)
        # Systems cache what they derive from it.
        value = frozen(value)
    if value.ndim and value.shape[-1] not in (1, n):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but its last axis must be n = {n}, or 1. "
            f"For one value per batch entry, add axes of length 1, as in {name}[:, None]."
        )
    return value


def sample(name: str, function: Callable[[float], ArrayLike], t: float, n: int) -> float | Array:
    """The function's checked value, in memory of its own: the next call may refill the one that it returned."""
    value = function(t)
    if type(value) is float and value - value == 0:
        return value
    label = f"{name}({t:g})"
    if is_labelled(value):
        return checked(label, as_coefficient(label, value, n)[0], n)
    value = checked(label, value, n)
    if is_tensor(value):
        return value.clone()
    return value + 0 if is_cupy(value) else value


def evaluate(name: str, value: CheckedCoefficient, n: int, times: Sequence[float], arrays: Arrays, dtype: str) -> Array:
    """The coefficient as (times, ..., sites), with length 1 along time or sites where it is constant."""
    if is_series(value):
        result = arrays.convert(name, value.at(times), dtype)
    elif not callable(value):
        result = arrays.constant(name, value, dtype)
        result = result.reshape(1, *result.shape)
    else:
        samples = [sample(name, value, t, n) for t in times]
        if all(isinstance(one, float) for one in samples):
            result = arrays.convert(name, samples, dtype)
        elif all(isinstance(one, (float, np.ndarray)) for one in samples):
            result = arrays.convert(name, np.stack(np.broadcast_arrays(*samples)), dtype)
        else:
            converted = [arrays.convert(name, one, dtype) for one in samples]
            shape = common_shape(name, [tuple(one.shape) for one in converted])
            result = arrays.library.stack([arrays.library.broadcast_to(one, shape) for one in converted])
    return result.reshape(len(result), 1) if result.ndim == 1 else result


def average(name: str, value: CheckedCoefficient, n: int, edges: np.ndarray, samples: int, arrays: Arrays) -> Array:
    """As `evaluate`, but the mean between each two edges. A function gets more samples where it is rough."""
    if not callable(value) or edges[0] == edges[-1]:
        return evaluate(name, value, n, [float(edges[0])], arrays, "float64")
    if is_series(value):
        means = arrays.convert(name, value.averages(edges), "float64")
        return means[:, None] if means.ndim == 1 else means

    def sampled(counts: np.ndarray) -> tuple[Array, np.ndarray]:
        interval = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(interval)) - (np.cumsum(counts) - counts)[interval] + 0.5
        times = edges[interval] + np.diff(edges)[interval] * place / counts[interval]
        return evaluate(name, value, n, times.tolist(), arrays, "float64"), interval

    counts = np.full(len(edges) - 1, samples)
    values, interval = sampled(counts)
    if (rough := _rough_samples(values)).any():
        counts[np.unique(interval[rough])] *= _MORE_WHERE_ROUGH
        values, interval = sampled(counts)
    return weighted_sums(values, 1 / counts[interval], interval)


def _rough_samples(values: Array) -> np.ndarray:
    """Those beside a jump or in a fast oscillation, where the second difference is a good part of the whole range."""
    host = to_numpy(values)
    # Under `torch.vmap`, the mapped axes come first.
    host = np.moveaxis(host, host.ndim - values.ndim, 0).reshape(len(values), -1)
    rough = np.zeros(len(values), bool)
    rough[1:-1] = (np.abs(np.diff(host, 2, axis=0)) > _ROUGH * np.ptp(host, axis=0)).any(axis=1)
    return rough


def aligned(name: str, value: Alignable, own: Sequence[Axis], wanted: Sequence[Axis]) -> Alignable:
    """A coefficient whose batch axes are `own`, with them placed to broadcast against the state's `wanted`.

    Entries that have the state's labels in another order are put in the state's.
    """
    keys = [axis.key for axis in wanted]
    indices = []
    for axis in own:
        free = [index for index, other in enumerate(wanted) if not other.name and index not in indices]
        if axis.key not in keys and not free:
            raise ValueError(f"{name} has the axis {axis.name!r}, but the state has {[a.name for a in wanted]}.")
        indices.append(keys.index(axis.key) if axis.key in keys else free[0])
    values = np.asarray(value.values) if isinstance(value, TimeSeries) else value[None]
    for position, (axis, index) in enumerate(zip(own, indices, strict=True), 1):
        ours, theirs = (np.asarray(part.labels).ravel().tolist() for part in (axis, wanted[index]))
        if ours != theirs and len(set(ours)) == len(ours) == len(theirs) and set(ours) == set(theirs):
            values = values.take([ours.index(label) for label in theirs], position)
    values = values.reshape(*values.shape[:-1], *[1] * (len(wanted) - len(own)), values.shape[-1])
    values = np.moveaxis(values, range(1, len(own) + 1), [index + 1 for index in indices])
    if isinstance(value, TimeSeries):
        return cast(Alignable, TimeSeries(value.times, values, value.name, interpolation=value.interpolation))
    return values[0]


def common_shape(name: str, shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
    """NumPy's broadcasting rule, in a form that torch.compile can trace."""
    rank = max(len(shape) for shape in shapes)
    result = [1] * rank
    for shape in shapes:
        for axis, length in enumerate(shape, rank - len(shape)):
            if length != 1:
                if result[axis] not in (1, length):
                    raise ValueError(f"The shapes of {name} do not broadcast together: {list(shapes)}.")
                result[axis] = length
    return tuple(result)
