"""`integrate`: checks its arguments, splits the run into segments and picks the kernel."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..kernels import stepping
from ..kernels.arrays import NUMPY, Array, Arrays, arrays_like, dtype_name, is_cupy, is_tensor, on_device_of
from ..kernels.checks import finite_number, positive_number, require_memory, whole_number
from .coefficients import TimeSeries
from .system import System, require_system

_FLOATS = {np.dtype(np.float32): "float32", np.dtype(np.float64): "float64"}
_TABLE_ENTRIES = 1 << 22
# A tile's states over this many sites times steps fit in a core's cache, so a shorter segment would save nothing.
_CACHED_SITE_STEPS = 1 << 13


def checked_state(system: System, u0: Any) -> tuple[Arrays, Array, str]:
    """The state's library, the state made contiguous, and its dtype."""
    require_system(system)
    if type(u0) is np.ndarray and u0.dtype in _FLOATS and u0.flags.carray:
        arrays, dtype = NUMPY, _FLOATS[u0.dtype]
    else:
        if not (is_tensor(u0) or is_cupy(u0)):
            if np.ma.is_masked(u0):
                raise ValueError("u0 has masked values; fill them first.")
            u0 = np.asarray(u0)
        arrays, dtype = arrays_like(u0), dtype_name(u0)
        if dtype not in ("float32", "float64"):
            raise TypeError(f"u0 must be float32 or float64, not {dtype}. Convert it first.")
        if arrays is NUMPY:
            require_memory("A contiguous copy of u0", 0 if u0.flags.c_contiguous else u0.nbytes)
        u0 = arrays.convert("u0", u0, dtype)
    if u0.ndim == 0 or u0.shape[-1] != system.n:
        raise ValueError(f"u0 has shape {tuple(u0.shape)}, but its last axis must be n = {system.n}.")
    return arrays, u0, dtype


def longest_segment(system: System, t0: float, t1: float) -> int:
    """How many steps one table of time-dependent coefficients may cover."""
    if not system.varies_in_time:
        return 2**62
    for value in (system.forcing, system.damping):
        if isinstance(value, TimeSeries):
            # A series that ends too soon is reported before any work is done.
            value.at([t0, t1])
    values = [value(t0) if callable(value) else value for value in (system.forcing, system.damping)]
    entries = max(math.prod(getattr(value, "shape", ())[:-1]) for value in values) * system.n
    return max(1, min(4096, _TABLE_ENTRIES // (4 * entries)))


@on_device_of(1)
def integrate(system: System, u0: Any, dt: float, steps: int, *, t0: float = 0.0, seed: int = 0) -> Array:
    """Advance states of shape (..., n) by `steps` RK4 steps from time `t0`.

    NumPy, CuPy or torch in, the same kind and dtype out; `u0` is left unchanged. For Lorenz-96 under torch, the
    result is differentiable with respect to the state, the forcing and the damping. `seed` keys the noise of a
    `QuadraticSystem`. On the CPU a non-finite result raises; on a GPU that check would stall the stream.
    """
    arrays, u0, dtype = checked_state(system, u0)
    dt, steps, t0 = positive_number("dt", dt), whole_number("steps", steps), finite_number("t0", t0)
    if 0 in u0.shape:
        return u0 + 0
    terms = system.terms(dtype, whole_number("seed", seed), 0, 0, round(t0 / dt))
    differentiable = arrays is not NUMPY and is_tensor(u0)
    segment = longest_segment(system, t0, t0 + steps * dt)
    if arrays is NUMPY:
        require_memory("The result", u0.nbytes)
    elif terms is not None:
        if arrays.device != "cpu" or u0.requires_grad:
            raise ValueError("A QuadraticSystem integrates on the CPU only, and without gradients.")
        return arrays.library.from_numpy(integrate(system, u0.numpy(), dt, steps, t0=t0, seed=seed))
    elif differentiable and arrays.library.is_grad_enabled():
        # Autograd keeps each segment's start, and the adjoint kernel a few members' states within one segment.
        segment = min(segment, max(1, int(8 * steps**0.5), _CACHED_SITE_STEPS // system.n))

    u, table = u0 if u0.ndim == 2 else u0.reshape(-1, system.n), None
    for done in range(0, max(steps, 1), segment):
        count, t = min(segment, steps - done), t0 + done * dt
        if table is None or system.varies_in_time:
            table = system.table(t, dt, count, tuple(u0.shape[:-1]), arrays, dtype)
        if differentiable:
            from ..kernels import operators

            u = operators.integrate(u, table, dt, count, t)
            continue
        if terms is not None:
            terms = terms._replace(first_step=round(t / dt))
        end, finite = stepping.advance(arrays, u, table, dt, count, terms)
        if not finite:
            raise stepping.explain_failure(u, end, table, dt, count, t, terms)
        u = end
    return u if u0.ndim == 2 else u.reshape(u0.shape)


def step_function(system: System, substeps: int = 1) -> Callable[[Array, float, float], Array]:
    """A function `step(x, t, dt)`, as DAPPER and most filters expect, that takes `substeps` RK4 steps."""
    require_system(system)
    substeps = whole_number("substeps", substeps, least=1)

    def step(x: Array, t: float, dt: float) -> Array:
        # DAPPER passes NaN for the time where it takes the model to be autonomous.
        return integrate(system, x, dt / substeps, substeps, t0=t if system.varies_in_time or t == t else 0.0)

    return step
