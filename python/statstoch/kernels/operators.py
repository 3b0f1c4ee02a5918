"""The kernels as torch custom operators, with their shapes and gradients."""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from . import fluctuation, stepping
from .arrays import TorchArrays
from .registration import Operator

_arrays_on = cache(TorchArrays)


def _integrate(start: Tensor, table: Tensor, dt: float, steps: int, t0: float) -> Tensor:
    end, finite = stepping.advance(_arrays_on(start.device), start, table, dt, steps)
    if not finite:
        raise stepping.explain_failure(start, end, table, dt, steps, t0)
    return end


def _integrate_backward(
    start: Tensor, table: Tensor, of_end: Tensor, dt: float, steps: int, with_table: bool
) -> tuple[Tensor, Tensor]:
    return stepping.advance_back(_arrays_on(start.device), start, table, dt, steps, of_end, with_table)


def _fluctuate(*arguments: Any) -> tuple[Tensor, Tensor]:
    return fluctuation.step_forward(_arrays_on(arguments[0].device), arguments[:7], *arguments[7:])


def _fluctuate_backward(*arguments: Any) -> list[Tensor]:
    return fluctuation.step_backward(_arrays_on(arguments[0].device), arguments[:7], arguments[7:10], *arguments[10:])


def _like(tensor: Tensor) -> Tensor:
    return tensor.new_empty(tensor.shape)


_Z_INPUTS = (
    "Tensor z, Tensor rate, Tensor damping, Tensor noise, Tensor? coupling, Tensor? increments, Tensor? real_modes"
)
_integrate_operator = Operator(
    "integrate",
    "(Tensor start, Tensor table, float dt, SymInt steps, float t0) -> Tensor",
    _integrate,
    lambda start, *_: _like(start),
)
_integrate_backward_operator = Operator(
    "integrate_backward",
    "(Tensor start, Tensor table, Tensor of_end, float dt, SymInt steps, bool with_table) -> (Tensor, Tensor)",
    _integrate_backward,
    lambda start, table, *rest: (_like(start), _like(table) if rest[-1] else table.new_empty(0)),
)
_fluctuate_operator = Operator(
    "fluctuate",
    f"({_Z_INPUTS}, float dt, SymInt seed, SymInt step) -> (Tensor, Tensor)",
    _fluctuate,
    lambda z, rate, damping, *_: (_like(z), _like(damping)),
)
_fluctuate_backward_operator = Operator(
    "fluctuate_backward",
    f"({_Z_INPUTS}, Tensor end, Tensor? of_end, Tensor of_variance, float dt, SymInt seed, SymInt step, "
    "bool with_coupling) -> Tensor[]",
    _fluctuate_backward,
    lambda *arguments: [_like(tensor) for tensor in arguments[: 5 if arguments[-1] else 4]],
)


def _save_integration(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:2])
    ctx.settings = inputs[2:4]


def _integration_gradients(ctx: Any, of_end: Tensor) -> tuple[Tensor | None, ...]:
    with_table = ctx.needs_input_grad[1]
    of_start, of_table = _integrate_back(*ctx.saved_tensors, of_end, *ctx.settings, with_table)
    return of_start, of_table if with_table else None, None, None, None


def _save_fluctuation(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(*inputs[:7], output[0])
    ctx.settings = inputs[7:]
    ctx.set_materialize_grads(False)


def _fluctuation_gradients(ctx: Any, of_end: Tensor | None, of_variance: Tensor | None) -> tuple[Tensor | None, ...]:
    saved = ctx.saved_tensors
    noise, end = saved[3], saved[7]
    with_coupling, with_increments = ctx.needs_input_grad[4:6]
    if of_variance is None:
        of_variance = torch.zeros_like(noise)
    gradients = _fluctuate_back(*saved, of_end, of_variance, *ctx.settings, with_coupling)
    of_increments = None
    if with_increments:
        through_variance = 2 / (end.shape[1] - 1) * of_variance[:, None] * end
        of_increments = noise[:, None] * (through_variance if of_end is None else through_variance + of_end)
    return *gradients[:4], gradients[4] if with_coupling else None, of_increments, None, None, None, None


def _refuse_second_derivative(ctx: Any, *cotangents: Any) -> None:
    raise RuntimeError("The statstoch kernels have first derivatives only; a second derivative is not supported.")


def _save_nothing(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    pass


integrate = _integrate_operator.differentiable(_integration_gradients, _save_integration)
fluctuate = _fluctuate_operator.differentiable(_fluctuation_gradients, _save_fluctuation)
_integrate_back = _integrate_backward_operator.differentiable(_refuse_second_derivative, _save_nothing)
_fluctuate_back = _fluctuate_backward_operator.differentiable(_refuse_second_derivative, _save_nothing)
