"""The kernels as torch custom operators, with their fake-tensor, autograd and vmap rules."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import fluctuation, stepping
from .arrays import TorchArrays

_library = torch.library.Library("statstoch", "DEF")


def _plain(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.contiguous()


def _integrate(start: Tensor, table: Tensor, dt: float, steps: int, t0: float) -> Tensor:
    end, finite = stepping.advance(TorchArrays(start.device), _plain(start), _plain(table), dt, steps)
    if not finite:
        raise stepping.explain_failure(start, end, table, dt, steps, t0)
    return end


def _integrate_backward(
    start: Tensor, table: Tensor, of_end: Tensor, dt: float, steps: int, with_table: bool
) -> tuple[Tensor, Tensor]:
    arrays = TorchArrays(start.device)
    return stepping.advance_back(arrays, _plain(start), _plain(table), dt, steps, _plain(of_end), with_table)


def _fluctuate(*arguments: Any) -> tuple[Tensor, Tensor]:
    inputs = [_plain(tensor) for tensor in arguments[:7]]
    return fluctuation.step_forward(TorchArrays(arguments[0].device), inputs, *arguments[7:])


def _fluctuate_backward(*arguments: Any) -> list[Tensor]:
    tensors = [_plain(tensor) for tensor in arguments[:10]]
    return fluctuation.step_backward(TorchArrays(arguments[0].device), tensors[:7], tensors[7:], *arguments[10:])


def _like(tensor: Tensor) -> Tensor:
    return tensor.new_empty(tensor.shape)


def _define(name: str, schema: str, kernel: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    _library.define(name + schema)
    for key in ("CPU", "CUDA"):
        _library.impl(name, kernel, key)
    operator = getattr(torch.ops.statstoch, name).default
    torch.library.register_fake(operator, fake, lib=_library)

    def looped(info: Any, axes: tuple[int | None, ...], *arguments: Any) -> tuple[Any, Any]:
        # Slices go one by one: folding them into the batch would give each a different noise stream.
        results = [
            operator(*(a if axis is None else a.select(axis, i) for a, axis in zip(arguments, axes, strict=True)))
            for i in range(info.batch_size)
        ]
        if isinstance(results[0], Tensor):
            return torch.stack(results), 0
        container = type(results[0])
        return container(map(torch.stack, zip(*results, strict=True))), container(0 for _ in results[0])

    torch.library.register_vmap(operator, looped, lib=_library)
    return operator


_Z_INPUTS = (
    "Tensor z, Tensor rate, Tensor damping, Tensor noise, Tensor? coupling, Tensor? increments, Tensor? real_modes"
)
integrate_operator = _define(
    "integrate",
    "(Tensor start, Tensor table, float dt, SymInt steps, float t0) -> Tensor",
    _integrate,
    lambda start, *_: _like(start),
)
_integrate_backward_operator = _define(
    "integrate_backward",
    "(Tensor start, Tensor table, Tensor of_end, float dt, SymInt steps, bool with_table) -> (Tensor, Tensor)",
    _integrate_backward,
    lambda start, table, *rest: (_like(start), _like(table) if rest[-1] else table.new_empty(0)),
)
fluctuate_operator = _define(
    "fluctuate",
    f"({_Z_INPUTS}, float dt, SymInt seed, SymInt step) -> (Tensor, Tensor)",
    _fluctuate,
    lambda z, rate, damping, *_: (_like(z), _like(damping)),
)
_fluctuate_backward_operator = _define(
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


def _differentiable(operator: Any, backward: Callable[..., Any], save: Callable[..., None]) -> Callable[..., Any]:
    """Register an operator's gradient, and return a call that is also safe under torch.func and forward mode.

    Neither of those sees a registered rule: the first fails, and the second drops the tangent silently.
    """
    torch.library.register_autograd(operator, backward, setup_context=save, lib=_library)

    def forward(*arguments: Any) -> Any:
        result = operator(*arguments)
        return tuple(result) if isinstance(result, list) else result

    def refuse_tangents(ctx: Any, *tangents: Any) -> None:
        raise RuntimeError("The statstoch kernels have reverse-mode derivatives only; forward mode is not supported.")

    members = {"forward": forward, "setup_context": save, "backward": backward, "jvp": refuse_tangents}
    function: Any = type(
        "StatstochKernel",
        (torch.autograd.Function,),
        {"generate_vmap_rule": True, **{name: staticmethod(member) for name, member in members.items()}},
    )

    def call(*arguments: Any) -> Any:
        if not torch.compiler.is_compiling() and (
            torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
        ):
            return function.apply(*arguments)
        return operator(*arguments)

    return call


integrate = _differentiable(integrate_operator, _integration_gradients, _save_integration)
fluctuate = _differentiable(fluctuate_operator, _fluctuation_gradients, _save_fluctuation)
_integrate_back = _differentiable(_integrate_backward_operator, _refuse_second_derivative, _save_nothing)
_fluctuate_back = _differentiable(_fluctuate_backward_operator, _refuse_second_derivative, _save_nothing)
