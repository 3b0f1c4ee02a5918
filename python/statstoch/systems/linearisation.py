"""The tangent-linear model, Jacobians and Lyapunov exponents."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels import stepping
from ..kernels.arrays import NUMPY, Array, is_cupy, is_tensor, on_device_of, require_real, to_numpy, tracks_gradients
from ..kernels.checks import BlowUpError, require_finite, require_memory, time_value, unmasked, whole_number
from .axes import as_state, is_labelled
from .coefficients import common_shape
from .integration import checked_state, longest_segment, segments, timing
from .system import System, require_system

# How far, as a natural logarithm, directions may grow apart before they are made orthonormal again. The least then
# keeps more than half its digits.
_LOG_SPREAD = {"float32": 5.0, "float64": 14.0}


@on_device_of(1)
def tangent(
    system: System, u0: Any, v0: Any, dt: float, steps: int, *, t0: float = 0.0, seed: int | None = None
) -> tuple[Array, Array]:
    """`integrate`, with the exact derivative of its discrete steps along some directions, which share one base run.

    Args:
        u0: (..., n), as for `integrate`.
        v0: (..., directions, n) changes of the start. Its leading axes broadcast to those of `u0`.

    Returns:
        The last states, and their changes (..., directions, n).

    Example:
        >>> u1, v1 = ss.tangent(ss.Lorenz96(), np.ones((3, 40)), np.eye(40)[:5], dt=0.01, steps=20)
        >>> v1.shape
        (3, 5, 40)
    """
    dt, steps, t0, place = timing(dt, steps, t0, seed)
    system, arrays, u0, dtype = checked_state(system, u0)
    v = arrays.convert("v0", _checked_directions(v0, tuple(u0.shape)), dtype)
    shape = (*u0.shape[:-1], *v.shape[-2:])
    if arrays is NUMPY:
        require_memory("The directions", 2 * np.prod(shape, dtype=float) * u0.itemsize)
    v = arrays.convert("v0", arrays.library.broadcast_to(v, shape), dtype)
    if 0 in u0.shape:
        return u0 + 0, v + 0
    u, v = u0.reshape(-1, system.n), v.reshape(-1, *shape[-2:])
    whole = system.run(arrays, dtype, dt, steps, t0, 0, *place)
    for run in segments(system, arrays, u0.shape, dtype, whole, longest_segment(system, t0, dt, steps)):
        if is_tensor(u):
            from ..kernels import stepping_operators

            u, v = stepping_operators.tangent(u, v, None, *run)
        else:
            u, v = stepping.advance_tangent(arrays, u, v, None, run)
    if arrays.device == "cpu" and not tracks_gradients(v) and not arrays.library.isfinite(v).all():
        require_finite("v0", to_numpy(v0))
        raise BlowUpError(f"The changes overflowed {dtype}, as chaos makes them grow. Take fewer steps, and rescale.")
    return u.reshape(u0.shape), v.reshape(shape)


def _checked_directions(v0: Any, shape: tuple[int, ...]) -> Array:
    if not (is_tensor(v0) or is_cupy(v0)):
        v0 = as_state("v0", v0)[0] if is_labelled(v0) else unmasked("v0", v0)
    require_real("v0", v0)
    leading = zip(v0.shape[-3::-1], shape[-2::-1], strict=False)
    fits = 2 <= v0.ndim <= len(shape) + 1 and v0.shape[-1] == shape[-1] and all(a in (1, b) for a, b in leading)
    if not fits or not v0.shape[-2]:
        raise ValueError(
            f"v0 has shape {tuple(v0.shape)}, but must be (..., directions, n) for u0 of shape {shape}. "
            "For one direction at each state, pass v0[..., None, :]."
        )
    return v0


@dataclass(frozen=True)
class JacobianFunction:
    system: System
    substeps: int

    def __call__(self, x: Any, t: float | None, dt: float) -> Array:
        t0 = 0.0 if (t is None or t != t) and not self.system.varies_in_time else t
        small = time_value("dt", dt) / self.substeps
        _, changes = tangent(self.system, x, np.eye(self.system.n), small, self.substeps, t0=t0)  # type: ignore[arg-type]
        return changes.swapaxes(-1, -2)


def jacobian_function(system: System, substeps: int = 1) -> JacobianFunction:
    """The exact Jacobian of `step_function`, as DAPPER's `linear(x, t, dt)`.

    For states (..., n) it returns (..., n, n), where entry i, j is the derivative of variable i by variable j.

    Example:
        >>> ss.jacobian_function(ss.Lorenz96())(np.ones(40), 0.0, 0.05).shape
        (40, 40)
    """
    require_system(system)
    return JacobianFunction(system, whole_number("substeps", substeps, least=1))


@on_device_of(1)
def lyapunov_spectrum(
    system: System,
    u0: Any,
    dt: float,
    steps: int,
    *,
    count: int | None = None,
    t0: float = 0.0,
    seed: int | None = None,
    progress: bool = False,
) -> Array:
    """Lyapunov exponents, by making a set of directions orthonormal as often as their growth demands.

    Args:
        u0: (..., n) starts, which should lie on the attractor. They broadcast against the forcing and damping.
        dt, steps, t0, seed: as for `integrate`. The exponents' error falls as the root of dt × steps.
        count: how many of the leading exponents to find; by default all n.
        progress: show a bar.

    Returns:
        (..., count), falling, of the same kind and dtype as `u0`. They have no gradients.

    Example:
        >>> u0 = ss.integrate(ss.Lorenz96(), np.arange(40.0) / 10, 0.01, 1000)
        >>> round(float(ss.lyapunov_spectrum(ss.Lorenz96(), u0, 0.01, 2000).sum()))
        -40
    """
    from tqdm.auto import tqdm

    dt, steps, t0, _ = timing(dt, whole_number("steps", steps, least=1), t0, seed)
    system, arrays, u, dtype = checked_state(system, u0.detach() if is_tensor(u0) else u0)
    system, n = system.on_host(), system.n
    count = n if count is None else whole_number("count", count, least=1, below=n + 1)
    batch = common_shape("u0, forcing and damping", [tuple(u.shape[:-1]), system.fields([t0]).shape[1:-2]])
    u = arrays.library.broadcast_to(u, (*batch, n))
    frame = np.linalg.qr(np.random.default_rng(0).normal(size=(n, count)))[0]
    totals, done, interval = np.zeros((*batch, count)), 0, 1
    with tqdm(desc="Lyapunov exponents", total=steps, disable=None if progress else True, leave=False) as bar:
        while done < steps and totals.size:
            interval = min(interval, steps - done)
            u, v = tangent(system, u, frame.swapaxes(-1, -2), dt, interval, t0=t0 + done * dt, seed=seed)
            frame, triangle = np.linalg.qr(to_numpy(v).swapaxes(-1, -2).astype(float))
            growth = np.log(np.abs(triangle.diagonal(axis1=-2, axis2=-1)))
            if not np.isfinite(growth).all():
                raise BlowUpError(
                    f"The run became non-finite by t = {t0 + (done + interval) * dt:g}. Try a smaller dt."
                )
            totals, done = totals + growth, done + interval
            bar.update(interval)
            spread = max(np.ptp(growth, axis=-1).max(), np.abs(growth).max(), 1e-9)
            interval = max(1, int(interval * min(2, _LOG_SPREAD[dtype] / spread)))
    return arrays.convert("exponents", -np.sort(-totals / (steps * dt), axis=-1), dtype)
