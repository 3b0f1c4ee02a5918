"""The Z step and its adjoint as torch operators."""

from typing import Any

import torch
from torch import Tensor

from .fluctuation_calls import step_backward, step_forward
from .registration import NO_SECOND_DERIVATIVE, Operator, arrays_of, empty_like


def _fluctuate(*arguments: Any) -> tuple[Tensor, Tensor]:
    return step_forward(arrays_of(arguments[0]), arguments[:7], *arguments[7:])


def _fluctuate_backward(*arguments: Any) -> list[Tensor]:
    return step_backward(arrays_of(arguments[0]), arguments[:7], arguments[7:10], *arguments[10:])


_Z_INPUTS = (
    "Tensor z, Tensor rate, Tensor damping, Tensor noise, Tensor? coupling, Tensor? increments, Tensor? real_modes"
)
_fluctuate_operator = Operator(
    "fluctuate",
    f"({_Z_INPUTS}, float dt, SymInt seed, SymInt step) -> (Tensor, Tensor)",
    _fluctuate,
    lambda z, rate, damping, *_: (empty_like(z), empty_like(damping)),
)
_fluctuate_backward_operator = Operator(
    "fluctuate_backward",
    f"({_Z_INPUTS}, Tensor end, Tensor? of_end, Tensor of_variance, float dt, SymInt seed, SymInt step, "
    "bool with_coupling) -> Tensor[]",
    _fluctuate_backward,
    lambda *arguments: [empty_like(tensor) for tensor in arguments[: 5 if arguments[-1] else 4]],
)


def _save_fluctuation(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(*inputs[:7], output[0])
    ctx.settings = inputs[7:]
    ctx.set_materialize_grads(False)


def _fluctuation_gradients(ctx: Any, of_end: Tensor | None, of_variance: Tensor | None) -> tuple[Tensor | None, ...]:
    saved = ctx.saved_tensors
    noise = saved[3]
    end = saved[7]
    with_coupling, with_increments = ctx.needs_input_grad[4:6]
    if of_variance is None:
        of_variance = torch.zeros_like(noise)
    gradients = _fluctuate_back(*saved, of_end, of_variance, *ctx.settings, with_coupling)
    of_increments = None
    if with_increments:
        through_variance = 2 / (end.shape[1] - 1) * of_variance[:, None] * end
        of_increments = noise[:, None] * (through_variance if of_end is None else through_variance + of_end)
    return *gradients[:4], gradients[4] if with_coupling else None, of_increments, None, None, None, None


def _refuse_tangents(ctx: Any, *tangents: Any) -> None:
    raise RuntimeError("The Z step has reverse-mode derivatives only; forward mode is not supported.")


fluctuate = _fluctuate_operator.differentiable(_fluctuation_gradients, _save_fluctuation, _refuse_tangents)
_fluctuate_back = _fluctuate_backward_operator.differentiable(*NO_SECOND_DERIVATIVE)
