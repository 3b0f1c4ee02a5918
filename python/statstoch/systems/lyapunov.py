"""Lyapunov exponents."""

import numpy as np

from ..base.checks import BlowUpError, warn, whole_number
from ..base.types import Array, ArrayLike
from ..kernels.arrays import is_tensor, on_device_of, to_numpy
from .coefficients import common_shape
from .integration import checked_state, checked_timing, integrate, users_states
from .linearisation import tangent
from .system import System

# How far, as a natural logarithm, directions should grow apart before they are made orthonormal again. The least then
# keeps more than half its digits. An interval is redone if rounding has changed a growth by this share.
_LOG_SPREAD = {"float32": 5.0, "float64": 14.0}
_ROUNDING = {"float32": 2e-3, "float64": 1e-6}
# A run that rests for this share of its time has the exponents of its fixed point.
_RESTING_SHARE = 0.1


@on_device_of(1)
def lyapunov_spectrum(
    system: System,
    u0: ArrayLike,
    dt: float,
    steps: int,
    *,
    count: int | None = None,
    t0: float = 0.0,
    seed: int | None = None,
    progress: bool = False,
) -> Array:
    """Estimate Lyapunov exponents, by making a set of perturbations orthonormal as often as their growth demands.

    Args:
        system: the equations.
        u0: (..., n) initial states, which should lie on the attractor. They broadcast against the forcing and damping.
        dt: the step.
        steps: how many steps to take. The exponents' error falls as the root of dt × steps.
        count: how many of the leading exponents to find; by default all: n, or as many as a spectral system keeps.
        t0: the time of `u0`. Default: 0.0.
        seed: as for `integrate`. Default: None.
        progress: show a progress bar. Default: False.

    Returns:
        (..., count) exponents in falling order, of the same kind and dtype as `u0`. They have no gradients.

    Raises:
        BlowUpError: if the run becomes non-finite, or one step stretches a perturbation beyond the precision.

    Examples:
        >>> u0 = ss.integrate(ss.Lorenz96(), np.arange(40.0) / 10, 0.01, 1000)
        >>> round(float(ss.lyapunov_spectrum(ss.Lorenz96(), u0, 0.01, 2000).sum()))
        -40
    """
    from tqdm.auto import tqdm

    dt, steps, t0, _ = checked_timing(dt, whole_number("steps", steps, least=1), t0, seed)
    system, arrays, u, dtype = checked_state(system, users_states(system, u0.detach() if is_tensor(u0) else u0))
    system = system.on_host()
    n = system.n
    freedom = system.degrees_of_freedom
    count = freedom if count is None else whole_number("count", count, least=1, below=freedom + 1)
    batch = common_shape("u0, forcing and damping", [tuple(u.shape[:-1]), system.fields([t0]).shape[1:-2]])
    u = arrays.library.broadcast_to(u, (*batch, n))
    orthonormal = np.linalg.qr(system.projected(np.random.default_rng(0).normal(size=(n, count)).T).T)[0]
    totals = np.zeros((*batch, count))
    done = 0
    interval = 1
    state = to_numpy(u)
    resting = np.zeros(batch)
    size = np.zeros(batch)
    with tqdm(desc="Lyapunov exponents", total=steps, disable=None if progress else True, leave=False) as bar:
        while done < steps and totals.size:
            interval = min(interval, steps - done)
            end, turned, growth, rounding = _grown(system, u, orthonormal, dt, interval, t0 + done * dt, seed)
            spread = max(np.ptp(growth, axis=-1).max(), np.abs(growth).max(), 1e-9) if rounding < np.inf else np.inf
            if rounding > _ROUNDING[dtype] or spread > 4 * _LOG_SPREAD[dtype]:
                if interval == 1:
                    raise BlowUpError(
                        f"At t = {t0 + done * dt:g}, one step changes some direction by more than {dtype} can tell. "
                        "Try a smaller dt."
                    )
                interval = max(1, interval // 4)
                continue
            u = end
            orthonormal = turned
            totals = totals + growth
            done = done + interval
            before = state
            state = to_numpy(u)
            size = np.maximum(size, np.abs(state).max(-1))
            resting += interval * (np.abs(state - before).max(-1) <= 16 * np.finfo(dtype).eps * size)
            bar.update(interval)
            interval = max(1, int(interval * min(2, _LOG_SPREAD[dtype] / spread)))
    if (resting > _RESTING_SHARE * steps).any():
        warn(
            f"The run sat on a fixed point for {resting.max() / steps:.0%} of its time, so these are that point's "
            "exponents. If an attractor is meant, add a little noise to u0 and spin it up: a uniform lattice stays so."
        )
    return arrays.convert("exponents", -np.sort(-totals / (steps * dt), axis=-1), dtype)


def _grown(
    system: System, u: Array, orthonormal: np.ndarray, dt: float, steps: int, t0: float, seed: int | None
) -> tuple[Array, np.ndarray, np.ndarray, float]:
    """The next state and frame, the logarithm of each direction's growth, and the share by which rounding moved it.

    A sum of the directions is carried too. It would stay their sum but for rounding, whenever that came.
    """
    weights = np.cos(1.0 + np.arange(orthonormal.shape[-1]))[:, None]
    directions = np.concatenate([orthonormal, orthonormal @ weights], -1).swapaxes(-1, -2)
    try:
        end, changes = tangent(system, u, directions, dt, steps, t0=t0, seed=seed)
    except BlowUpError:
        # This raises if it is the run itself that blew up, and not only its changes.
        integrate(system, u, dt, steps, t0=t0, seed=seed or 0)
        return u, orthonormal, orthonormal[..., 0, :], np.inf
    moved, total = np.split(to_numpy(changes).swapaxes(-1, -2).astype(float), [-1], -1)
    turned, triangle = np.linalg.qr(moved)
    sizes = np.abs(triangle.diagonal(axis1=-2, axis2=-1))
    with np.errstate(all="ignore"):
        rounding = np.abs(turned.swapaxes(-1, -2) @ (total - moved @ weights))[..., 0] / sizes
        return end, turned, np.log(sizes), np.nan_to_num(rounding, nan=np.inf, posinf=np.inf).max()
