"""The Z-ensemble step."""

import math
import sys
import weakref
from collections.abc import Sequence

import numpy as np

from ..base.checks import positive_number, unmasked, warn, whole_number
from ..base.types import Array, ArrayLike
from .arrays import Arrays, arrays_like, dtype_name, is_cupy, is_tensor, on_device_of
from .fluctuation_calls import StepInputs, step_forward

_REAL_OF = {"complex64": "float32", "complex128": "float64"}


@on_device_of(0)
def fluctuation_step(
    z: Array,
    rate: ArrayLike,
    damping: ArrayLike,
    noise: ArrayLike,
    dt: float,
    seed: int = 0,
    step: int | None = None,
    *,
    coupling: ArrayLike | None = None,
    conjugate_coupling: ArrayLike | None = None,
    increments: ArrayLike | None = None,
    real_modes: Sequence[int] = (),
) -> tuple[Array, Array]:
    """Take one Euler–Maruyama step of the stochastic ensemble of resolved modes, which the paper calls Z.

        z' = z + dt ((rate − damping) z + C z + C̃ z*) + noise dW

    Args:
        z: (..., members, modes) in complex64 or complex128; NumPy, CuPy or torch.
        rate: real or complex growth rates, which broadcast to (..., modes).
        damping: real, and broadcasts to (..., modes).
        noise: real amplitudes, which broadcast to (..., modes).
        dt: the step.
        seed: keys the noise, with the batch entry, the member, the mode and `step`. Default: 0.
        step: the number of this step; raise it at every call. The default, None, is 0, and warns in a loop.
        coupling: C, which broadcasts to (..., modes, modes). Default: None.
        conjugate_coupling: C̃, of the same shape. Default: None.
        increments: dW, shaped like z. By default the kernel draws it, with ⟨|dW|²⟩ = dt.
        real_modes: indices of the modes whose noise is real, such as wavenumbers 0 and n/2. Default: ().

    Returns:
        z', and the (..., modes) sums over members of |z'|² / (members − 1). Under torch both are differentiable.

    Raises:
        TypeError: if z is not complex, or the damping or the noise is.
        ValueError: if shapes do not broadcast, or there are fewer than two members.

    Examples:
        >>> z, variance = ss.fluctuation_step(np.ones((500, 7), complex), rate=1j, damping=2.0, noise=0.0, dt=0.01)
        >>> complex(z[0, 0]), variance.shape
        ((0.98+0.01j), (7,))
    """
    z = _as_array("z", z)
    kind = dtype_name(z)
    shape = z.shape
    if kind not in _REAL_OF:
        raise TypeError(f"z must be complex64 or complex128, not {kind}.")
    if len(shape) < 2 or shape[-2] < 2 or 0 in shape:
        raise ValueError(f"z must have shape (..., members, modes) with at least 2 members, not {tuple(shape)}.")
    dt = positive_number("dt", dt)
    unnumbered = step is None and increments is None
    seed = whole_number("seed", seed)
    step = whole_number("step", 0 if step is None else step, below=2**32)
    given = z

    plain = coupling is None and conjugate_coupling is None and increments is None and not len(real_modes)
    if plain and _already_fit(z, rate, damping, noise):  # type: ignore[arg-type]
        inputs = StepInputs(z, rate, damping, noise)  # type: ignore[arg-type]
    else:
        inputs = _fitted(z, rate, damping, noise, coupling, conjugate_coupling, increments, real_modes)
    if is_tensor(z):
        from .fluctuation_operators import fluctuate

        end, variance = fluctuate(*inputs, dt, seed, step)
    else:
        end, variance = step_forward(arrays_like(z), inputs, dt, seed, step)
    if len(shape) != 3:
        end = end.reshape(shape)
        variance = variance.reshape(*shape[:-2], shape[-1])
    if unnumbered and not (is_tensor(z) and sys.modules["torch"].compiler.is_compiling()):
        _watch_for_a_loop(given, end, seed)
    return end, variance


_last_result: dict[int, weakref.ref] = {}


def _watch_for_a_loop(z: Array, end: Array, seed: int) -> None:
    if seed in _last_result and _last_result[seed]() is z:
        warn("This step goes on from the last one's result, but draws the same noise again. Raise `step` at each call.")
    _last_result.clear()
    _last_result[seed] = weakref.ref(end)


def _already_fit(z: Array, rate: Array, damping: Array, noise: Array) -> bool:
    """Whether arrays on the CPU can be passed on as they are. Fitting them would be felt beside a short kernel."""
    return (
        type(z) is type(rate) is type(damping) is type(noise)
        and z.ndim == 3
        and z.shape[::2] == rate.shape == damping.shape == noise.shape
        and z.dtype == rate.dtype
        and damping.dtype == noise.dtype
        and dtype_name(noise) == _REAL_OF[dtype_name(z)]
        and all(map(_is_ready, (z, rate, damping, noise)))
    )


def _is_ready(array: Array) -> bool:
    if type(array) is np.ndarray:
        return array.flags.carray and array.dtype.isnative
    # The operator makes its tensors contiguous.
    return is_tensor(array) and array.is_cpu


def _fitted(
    z: Array,
    rate: ArrayLike,
    damping: ArrayLike,
    noise: ArrayLike,
    coupling: ArrayLike | None,
    conjugate_coupling: ArrayLike | None,
    increments: ArrayLike | None,
    real_modes: Sequence[int],
) -> StepInputs:
    arrays = arrays_like(z)
    kind = dtype_name(z)
    batch = tuple(z.shape[:-2])
    modes = z.shape[-1]
    real = _REAL_OF[kind]

    def fitted(name: str, value: ArrayLike | None, *tail: int) -> Array | None:
        return None if value is None else _fit(arrays, name, value, kind, batch, tail)

    mask = None
    if len(real_modes):
        chosen = [whole_number("A real mode's index", mode, below=modes) for mode in real_modes]
        mask = arrays.convert("real_modes", [float(mode in chosen) for mode in range(modes)], real)
    return StepInputs(
        _fit(arrays, "z", z, kind, batch, z.shape[-2:]),
        _fit(arrays, "rate", rate, kind, batch, (modes,)),
        _fit(arrays, "damping", damping, real, batch, (modes,)),
        _fit(arrays, "noise", noise, real, batch, (modes,)),
        _real_matrix(
            arrays,
            fitted("coupling", coupling, modes, modes),
            fitted("conjugate_coupling", conjugate_coupling, modes, modes),
        ),
        fitted("increments", increments, *z.shape[-2:]),
        mask,
    )


def _as_array(name: str, value: ArrayLike) -> Array:
    if is_tensor(value) or is_cupy(value):
        return value
    axes = getattr(value, "dims", ())
    if axes and "member" in str(axes[-1]).lower():
        raise ValueError(f"{name} has the axes {axes}, but the modes must be the last. Transpose it.")
    return unmasked(name, value)


def _fit(
    arrays: Arrays, name: str, value: ArrayLike, dtype: str, batch: tuple[int, ...], tail: tuple[int, ...]
) -> Array:
    """`value` broadcast to batch + tail, with the batch axes made one."""
    if not isinstance(value, (int, float)):
        value = _as_array(name, value)
        kind = dtype_name(value)
        if not kind.startswith(("float", "int", "uint", dtype)) and not (kind in _REAL_OF and dtype in _REAL_OF):
            raise TypeError(f"{name} must hold {'' if dtype in _REAL_OF else 'real '}numbers, not {kind}.")
    array = arrays.convert(name, value, dtype)
    shape = batch + tail
    if array.shape != shape:
        if array.ndim > len(shape) or any(
            a not in (1, b) for a, b in zip(array.shape[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(f"{name} has shape {tuple(array.shape)}, which does not broadcast to {shape}.")
        array = arrays.convert(name, arrays.library.broadcast_to(array, shape), dtype)
    return array if len(batch) == 1 else array.reshape(math.prod(batch), *tail)


def _real_matrix(arrays: Arrays, direct: Array | None, conjugate: Array | None) -> Array | None:
    """The matrix of z ↦ C z + C̃ z* on interleaved real and imaginary parts."""
    if conjugate is None:
        if direct is None:
            return None
        total = gap = direct
    elif direct is None:
        total = conjugate
        gap = 0 - conjugate
    else:
        total = direct + conjugate
        gap = direct - conjugate
    stack = arrays.library.stack
    blocks = stack([stack([total.real, -gap.imag], -1), stack([total.imag, gap.real], -1)], -3)
    return blocks.reshape(len(total), 2 * total.shape[1], -1)
