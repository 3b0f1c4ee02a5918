"""Tensors that behave as CUDA's do, in a build of torch that has only the CPU.

Their memory is the host's, and carries a label. `Appearance` answers what Python asks about devices, and `Placement`
holds each operator to CUDA's rules, in backward passes too. Both count in `traffic` what a real device would feel.
"""

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

DEVICE = torch.device("cuda:0")
HOST, GPU = "host", "gpu"
# Of what torch makes for itself from a tensor's options, which here would not have the device. It goes with either.
EITHER = "either"
# These operators need a value on the host before they can go on.
WAITING = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2"}
WAITING |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_matrix_exp"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
FROM_DATA = {"tensor", "as_tensor", "new_tensor"}


def tensors_in(*values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


def memory_of(tensor):
    with torch._C.DisableTorchFunction():
        while _functorch.is_functorch_wrapped_tensor(tensor):
            tensor = _functorch.get_unwrapped(tensor)
        return tensor.untyped_storage()


def place_of(tensor):
    return getattr(memory_of(tensor), "place", HOST)


def labelled(result, place):
    for tensor in tensors_in(result):
        memory_of(tensor).place = place
    return result


def place_named(device):
    return GPU if isinstance(device, int) or torch.device(device).type == "cuda" else HOST


def _passed(tensor, place):
    """A copy in the other place, as one operator that `Placement` lets through."""
    with torch._C.DisableTorchFunction():
        return labelled(tensor.clone(), place)


class Transfer(torch.autograd.Function):
    """Gradients go back to where the tensor came from."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor, place):
        return _passed(tensor, place)

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.source, ctx.target = place_of(inputs[0]), inputs[1]

    @staticmethod
    def backward(ctx, gradient):
        return _passed(gradient, ctx.source), None

    @staticmethod
    def jvp(ctx, change, _):
        return _passed(change, ctx.target)


class Appearance(TorchFunctionMode):
    def __init__(self, traffic):
        super().__init__()
        self.traffic = traffic

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        name = function.__name__
        if name == "__get__":
            return self.attribute(function, args[0])
        if name in ("to", "cpu", "cuda", "pin_memory", "numpy", "__array__", "tolist"):
            return getattr(self, name.strip("_"))(*args, **kwargs)
        if name == "_parse_to":
            return function(*args, **kwargs)

        places = {place_of(tensor) for tensor in tensors_in(args, kwargs)}
        place = GPU if GPU in places else HOST
        if name in ("__getitem__", "__setitem__") and place == GPU and has_host_values(args[1]):
            self.traffic.update(["uploads", "waits"])
        if (device := kwargs.get("device")) is not None:
            place = place_named(device)
            kwargs["device"] = "cpu"
        result = function(*args, **kwargs)
        if name in FROM_DATA and not isinstance(args[-1], Tensor):
            self.traffic.update(["uploads", "waits"] * (place == GPU))
            return labelled(result, place)
        if device is not None:
            return self.moved(result, place) if name in FROM_DATA else labelled(result, place)
        if EITHER not in places:
            labelled([tensor for tensor in tensors_in(result) if place_of(tensor) == EITHER], place)
        return result

    def attribute(self, getter, tensor):
        of_a_gpu = {"device": DEVICE, "is_cuda": True, "is_cpu": False}
        name = getattr(getter.__self__, "__name__", None)
        return of_a_gpu[name] if name in of_a_gpu and place_of(tensor) != HOST else getter(tensor)

    def moved(self, tensor, place, is_blocking=True):
        if place_of(tensor) in (place, EITHER):
            return labelled(tensor, place)
        self.traffic["waits"] += is_blocking
        self.traffic.update({"uploads": 1} if place == GPU else {"bytes downloaded": tensor.nbytes})
        return Transfer.apply(tensor, place)

    def to(self, tensor, *args, copy=False, **kwargs):
        device, dtype, non_blocking, _ = torch._C._nn._parse_to(*args, **kwargs)
        if args and isinstance(args[0], Tensor):
            tensor = self.moved(tensor, HOST if place_of(args[0]) == HOST else GPU)
        elif device is not None:
            tensor = self.moved(tensor, place_named(device), not non_blocking)
        return tensor.to(dtype or tensor.dtype, copy=copy)

    def cpu(self, tensor):
        return self.moved(tensor, HOST)

    def cuda(self, tensor, *_):
        return self.moved(tensor, GPU)

    def pin_memory(self, tensor):
        return tensor

    def numpy(self, tensor, force=False):
        if place_of(tensor) == GPU and not force:
            raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first.")
        return self.cpu(tensor.detach() if force else tensor).numpy(force=force)

    def array(self, tensor, dtype=None, **_):
        values = self.numpy(tensor)
        return values if dtype is None else values.astype(dtype)

    def tolist(self, tensor):
        return self.numpy(tensor, force=True).tolist()


def has_host_values(index):
    parts = index if isinstance(index, tuple) else (index,)
    return any(hasattr(part, "__len__") and not isinstance(part, Tensor) for part in parts)


class Placement(TorchDispatchMode):
    def __init__(self, traffic):
        super().__init__()
        self.traffic = traffic

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if operator is torch.ops.aten._efficientzerotensor.default:
            # Forward mode's zeros have no memory, which kernels that are called from a mode would read.
            operator = torch.ops.aten.zeros.default
        with torch._C.DisableTorchFunction():
            inputs = tensors_in(args, kwargs)
            places = {place_of(tensor) for tensor in inputs}
            if GPU not in places:
                result = operator(*args, **kwargs)
                return result if HOST in places else labelled(result, EITHER)
            name = operator.overloadpacket.__name__
            if name in WAITING:
                self.traffic["waits"] += 1
            elif not torch.is_grad_enabled():
                # In inference mode an operator comes whole, and its parts may wait.
                with self:
                    if (result := operator.decompose(*args, **kwargs)) is not NotImplemented:
                        return result
            if name == "copy_" and HOST in places:
                self.traffic["waits"] += 1
                return operator(*args, **kwargs)
            self.check(name, operator, args, [tensor for tensor in inputs if place_of(tensor) == HOST])
            return labelled(operator(*args, **kwargs), GPU)

    def check(self, name, operator, args, on_host):
        if name in ("index_add", "index_add_"):
            self.traffic["atomic additions"] += not torch.are_deterministic_algorithms_enabled()
        if name in INDEXING and place_of(args[0]) != HOST:
            indices = tensors_in(args[1])
            self.traffic["waits"] += any(index.dtype == torch.bool or place_of(index) == HOST for index in indices)
            on_host = [tensor for tensor in on_host if not any(tensor is index for index in indices)]
        # Elementwise operators take single numbers from the host.
        takes_numbers = torch.Tag.pointwise in operator.tags or name in INDEXING or "fill" in name or "foreach" in name
        is_written_to = name.endswith("_") and any(tensor is args[0] for tensor in on_host)
        if is_written_to or any(tensor.ndim or not takes_numbers for tensor in on_host):
            raise RuntimeError(f"Expected all tensors to be on the same device, but {name} found cuda:0 and cpu.")
