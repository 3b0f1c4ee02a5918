"""A pretend GPU for the Python round the kernels: stand-ins for CuPy, for CUDA tensors and for the CUDA module.

It knows nothing of streams, of how long memory lives, of cuDNN or cuFFT, or of more than one device.
"""

import sys
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from statstoch.kernels import backend, fluctuation_operators, registration, stepping_operators

from . import fake_cupy
from .fake_cuda_tensors import GPU, Appearance, Placement, labelled, place_of, tensors_in

SHARED_KERNELS = ("integrate", "integrate_adjoint", "integrate_tangent", "fluctuate", "fluctuate_adjoint", "sum_flux")


def cuda_module(emulator, traffic):
    """The CPU's kernels stand in where there are any, as they are far quicker than the emulated ones."""

    def launch(module, name, context, fields):
        on_host = [key for key, value in fields.items() if isinstance(value, np.ndarray)]
        assert not on_host, f"{name} would read {on_host} from the host's memory"
        traffic["launches"] += 1
        traffic[f"steps of {fields.get('rows')} members"] += fields.get("steps", 0)
        getattr(module, name)(context, fields)
        # A GPU is not waited for, so it cannot tell of a non-finite result.
        return True

    def kernels(precision):
        modules = dict.fromkeys(SHARED_KERNELS, backend.cpu) | {"draw": emulator}
        return SimpleNamespace(**{name: partial(launch, getattr(m, precision), name) for name, m in modules.items()})

    return SimpleNamespace(
        float32=kernels("float32"),
        float64=kernels("float64"),
        architectures="80",
        device_count=lambda: 1,
        capability=lambda index: 80,
        launch_counts=dict,
    )


@contextmanager
def pretend_gpu(emulator, with_cupy, with_torch):
    """Gives a counter of "waits", "uploads", "bytes downloaded", "launches" and "atomic additions"."""
    traffic = Counter()
    module = cuda_module(emulator, traffic)
    cupy = fake_cupy.make(traffic) if with_cupy else None
    with pytest.MonkeyPatch.context() as patch, ExitStack() as modes:
        patch.setattr(backend, "_cuda_module", lambda: module)
        patch.setattr(backend, "cuda", lambda: module)
        patch.setitem(sys.modules, "cupy", cupy)
        patch.setattr(torch.cuda, "is_available", lambda: with_torch)
        if with_torch:
            _give_torch_a_gpu(patch, traffic, cupy)
            modes.enter_context(Appearance(traffic))
            modes.enter_context(Placement(traffic))
        yield traffic


def _give_torch_a_gpu(patch, traffic, cupy):
    patch.setattr(torch.cuda, "device", lambda device: nullcontext())
    patch.setattr(torch.cuda, "current_stream", lambda device=None: SimpleNamespace(cuda_stream=0))
    patch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    patch.setattr(torch.cuda, "is_bf16_supported", lambda *_, **__: True)

    def with_modes(kernel, *arguments):
        # Torch sets a mode aside while it handles a call, but the package's operators run Python inside such calls.
        if GPU in map(place_of, tensors_in(arguments)):
            # `Placement` has checked them, but has not seen the copies that made them contiguous.
            labelled(arguments, GPU)
        with torch._C._EnableTorchFunction(), Appearance(traffic), Placement(traffic):
            return kernel(*arguments)

    for member in (*vars(stepping_operators).values(), *vars(fluctuation_operators).values()):
        if isinstance(member, registration.Operator):
            patch.setattr(member, "kernel", partial(with_modes, member.kernel))

    def shared_with_cupy(tensor):
        assert place_of(tensor) == GPU and not tensor.requires_grad
        with torch._C.DisableTorchFunction():
            return cupy.ndarray(tensor.numpy())

    if cupy:
        cupy.from_dlpack = shared_with_cupy
        patch.setattr(torch, "from_dlpack", lambda array: labelled(torch.from_numpy(array.host.copy()), GPU))
