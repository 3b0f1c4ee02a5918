"""Every kernel in plain NumPy: slow, readable, and what the compiled ones are tested against."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from ..base.types import ArrayLike

# These functions take the numbers and arrays of any library that has arithmetic operators, JAX's too.
Operand: TypeAlias = Any


def tendency(u: Operand, forcing: Operand, damping: Operand, roll: Callable[..., Operand] = np.roll) -> Operand:
    """The Lorenz-96 right-hand side. Another library's `roll` makes it run on that library's arrays."""
    return (roll(u, -1, -1) - roll(u, 2, -1)) * roll(u, 1, -1) - damping * u + forcing


def stage_times(t: float, dt: float) -> tuple[float, float, float]:
    """When a step reads its coefficients: in its middle, and just within its two ends.

    So a jump on a boundary is seen from the right side, and nothing is asked for outside the run. The margin is
    some thousand roundings of the time. It moves the two ends by opposite amounts, whose effects cancel.
    """
    margin = min(2.0**-40 * (abs(t) + 16 * dt), dt / 1024)
    return t + margin, t + dt / 2, t + dt - margin


def rk4_step(slope: Callable[[Operand, float], Operand], u: Operand, t: float, dt: float) -> Operand:
    first, middle, last = stage_times(t, dt)
    k1 = slope(u, first)
    k2 = slope(u + dt / 2 * k1, middle)
    k3 = slope(u + dt / 2 * k2, middle)
    k4 = slope(u + dt * k3, last)
    return u + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def integrate(
    u: Operand,
    forcing: Operand,
    damping: Operand,
    dt: float,
    steps: int,
    t0: float = 0.0,
    roll: Callable[..., Operand] = np.roll,
) -> Operand:
    """RK4 for Lorenz-96. Forcing and damping are values or functions of time."""

    def slope(state: Operand, t: float) -> Operand:
        f, d = (value(t) if callable(value) else value for value in (forcing, damping))
        return tendency(state, f, d, roll)

    for step in range(steps):
        u = rk4_step(slope, u, t0 + step * dt, dt)
    return u


def philox(counter: Sequence[ArrayLike], seed: int) -> list[np.ndarray]:
    """Philox4x32-10 on four arrays of 32-bit words."""
    low = np.uint64(0xFFFFFFFF)
    shift = np.uint64(32)
    a, b, c, d = np.broadcast_arrays(*(np.asarray(word, np.uint64) for word in counter))
    for index in range(10):
        key0 = np.uint64((seed + index * 0x9E3779B9) % 2**32)
        key1 = np.uint64(((seed >> 32) + index * 0xBB67AE85) % 2**32)
        first = a * np.uint64(0xD2511F53)
        second = c * np.uint64(0xCD9E8D57)
        a = (second >> shift) ^ b ^ key0
        b = second & low
        c = (first >> shift) ^ d ^ key1
        d = first & low
    return [a, b, c, d]


def normals(shape: tuple[int, ...], seed: int, step: int, dtype: DTypeLike = np.float64) -> np.ndarray:
    """The kernels' stream for a z of this shape: complex draws whose two parts are standard normals."""
    *batch, members, modes = shape
    entry, member, _ = np.ogrid[: int(np.prod(batch)), :members, :1]
    return normals_at(entry, member, modes, seed, step, dtype).reshape(shape)


def normals_at(
    entry: ArrayLike, member: np.ndarray, modes: int, seed: int, step: int, dtype: DTypeLike = np.float64
) -> np.ndarray:
    """The same for any batch entries and members, which broadcast and have a last axis of length 1."""
    words = np.stack(philox([member, np.arange((modes + 1) // 2), entry, step % 2**32], seed), axis=-1)
    words = words.reshape(*words.shape[:-2], -1, 2)
    # The kernels' uniforms are of single precision, whatever that of the run.
    uniform = (words[..., :modes, :] >> np.uint64(1)).astype(np.float32) * np.float32(2.0**-31)
    radius = np.sqrt(-2 * np.log(uniform[..., 0] + np.float32(2.0**-32), dtype=dtype))
    return radius * np.exp(2j * np.pi * (uniform[..., 1].astype(dtype) - 0.5))


def fluctuation_step(
    z: np.ndarray,
    rate: np.ndarray,
    damping: np.ndarray,
    noise: np.ndarray,
    dt: float,
    seed: int = 0,
    step: int = 0,
    *,
    coupling: np.ndarray | None = None,
    conjugate_coupling: np.ndarray | None = None,
    increments: np.ndarray | None = None,
    real_modes: Sequence[int] = (),
) -> tuple[np.ndarray, np.ndarray]:
    if increments is None:
        draws = normals(z.shape, seed, step, z.real.dtype)
        real = np.isin(np.arange(z.shape[-1]), real_modes)
        increments = np.where(real, dt**0.5 * draws.real, (dt / 2) ** 0.5 * draws)
    drift = (rate - damping)[..., None, :] * z
    if coupling is not None:
        drift = drift + z @ coupling.swapaxes(-1, -2)
    if conjugate_coupling is not None:
        drift = drift + z.conj() @ conjugate_coupling.swapaxes(-1, -2)
    end = z + dt * drift + noise[..., None, :] * increments
    return end, (end.real**2 + end.imag**2).sum(axis=-2) / (z.shape[-2] - 1)
