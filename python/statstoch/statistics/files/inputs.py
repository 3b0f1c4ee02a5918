"""Users' forcing and damping series, and initial ensembles."""

from collections.abc import Sequence

import numpy as np

from ...systems.coefficients import TimeSeries
from .access import PathLike
from .containers import UNNAMED, Container, read_container

TIME_NAMES = ("time", "t", "tt", "times")
COEFFICIENT_NAMES = {"forcing": ("forcing", "f", "ff"), "damping": ("damping", "d")}
_ENSEMBLE_NAMES = ("u0", "u", "ensemble", "states", "x")
_SITE_AXES = ("site", "sites", "x", "j", "column")


def checked_times(container: Container, times: np.ndarray, allow_gaps: bool) -> np.ndarray:
    times = times.astype(float)
    spacing = np.diff(times)
    if (spacing <= 0).any():
        row = int(np.argmax(spacing <= 0)) + 1
        cause = "is repeated" if spacing[row - 1] == 0 else f"comes after {times[row - 1]:g}; sort the rows"
        raise container.error(f"at {container.place(row)}, the time {times[row]:g} {cause}.")
    if not allow_gaps and len(spacing) > 3:
        usual = np.median(spacing)
        if np.isclose(spacing, usual, rtol=0.01).mean() >= 0.75 and spacing.max() > 1.9 * usual:
            row = int(np.argmax(spacing > 1.9 * usual)) + 1
            raise container.error(
                f"at {container.place(row)}, there is a gap from t = {times[row - 1]:g} to {times[row]:g} in times "
                f"that are otherwise {usual:g} apart. Fill it, or pass --allow-gaps (allow_gaps=True) to interpolate."
            )
    return times


def time_first(container: Container, name: str, time_name: str, count: int, time_axis: int | None) -> np.ndarray:
    """The array as (times, columns), whichever way it was stored."""
    values = container.values(name).astype(float)
    if values.size == count == max(values.shape, default=1):
        return values.reshape(count, 1)
    if values.ndim == 1 and count == 1:
        return values[None]
    if values.ndim != 2 or count not in values.shape:
        raise container.error(f"{name} has shape {values.shape}, which does not fit the {count} times.")
    if values.shape[0] != values.shape[1]:
        return values if len(values) == count else values.T
    axes, time_axes = container.axes.get(name, ()), ("row", *container.axes.get(time_name, ()))
    axis = next((index for index, label in enumerate(axes) if label in time_axes), time_axis)
    if axis is None:
        raise container.error(
            f"{name} is square, {values.shape}, so either axis may be time. Say which with --time-axis (time_axis=)."
        )
    return np.moveaxis(values, axis, 0)


def _chosen(container: Container, variable: str | None, names: Sequence[str], others: Sequence[str]) -> str:
    """The named variable, one with a usual name, or the only one that cannot be something else."""
    if variable is not None:
        return container.require([variable])
    rest = [name for name in container.arrays if name not in others and not name.endswith("_labels")]
    return container.find(names) or (rest[0] if len(rest) == 1 else container.require(names))


def load_series(
    path: PathLike,
    n: int = 40,
    kind: str = "forcing",
    *,
    variable: str | None = None,
    time_axis: int | None = None,
    allow_gaps: bool = False,
) -> TimeSeries | np.ndarray:
    """A forcing or damping from a file: a series in time, or n values that are constant in time."""
    container = read_container(path)
    time_name = container.find(TIME_NAMES)
    other_kinds = [name for other, names in COEFFICIENT_NAMES.items() if other != kind for name in names]
    name = _chosen(container, variable, COEFFICIENT_NAMES[kind], [*TIME_NAMES, *_SITE_AXES, *other_kinds])
    if time_name is not None:
        times = container.vector(time_name)
        if container.arrays[name].size == n != len(times):
            return container.vector(name).astype(float)
        values = time_first(container, name, time_name, len(times), time_axis)
    else:
        table = container.values(name).astype(float)
        if table.size in (1, n) and table.size == max(table.shape, default=1):
            return table.ravel()
        times, values = _split_times(container, name, table, n, time_axis)
    if values.shape[1] not in (1, n):
        raise container.error(f"{name} has {values.shape[1]} values at each time; it needs 1 or n = {n}.")
    return TimeSeries(checked_times(container, times, allow_gaps), values, name=f"{container.path}: the {kind}")


def _split_times(
    container: Container, name: str, table: np.ndarray, n: int, time_axis: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """An unnamed table has its times in the first column, or in the first row."""
    axes = [
        axis for axis in (0, 1) if table.ndim == 2 and table.shape[axis] > 1 and table.shape[1 - axis] in (2, n + 1)
    ]
    if name != UNNAMED or not axes:
        raise container.error(
            f"{name} has shape {table.shape} and there are no times. Give n = {n} values, or a time and then "
            f"1 or {n} values in each row; if the times have a name, it must be one of {', '.join(TIME_NAMES)}."
        )
    if time_axis in axes:
        axes = [time_axis]
    increasing = [axis for axis in axes if (np.diff(np.moveaxis(table, axis, 0)[:, 0]) > 0).all()]
    if len(increasing) == 2:
        raise container.error(
            f"the times may be the first column or the first row of this {table.shape} table. "
            "Say which with --time-axis (time_axis=): 0 for the column."
        )
    table = np.moveaxis(table, (increasing or axes)[0], 0)
    return table[:, 0], table[:, 1:]


def load_ensemble(
    path: PathLike, n: int = 40, *, variable: str | None = None, site_axis: int | None = None
) -> np.ndarray:
    """An ensemble as (members, n). Of the states that `simulate` saved, it is the last."""
    container = read_container(path)
    if container.table and variable is None and len(container.arrays) == len(container.table.names) == n:
        return container.table.values
    dimensions = [axis for axes in container.axes.values() for axis in axes]
    candidates = [name for name in _ENSEMBLE_NAMES if name not in dimensions]
    name = _chosen(container, variable, candidates, [*dimensions, "member"])
    values, axes = container.values(name), container.axes.get(name, ())
    if axes[:1] == ("state_time",):
        values, axes = values[-1], axes[1:]
    values = np.atleast_2d(values)
    if values.ndim != 2 or n not in values.shape:
        raise container.error(f"{name} has shape {values.shape}; an ensemble is (members, {n}) or its transpose.")
    if values.shape != (n, n):
        return values if values.shape[1] == n else values.T.copy()
    axis = next((index for index, label in enumerate(axes) if label in _SITE_AXES), site_axis)
    if axis is None:
        raise container.error(
            f"{name} is square, {values.shape}, so either axis may be the sites. "
            "Say which with --site-axis (site_axis=): 1 if each row is a member."
        )
    return np.moveaxis(values, axis, 1).copy()
