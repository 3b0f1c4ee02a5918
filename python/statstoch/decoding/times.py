"""Comparing and rounding model times."""

import math

import numpy as np

from ..base.checks import distinct_digits

_SINGLE_EPSILON = float(np.finfo(np.float32).eps)
# Times this share of their spacing apart are the same, as text files keep only some digits.
_SHARE_OF_SPACING = 1e-3


def time_tolerance(*grids: np.ndarray) -> float:
    """How far apart two times of these increasing grids may be, and still be the same."""
    spacings = [float(np.diff(grid).min()) for grid in grids if len(grid) > 1]
    rounding = 4 * _SINGLE_EPSILON * max(float(np.abs(grid).max()) for grid in grids)
    if not spacings:
        return min(max(rounding, 1e-9), 1e-4)
    return max(_SHARE_OF_SPACING * min(spacings), min(rounding, min(spacings) / 20))


def same_times(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.abs(first - second).max() <= time_tolerance(first, second)


def nearest_round(step: float) -> float:
    """1, 2.5 or 5 times a power of ten, of which round durations are whole multiples."""
    power = math.floor(math.log10(step))
    return min((float(f"{digits}e{power}") for digits in (1, 2.5, 5, 10)), key=lambda own: abs(math.log(own / step)))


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
    earlier, later = distinct_digits(*times[first : first + 2])
    return f"the time {later} " + ("is repeated" if earlier == later else f"comes after {earlier}")
