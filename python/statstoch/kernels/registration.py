"""Makes a kernel a torch custom operator, with its fake-tensor, autograd and vmap rules."""

from collections.abc import Callable
from functools import cache, reduce
from operator import or_
from typing import Any

import torch
from torch import Tensor

from .arrays import TorchArrays

_library = torch.library.Library("statstoch", "DEF")


def _key_bits(*names: str) -> int:
    return reduce(or_, (torch._C.DispatchKeySet(getattr(torch._C.DispatchKey, name)).raw_repr() for name in names))


# These are torch's internals. In a version where they differ, no call is ordinary and all take the dispatcher.
try:
    _ORDINARY_TENSOR = _key_bits("CPU", "ADInplaceOrView", "AutogradCPU", "AutocastCPU")
    _ORDINARY_MODE = _key_bits("BackendSelect", "ADInplaceOrView")
    _keys_of, _mode_keys = torch._C._dispatch_keys, torch._C._dispatch_tls_local_include_set
except AttributeError:
    _ORDINARY_MODE = 0
Rule = Callable[..., Any]
_SETTINGS = {type(None), bool, int, float, str}


def _is_ordinary(arguments: tuple[Any, ...]) -> bool:
    """Whether the dispatcher has nothing to do but autograd: no mode, subclass, batching or lazy conjugate."""
    if not _ORDINARY_MODE or _mode_keys().raw_repr() != _ORDINARY_MODE:
        return False
    for value in arguments:
        if type(value) not in _SETTINGS and not (
            type(value) in (Tensor, torch.nn.Parameter) and _keys_of(value).raw_repr() == _ORDINARY_TENSOR
        ):
            return False
    return True


def is_plain_call(*tensors: Tensor) -> bool:
    """Whether these are CPU tensors that at most reverse-mode autograd follows, so a kernel may take their memory."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    if torch.autograd.forward_ad._current_level >= 0:
        return False
    return all(type(x) is Tensor and x.is_cpu and torch._C._has_storage(x) and not x._is_zerotensor() for x in tensors)


def _refuse_second_derivative(ctx: Any, *changes: Any) -> None:
    raise RuntimeError("The statstoch kernels have first derivatives only; a second derivative is not supported.")


# The rules of an operator that is itself a derivative.
NO_SECOND_DERIVATIVE = (_refuse_second_derivative, lambda ctx, inputs, output: None, _refuse_second_derivative)
_arrays_on = cache(TorchArrays)


def arrays_of(tensor: Tensor) -> TorchArrays:
    return _arrays_on(tensor.device)


def empty_like(tensor: Tensor) -> Tensor:
    """Contiguous, as a kernel's results are."""
    return tensor.new_empty(tensor.shape)


def _function(name: str, **members: Callable[..., Any]) -> Any:
    rules = {key: staticmethod(member) for key, member in members.items()}
    return type(name, (torch.autograd.Function,), {"generate_vmap_rule": True, **rules})


def _as_outputs(result: Any) -> Any:
    return tuple(result) if type(result) is list else result


class Operator:
    """`kernel` is given contiguous tensors, and `fake` gives empty results of the right shapes.

    `fold(size, axes, *arguments)` serves `torch.vmap` with one call, or returns None to have the slices go one by one.
    """

    def __init__(self, name: str, schema: str, kernel: Rule, fake: Rule, fold: Rule = lambda *arguments: None) -> None:
        self.name, self.kernel, self.fold = name, kernel, fold
        _library.define(name + schema)
        for key in ("CPU", "CUDA"):
            _library.impl(name, self._run, key)
        self.operator = getattr(torch.ops.statstoch, name).default
        torch.library.register_fake(self.operator, fake, lib=_library)
        torch.library.register_vmap(self.operator, self._mapped, lib=_library)

    def _run(self, *arguments: Any) -> Any:
        return self.kernel(*[a if type(a) in _SETTINGS else a.contiguous() for a in arguments])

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

    def differentiable(self, backward: Rule, save: Rule, jvp: Rule) -> Callable[..., Any]:
        """Register the gradient, and return a call that takes the way which suits its circumstances.

        torch.func and forward mode see no registered rule: the first fails, and the second drops the tangent
        silently. Ordinary calls bypass the dispatcher, whose Python autograd costs as much as a Z step.
        """
        operator, run, name = self.operator, self._run, f"statstoch::{self.name}"
        torch.library.register_autograd(operator, backward, setup_context=save, lib=_library)

        def run_and_save(ctx: Any, *arguments: Any) -> Any:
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

        def call(*arguments: Any) -> Any:
            if torch.compiler.is_compiling():
                return operator(*arguments)
            if torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0:
                return transformable.apply(*arguments)
            if not _is_ordinary(arguments):
                return operator(*arguments)
            return direct.apply(*arguments) if torch.is_grad_enabled() else run(*arguments)

        return call
