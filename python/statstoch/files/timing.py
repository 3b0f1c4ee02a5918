"""Which of a file's variables are its times, and which axis of an array runs along them."""

from dataclasses import dataclass, field

import numpy as np

from ..kernels.checks import apart, warn
from ..systems.axes import ROW_NAMES, TIME_NAMES, counts_rows, plain_name, site_order
from ..systems.times import STATE_THE_UNIT, Calendar, disorder, seconds_in
from .axes import axis_of
from .columns import ROWS
from .container import Container, Variable

_DATE_PARTS = ("year", "month", "day", "hour")
# A spacing counts as a gap at about twice the usual one, if three quarters of all are even.
_GAP, _EVEN_SHARE = 1.9, 0.75


@dataclass(frozen=True)
class TimeOptions:
    """What the user has said about a file's times."""

    column: str | None = None
    axis: int | None = None
    allow_gaps: bool = False
    calendar: Calendar = field(default_factory=Calendar)


def find_clock(container: Container, data: Variable, options: TimeOptions) -> Variable | None:
    """The variable that holds the times of `data`. Where axes have names, it must lie along one of the data's."""
    if options.column is not None:
        return container.named(options.column)
    vectors = [v for v in container.variables if v is not data and v.is_vector and not v.numbering and not v.is_part]
    along = [v for v in vectors if len(v.axes) == 1 and v.axes[0] in data.axes]
    along = [v for v in along if container.role(v.axes[0]) in (None, "time")]
    marked = [v for v in along if v.kind == "dates" or container.role(v.name) == "time"]
    if marked:
        return container.find(TIME_NAMES, [v for v in marked if v.size > 1]) or max(marked, key=lambda v: v.size)
    for variable in along:
        if container.lines and plain_name(variable.name) in ROW_NAMES and not _numbers_rows(container, variable):
            return variable
    if data.axes and all(container.role(axis) for axis in data.axes):
        return None
    # A scalar T beside the times t is something else.
    return container.find(TIME_NAMES, [v for v in vectors if v.size > 1]) or container.find(TIME_NAMES[:4], vectors)


def _numbers_rows(container: Container, column: Variable) -> bool:
    return column.kind != "numbers" or counts_rows(np.sort(container.vector(column)))


def read_times(container: Container, clock: Variable, options: TimeOptions) -> np.ndarray:
    name, calendar = f"{container.path}: {clock.name or 'the first column'}", options.calendar
    if "MATLAB" in clock.kind:
        raise container.error(
            f"{clock.name} holds {clock.kind}. Save calendar times as numbers, such as days(t - t(1))."
        )
    dates = container.raw(clock).ravel() if clock.kind == "dates" else _dates_from_numbers(container, clock, calendar)
    if dates is not None:
        return checked_times(container, calendar.model_times(name, dates), options.allow_gaps)
    values, units = container.vector(clock), clock.units.removesuffix(" as a span")
    if not units and len(clock.name) > 1 and seconds_in(clock.name):
        units = clock.name
    if calendar.unit is None and seconds_in(units) and not container.lines:
        if units != clock.units and clock.units:
            raise container.error(f"{clock.name} has calendar times (spans in {units}). {STATE_THE_UNIT}")
        warn(f"{name} is in {units}, which are taken for units of model time. {STATE_THE_UNIT}")
    if calendar.unit is not None and not seconds_in(units) and " since " not in units.lower():
        warn(f"{name} states no calendar unit, so it is taken for model time and time_unit is not applied.")
    return checked_times(container, calendar.model_times(name, values, units, clock.calendar), options.allow_gaps)


def _dates_from_numbers(container: Container, clock: Variable, calendar: Calendar) -> np.ndarray | None:
    """Dates that are written as 20010131, or as columns of years, months and days. Years alone may be model time."""
    name = plain_name(clock.name)
    if name in ("date", "dates") and not clock.units:
        values = container.vector(clock)
        if ((values >= 1e7) & (values < 1e8) & (values % 1 == 0)).all():
            return np.array([f"{v // 10000:.0f}-{v // 100 % 100:02.0f}-{v % 100:02.0f}" for v in values], "M8[D]")
    if name not in ("year", "years", "yr"):
        return None
    parts = [clock]
    while len(parts) < len(_DATE_PARTS) and (part := container.find([_DATE_PARTS[len(parts)]])):
        parts.append(part)
    if len(parts) == 1 and calendar.unit is None:
        return None
    year, month, day, hour = [container.vector(part).astype(float) for part in parts] + [1, 1, 0][len(parts) - 1 :]
    months = ((np.floor(year) - 1970) * 12 + month - 1).astype(int).astype("M8[M]")
    seconds = year % 1 * (seconds_in("year") or 0) + (day - 1) * 86_400 + hour * 3600
    return months.astype("M8[s]") + np.round(seconds).astype("m8[s]")


def checked_times(container: Container, times: np.ndarray, allow_gaps: bool) -> np.ndarray:
    spacing = np.diff(times)
    if (spacing <= 0).any():
        row = int(np.argmax(spacing <= 0)) + 1
        advice = "; sort the rows" if spacing[row - 1] else ""
        raise container.error(f"at {container.place(row)}, {disorder(times)}{advice}.")
    if not allow_gaps and len(spacing) > 3:
        usual = np.median(spacing)
        if np.isclose(spacing, usual, rtol=0.01).mean() >= _EVEN_SHARE and spacing.max() > _GAP * usual:
            row = int(np.argmax(spacing > _GAP * usual)) + 1
            before, after = apart(times[row - 1], times[row])
            raise container.error(
                f"at {container.place(row)}, there is a gap from t = {before} to {after} in times that are "
                f"otherwise {usual:g} apart. Fill it, or pass --allow-gaps (allow_gaps=True) to interpolate."
            )
    return times


def varies_in_time(container: Container, data: Variable, clock: Variable, count: int) -> bool:
    """Names decide where there are any, and otherwise whether an axis is as long as the times."""
    if data.axes and clock.axes and (set(clock.axes) & set(data.axes) or all(map(container.role, data.axes))):
        return bool(set(clock.axes) & set(data.axes))
    return count in data.shape


def in_site_order(container: Container, data: Variable) -> np.ndarray:
    values = container.values(data)
    for position, axis in enumerate(data.axes):
        column = container.find(("site", "j")) if axis == ROWS else None
        if column is not None and column is not data and not column.numbering:
            values = values[site_order(container.vector(column))]
        elif container.role(axis) == "site":
            values = values[(slice(None),) * position + (site_order(container.labels(axis)),)]
    return values


def time_first(container: Container, data: Variable, clock: Variable, count: int, axis: int | None) -> np.ndarray:
    """The array as (times, columns), whichever way it was stored."""
    values = (container.values(data) if container.lines else in_site_order(container, data)).astype(float)
    roles = ["time" if name in clock.axes else container.role(name) for name in data.axes]
    for name, role, length in zip(data.axes, roles, data.shape, strict=False):
        if role in ("member", "case") and length > 1:
            raise container.error(f"{data.name} has {length} entries along {name}. Save one of them, or their mean.")
    if "time" in roles and values.shape[roles.index("time")] == count:
        values = np.moveaxis(values, roles.index("time"), 0)
        if values[0].size == max(values.shape[1:], default=1):
            return values.reshape(count, -1)
    elif count == 1 and data.is_vector:
        return values.reshape(1, -1)
    elif values.size == count and data.is_vector and roles != ["site"]:
        return values.reshape(count, 1)
    return np.moveaxis(values, axis_of(container, data.name, values, roles, "time", count, axis), 0)
