"""Dates in a file: written as such, packed into one number, or spread over columns."""

import datetime

import numpy as np

from ..base.checks import warn
from ..decoding.axes import plain_name
from ..decoding.calendars import (
    STATE_THE_UNIT,
    dates_of,
    is_dated,
    is_serial_date,
    seconds_in,
    serial_dates,
    unpacked_dates,
)
from .container import Container, Variable

# The columns that a date may be spread over, by their usual names.
YEAR = ("year", "years", "yr", "yyyy")
_MONTH = ("month", "months", "mon", "mo", "mm")
_DAY = ("day", "days", "dy", "dd")
_SECONDS_OF = {
    ("hour", "hours", "hr", "hh"): 3600,
    ("minute", "minutes", "min", "mn"): 60,
    ("second", "seconds", "sec", "ss"): 1,
}
_DAY_OF_YEAR = ("doy", "day_of_year", "dayofyear", "yday")
LATER_PARTS = {*_MONTH, *_DAY, *_DAY_OF_YEAR, *(name for names in _SECONDS_OF for name in names)}


def read_dates(container: Container, clock: Variable, name: str, has_unit: bool) -> np.ndarray | None:
    """None for numbers that are no dates. Years alone are model time, unless the user `has_unit` given."""

    def part(names: tuple[str, ...]) -> np.ndarray | None:
        found = container.find(
            names, [v for v in container.variables if v.shape == clock.shape and v is not clock and v.kind == "numbers"]
        )
        return None if found is None else container.vector(found).astype(float)

    def time_of_day() -> np.ndarray:
        seconds = sum(
            (size * values for names, size in _SECONDS_OF.items() if (values := part(names)) is not None),
            np.zeros(clock.size),
        )
        written = container.find(
            ["time"], [v for v in container.variables if v.kind == "text" and v.shape == clock.shape]
        )
        if written is None:
            return seconds
        import pandas

        texts = [text + ":00" * (text.count(":") == 1) for text in container.labels(written)]
        return seconds + pandas.to_timedelta(texts).total_seconds().to_numpy()

    if clock.kind == "dates":
        dates = container.raw(clock).ravel()
        # Only whole days need the columns after them.
        is_daily = dates.dtype.kind == "M" and (dates == dates.astype("M8[D]")).all()
        return dates + (1e6 * time_of_day()).astype("m8[us]") if is_daily else dates
    if clock.kind != "numbers" or is_dated(clock.units):
        return None
    values = container.vector(clock).astype(float)
    key = plain_name(clock.leaf)
    digits = len(f"{values.max():.0f}") - 4
    says_date = key in YEAR or "date" in key
    if digits in ((2, 3, 4, 6, 8, 10) if says_date else (4, 6, 8, 10)) and 1 <= values.min() / 10 ** (digits + 3) < 3:
        try:
            dates = unpacked_dates(name, values, digits)
        except ValueError:
            if "date" in key:
                raise
        else:
            if says_date or (has_unit and not seconds_in(clock.units)):
                later = [datetime.timedelta(seconds=seconds) for seconds in time_of_day()]
                return dates + np.array(later) if digits <= 4 else dates
            warn(f"{name} is taken for model time, though it looks like dates. For those: {STATE_THE_UNIT}")
    if is_serial_date(key, values) and not seconds_in(clock.units):
        return serial_dates(name, values) + (1e6 * time_of_day()).astype("m8[us]")
    if key not in YEAR:
        return None
    month = part(_MONTH)
    day = part(_DAY)
    of_year = part(_DAY_OF_YEAR)
    if month is not None:
        return dates_of(name, [np.floor(values), month, *([] if day is None else [day])], time_of_day())
    if (day := of_year if day is None else day) is not None:
        return dates_of(name, [np.floor(values)], (day - 1) * 86_400 + time_of_day())
    return dates_of(name, [values]) if has_unit else None
