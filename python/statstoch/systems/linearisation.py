"""The tangent-linear model and Jacobians."""

from typing import Any

import numpy as np

from ..base.checks import BlowUpError, require_finite, require_memory, unmasked, warn
from ..base.types import Array, ArrayLike
from ..decoding.axes import UNNAMED_AXIS, as_state, is_labelled
from ..kernels import stepping
from ..kernels.arrays import NUMPY, is_cupy, is_tensor, on_device_of, require_real, to_numpy, tracks_gradients
from .coefficients import aligned
from .integration import checked_state, checked_timing, longest_segment, segments, shaped_like, users_states
from .noise import StreamPosition
from .step_function import StepFunction
from .system import System


def tangent(
    system: System, u0: ArrayLike, v0: ArrayLike, dt: float, steps: int, *, t0: float = 0.0, seed: int | None = None
) -> tuple[Array, Array]:
    """Advance states and small perturbations of them: the tangent-linear model of the discrete steps.

    Args:
        system: the equations.
        u0: (..., n) initial states, as for `integrate`.
        v0: (..., directions, n) initial perturbations. The leading axes broadcast to those of `u0`, or meet them by
            name.
        dt: the step.
        steps: how many steps to take.
        t0: the time of `u0`. Default: 0.0.
        seed: as for `integrate`. Default: None.

    Returns:
        The final states (..., n), and the final perturbations (..., directions, n).

    Raises:
        BlowUpError: if a state or a perturbation overflows on the CPU. On a GPU the results hold NaN instead.
        ValueError: if `v0` has no axis of directions.

    Examples:
        >>> u1, v1 = ss.tangent(ss.Lorenz96(), np.ones((3, 40)), np.eye(40)[:5], dt=0.01, steps=20)
        >>> v1.shape
        (3, 5, 40)
    """
    u = users_states(system, u0)
    v = system.flattened(v0)
    end, changes = _tangent(system, u, v, *checked_timing(dt, steps, t0, seed))
    return shaped_like(end, u, u0), shaped_like(changes, v, v0)


@on_device_of(1)
def _tangent(
    system: System, u0: ArrayLike, v0: ArrayLike, dt: float, steps: int, t0: float, position: StreamPosition
) -> tuple[Array, Array]:
    v0 = _lined_up(v0, u0) if is_labelled(v0) else v0
    system, arrays, u0, dtype = checked_state(system, u0)
    v = arrays.convert("v0", _checked_directions(v0, tuple(u0.shape)), dtype)
    shape = (*u0.shape[:-1], *v.shape[-2:])
    if arrays is NUMPY:
        require_memory("The directions", 2 * np.prod(shape, dtype=float) * u0.itemsize)
    v = arrays.convert("v0", arrays.library.broadcast_to(v, shape), dtype)
    if 0 in u0.shape:
        return u0 + 0, v + 0
    u = u0.reshape(-1, system.n)
    v = v.reshape(-1, *shape[-2:])
    whole = system.run(arrays, dtype, dt, steps, t0, 0, position)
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


def _lined_up(v0: ArrayLike, u0: ArrayLike) -> np.ndarray:
    """Named changes as (..., directions, n). The directions lie along the axis that the states do not have."""
    values, own = as_state("v0", v0)
    states = as_state("u0", u0)[1] if is_labelled(u0) else [UNNAMED_AXIS] * (np.ndim(u0) - 1)
    shared = [axis.key for axis in states if axis.name]
    free = [index for index, axis in enumerate(own) if axis.key not in shared]
    if not free:
        raise ValueError(
            f"v0 has the axes {[axis.name for axis in own]} of u0, and none of directions. "
            "For one direction at each state, pass v0.expand_dims('direction')."
        )
    index = max(free, key=lambda index: (own[index].role not in ("member", "case"), index))
    values = np.moveaxis(values, index, -2)
    batch = own[:index] + own[index + 1 :]
    if not any(axis.name for axis in states):
        return values
    lined = aligned("v0", values.reshape(*values.shape[:-2], -1), batch, states)
    return lined.reshape(*lined.shape[:-1], *values.shape[-2:])


def _checked_directions(v0: ArrayLike, shape: tuple[int, ...]) -> Array:
    if not (is_tensor(v0) or is_cupy(v0)):
        v0 = unmasked("v0", v0)
    require_real("v0", v0)
    leading = zip(v0.shape[-3::-1], shape[-2::-1], strict=False)
    fits = 2 <= v0.ndim <= len(shape) + 1 and v0.shape[-1] == shape[-1] and all(a in (1, b) for a, b in leading)
    if not fits or not v0.shape[-2]:
        raise ValueError(
            f"v0 has shape {tuple(v0.shape)}, but must be (..., directions, n) for u0 of shape {shape}. "
            "For one direction at each state, pass v0[..., None, :]."
        )
    return v0


class JacobianFunction(StepFunction):
    """It finds its index in the noise as the step does, so the same calls meet the same draws."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases kept no seed and no index.
        vars(self).update(vars(StepFunction(state["system"], state["substeps"], None)) | state)

    def __call__(self, x: ArrayLike, t: float | None, dt: float) -> Array:
        if self.system.is_noisy and (t is None or t != t):
            warn("Without the time, this follows the noise of step_function only if it is called once for each step.")
        elif self.system.is_noisy and self.seed is None and self.system.noise_watch.seeds() - {0}:
            warn(
                "This system has been stepped with a seed. Give jacobian_function the same, or it follows other noise."
            )
        return super().__call__(x, t, dt)

    def _take(self, x: ArrayLike, dt: float, t0: float, position: StreamPosition, has_own_seed: bool) -> Array:
        return _tangent(self.system, x, np.eye(self.system.n), dt, self.substeps, t0, position)[1].swapaxes(-1, -2)


def jacobian_function(system: System, substeps: int = 1, *, seed: int | None = None) -> JacobianFunction:
    """Make the exact Jacobian of `step_function`, as DAPPER's `linear(x, t, dt)`. Give both the same arguments.

    Args:
        system: the equations.
        substeps: how many RK4 steps one call takes. Default: 1.
        seed: as for `step_function`. Default: None.

    Returns:
        A function of (..., n) states, the time and the step. It returns (..., n, n), where entry i, j is the derivative
        of variable i by variable j.

    Raises:
        ValueError: if `substeps` is less than 1.

    Examples:
        >>> ss.jacobian_function(ss.Lorenz96())(np.ones(40), 0.0, 0.05).shape
        (40, 40)
    """
    return JacobianFunction(system, substeps, seed)
