"""A forcing or damping that is tabulated in time."""

from typing import TypeGuard

import numpy as np

from ..base.checks import distinct_digits, one_of, real_array
from ..base.types import Array, ArrayLike, TimeOrigin, TimeUnit
from ..decoding.axes import is_labelled, unlabelled, values_of
from ..decoding.calendars import Calendar
from ..decoding.times import require_increasing
from ..kernels.arrays import is_cupy, is_tensor, require_real, to_numpy, tracks_gradients

# The share of its span by which a run may overshoot a series, as its times may have been rounded.
_SLACK = 1e-6


class TimeSeries:
    """A forcing or damping that is tabulated at increasing times. It is never extrapolated.

    Args:
        times: (times,) model times; or dates or spans of time, with `time_unit`.
        values: (times,), (times, n) or (times, ..., n). A torch tensor keeps its gradients.
        name: what errors call the series. Default: "The series".
        interpolation: "linear", or "previous" to hold each value until the next time. Default: "linear".
        time_unit: how long one unit of model time is, such as "5 days". By default the times are model times.
        time_origin: the date of t = 0; by default the first.

    Raises:
        ValueError: if the times do not increase, or a value is missing.

    Examples:
        >>> switch = ss.TimeSeries([0, 1, 2], [8, 10, 10], interpolation="previous")
        >>> float(switch(0.5))
        8.0
    """

    def __init__(
        self,
        times: ArrayLike,
        values: ArrayLike,
        name: str = "The series",
        *,
        interpolation: str = "linear",
        time_unit: TimeUnit | None = None,
        time_origin: TimeOrigin | None = None,
    ) -> None:
        one_of("interpolation", interpolation, ("linear", "previous"))
        if tracks_gradients(times):
            raise TypeError(f"{name}: the times are not differentiable, only the values. Detach the times.")
        self.name = name
        self.interpolation = interpolation
        calendar = Calendar(time_unit, time_origin)
        given = to_numpy(times) if is_tensor(times) or is_cupy(times) else times
        self.times = calendar.model_times(
            name, values_of(name, given) if is_labelled(given) else given, getattr(times, "attrs", {})
        )
        self.origin = calendar.origin
        self.values = _checked_values(name, values, getattr(times, "dims", ()))
        if self.times.ndim != 1 or len(self.times) < 2 or tuple(self.values.shape[:1]) != self.times.shape:
            raise ValueError(
                f"{name} needs two or more times and a value for each, "
                f"but has times of shape {self.times.shape} and values of shape {tuple(self.values.shape)}."
            )
        require_increasing(name, self.times)

    def require_cover(self, begin: float, end: float) -> None:
        first = float(self.times[0])
        last = float(self.times[-1])
        slack = _SLACK * (last - first)
        if begin < first - slack or end > last + slack:
            has_from, needs_from = distinct_digits(first, begin)
            has_to, needs_to = distinct_digits(last, end)
            raise ValueError(
                f"{self.name} covers t = {has_from} to {has_to}, but the run needs it from {needs_from} to "
                f"{needs_to}. Shorten the run or extend the series."
            )

    def at(self, times: ArrayLike) -> Array:
        times = np.asarray(times, float)
        self.require_cover(times.min(), times.max())
        before = np.searchsorted(self.times, times, side="right") - 1
        if self.interpolation == "previous":
            return self.values[np.maximum(before, 0)] * 1
        left = np.clip(before, 0, len(self.times) - 2)
        share: Array = (times - self.times[left]) / (self.times[left + 1] - self.times[left])
        share = np.asarray(share).reshape(times.shape + (1,) * (self.values.ndim - 1))
        if is_tensor(self.values):
            import torch

            share = torch.as_tensor(share, device=self.values.device)
        return self.values[left] + share * (self.values[left + 1] - self.values[left])

    def averages(self, edges: np.ndarray) -> Array:
        """The exact mean between each two of these increasing times."""
        self.require_cover(edges[0], edges[-1])
        knots = self.times[(edges[0] < self.times) & (self.times < edges[-1])]
        cuts = np.union1d(edges, knots)
        # Between two cuts the series is linear or constant, so its middle value is its mean.
        middles = (cuts[1:] + cuts[:-1]) / 2
        interval = np.searchsorted(edges, cuts[:-1], side="right") - 1
        return weighted_sums(self.at(middles), np.diff(cuts) / np.diff(edges)[interval], interval)

    def on_host(self) -> "TimeSeries":
        if not is_tensor(self.values):
            return self
        return TimeSeries(self.times, to_numpy(self.values), self.name, interpolation=self.interpolation)

    def __call__(self, t: float) -> Array:
        return self.at(t)

    def __repr__(self) -> str:
        return f"TimeSeries({len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g})"


def weighted_sums(values: Array, weights: np.ndarray, interval: np.ndarray) -> Array:
    """Along the first axis, over the entries that share an `interval`. Those count up from 0."""
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    if not is_tensor(values):
        return np.add.reduceat(weights * np.asarray(values), np.flatnonzero(np.diff(interval, prepend=-1)))
    import torch

    terms = values.double() * torch.as_tensor(weights, device=values.device)
    sums = terms.new_zeros(int(interval[-1]) + 1, *terms.shape[1:])
    return sums.index_add(0, torch.as_tensor(interval, device=values.device), terms)


def is_series(value: object) -> TypeGuard[TimeSeries]:
    # torch 2.5 cannot trace isinstance on a function.
    return hasattr(value, "require_cover")


def _checked_values(name: str, values: ArrayLike, time_dimensions: tuple[str, ...]) -> Array:
    if is_tensor(values):
        require_real(name, values)
        if tracks_gradients(values):
            # Held, not copied, so that an optimiser's steps take effect.
            return values
    if is_tensor(values) or is_cupy(values):
        values = to_numpy(values)
    elif is_labelled(values):
        # The one axis of a vector is that of the times.
        values, axes = unlabelled(name, values, values.ndim > 1)
        places = [
            0 if axis.role == "time" or axis.name in time_dimensions else 1 + (axis.role == "site") for axis in axes
        ]
        values = values.transpose(np.argsort(places, kind="stable"))
    elif isinstance(values, list | tuple) and any(map(tracks_gradients, values)):
        raise TypeError(f"{name} is a list of tensors that require gradients. Join them with torch.stack.")
    return real_array(name, values)
