"""Times as users bring them: in single precision, or on a calendar."""

import datetime
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels.checks import apart, real_array

_DAY = 86_400.0
# A year is the Julian one, and a month is a twelfth of it.
_SECONDS_IN = {
    **dict.fromkeys(("nanosecond", "ns"), 1e-9),
    **dict.fromkeys(("microsecond", "us"), 1e-6),
    **dict.fromkeys(("millisecond", "ms"), 1e-3),
    **dict.fromkeys(("second", "sec", "s"), 1.0),
    **dict.fromkeys(("minute", "min"), 60.0),
    **dict.fromkeys(("hour", "hr", "h"), 3600.0),
    **dict.fromkeys(("day", "d"), _DAY),
    "week": 7 * _DAY,
    "month": 365.25 * _DAY / 12,
    **dict.fromkeys(("year", "yr"), 365.25 * _DAY),
}
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)
# Times this share of their spacing apart are the same, as text files keep only some digits.
_SHARE_OF_SPACING = 1e-3
STATE_THE_UNIT = "Say how long one unit of model time is, as in time_unit='5 days' or --time-unit '5 days'."


def seconds_in(unit: str) -> float | None:
    unit = unit.strip().lower()
    return _SECONDS_IN.get(unit) or _SECONDS_IN.get(unit.removesuffix("s"))


def is_calendar(times: np.ndarray) -> bool:
    """Whether these are dates or spans of time, of NumPy, Python or cftime."""
    if times.dtype.kind != "O" or not times.size:
        return times.dtype.kind in "mM"
    return hasattr(times.flat[0], "year") or isinstance(times.flat[0], datetime.timedelta)


def decimal_times(times: np.ndarray) -> np.ndarray:
    """In float64. Single-precision times become the short decimals that they stand for."""
    if times.dtype.kind != "f" or times.dtype.itemsize > 4:
        return times.astype(float)
    rounded = np.char.mod("%.6g", times).astype(float)
    close = np.abs(rounded - times) <= 2 * _SINGLE_EPSILON * np.abs(times)
    return rounded if close.all() else times.astype(str).astype(float)


def time_tolerance(*grids: np.ndarray) -> float:
    """How far apart two times of these increasing grids may be, and still be the same."""
    spacings = [float(np.diff(grid).min()) for grid in grids if len(grid) > 1]
    rounding = 4 * _SINGLE_EPSILON * max(float(np.abs(grid).max()) for grid in grids)
    if not spacings:
        return min(max(rounding, 1e-9), 1e-4)
    return max(_SHARE_OF_SPACING * min(spacings), min(rounding, min(spacings) / 20))


def round_down(value: float) -> float:
    """To 1, 2, 2.5 or 5 times a power of ten, so that round durations are whole multiples of it."""
    power = math.floor(math.log10(value) + 1e-9)
    return max(float(f"{digits}e{power}") for digits in (1, 2, 2.5, 5) if digits * 10.0**power <= value * (1 + 1e-8))


def require_increasing(name: str, times: np.ndarray) -> None:
    backwards = np.flatnonzero(np.diff(times) <= 0)
    if len(backwards):
        raise ValueError(f"{name}: times must increase, but at sample {backwards[0] + 2} {disorder(times)}.")


def disorder(times: np.ndarray) -> str:
    first = int(np.argmax(np.diff(times) <= 0))
    earlier, later = apart(*times[first : first + 2])
    return f"the time {later} " + ("is repeated" if earlier == later else f"comes after {earlier}")


@dataclass
class Calendar:
    """Turns calendar times into model time. Without an `origin`, the first date that it meets becomes t = 0."""

    unit: Any = None
    origin: Any = None

    def model_times(self, name: str, times: Any, units: str = "", calendar: str = "standard") -> np.ndarray:
        """`units` and `calendar` are the attributes that NetCDF gives numeric times."""
        times = times if np.ma.isMaskedArray(times) else np.asarray(times)
        if is_calendar(times):
            return self._seconds(name, times.ravel()).reshape(times.shape) / self._unit_seconds(name, "dates or spans")
        times = decimal_times(real_array(f"{name}: time", times).astype(times.dtype))
        step, since, _ = units.lower().partition(" since ")
        if not since and (self.unit is None or not seconds_in(step)):
            return times
        unit_seconds = self._unit_seconds(name, units)
        if not since:
            origin = float(self.origin) if isinstance(self.origin, int | float) else 0.0
            return (times - origin) * (seconds_in(step) or 0) / unit_seconds
        return self._seconds(name, _dates(name, times, units, calendar)) / unit_seconds

    def _unit_seconds(self, name: str, kind: str) -> float:
        if self.unit is None:
            raise ValueError(f"{name} has calendar times ({kind}), not model time. {STATE_THE_UNIT}")
        seconds = 0.0
        if isinstance(self.unit, datetime.timedelta | np.timedelta64):
            seconds = float(np.timedelta64(self.unit, "us") / np.timedelta64(1, "s"))
        elif match := re.fullmatch(r"\s*(\d*\.?\d*(?:e[+-]?\d+)?)\s*([a-z]+)\s*", str(self.unit).lower()):
            seconds = float(match[1] or 1) * (seconds_in(match[2]) or 0)
        if not seconds > 0:
            raise ValueError(f"time_unit must be a positive span such as '5 days' or '6 hours', not {self.unit!r}.")
        return seconds

    def _seconds(self, name: str, times: np.ndarray) -> np.ndarray:
        """Since the origin."""
        if times.dtype.kind in "mM":
            if np.isnat(times).any():
                raise ValueError(f"{name}: the time at index {int(np.isnat(times).argmax())} is missing.")
            times = times.astype(f"{times.dtype.kind}8[us]").astype(object)
        if isinstance(times[0], datetime.timedelta):
            return np.array([span.total_seconds() for span in times])
        if self.origin is None:
            self.origin = times[0]
        origin = self.origin if hasattr(self.origin, "year") else _date(self.origin)
        # Each calendar has a class of its own, so the origin is rebuilt in that of the times.
        parts = ("year", "month", "day", "hour", "minute", "second", "microsecond")
        origin = times[0].replace(**{part: getattr(origin, part) for part in parts if hasattr(times[0], part)})
        return np.array([(time - origin).total_seconds() for time in times])


def _date(text: Any) -> datetime.datetime:
    try:
        return np.datetime64(str(text), "us").item()
    except ValueError:
        raise ValueError(f"time_origin must be a date such as '2001-01-31', not {text!r}.") from None


def _dates(name: str, times: np.ndarray, units: str, calendar: str) -> np.ndarray:
    import cftime

    step, _, epoch = re.split(r"( since )", units, maxsplit=1, flags=re.IGNORECASE)
    # cftime knows months and years only in calendars where they have one length.
    if calendar != "360_day" and step.strip().lower().startswith(("month", "year")):
        times, step = times * (seconds_in(step) or 0), "seconds"
    try:
        known = calendar if calendar.lower() not in ("none", "no calendar") else "noleap"
        return np.atleast_1d(cftime.num2date(times, f"{step} since {epoch}", known))
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{name} has calendar times in {units!r}, which could not be read: {error}") from None
