"""Functions of scalars and of symmetric matrices whose gradients stay finite where the plain ones do not."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.checks import BlowUpError
from ..kernels.arrays import to_numpy
from ..kernels.registration import Context

# The square root's slope is taken this far, relative to the equilibrium variance, to the right of its argument.
ROOT_SOFTENING = 1e-3


def noise_amplitude(source: Tensor, scale: Tensor) -> Tensor:
    """√source exactly, with a slope that stays finite at 0."""
    soft = (source + ROOT_SOFTENING * scale).sqrt()
    return source.detach().sqrt() + (soft - soft.detach())


class _EigenvalueMap(torch.autograd.Function):
    """f(matrix), differentiated through divided differences of f rather than through the eigenvectors."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        matrix: Tensor, function: Callable[[Tensor], Tensor], quotient: Callable[[Tensor, Tensor], Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        if not np.isfinite(to_numpy(matrix)).all():
            raise BlowUpError("The closure's flux matrix became non-finite.")
        values, vectors = torch.linalg.eigh((matrix + matrix.mT) / 2)
        quotients = quotient(values[..., None], values[..., None, :])
        return (vectors * function(values)[..., None, :]) @ vectors.mT, vectors, quotients

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], outputs: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*outputs[1:])
        ctx.save_for_backward(*outputs[1:])
        ctx.save_for_forward(*outputs[1:])

    @staticmethod
    def jvp(ctx: Context, change: Tensor, *_: None) -> tuple[Tensor, None, None]:
        vectors, quotients = ctx.saved_tensors
        rotated = vectors.mT @ ((change + change.mT) / 2) @ vectors
        return vectors @ (quotients * rotated) @ vectors.mT, None, None

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Context, of_result: Tensor, *_: Tensor) -> tuple[Tensor, None, None]:
        # The derivative is its own transpose.
        return _EigenvalueMap.jvp(ctx, of_result)


def positive_part(matrix: Tensor) -> Tensor:
    def quotient(a: Tensor, b: Tensor) -> Tensor:
        # Equal to (a⁺ − b⁺) / (a − b), without its 0 / 0 at repeated eigenvalues.
        size = a.abs() + b.abs()
        return torch.where(size > 0, (a.relu() + b.relu()) / size, 0.5)

    return _EigenvalueMap.apply(matrix, torch.relu, quotient)[0]


def matrix_root(matrix: Tensor, scale: Tensor) -> Tensor:
    """The root of a positive semi-definite matrix, with the slope of `noise_amplitude`."""
    # A tensor that `soft` captured would belong to another level of torch.func.
    softening = ROOT_SOFTENING * float(to_numpy(scale))

    def soft(values: Tensor) -> Tensor:
        return (values.relu() + softening).sqrt()

    return _EigenvalueMap.apply(matrix, lambda values: values.relu().sqrt(), lambda a, b: 1 / (soft(a) + soft(b)))[0]
