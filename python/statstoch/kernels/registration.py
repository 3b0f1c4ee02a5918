"""Makes a kernel a torch custom operator, with its fake-tensor, autograd and vmap rules."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .arrays import TorchArrays
from .torch_state import PLAIN_VALUES, is_ordinary, needs_all_rules

_library = torch.library.Library("statstoch", "DEF")


# Torch calls each rule with the arguments of its own operator.
Rule = Callable[..., Any]
# What autograd hands to a rule, and on which the rule may leave whatever it likes.
Context: TypeAlias = Any


def _refuse_second_derivative(ctx: Context, *changes: object) -> None:
    raise RuntimeError("The statstoch kernels have first derivatives only; a second derivative is not supported.")


# The rules of an operator that is itself a derivative.
NO_SECOND_DERIVATIVE = (_refuse_second_derivative, lambda ctx, inputs, output: None, _refuse_second_derivative)
_arrays_on = cache(TorchArrays)


def arrays_of(tensor: Tensor) -> TorchArrays:
    return _arrays_on(tensor.device)


def empty_like(tensor: Tensor) -> Tensor:
    """Contiguous, as a kernel's results are."""
    return tensor.new_empty(tensor.shape)


def _function(name: str, **members: Rule) -> type[torch.autograd.Function]:
    rules = {key: staticmethod(member) for key, member in members.items()}
    return type(name, (torch.autograd.Function,), {"generate_vmap_rule": True, **rules})


def _as_outputs(result: object) -> object:
    return tuple(result) if type(result) is list else result


class Operator:
    """`kernel` is given contiguous tensors, and `fake` gives empty results of the right shapes.

    `fold(size, axes, *arguments)` serves `torch.vmap` with one call, or returns None to have the slices go one by one.
    """

    def __init__(self, name: str, schema: str, kernel: Rule, fake: Rule, fold: Rule = lambda *arguments: None) -> None:
        self.name = name
        self.kernel = kernel
        self.fold = fold
        _library.define(name + schema)
        for key in ("CPU", "CUDA"):
            _library.impl(name, self._run, key)
        self.operator = getattr(torch.ops.statstoch, name).default
        torch.library.register_fake(self.operator, fake, lib=_library)
        torch.library.register_vmap(self.operator, self._mapped, lib=_library)

    def _run(self, *arguments: Any) -> Any:
        return self.kernel(*[a if type(a) in PLAIN_VALUES else a.contiguous() for a in arguments])

    def _mapped(self, info: Any, axes: tuple[int | None, ...], *arguments: Any) -> tuple[Any, Any]:
        if folded := self.fold(info.batch_size, axes, *arguments):
            return folded
        results = [
            self.operator(*(a if axis is None else a.select(axis, i) for a, axis in zip(arguments, axes, strict=True)))
            for i in range(info.batch_size)
        ]
        if isinstance(results[0], Tensor):
            return torch.stack(results), 0
        container = type(results[0])
        return container(map(torch.stack, zip(*results, strict=True))), container(0 for _ in results[0])

    def differentiable(self, backward: Rule, save: Rule, jvp: Rule) -> Rule:
        """Register the gradient, and return a call that takes the way which suits its circumstances.

        torch.func and forward mode see no registered rule: the first fails, and the second drops the tangent
        silently. Ordinary calls bypass the dispatcher, whose Python autograd costs as much as a Z step.
        """
        operator = self.operator
        run = self._run
        name = f"statstoch::{self.name}"
        torch.library.register_autograd(operator, backward, setup_context=save, lib=_library)

        def run_and_save(ctx: Context, *arguments: object) -> object:
            result = _as_outputs(run(*arguments))
            save(ctx, arguments, result)
            return result

        direct = _function(name, forward=run_and_save, backward=backward)
        transformable = _function(
            name,
            forward=lambda *arguments: _as_outputs(operator(*arguments)),
            setup_context=save,
            backward=backward,
            jvp=jvp,
        )

        def call(*arguments: object) -> object:
            if torch.compiler.is_compiling():
                return operator(*arguments)
            if needs_all_rules():
                return transformable.apply(*arguments)
            if not is_ordinary(arguments):
                return operator(*arguments)
            return direct.apply(*arguments) if torch.is_grad_enabled() else run(*arguments)

        return call
