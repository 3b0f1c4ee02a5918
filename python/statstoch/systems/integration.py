"""`integrate`: checks its arguments, splits the run into segments and picks the kernel."""

import math
from typing import Any

import numpy as np

from ..kernels import stepping
from ..kernels.arrays import (
    NUMPY,
    Array,
    Arrays,
    arrays_like,
    dtype_name,
    is_cupy,
    is_tensor,
    on_device_of,
    tracks_gradients,
)
from ..kernels.checks import positive_number, require_memory, time_value, unmasked, whole_number
from .axes import as_state, is_labelled
from .coefficients import sample
from .noise import STREAM_START, NoisePlace, step_index
from .series import TimeSeries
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
            u0 = unmasked("u0", u0)
        arrays, dtype = arrays_like(u0), dtype_name(u0)
        if dtype not in ("float32", "float64"):
            raise TypeError(f"u0 must be float32 or float64, not {dtype}. Convert it first.")
        if arrays is NUMPY:
            require_memory("A contiguous copy of u0", 0 if u0.flags.c_contiguous else u0.nbytes)
        u0 = arrays.convert("u0", u0, dtype)
    if u0.ndim == 0 or u0.shape[-1] != system.n:
        raise ValueError(f"u0 has shape {tuple(u0.shape)}, but its last axis must be n = {system.n}.")
    return arrays, u0, dtype


def longest_segment(system: System, t0: float, dt: float, steps: int) -> int:
    """How many steps one table of time-dependent coefficients may cover."""
    if not system.varies_in_time:
        return 2**62
    entries = system.n
    for name in ("forcing", "damping"):
        value = getattr(system, name)
        if isinstance(value, TimeSeries):
            # A series that ends too soon is reported before any work is done.
            value.require_cover(t0, t0 + steps * dt)
        if callable(value):
            value = (
                sample(name, value, t0 + min(steps, 0.5) * dt, system.n)
                if not isinstance(value, TimeSeries)
                else value.values[0]
            )
        entries = max(entries, math.prod(getattr(value, "shape", ())[:-1]) * system.n)
    return max(1, min(4096, _TABLE_ENTRIES // (6 * entries)))


def integrate(system: System, u0: Any, dt: float, steps: int, *, t0: float = 0.0, seed: int | None = None) -> Array:
    """Advance states of shape (..., n) by `steps` RK4 steps from time `t0`.

    NumPy, CuPy or torch in, the same kind and dtype out; `u0` is left unchanged. For Lorenz-96 under torch, the
    result is differentiable with respect to the state, the forcing and the damping. `seed` keys the noise of a
    `QuadraticSystem`. On the CPU a non-finite result raises; on a GPU that check would stall the stream.
    """
    require_system(system)
    dt, t0 = positive_number("dt", dt), time_value("t0", t0)
    place = NoisePlace(0 if seed is None else whole_number("seed", seed), 0, 0, step_index(t0, dt))
    return advance(system, u0, dt, steps, t0, place, deliberate=seed is not None)


@on_device_of(1)
def advance(
    system: System, u0: Any, dt: float, steps: int, t0: float, place: NoisePlace = STREAM_START, deliberate: bool = True
) -> Array:
    """`integrate` from a given place in the noise stream."""
    if type(u0) is not np.ndarray and is_labelled(u0):
        u0, axes = as_state("u0", u0)
        system = system.against(axes)
    arrays, u0, dtype = checked_state(system, u0)
    dt, steps = positive_number("dt", dt), whole_number("steps", steps)
    if 0 in u0.shape:
        return u0 + 0
    terms = system.terms(dtype, *place)
    differentiable = arrays is not NUMPY and is_tensor(u0)
    segment = longest_segment(system, t0, dt, steps)
    if arrays is NUMPY:
        require_memory("The result", u0.nbytes)
    elif terms is not None:
        if arrays.device != "cpu" or any(map(tracks_gradients, (u0, system.forcing, system.damping))):
            raise ValueError("A QuadraticSystem integrates on the CPU only, and without gradients.")
        return arrays.library.from_numpy(advance(system, u0.numpy(), dt, steps, t0, place, deliberate))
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
            terms = terms._replace(first_step=(place.first_step + done) % 2**32)
        end, finite = stepping.advance(arrays, u, table, dt, count, terms)
        if not finite:
            raise stepping.explain_failure(u, end, table, dt, count, t, terms)
        u = end
    if terms is not None and system.is_noisy and steps:
        system.noise_watch.record(place, steps, u0.reshape(u.shape), u, deliberate)
    return u if u0.ndim == 2 else u.reshape(u0.shape)
