"""Argument checks, each with an error that names the value."""

import difflib
import math
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np

# Smaller requests skip the look at the machine's memory, which would cost more than a small call.
_ALWAYS_FITS = 1 << 28


class BlowUpError(FloatingPointError, ValueError):
    """An integration or a training run left the finite numbers."""


class NonFiniteError(ValueError):
    """An argument holds NaN or infinity."""


def whole_number(name: str, value: Any, least: int = 0, below: int = 2**63) -> int:
    if type(value) is not int:
        if isinstance(value, bool) or not hasattr(value, "__index__"):
            raise TypeError(f"{name} must be an integer, not {value!r}.")
        value = operator.index(value)
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    if value >= below:
        raise ValueError(f"{name} must be below {below}, not {value}.")
    return value


def finite_number(name: str, value: Any) -> float:
    if type(value) is not float:
        if isinstance(value, str | bool | complex) or not hasattr(value, "__float__") or getattr(value, "ndim", 0) > 0:
            raise TypeError(f"{name} must be a real number, not {value!r}.")
        if getattr(value, "requires_grad", False):
            raise TypeError(f"{name} is not differentiable; pass a plain number.")
        value = float(value)
    if not -math.inf < value < math.inf:
        raise ValueError(f"{name} must be finite, not {value}.")
    return value


def positive_number(name: str, value: Any) -> float:
    value = finite_number(name, value)
    if value <= 0:
        raise ValueError(f"{name} must be positive, not {value}.")
    return value


def count_steps(name: str, span: Any, step_name: str, step: float) -> int:
    """How many times `step` goes into `span`, which must be a whole number of times."""
    span = finite_number(name, span)
    if span < 0:
        raise ValueError(f"{name} must not be negative, but is {span:g}.")
    count = round(span / step)
    if abs(span / step - count) > max(1e-6, 1e-14 * count) or (span > 0 and count == 0):
        raise ValueError(
            f"{name} = {span:g} is not a whole multiple of {step_name} = {step:g}. "
            f"The nearest that is would be {max(count, 1) * step:g}."
        )
    return count


def require_finite(name: str, values: np.ndarray) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        index = tuple(int(i) for i in np.unravel_index(np.argmin(finite), finite.shape))
        place = f" at index {index}" if index else ""
        raise NonFiniteError(f"{name} has the non-finite value {values[index]}{place}.")


def real_array(name: str, value: Any) -> np.ndarray:
    """A finite float64 copy."""
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype if array.ndim else repr(value)}.")
    require_finite(name, array)
    return array.astype(np.float64)


def one_of(name: str, value: Any, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        nearest = difflib.get_close_matches(str(value).lower(), choices, n=1, cutoff=0.5)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise ValueError(f"Unknown {name} {value!r}.{hint} The choices are: {', '.join(choices)}.")


def describe_size(size: float) -> str:
    power = min(4, max(0, int(math.log2(max(size, 1)) // 10)))
    return f"{size / 1024**power:,.1f} {('B', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"


def require_memory(what: str, size: float) -> None:
    if size <= _ALWAYS_FITS:
        return
    import psutil

    available = psutil.virtual_memory().available
    if size > available:
        raise MemoryError(
            f"{what} would need {describe_size(size)} of memory, and {describe_size(available)} is available. "
            "Ask for fewer members, samples or cases."
        )
