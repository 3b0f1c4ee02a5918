"""Forcing and damping: numbers, arrays, functions of time and tabulated series."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..kernels.arrays import Array, Arrays, dtype_name, is_cupy, is_tensor
from ..kernels.checks import finite_number, real_array


class TimeSeries:
    """Values at increasing times, interpolated linearly and never extrapolated.

    `values` is (times,), (times, n) or (times, ..., n). Errors refer to the series as `name`.
    """

    def __init__(self, times: Any, values: Any, name: str = "The series") -> None:
        self.name = name
        self.times, self.values = real_array(f"{name}: time", times), real_array(name, values)
        if self.times.ndim != 1 or len(self.times) < 2 or self.values.shape[:1] != self.times.shape:
            raise ValueError(
                f"{name} needs two or more times and a value for each, "
                f"but has times of shape {self.times.shape} and values of shape {self.values.shape}."
            )
        require_increasing(name, self.times)

    def at(self, times: Any) -> np.ndarray:
        times = np.asarray(times, float)
        first, last = self.times[0], self.times[-1]
        slack = 1e-6 * (last - first)
        if times.min() < first - slack or times.max() > last + slack:
            raise ValueError(
                f"{self.name} covers t = {first:g} to {last:g}, but the run needs it from {times.min():g} to "
                f"{times.max():g}. Shorten the run or extend the series."
            )
        left = np.clip(np.searchsorted(self.times, times, side="right") - 1, 0, len(self.times) - 2)
        share = (times - self.times[left]) / (self.times[left + 1] - self.times[left])
        share = share.reshape(times.shape + (1,) * (self.values.ndim - 1))
        return self.values[left] + share * (self.values[left + 1] - self.values[left])

    def __call__(self, t: float) -> np.ndarray:
        return self.at(t)

    def __repr__(self) -> str:
        return f"TimeSeries({len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g})"


def require_increasing(name: str, times: np.ndarray) -> None:
    backwards = np.flatnonzero(np.diff(times) <= 0)
    if len(backwards):
        earlier, later = times[backwards[0] : backwards[0] + 2]
        cause = f"the time {later:g} is repeated" if earlier == later else f"{later:g} comes after {earlier:g}"
        raise ValueError(f"{name}: times must increase, but at sample {backwards[0] + 2} {cause}.")


def checked(name: str, value: Any, n: int) -> Any:
    """A float, or a real array whose last axis is n or 1."""
    if isinstance(value, int | float):
        return finite_number(name, value)
    if is_tensor(value) or is_cupy(value):
        # Their values are not looked at, as that would wait for a GPU.
        if not dtype_name(value).startswith(("float", "int", "uint")):
            raise TypeError(f"{name} must hold real numbers, not {value.dtype}.")
    else:
        value = real_array(name, value)
        if value.ndim == 0:
            return float(value)
        # Systems cache what they derive from it.
        value.flags.writeable = False
    if value.ndim and value.shape[-1] not in (1, n):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but its last axis must be n = {n}, or 1. "
            f"For one value per batch entry, add axes of length 1, as in {name}[:, None]."
        )
    return value


def evaluate(name: str, value: Any, n: int, times: Sequence[float], arrays: Arrays, dtype: str) -> Array:
    """The coefficient as (times, ..., sites), with length 1 along time or sites where it is constant."""
    if isinstance(value, TimeSeries):
        values = value.at(times)
        result = arrays.convert(name, values[:, None] if values.ndim == 1 else values, dtype)
    elif not callable(value):
        result = arrays.convert(name, value, dtype)[None]
    else:
        samples = [checked(f"{name}({t:g})", value(t), n) for t in times]
        if all(isinstance(sample, float) for sample in samples):
            result = arrays.convert(name, samples, dtype)
        elif all(isinstance(sample, float | np.ndarray) for sample in samples):
            result = arrays.convert(name, np.stack(np.broadcast_arrays(*samples)), dtype)
        else:
            converted = [arrays.convert(name, sample, dtype) for sample in samples]
            shape = common_shape(name, [tuple(sample.shape) for sample in converted])
            result = arrays.library.stack([arrays.library.broadcast_to(sample, shape) for sample in converted])
    return result[:, None] if result.ndim == 1 else result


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
