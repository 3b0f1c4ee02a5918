"""Which of a file's variables are its times, and what they are in model time."""

from dataclasses import dataclass, field

import numpy as np

from ..base.checks import distinct_digits, warn
from ..decoding.axes import ROW_NAMES, TIME_NAMES, counts_rows, declares_time, plain_name
from ..decoding.calendars import STATE_THE_UNIT, Calendar, is_dated, seconds_in
from ..decoding.times import disorder
from .container import Container, Variable
from .dates import LATER_PARTS, YEAR, read_dates

NAME_THE_TIMES = "If the file has times, name them with --time-column (time_column=)."
# A spacing counts as a gap at about twice the usual one, if three quarters of all are even.
_GAP = 1.9
_EVEN_SHARE = 0.75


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
    vectors = [
        v
        for v in container.around(data).variables
        if v is not data and v.is_vector and not v.numbering and not v.is_part
    ]
    along = [v for v in vectors if len(v.axes) == 1 and v.axes[0] in data.axes]
    along = [v for v in along if container.role(v.axes[0]) in (None, "time")]
    unnamed = [
        v for v in along if container.lines and plain_name(v.name) in ROW_NAMES and not _numbers_rows(container, v)
    ]
    if marked := [
        v for v in along if v.kind == "dates" or container.role(v.name) == "time" or plain_name(v.leaf) in YEAR
    ]:
        return _one_clock(container, [v for v in marked if v.size > 1] or marked, along)
    if unnamed or (data.axes and all(container.role(axis) for axis in data.axes)):
        return next(iter(unnamed), None)
    named = [v for v in vectors if v.size > 1 and (v.kind == "dates" or plain_name(v.leaf) in TIME_NAMES)]
    # A scalar T beside the times t is something else.
    named = [v for v in named if v.size in data.shape] or named
    return _one_clock(container, named, []) if named else container.find(TIME_NAMES[:4], vectors)


def _numbers_rows(container: Container, column: Variable) -> bool:
    return column.kind != "numbers" or counts_rows(np.sort(container.vector(column)))


def _one_clock(container: Container, marked: list[Variable], beside: list[Variable]) -> Variable | None:
    """Of those whose names or attributes suggest times. `beside` is all that lie along the same axis."""

    def rank(variable: Variable) -> tuple[int, ...]:
        name = plain_name(variable.leaf)
        is_declared = declares_time(variable.attributes) or variable.axes == (variable.name,)
        is_part = name in LATER_PARTS or (name == "time" and variable.kind == "text")
        usual = TIME_NAMES.index(name) if name in TIME_NAMES else len(TIME_NAMES)
        # A capital T is as often a temperature.
        return not is_declared, is_part, variable.leaf == "T", variable.kind == "text", usual

    def spacing(variable: Variable) -> np.ndarray:
        """In units of its mean; empty unless the numbers rise."""
        try:
            steps = np.diff(container.labels(variable).ravel() if variable.kind == "numbers" else [])
        except ValueError:
            return np.zeros(0)
        return steps / steps.mean() if steps.size and (steps > 0).all() else steps[:0]

    best = min(marked, key=rank)
    if len(best.leaf) > 1 or not rank(best)[0]:
        return best
    # A name of one letter is doubtful, unless its numbers rise evenly or nothing else does.
    own = spacing(best)
    if own.size and np.ptp(own) < 0.02:
        return None if best.leaf == "T" and any(container.role(v.name) == "site" for v in beside) else best
    others = [v for v in (*marked, *(beside if best.leaf == "T" else ())) if v is not best]
    for rival in others:
        if (
            (steps := spacing(rival)).size
            and np.ptp(steps) < 0.02
            and plain_name(rival.leaf) not in (*ROW_NAMES, "step", "f", "forcing", "d", "damping")
        ):
            if container.role(rival.name) == "site":
                return None
            raise container.error(f"the times may be {best.name} or {rival.name}. {NAME_THE_TIMES}")
    return best


def read_times(container: Container, clock: Variable, options: TimeOptions) -> np.ndarray:
    name = f"{container.path}: {clock.name or 'the first column'}"
    calendar = options.calendar
    if "MATLAB" in clock.kind:
        raise container.error(
            f"{clock.name} holds {clock.kind}. Save calendar times as numbers, such as days(t - t(1))."
        )
    dates = read_dates(container.around(clock), clock, name, calendar.unit is not None)
    if dates is not None:
        return checked_times(container, calendar.model_times(name, dates), options.allow_gaps)
    units = clock.units or (clock.leaf if len(clock.leaf) > 1 and seconds_in(clock.leaf) else "")
    if calendar.unit is None and seconds_in(units) and not container.lines and "dtype" not in clock.attributes:
        warn(f"{name} is in {units}, which are taken for units of model time. {STATE_THE_UNIT}")
    if calendar.unit is not None and not seconds_in(units) and not is_dated(units):
        warn(f"{name} states no calendar unit, so it is taken for model time and time_unit is not applied.")
    times = calendar.model_times(name, container.vector(clock), {**clock.attributes, "units": units})
    return checked_times(container, times, options.allow_gaps)


def checked_times(container: Container, times: np.ndarray, allow_gaps: bool) -> np.ndarray:
    spacing = np.diff(times)
    if (spacing <= 0).any():
        row = int(np.argmax(spacing <= 0)) + 1
        advice = "; sort the rows" if spacing[row - 1] else ""
        raise container.error(f"at {container.location(row)}, {disorder(times)}{advice}.")
    if not allow_gaps and len(spacing) > 3:
        usual = np.median(spacing)
        if np.isclose(spacing, usual, rtol=0.01).mean() >= _EVEN_SHARE and spacing.max() > _GAP * usual:
            row = int(np.argmax(spacing > _GAP * usual)) + 1
            before, after = distinct_digits(times[row - 1], times[row])
            raise container.error(
                f"at {container.location(row)}, there is a gap from t = {before} to {after} in times that are "
                f"otherwise {usual:g} apart. Fill it, or pass --allow-gaps (allow_gaps=True) to interpolate."
            )
    return times
