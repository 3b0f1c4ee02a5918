"""The Z step and its adjoint as torch operators."""

from typing import Any

import torch
from torch import Tensor

from ..base.types import Array
from .fluctuation_calls import StepInputs, step_backward, step_forward
from .registration import NO_SECOND_DERIVATIVE, Context, Operator, arrays_of, empty_like


def _fluctuate(
    z: Tensor,
    rate: Tensor,
    damping: Tensor,
    noise: Tensor,
    coupling: Tensor | None,
    increments: Tensor | None,
    real_modes: Tensor | None,
    dt: float,
    seed: int,
    step: int,
) -> tuple[Array, Array]:
    inputs = StepInputs(z, rate, damping, noise, coupling, increments, real_modes)
    return step_forward(arrays_of(z), inputs, dt, seed, step)


def _fluctuate_backward(*arguments: Any) -> list[Array]:
    *tensors, end, of_end, of_variance, dt, seed, step, with_coupling = arguments
    return step_backward(
        arrays_of(end), StepInputs(*tensors), (end, of_end, of_variance), dt, seed, step, with_coupling
    )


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


def _save_fluctuation(ctx: Context, inputs: tuple[object, ...], output: tuple[Tensor, Tensor]) -> None:
    *tensors, dt, seed, step = inputs
    ctx.save_for_backward(*tensors, output[0])
    ctx.settings = (dt, seed, step)
    ctx.set_materialize_grads(False)


def _fluctuation_gradients(
    ctx: Context, of_end: Tensor | None, of_variance: Tensor | None
) -> tuple[Tensor | None, ...]:
    saved = ctx.saved_tensors
    _, _, _, noise, *_, end = saved
    needed = dict(zip(StepInputs._fields, ctx.needs_input_grad, strict=False))
    with_coupling = needed["coupling"]
    if of_variance is None:
        of_variance = torch.zeros_like(noise)
    gradients = _fluctuate_back(*saved, of_end, of_variance, *ctx.settings, with_coupling)
    of_increments = None
    if needed["increments"]:
        through_variance = 2 / (end.shape[1] - 1) * of_variance[:, None] * end
        of_increments = noise[:, None] * (through_variance if of_end is None else through_variance + of_end)
    return *gradients[:4], gradients[4] if with_coupling else None, of_increments, None, None, None, None


def _refuse_tangents(ctx: Context, *tangents: object) -> None:
    raise RuntimeError("The Z step has reverse-mode derivatives only; forward mode is not supported.")


fluctuate = _fluctuate_operator.differentiable(_fluctuation_gradients, _save_fluctuation, _refuse_tangents)
_fluctuate_back = _fluctuate_backward_operator.differentiable(*NO_SECOND_DERIVATIVE)
