"""Dates and spans of time, turned into model time. cftime and pandas do the calendars' arithmetic."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.checks import decimal_times, real_array, warn
from ..base.types import ArrayLike, Attributes, TimeUnit

if TYPE_CHECKING:
    import cftime

_DAY = 86_400.0
_SECONDS_IN = {
    **dict.fromkeys(("nanosecond", "ns"), 1e-9),
    **dict.fromkeys(("microsecond", "us"), 1e-6),
    **dict.fromkeys(("millisecond", "msec", "ms"), 1e-3),
    **dict.fromkeys(("second", "sec", "s"), 1.0),
    **dict.fromkeys(("minute", "min"), 60.0),
    **dict.fromkeys(("hour", "hr", "h"), 3600.0),
    **dict.fromkeys(("day", "d"), _DAY),
    "week": 7 * _DAY,
    "common_year": 365 * _DAY,
}
_MONTHS_IN = {"month": 1, "year": 12, "yr": 12}
# As a span, a year of any other calendar is the Julian one. A month is a twelfth of a year.
_DAYS_IN_A_YEAR = {"noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366, "360_day": 360}
# A spreadsheet's numbers for the years 1908 to 2173.
_SERIAL_DAYS = (3000, 100_000)
_USUAL = "proleptic_gregorian"
STATE_THE_UNIT = "Say how long one unit of model time is, as in time_unit='5 days' or --time-unit '5 days'."


def seconds_in(unit: str, calendar: str = _USUAL) -> float | None:
    unit = unit.strip().lower()
    if months := _MONTHS_IN.get(unit.removesuffix("s")):
        return months * _DAYS_IN_A_YEAR.get(calendar, 365.25) * _DAY / 12
    return _SECONDS_IN.get(unit) or _SECONDS_IN.get(unit.removesuffix("s"))


def is_dated(units: object) -> bool:
    """Whether numbers in these units are dates, as in "days since 2001-01-01" and "day as %Y%m%d.%f"."""
    return bool(re.search(r"\w\s+(since\s|as\s+%Y)", str(units), re.IGNORECASE))


def is_calendar(times: np.ndarray) -> bool:
    """Whether these are dates or spans of time, of NumPy, Python, pandas or cftime."""
    if times.dtype.kind != "O" or not times.size:
        return times.dtype.kind in "mM"
    return hasattr(times.flat[0], "year") or isinstance(times.flat[0], datetime.timedelta)


def dates_of(name: str, parts: Sequence[ArrayLike], seconds: ArrayLike = 0.0, calendar: str = _USUAL) -> np.ndarray:
    """From years and, as far as they are given, months and days; `seconds` later. The last part may have a fraction."""
    import cftime

    def date(*numbers: float) -> "cftime.datetime":
        year, month, day = (*map(int, np.floor(numbers)), 1, 1)[:3]
        first = cftime.datetime(year, month, day, calendar=calendar)
        if len(numbers) == 3 or not numbers[-1] % 1:
            return first + datetime.timedelta(numbers[-1] % 1)
        following = date(year + 1) if len(numbers) == 1 else date(year + month // 12, month % 12 + 1)
        return first + (following - first) * (numbers[-1] % 1)

    dates = []
    for *numbers, later in zip(*(part.tolist() for part in np.broadcast_arrays(*parts, seconds)), strict=True):
        try:
            dates.append(date(*numbers) + datetime.timedelta(seconds=later))
        except (ValueError, OverflowError):
            raise ValueError(f"{name}: {'-'.join(f'{x:g}' for x in numbers)} is no date of the calendar.") from None
    return np.array(dates)


def is_serial_date(axis: object, numbers: np.ndarray) -> bool:
    """Whether these numbers, under this name, are a program's count of days or seconds, and not model time."""
    says_date = "date" in str(axis).lower() or "timestamp" in str(axis).lower()
    return says_date and numbers.dtype.kind in "fiu" and numbers.size > 0 and bool(numbers.min() >= _SERIAL_DAYS[0])


def serial_dates(name: str, numbers: np.ndarray) -> np.ndarray:
    """From the days since 1900 that spreadsheets count. Other programs' counts are refused."""
    if numbers.max() > _SERIAL_DAYS[1]:
        raise ValueError(
            f"{name} holds numbers such as {numbers[0]:.12g}, which may count days or seconds from some date. "
            "Write dates as in 2001-01-31, or call the column time if it is model time."
        )
    return np.datetime64("1899-12-30", "us") + np.round(numbers * _DAY).astype("m8[s]")


def unpacked_dates(name: str, numbers: np.ndarray, digits: int, calendar: str = _USUAL) -> np.ndarray:
    """From numbers such as 2001013118, which has 6 `digits` after the year. Three digits are the day of the year."""
    year, rest = np.divmod(numbers, 10.0**digits)
    if digits == 3:
        if ((rest < 1) | (rest >= 367)).any():
            raise ValueError(f"{name}: its numbers are no years with a day of the year.")
        return dates_of(name, [year], (rest - 1) * _DAY, calendar)
    fields = [year]
    for index in range(digits - 2, -1, -2):
        field, rest = np.divmod(rest, 10.0**index) if index else (rest, rest)
        fields.append(field)
    if any((field >= most).any() for field, most in zip(fields[3:], (25, 60, 61), strict=False)):
        raise ValueError(f"{name}: its numbers are no dates with a time of day.")
    return dates_of(name, fields[:3], sum(map(np.multiply, fields[3:], (3600, 60, 1))), calendar)


@dataclass
class Calendar:
    """Turns calendar times into model time. Without an `origin`, the first date that it meets becomes t = 0."""

    unit: TimeUnit | None = None
    origin: Any = None

    def model_times(self, name: str, times: ArrayLike, attributes: Attributes | None = None) -> np.ndarray:
        """`attributes` are those that NetCDF gives numeric times: `units`, `calendar`, and xarray's `dtype`."""
        times = times if np.ma.isMaskedArray(times) else np.asarray(times)
        attributes = dict(attributes or {})
        shape = times.shape
        units = str(attributes.get("units", ""))
        calendar = str(attributes.get("calendar", "standard")).lower()
        calendar = "noleap" if calendar in ("none", "no calendar") else calendar
        if is_calendar(times):
            unit = self._unit_seconds(name, "dates or spans", getattr(times.flat[0], "calendar", _USUAL))
            return self._seconds(name, times.ravel()).reshape(shape) / unit
        checked = real_array(f"{name}: time", times)
        numbers = decimal_times(times) if times.dtype.kind == "f" else checked
        if is_dated(units):
            unit = self._unit_seconds(name, units, calendar)
            # Nanoseconds since 1970 have more digits than a float.
            offsets = numbers - numbers.flat[0] if times.dtype.kind == "f" else times.astype(int) - int(times.flat[0])
            return self._decoded(name, numbers.ravel(), offsets.ravel(), units, calendar).reshape(shape) / unit
        if not seconds_in(units) or (self.unit is None and "timedelta" not in str(attributes.get("dtype"))):
            return numbers
        origin = float(self.origin) if isinstance(self.origin, int | float) else 0.0
        return (numbers - origin) * (seconds_in(units, calendar) or 0) / self._unit_seconds(name, units, calendar)

    def _unit_seconds(self, name: str, kind: str, calendar: str) -> float:
        if self.unit is None:
            raise ValueError(f"{name} has calendar times ({kind}), not model time. {STATE_THE_UNIT}")
        seconds = 0.0
        if isinstance(self.unit, datetime.timedelta | np.timedelta64):
            seconds = float(np.timedelta64(self.unit, "us") / np.timedelta64(1, "s"))
        elif match := re.fullmatch(r"\s*(\d*\.?\d*(?:e[+-]?\d+)?)\s*([a-z]+)\s*", str(self.unit).lower()):
            seconds = float(match[1] or 1) * (seconds_in(match[2], calendar) or 0)
        if not seconds > 0:
            raise ValueError(f"time_unit must be a positive span such as '5 days' or '6 hours', not {self.unit!r}.")
        return seconds

    def _decoded(self, name: str, numbers: np.ndarray, offsets: np.ndarray, units: str, calendar: str) -> np.ndarray:
        """Seconds since the origin. `offsets` are the numbers less the first."""
        step, link, epoch = units.split(maxsplit=2)
        if link.lower() == "as":
            digits = 2 * epoch.partition(".")[0].count("%") - 2
            return self._seconds(name, unpacked_dates(name, numbers, digits, calendar))
        try:
            seconds = seconds_in(step, calendar) or 0.0
            start = _parsed(epoch, calendar)
            first = start + datetime.timedelta(seconds=numbers[0] * seconds)
        except (ValueError, OverflowError, TypeError) as error:
            raise ValueError(f"{name} has calendar times in {units!r}, which could not be read: {error}") from None
        if not seconds:
            raise ValueError(f"{name} has calendar times in {units!r}, but {step!r} is no known unit.")
        months = _MONTHS_IN.get(step.lower().removesuffix("s"))
        if not months or (months == 12 and calendar in _DAYS_IN_A_YEAR):
            return offsets * seconds + self._seconds(name, np.array([first]))
        if calendar not in _DAYS_IN_A_YEAR:
            warn(f"{name} is in {units!r}. They are taken for the calendar's {step}, and not for spans of one length.")
        years, month = np.divmod(numbers * months + start.month - 1, 12)
        within = (start - start.replace(day=1, hour=0, minute=0, second=0)).total_seconds()
        return self._seconds(name, dates_of(name, [start.year + years, month + 1], within, calendar))

    def _seconds(self, name: str, times: np.ndarray) -> np.ndarray:
        """Since the origin. A date without a time zone is in UTC."""
        import pandas

        if (missing := pandas.isna(times)).any():
            raise ValueError(f"{name}: the time at index {int(missing.argmax())} is missing.")
        if times.dtype.kind == "m" or isinstance(times[0], datetime.timedelta):
            return times.astype(times.dtype if "ns" in times.dtype.name else "m8[us]") / np.timedelta64(1, "s")
        if isinstance(times[0], pandas.Period):
            times = pandas.PeriodIndex(times).to_timestamp().to_numpy()
        first = times[0]
        if times.dtype.kind == "M":
            times = times.astype(times.dtype if "ns" in times.dtype.name else "M8[us]")
            first = times[0].astype("M8[us]").item()
            offsets = (times - times[0]) / np.timedelta64(1, "s")
        else:
            instants = [time.astimezone(datetime.UTC) for time in times] if getattr(first, "tzinfo", None) else times
            offsets = np.array([(time - instants[0]).total_seconds() for time in instants])
        self.origin = first if self.origin is None else self.origin
        return offsets + self._after_origin(name, first)

    def _after_origin(self, name: str, date: Any) -> float:
        origin = getattr(self.origin, "start_time", self.origin)
        calendar = getattr(date, "calendar", _USUAL)
        try:
            ours = _parsed(origin, calendar)
        except (ValueError, TypeError):
            raise ValueError(f"time_origin must be a date such as '2001-01-31', not {self.origin!r}.") from None
        if getattr(date, "tzinfo", None) and date.utcoffset() and not re.search(r":.*(Z|UTC|[+-][\d:]+)$", str(origin)):
            warn(f"{name} has a time zone and time_origin has none, so it is taken to be in the same, {date.tzinfo}.")
            date = date.replace(tzinfo=None)
        return ((date if hasattr(date, "calendar") else _parsed(date, calendar)) - ours).total_seconds()


def _parsed(date: Any, calendar: str) -> Any:
    """Anything that prints as an ISO date, as a date of this calendar in UTC. A year or a month means its start."""
    import cftime

    text = date.isoformat() if hasattr(date, "isoformat") else str(date).strip()
    if not re.match(r"-?\d+-\d+-\d", text):
        text = str(np.datetime64(text, "us"))
    return cftime.num2date(0, f"days since {text}", calendar)
