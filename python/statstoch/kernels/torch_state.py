"""What torch is doing to a call. Only this module uses torch's private names.

They say in under a microsecond that no transform or mode is active, which no public call does. Where a release lacks
one, the answer is that one may be, and callers take the slower way that serves under any.
"""

from collections.abc import Callable
from functools import reduce
from operator import or_
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

PLAIN_VALUES = {type(None), bool, int, float, str}
# Whether a transform of `torch.func` is active.
is_transformed = getattr(torch._C, "_are_functorch_transforms_active", lambda: True)


def _key_bits(*names: str) -> int:
    return reduce(or_, (torch._C.DispatchKeySet(getattr(torch._C.DispatchKey, name)).raw_repr() for name in names))


try:
    _ORDINARY_TENSOR = _key_bits("CPU", "ADInplaceOrView", "AutogradCPU", "AutocastCPU")
    _ORDINARY_MODE = _key_bits("BackendSelect", "ADInplaceOrView")
    _keys_of = torch._C._dispatch_keys
    _mode_keys = torch._C._dispatch_tls_local_include_set
except AttributeError:
    _ORDINARY_MODE = 0


def is_ordinary(arguments: tuple[object, ...]) -> bool:
    """Whether the dispatcher has nothing to do but autograd: no mode, subclass, batching or lazy conjugate."""
    if not _ORDINARY_MODE or _mode_keys().raw_repr() != _ORDINARY_MODE:
        return False
    for value in arguments:
        if type(value) not in PLAIN_VALUES and not (
            type(value) in (Tensor, torch.nn.Parameter) and _keys_of(cast(Tensor, value)).raw_repr() == _ORDINARY_TENSOR
        ):
            return False
    return True


def needs_all_rules() -> bool:
    """Whether a transform or forward mode may ask for more than a gradient."""
    return is_transformed() or getattr(forward_ad, "_current_level", 0) >= 0


def has_memory(tensor: Tensor) -> bool:
    """A transform's wrapper has none, and nor has the gradient that is known to be zero."""
    try:
        return tensor.data_ptr() != 0 or not tensor.numel()
    except RuntimeError:
        return False


def is_plain_call(*tensors: Tensor) -> bool:
    """Whether these are CPU tensors that at most reverse-mode autograd follows, so a kernel may take their memory."""
    if torch.compiler.is_compiling() or needs_all_rules():
        return False
    return all(type(x) is Tensor and x.is_cpu and has_memory(x) for x in tensors)


class _Outside(torch.autograd.Function):
    """Transforms take their wrappers off a `Function`'s arguments, and stand aside while it runs."""

    @staticmethod
    def forward(function: Callable[[Any], None], tensor: Tensor | None) -> None:
        function(tensor)

    @staticmethod
    def setup_context(*_: object) -> None: ...

    @staticmethod
    def vmap(
        _: object, axes: tuple[None, int], function: Callable[[Tensor], None], tensor: Tensor
    ) -> tuple[None, None]:
        return _Outside.apply(function, tensor.movedim(axes[1], 0)), None


Result = TypeVar("Result")


def untransformed(function: Callable[[Any], Result], tensor: Tensor | None = None) -> Result:
    """`function(tensor)` outside any transform. The axes that `torch.vmap` hides come first."""
    if not is_transformed():
        return function(tensor)
    results = []
    _Outside.apply(lambda plain: results.append(function(plain)), None if tensor is None else tensor.detach())
    return results[0]
