"""Argument checks, each with an error that names the value."""

import difflib
import math
import operator
import sys
import warnings
from collections.abc import Iterable

import numpy as np

# Smaller requests skip the look at the machine's memory, which would cost more than a small call.
_ALWAYS_FITS = 1 << 28
# What NetCDF leaves where nothing was written. xarray passes it on as a number.
NETCDF_FILL = 9.969209968386869e36
# Times that went through single precision differ by about this share of their size.
_SINGLE_ROUNDING = 2.4e-7


class BlowUpError(FloatingPointError, ValueError):
    """An integration or a training run became non-finite. The message names the member, the time and a remedy.

    Examples:
        >>> ss.integrate(ss.Lorenz96(), np.arange(40.0), dt=1.0, steps=10)
        Traceback (most recent call last):
        statstoch.base.checks.BlowUpError: Member 0 became non-finite at ...
    """

    # A step that was found to work, if the step was to blame.
    advised_dt: float | None = None


class NonFiniteError(ValueError):
    """An argument holds NaN or infinity."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Blame the nearest line outside this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("statstoch.", "contextlib")):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def distinct_digits(first: float, second: float) -> tuple[str, str]:
    """Two numbers with as many digits as it takes to tell them apart."""
    digits = next((d for d in range(6, 18) if f"{first:.{d}g}" != f"{second:.{d}g}"), 6)
    return f"{first:.{digits}g}", f"{second:.{digits}g}"


def whole_number(name: str, value: object, least: int = 0, below: int = 2**63) -> int:
    if type(value) is not int:
        if isinstance(value, bool) or not hasattr(value, "__index__"):
            raise TypeError(f"{name} must be an integer, not {value!r}.")
        value = operator.index(value)
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    if value >= below:
        raise ValueError(f"{name} must be below {below}, not {value}.")
    return value


def finite_number(name: str, value: object) -> float:
    if type(value) is not float:
        if isinstance(value, (str, bool, complex)) or not hasattr(value, "__float__") or getattr(value, "ndim", 0) > 0:
            raise TypeError(f"{name} must be a real number, not {value!r}.")
        if getattr(value, "requires_grad", False):
            raise TypeError(f"{name} is not differentiable; pass a plain number.")
        value = float(value)
    if not -math.inf < value < math.inf:
        raise ValueError(f"{name} must be finite, not {value}.")
    return value


def positive_number(name: str, value: object) -> float:
    value = time_value(name, value)
    if value <= 0:
        raise ValueError(f"{name} must be positive, not {value}.")
    return value


def decimal_times(times: np.ndarray) -> np.ndarray:
    """In float64. Single-precision times become the decimals that they stand for, unless they are rounder as is."""
    exact = times.astype(float)
    if times.dtype.kind != "f" or times.dtype.itemsize > 4 or not exact.any():
        return exact
    for digits in range(-int(np.log10(np.abs(exact).max())), 50):
        if not (exact % 2.0 ** math.ceil(-digits * math.log2(10))).any():
            break
        rounded = exact.round(digits)
        close = np.abs(rounded - exact) <= 1.5 * np.spacing(np.abs(times))
        if close.all() and len(np.unique(rounded)) == len(np.unique(exact)):
            return rounded
    return exact


def time_value(name: str, value: object) -> float:
    """A finite time or span. One in single precision becomes the short decimal that it stands for."""
    if type(value) is float and value - value == 0:
        return value
    kind = str(getattr(value, "dtype", type(value).__name__)).lower()
    if kind.startswith(("date", "time")):
        raise TypeError(f"{name} is a calendar time, {value}. Give it in units of model time; see ss.model_time.")
    number = finite_number(name, value)
    return float(decimal_times(np.array(number, np.float32))) if kind.endswith("float32") else number


def count_steps(name: str, span: object, step_name: str, step: float) -> int:
    """How many times `step` goes into `span`, which must be a whole number of times."""
    span = time_value(name, span)
    if span < -1e-6 * step:
        raise ValueError(f"{name} must not be negative, but is {span:g}.")
    count = round(span / step)
    if abs(span / step - count) > max(1e-6, min(0.01, _SINGLE_ROUNDING * count)):
        given, nearest = distinct_digits(span, max(count, 1) * step)
        raise ValueError(
            f"{name} = {given} is not a whole multiple of {step_name} = {step:.12g}. "
            f"The nearest that is would be {nearest}."
        )
    return count


def require_finite(name: str, values: np.ndarray) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        index = tuple(int(i) for i in np.unravel_index(np.argmin(finite), finite.shape))
        location = f" at index {index}" if index else ""
        raise NonFiniteError(f"{name} has the non-finite value {values[index]}{location}.")


def real_array(name: str, value: object) -> np.ndarray:
    """A finite float64 copy."""
    if getattr(value, "requires_grad", False):
        raise TypeError(f"{name} requires a gradient, but is not differentiable here. Detach it.")
    array = unmasked(name, value)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype if array.ndim else repr(value)}.")
    require_finite(name, array)
    if (array == np.float64(NETCDF_FILL)).any():
        raise ValueError(f"{name} has the value {NETCDF_FILL:g}, with which NetCDF marks a missing one.")
    return array.astype(np.float64)


def _is_on_a_gpu(value: object) -> bool:
    is_cupy = isinstance(value, getattr(sys.modules.get("cupy"), "ndarray", ()))
    return is_cupy or (hasattr(type(value), "is_cuda") and bool(value.is_cuda))  # type: ignore[attr-defined]


def unmasked(name: str, value: object) -> np.ndarray:
    """`np.asarray`, which would uncover what lies under a mask, also in a list of masked rows, and refuses a GPU's."""
    if _is_on_a_gpu(value):
        return value.get() if hasattr(value, "get") else value.numpy(force=True)  # type: ignore[attr-defined]
    if (
        isinstance(value, list | tuple)
        and value
        and (isinstance(value[0], list | tuple) or any(map(_is_on_a_gpu, value)))
    ):
        return np.array([unmasked(name, part) for part in value])
    if any(map(np.ma.is_masked, value if isinstance(value, (list, tuple)) else [value])):
        raise ValueError(f"{name} has masked values; fill them first.")
    return np.asarray(value)


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only copy."""
    array = np.array(array, order="C")
    array.flags.writeable = False
    return array


def one_of(name: str, value: object, choices: Iterable[str]) -> None:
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
