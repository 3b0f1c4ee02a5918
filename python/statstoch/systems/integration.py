"""`integrate` and `trajectory`: they check their arguments, and split the run into segments for the kernel."""

import math
from collections.abc import Iterator
from typing import NamedTuple, overload

import numpy as np

from ..base.checks import positive_number, require_memory, time_value, unmasked, warn, whole_number
from ..base.types import Array, ArrayLike, SameArray
from ..decoding.axes import as_state, is_labelled
from ..kernels import stepping
from ..kernels.arrays import (
    NUMPY,
    Arrays,
    arrays_like,
    dtype_name,
    is_cupy,
    is_tensor,
    on_device_of,
    tracks_gradients,
)
from ..kernels.stepping import Run
from .coefficients import sample
from .noise import STREAM_START, StreamPosition, step_index
from .series import is_series
from .system import System, require_system

_FLOATS = {np.dtype(np.float32): "float32", np.dtype(np.float64): "float64"}
_TABLE_ENTRIES = 1 << 22
_TABLE_STEPS = 4096
_UNLIMITED = 2**62
# A tile's states over this many sites times steps fit in a core's cache, so a shorter segment would save nothing.
_CACHED_SITE_STEPS = 1 << 13


@overload
def integrate(
    system: System, u0: SameArray, dt: float, steps: int, *, t0: float = ..., seed: int | None = ...
) -> SameArray: ...
@overload
def integrate(
    system: System, u0: ArrayLike, dt: float, steps: int, *, t0: float = ..., seed: int | None = ...
) -> Array: ...
def integrate(
    system: System, u0: ArrayLike, dt: float, steps: int, *, t0: float = 0.0, seed: int | None = None
) -> Array:
    """Advance states by steps of the classical Runge–Kutta scheme, RK4.

    Args:
        system: the equations.
        u0: (..., n) initial states in float32 or float64; NumPy, CuPy or torch. They are left unchanged.
        dt: the step.
        steps: how many steps to take.
        t0: the time of `u0`. Default: 0.0.
        seed: keys the noise of a noisy system, with the member and the time. The default, None, is 0, and warns if the
            same noise is drawn twice.

    Returns:
        The final states, of the same kind, shape and dtype as `u0`. Under torch they are differentiable, in reverse and
        in forward mode, with respect to `u0`, the forcing and the damping.

    Raises:
        BlowUpError: if a state becomes non-finite on the CPU. On a GPU that check would stall the stream, so the
            result holds NaN instead.
        TypeError: if `u0` is not of a floating-point type.
        ValueError: if the shapes of `u0`, the forcing and the damping do not fit.

    Examples:
        >>> u1 = ss.integrate(ss.Lorenz96(forcing=8.0), np.zeros((100, 40)), dt=0.01, steps=100)
        >>> u1.shape, round(float(u1[0, 0]), 4)  # a uniform state follows 8 (1 − exp(−t))
        ((100, 40), 5.057)
    """
    dt, steps, t0, position = checked_timing(dt, steps, t0, seed)
    u = users_states(system, u0)
    return shaped_like(advance(system, u, dt, steps, t0, position, has_own_seed=seed is not None), u, u0)


def trajectory(
    system: System, u0: ArrayLike, dt: float, steps: int, every: int = 1, *, t0: float = 0.0, seed: int | None = None
) -> Array:
    """Advance states as `integrate` does, and keep them at regular intervals.

    Args:
        system: the equations.
        u0: (..., n) initial states, as for `integrate`.
        dt: the step.
        steps: how many steps to take.
        every: steps between the states that are kept. It should divide `steps`. Default: 1.
        t0: the time of `u0`. Default: 0.0.
        seed: as for `integrate`. Default: None.

    Returns:
        (steps // every + 1, ..., n) states, the first of which is `u0`. Under torch, a loss may depend on all of them.

    Raises:
        BlowUpError: if a state becomes non-finite on the CPU. On a GPU the result holds NaN instead.
        MemoryError: if the result would not fit in memory.

    Examples:
        >>> ss.trajectory(ss.Lorenz96(), np.ones((3, 40)), dt=0.01, steps=100, every=10).shape
        (11, 3, 40)
    """
    dt, steps, t0, position = checked_timing(dt, steps, t0, seed)
    every = whole_number("every", every, least=1)
    kept_steps = steps - steps % every
    if kept_steps < steps:
        warn(f"every = {every} does not divide steps = {steps}, so the path ends after {kept_steps} steps.")
    u = users_states(system, u0)
    return shaped_like(advance(system, u, dt, kept_steps, t0, position, seed is not None, every), u, u0)


def users_states(system: System, u0: ArrayLike) -> ArrayLike:
    """With any grid flattened, and with a warning if the system drops much of them."""
    # What is no system at all is left for `checked_state` to refuse.
    if not getattr(system, "is_field", False):
        return u0
    u = system.flattened(u0)
    if type(u) is np.ndarray and u.shape[-1:] == (system.n,) and u.dtype.kind == "f":
        system.check_resolved("u0", u)
    return u


def shaped_like(result: Array, flattened: ArrayLike, given: ArrayLike) -> Array:
    """On the grid that the states were given on, if any."""
    if flattened is given:
        return result
    side = math.isqrt(result.shape[-1])
    return result.reshape(*result.shape[:-1], side, side)


def checked_timing(dt: float, steps: int, t0: float, seed: int | None) -> tuple[float, int, float, StreamPosition]:
    """The first three arguments, and the position in the noise stream that they and the seed lead to."""
    dt = positive_number("dt", dt)
    t0 = time_value("t0", t0)
    seed = 0 if seed is None else whole_number("seed", seed)
    return dt, whole_number("steps", steps), t0, StreamPosition(seed, 0, 0, step_index(t0, dt))


class CheckedState(NamedTuple):
    system: System  # with its batch axes lined up with the state's named ones
    arrays: Arrays  # the state's library
    u: Array  # contiguous
    dtype: str


def checked_state(system: System, u0: ArrayLike, name: str = "u0") -> CheckedState:
    require_system(system)
    # A filter calls this at every step, with an array that needs nothing done to it.
    if type(u0) is np.ndarray and u0.dtype in _FLOATS and u0.flags.carray:
        state = CheckedState(system, NUMPY, u0, _FLOATS[u0.dtype])
    else:
        state = _converted_state(system, u0, name)
    if state.u.ndim == 0 or state.u.shape[-1] != system.n:
        raise ValueError(f"{name} has shape {tuple(state.u.shape)}, but its last axis must be n = {system.n}.")
    return state


def _converted_state(system: System, u0: ArrayLike, name: str) -> CheckedState:
    u: Array
    if is_tensor(u0) or is_cupy(u0):
        u = u0
    else:
        if is_labelled(u0):
            u0, axes = as_state(name, u0)
            system = system.against(axes)
        u = unmasked(name, u0)
    dtype = dtype_name(u)
    if dtype not in ("float32", "float64"):
        raise TypeError(f"{name} must be float32 or float64, not {dtype}. Convert it first.")
    if isinstance(u, np.ndarray) and not u.flags.c_contiguous:
        require_memory(f"A contiguous copy of {name}", u.nbytes)
    arrays = arrays_like(u)
    return CheckedState(system, arrays, arrays.convert(name, u, dtype), dtype)


def longest_segment(system: System, t0: float, dt: float, steps: int) -> int:
    """How many steps one table of time-dependent coefficients may cover."""
    if not system.varies_in_time:
        return _UNLIMITED
    groups = 1
    for name in ("forcing", "damping"):
        value = getattr(system, name)
        if is_series(value):
            # A series that ends too soon is reported before any work is done.
            value.require_cover(t0, t0 + steps * dt)
            value = value.values[0]
        elif callable(value):
            value = sample(name, value, t0 + (dt / 2 if steps else 0.0), system.sites)
        groups = max(groups, math.prod(getattr(value, "shape", ())[:-1]))
    entries_per_step = 3 * groups * 2 * system.sites
    return max(1, min(_TABLE_STEPS, _TABLE_ENTRIES // entries_per_step))


def segment_starts(steps: int, every: int, longest: int) -> list[int]:
    """Each segment covers whole intervals of `every` steps, or else a part of one."""
    if longest >= every:
        return list(range(0, max(steps, 1), longest - longest % max(every, 1)))
    return [start + part for start in range(0, steps, every) for part in range(0, every, longest)] or [0]


def segments(
    system: System, arrays: Arrays, shape: tuple[int, ...], dtype: str, whole: Run, longest: int
) -> Iterator[Run]:
    """The parts of `whole`, each with its table. A part of an interval is not sampled."""
    starts = segment_starts(whole.steps, whole.every, longest)
    every = whole.every if longest >= whole.every else 0
    table = None
    for begin, end in zip(starts, [*starts[1:], whole.steps], strict=True):
        if table is None or system.varies_in_time:
            t0 = whole.t0 + begin * whole.dt
            table = system.table(t0, whole.dt, end - begin, tuple(shape[:-1]), arrays, dtype)
        yield whole.segment(table, begin, end - begin, every)


@on_device_of(1)
def advance(
    system: System,
    u0: ArrayLike,
    dt: float,
    steps: int,
    t0: float,
    position: StreamPosition = STREAM_START,
    has_own_seed: bool = True,
    every: int = 0,
    is_watched: bool = True,
) -> Array:
    """The last states or, if `every` is not 0, all samples, from a given position in the noise stream.

    The package's own trial runs are not `is_watched` for noise that is drawn twice.
    """
    system, arrays, u, dtype = checked_state(system, u0)
    if arrays is NUMPY and not (every or system.is_noisy or system.varies_in_time) and 0 not in u.shape:
        # A filter makes this call at every step, and one segment needs no book-keeping.
        require_memory("The result", math.prod(u.shape) * u.itemsize)
        table = system.table(t0, dt, steps, u.shape[:-1], arrays, dtype)
        run = system.run(arrays, dtype, dt, steps, t0, table=table)
        return stepping.result_of(arrays, u.reshape(-1, system.n), run).reshape(u.shape)

    whole = system.run(arrays, dtype, dt, steps, t0, every, position)
    shape = whole.result_shape(u.shape)
    if 0 in shape:
        return arrays.empty(shape, dtype) if every else u + 0

    longest = longest_segment(system, t0, dt, steps)
    if arrays is NUMPY or (every and arrays.device == "cpu"):
        # Joining segments makes a second copy.
        copies = 1 if longest >= steps else 2
        require_memory("The result", copies * math.prod(shape) * u.itemsize)
    if _needs_adjoint(system, arrays, u, whole):
        # Autograd keeps each segment's start, and the adjoint kernel a few members' states within one segment.
        longest = min(longest, max(1, int(8 * steps**0.5), _CACHED_SITE_STEPS // system.n))

    start = u if u.ndim == 2 else u.reshape(-1, system.n)
    runs = segments(system, arrays, u.shape, dtype, whole, longest)
    end, samples = _run_segments(arrays, start, runs, every, samples_itself=longest >= every)
    if is_watched and whole.noise is not None and steps and arrays.device != "meta" and not _is_traced(end):
        system.noise_watch.record(position, steps, start, end, has_own_seed)
    result = arrays.join(samples) if every else end
    return result if u.ndim == 2 else result.reshape(shape)


def _run_segments(
    arrays: Arrays, u: Array, runs: Iterator[Run], every: int, samples_itself: bool
) -> tuple[Array, list[Array]]:
    """The last states, and the samples in pieces. A segment `samples_itself` unless it is shorter than `every`."""
    samples = [] if samples_itself else [u[None] + 0]
    steps_done = 0
    for run in runs:
        result = _result_of(arrays, u, run)
        steps_done += run.steps
        if run.every:
            # A segment samples its start too, which the one before has done.
            samples.append(result[1:] if samples else result)
            u = result[-1]
        else:
            u = result
            if every and steps_done and steps_done % every == 0:
                samples.append(u[None])
    return u, samples


def _result_of(arrays: Arrays, u: Array, run: Run) -> Array:
    if not is_tensor(u):
        return stepping.result_of(arrays, u, run)
    from ..kernels import stepping_operators

    return stepping_operators.integrate(u, *run)


def _needs_adjoint(system: System, arrays: Arrays, u: Array, run: Run) -> bool:
    if not (is_tensor(u) and arrays.library.is_grad_enabled()):
        return False
    # Under a transform, a tensor does not tell whether an outer one will ask for its gradient.
    inputs = (u, system.forcing, system.damping, run.parameters)
    return system.varies_in_time or _is_traced(u) or any(map(tracks_gradients, inputs))


def _is_traced(u: Array) -> bool:
    if not is_tensor(u):
        return False
    import torch

    from ..kernels.torch_state import is_transformed

    return torch.compiler.is_compiling() or is_transformed() or type(u) is not torch.Tensor
