"""Training sets the caller's settings of torch aside, and puts them back."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


@contextmanager
def plain_torch() -> Iterator[None]:
    """With gradients, and with all the digits of single precision.

    cuDNN would round an LSTM's pass over a history to 10 bits, but not the single steps that carry it on.
    """
    backends = torch.backends
    kinds = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        for kind in kinds:
            stack.enter_context(torch.autocast(kind, enabled=False))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
        # From 2.9 on, torch has the first name, and refuses to read the second once the first is set.
        name, exact = (
            ("fp32_precision", ("ieee", "none")) if hasattr(backends, "fp32_precision") else ("allow_tf32", (False,))
        )
        owners = [getattr(backends.mkldnn, part, None) for part in ("matmul", "rnn")]
        owners += [backends.cuda.matmul, getattr(backends.cudnn, "rnn", backends.cudnn)] * ("cuda" in kinds)
        for owner in owners:
            if (before := getattr(owner, name, exact[0])) not in exact:
                stack.callback(setattr, owner, name, before)
                setattr(owner, name, exact[0])
        yield


@contextmanager
def repeatable(device: torch.device) -> Iterator[None]:
    """On a GPU the gradient of `index_select` adds atomically, in any order, and a resumed run would not repeat."""
    if device.type == "cpu" or torch.are_deterministic_algorithms_enabled():
        yield
        return
    with warnings.catch_warnings():
        # Older releases want a variable set for cuBLAS, which matters only where several streams are in use.
        warnings.filterwarnings("ignore", message="(?s).*CUBLAS_WORKSPACE_CONFIG")
        torch.use_deterministic_algorithms(True, warn_only=True)
        try:
            yield
        finally:
            torch.use_deterministic_algorithms(False)
