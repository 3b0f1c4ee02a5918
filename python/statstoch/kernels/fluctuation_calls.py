"""Calls of the Z step's kernels on checked, contiguous arrays."""

from collections.abc import Sequence
from typing import NamedTuple

from ..base.checks import BlowUpError, require_finite
from ..base.types import Array
from .arrays import Arrays, Fields, dtype_name, to_numpy
from .stepping import precision_of


class StepInputs(NamedTuple):
    """Contiguous, and with one batch axis."""

    z: Array
    rate: Array
    damping: Array
    noise: Array
    coupling: Array | None = None  # on interleaved real and imaginary parts
    increments: Array | None = None
    real_modes: Array | None = None  # 1 for each mode whose noise is real


_COTANGENT_NAMES = ("of_end", "of_variance", "of_z", "of_rate", "of_damping", "of_noise", "of_coupling")


def _fields(inputs: StepInputs, end: Array, dt: float, seed: int, step: int) -> Fields:
    fields: Fields = inputs._asdict()
    fields["entries"], fields["members"], fields["modes"] = end.shape
    return fields | {"end": end, "dt": dt, "seed": seed, "step": step}


def step_forward(arrays: Arrays, inputs: StepInputs, dt: float, seed: int, step: int) -> tuple[Array, Array]:
    """z' and its variance."""
    z = inputs.z
    end = arrays.empty_like(z)
    variance = arrays.empty_like(inputs.damping)
    fields = _fields(inputs, end, dt, seed, step) | {"variance": variance}
    if not arrays.launch("fluctuate", precision_of(variance), fields):
        for name, value in inputs._asdict().items():
            if value is not None:
                require_finite(name, to_numpy(value))
        raise BlowUpError(
            f"The variance overflowed {dtype_name(z)} at step {step}. The modes grow: damp them or reduce dt."
        )
    return end, variance


def step_backward(
    arrays: Arrays,
    inputs: StepInputs,
    outputs: Sequence[Array],
    dt: float,
    seed: int,
    step: int,
    with_coupling: bool,
) -> list[Array]:
    """Cotangents of z, rate, damping, noise and, if asked, coupling. `outputs` is z' and both cotangents."""
    end, of_end, of_variance = outputs
    results = [arrays.empty_like(value) for value in (inputs.z, inputs.rate, inputs.damping, inputs.noise)]
    if with_coupling and inputs.coupling is not None:
        results.append(arrays.empty_like(inputs.coupling))
    fields = _fields(inputs, end, dt, seed, step)
    fields.update(zip(_COTANGENT_NAMES, (of_end, of_variance, *results), strict=False))
    arrays.launch("fluctuate_adjoint", precision_of(of_variance), fields)
    return results
