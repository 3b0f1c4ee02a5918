"""Calls of the Z step's kernels on checked, contiguous arrays."""

from collections.abc import Sequence
from typing import Any

from ..base.checks import BlowUpError, require_finite
from .arrays import Array, Arrays, dtype_name, to_numpy
from .stepping import precision_of

_INPUT_NAMES = ("z", "rate", "damping", "noise", "coupling", "increments", "real_modes")
_COTANGENT_NAMES = ("of_end", "of_variance", "of_z", "of_rate", "of_damping", "of_noise", "of_coupling")


def _fields(inputs: Sequence[Array], end: Array, dt: float, seed: int, step: int) -> dict[str, Any]:
    fields = dict(zip(_INPUT_NAMES, inputs, strict=True))
    fields["entries"], fields["members"], fields["modes"] = end.shape
    return fields | {"end": end, "dt": dt, "seed": seed, "step": step}


def step_forward(arrays: Arrays, inputs: Sequence[Array], dt: float, seed: int, step: int) -> tuple[Array, Array]:
    """The kernel on contiguous inputs with one batch axis, in the order of `_INPUT_NAMES`."""
    z = inputs[0]
    end = arrays.empty_like(z)
    variance = arrays.empty_like(inputs[2])
    fields = _fields(inputs, end, dt, seed, step) | {"variance": variance}
    if not arrays.launch("fluctuate", precision_of(variance), fields):
        for name, value in zip(_INPUT_NAMES, inputs, strict=True):
            if value is not None:
                require_finite(name, to_numpy(value))
        raise BlowUpError(
            f"The variance overflowed {dtype_name(z)} at step {step}. The modes grow: damp them or reduce dt."
        )
    return end, variance


def step_backward(
    arrays: Arrays,
    inputs: Sequence[Array],
    outputs: Sequence[Array],
    dt: float,
    seed: int,
    step: int,
    with_coupling: bool,
) -> list[Array]:
    """Cotangents of z, rate, damping, noise and, if asked, coupling. `outputs` is z' and both cotangents."""
    end, of_end, of_variance = outputs
    results = [arrays.empty_like(value) for value in inputs[: 5 if with_coupling else 4]]
    fields = _fields(inputs, end, dt, seed, step)
    fields.update(zip(_COTANGENT_NAMES, (of_end, of_variance, *results), strict=False))
    arrays.launch("fluctuate_adjoint", precision_of(of_variance), fields)
    return results
