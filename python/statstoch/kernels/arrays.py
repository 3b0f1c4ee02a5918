"""NumPy, CuPy and torch behind one interface: allocate, convert, and hand memory to a compiled module."""

import os
import re
import sys
from collections.abc import Callable, Mapping
from functools import cache, wraps
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, TypeGuard, TypeVar, cast

import numpy as np

from ..base.types import Array, Device
from . import backend

if TYPE_CHECKING:
    import torch

# The named numbers and arrays of a kernel's call; see cpp/problems.hpp.
Fields = dict[str, Array | float | str | None]
Function = TypeVar("Function", bound=Callable[..., Any])
# Of the constants that stay on a GPU, and the bytes of each.
_MOST_KEPT = 64
_LARGEST_KEPT = 1 << 22
_CUPY_WOULD_DO = "CuPy would do as well: it comes with the extras cuda12 and cuda13."
_NOT_DESCRIBED = {type(None), bool, int, float, str, np.ndarray, np.int64, np.float64}


class CupyArray(Array, Protocol):
    """CuPy is optional, so its own type cannot be named."""

    device: Any
    data: Any
    flags: Any
    nbytes: int

    def get(self) -> np.ndarray: ...


def is_tensor(value: object) -> TypeGuard["torch.Tensor"]:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def is_cupy(value: object) -> TypeGuard[CupyArray]:
    return "cupy" in sys.modules and isinstance(value, getattr(sys.modules["cupy"], "ndarray", ()))


def device_of(value: object) -> str:
    if is_cupy(value):
        return f"cuda:{value.device.id}"
    return str(value.device) if is_tensor(value) else "cpu"


def dtype_name(array: Array) -> str:
    return str(array.dtype).removeprefix("torch.") if is_tensor(array) else _numpy_name(array.dtype)


@cache
def _numpy_name(dtype: np.dtype) -> str:
    # NumPy works the name out anew each time, which a small call would feel.
    return dtype.name


@cache
def _format_of(dtype: object) -> str:
    """As the buffer protocol writes it. A type that no kernel takes keeps its name, for the message."""
    name = str(dtype).removeprefix("torch.")
    return {"float32": "f", "float64": "d", "complex64": "Zf", "complex128": "Zd", "int32": "i"}.get(name, name)


def to_numpy(value: object) -> np.ndarray:
    """Under `torch.vmap`, the axes that it hides come first."""
    if is_tensor(value):
        from .torch_state import untransformed

        return untransformed(_tensor_values, value)
    return value.get() if is_cupy(value) else np.asanyarray(value)


def _tensor_values(tensor: "torch.Tensor") -> np.ndarray:
    return (tensor.float() if dtype_name(tensor) == "bfloat16" else tensor).numpy(force=True)


def tracks_gradients(value: object) -> TypeGuard["torch.Tensor"]:
    """Whether autograd, forward mode or a transform of `torch.func` is following this value."""
    if not is_tensor(value):
        return False
    torch = sys.modules["torch"]
    if value.requires_grad or torch.compiler.is_compiling():
        return bool(value.requires_grad)
    from .torch_state import has_memory, is_transformed

    wrapped = is_transformed() and not has_memory(value)
    return wrapped or torch.autograd.forward_ad.unpack_dual(value).tangent is not None


def require_real(name: str, array: Array) -> None:
    if not dtype_name(array).startswith(("float", "bfloat", "int", "uint")):
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")


_threads_were_lost = False


def _note_fork() -> None:
    global _threads_were_lost
    _threads_were_lost = "torch" in sys.modules


os.register_at_fork(after_in_child=_note_fork)


def survive_fork() -> None:
    """A forked child has none of torch's OpenMP threads, and would wait for them for ever."""
    if _threads_were_lost:
        sys.modules["torch"].set_num_threads(1)


class Arrays:
    """NumPy arrays. Subclasses serve the other libraries."""

    library: ModuleType = np
    device = "cpu"

    def empty(self, shape: tuple[int, ...], dtype: str) -> Array:
        return np.empty(shape, dtype)

    def empty_like(self, array: Array) -> Array:
        """`array` must be contiguous."""
        return self.library.empty_like(array)

    def convert(self, name: str, value: object, dtype: str) -> Array:
        """`value` as a contiguous array of this kind. Numbers and NumPy arrays are welcome on any device."""
        if is_tensor(value) or is_cupy(value):
            if device_of(value) != self.device:
                raise ValueError(
                    f"{name} is on {device_of(value)} but the state is on {self.device}. Move them to one device."
                )
            if is_tensor(value) and self.library.__name__ != "torch":
                if tracks_gradients(value):
                    raise TypeError(f"{name} requires a gradient, so the state must be a torch tensor too.")
                value = to_numpy(value) if self.device == "cpu" else value
        return self._convert(value, dtype)

    def constant(self, name: str, value: object, dtype: str) -> Array:
        """As `convert`, for a part of a system, which the result must not be written to."""
        return self.convert(name, value, dtype)

    def bring(self, name: str, value: object, dtype: str) -> Array:
        """As `convert`, but from any device: for calls whose `device` says where they are to run."""
        if device_of(value) != self.device:
            is_kept = is_tensor(value) and self.library.__name__ == "torch"
            value = cast("torch.Tensor", value).to(self.device) if is_kept else to_numpy(value)
        return self.convert(name, value, dtype)

    def _convert(self, value: object, dtype: str) -> Array:
        array = np.asarray(value, dtype, order="C")
        return array if array.flags.aligned else array.copy()

    def _described(self, array: Array) -> tuple[int, int, str, bool]:
        """For cpp/buffers.hpp, which reads a NumPy array by itself."""
        raise NotImplementedError

    def _buffers(self, fields: Mapping[str, object]) -> dict[str, object]:
        return {
            name: value if type(value) in _NOT_DESCRIBED else self._described(value)  # type: ignore[arg-type]
            for name, value in fields.items()
        }

    def join(self, parts: list[Array]) -> Array:
        """Along the first axis."""
        return parts[0] if len(parts) == 1 else self.library.concatenate(parts)

    def launch(self, kernel: str, precision: str, fields: Mapping[str, object]) -> bool:
        """Run a kernel on named numbers and arrays. False tells of a non-finite result; a GPU is not waited for."""
        return getattr(getattr(backend.cpu, precision), kernel)(None, fields)

    def _launch_on_gpu(
        self, index: int, stream: int, kernel: str, precision: str, fields: Mapping[str, object]
    ) -> bool:
        # Both libraries reuse freed memory in stream order, so scratch may be dropped once the work is queued.
        scratch = []

        def allocate(size: int) -> int:
            scratch.append(self.empty((size,), "uint8"))
            return self._described(scratch[-1])[0]

        context = {"device": index, "stream": stream, "allocate": allocate}
        return getattr(getattr(backend.cuda_for(index), precision), kernel)(context, self._buffers(fields))


class CupyArrays(Arrays):
    # By the number or the array's identity, and where it went: the original, which keeps that identity, and its copy.
    _uploads: ClassVar[dict[tuple[object, ...], tuple[object, Array]]] = {}

    def __init__(self, index: int) -> None:
        self.library = sys.modules["cupy"]
        self.index = index
        self.device = f"cuda:{index}"

    def empty(self, shape: tuple[int, ...], dtype: str) -> Array:
        with self.library.cuda.Device(self.index):
            return self.library.empty(shape, dtype)

    def empty_like(self, array: Array) -> Array:
        return self.empty(array.shape, dtype_name(array))

    def constant(self, name: str, value: object, dtype: str) -> Array:
        """Numbers and a system's read-only arrays are uploaded once for each stream."""
        is_frozen = type(value) is np.ndarray and not value.flags.writeable and value.nbytes <= _LARGEST_KEPT
        if not (is_frozen or type(value) is float):
            return self.convert(name, value, dtype)
        with self.library.cuda.Device(self.index):
            place = (self.library, self.index, self.library.cuda.get_current_stream().ptr, dtype)
        key = (id(value) if is_frozen else repr(value), *place)
        upload = self._uploads.get(key)
        if upload is None:
            if len(self._uploads) >= _MOST_KEPT:
                self._uploads.clear()
            upload = self._uploads[key] = (value, self.convert(name, value, dtype))
        return upload[1]

    def _convert(self, value: object, dtype: str) -> Array:
        with self.library.cuda.Device(self.index):
            if is_tensor(value):
                # DLPack makes CuPy's stream wait for torch's, which torch's __cuda_array_interface__ does not.
                value = self.library.from_dlpack(value.detach())
            return self.library.asarray(value, dtype, order="C")

    def _described(self, array: Array) -> tuple[int, int, str, bool]:
        if not is_cupy(array) or device_of(array) != self.device:
            raise ValueError(f"A kernel on {self.device} was given memory on {device_of(array)}.")
        return array.data.ptr, array.nbytes, _format_of(array.dtype), array.flags.c_contiguous

    def launch(self, kernel: str, precision: str, fields: Mapping[str, object]) -> bool:
        with self.library.cuda.Device(self.index):
            stream = self.library.cuda.get_current_stream().ptr
            return self._launch_on_gpu(self.index, stream, kernel, precision, fields)


class TorchArrays(Arrays):
    def __init__(self, device: "torch.device") -> None:
        if device.type not in ("cpu", "cuda", "meta"):
            raise ValueError(f"Tensors on {device} are not supported; use the CPU or CUDA.")
        survive_fork()
        self.library = sys.modules["torch"]
        self.torch_device = device
        self.device = str(device)

    def empty(self, shape: tuple[int, ...], dtype: str) -> Array:
        return self.library.empty(shape, dtype=getattr(self.library, dtype), device=self.torch_device)

    def _convert(self, value: object, dtype: str) -> Array:
        torch = self.library
        kind = getattr(self.library, dtype)
        if isinstance(value, (int, float, complex)):
            return torch.full((), value, dtype=kind, device=self.torch_device)
        if is_cupy(value):
            tensor = torch.from_dlpack(value)
        elif is_tensor(value):
            tensor = value
        else:
            tensor = torch.from_numpy(np.array(value, dtype=getattr(np, dtype)))
            if self.torch_device.type == "cuda":
                # A copy from pageable memory may wait for the stream. torch.compile cannot trace pinned memory.
                is_pinned = not torch.compiler.is_compiling()
                tensor = (tensor.pin_memory() if is_pinned else tensor).to(self.torch_device, non_blocking=is_pinned)
        if tensor.dtype != kind:
            tensor = tensor.to(kind)
        return tensor.contiguous()

    def _described(self, array: Array) -> tuple[int, int, str, bool]:
        if not is_tensor(array) or array.device != self.torch_device:
            raise ValueError(f"A kernel on {self.device} was given memory on {device_of(array)}.")
        plain = array.is_contiguous() and not (array.is_conj() or array.is_neg())
        return array.data_ptr(), array.nbytes, _format_of(array.dtype), plain

    def launch(self, kernel: str, precision: str, fields: Mapping[str, object]) -> bool:
        if self.device == "cpu":
            return super().launch(kernel, precision, self._buffers(fields))
        with self.library.cuda.device(self.torch_device):
            stream = self.library.cuda.current_stream(self.torch_device).cuda_stream
            return self._launch_on_gpu(self.torch_device.index, stream, kernel, precision, fields)


class BringingTensors(TorchArrays):
    """It takes arrays from any device."""

    def convert(self, name: str, value: object, dtype: str) -> Array:
        is_here = device_of(value) == self.device or not (is_tensor(value) or is_cupy(value))
        return super().convert(name, value, dtype) if is_here else self.bring(name, value, dtype)


NUMPY = Arrays()


def arrays_like(array: Array) -> Arrays:
    if is_tensor(array):
        return TorchArrays(array.device)
    return CupyArrays(array.device.id) if is_cupy(array) else NUMPY


def on_device_of(position: int) -> Callable[[Function], Function]:
    """Run a function with the device of its CuPy argument current, since CuPy computes on the current one."""

    def decorate(function: Function) -> Function:
        name = function.__code__.co_varnames[position]

        @wraps(function)
        def call(*arguments: object, **options: object) -> object:
            array = arguments[position] if len(arguments) > position else options.get(name)
            if type(array) is np.ndarray or is_tensor(array) or not is_cupy(array):
                return function(*arguments, **options)
            with array.device:
                return function(*arguments, **options)

        return cast(Function, call)

    return decorate


def device_name(device: Device) -> str:
    """Either "cpu", "cuda" or "cuda:N", from whatever torch or CuPy takes for a device. It is not looked for."""
    number = getattr(device, "id", device)
    name = f"cuda:{number}" if isinstance(number, (int, np.integer)) and not isinstance(number, bool) else str(device)
    if not re.fullmatch(r"(cpu|cuda)(:\d+)?", name):
        raise ValueError(f"Unknown device {device!r}. Use 'cpu', 'cuda', 'cuda:N', a GPU's number or a torch.device.")
    return "cpu" if name.startswith("cpu") else name


def checked_device(device: Device) -> str:
    """None is the CPU."""
    name = "cpu" if device is None else device_name(device)
    if name != "cpu":
        if (index := int(name.partition(":")[2] or 0)) >= (count := backend.cuda().device_count()):
            raise ValueError(f"There is no {name}: this machine has {count} GPUs.")
        backend.cuda_for(index)
    return name


def why_torch_lacks_cuda() -> str:
    import torch

    if torch.version.cuda is None:
        return "This build of torch has no CUDA support. Install one that has, or use the CPU."
    return (
        f"This torch is built for CUDA {torch.version.cuda} but cannot use the GPU, so the NVIDIA driver is probably "
        "too old for it. Update the driver, or install a torch that is built for an older CUDA."
    )


def libraries_on(device: str) -> list[Arrays]:
    """Each array library that works on a device."""
    import torch

    first = arrays_on(device)
    if isinstance(first, TorchArrays) or (device != "cpu" and not torch.cuda.is_available()):
        return [first]
    return [first, TorchArrays(torch_device(device))]


def torch_device(device: Device) -> "torch.device":
    import torch

    survive_fork()
    device = checked_device(device)
    if device != "cpu" and not torch.cuda.is_available():
        raise RuntimeError(why_torch_lacks_cuda())
    return torch.empty(0, device=device).device


def arrays_on(device: Device) -> Arrays:
    """Arrays for a device that is given by name: CuPy's where it works, or else torch's."""
    device = checked_device(device)
    if device == "cpu":
        return NUMPY
    try:
        import cupy
    except (ImportError, OSError) as error:
        is_absent = getattr(error, "name", None) == "cupy"
        about_cupy = _CUPY_WOULD_DO if is_absent else f"CuPy is installed, but cannot be imported: {error}"
    else:
        return CupyArrays(int(device.partition(":")[2] or cupy.cuda.Device().id))
    try:
        return TorchArrays(torch_device(device))
    except RuntimeError as error:
        raise RuntimeError(f"{error} {about_cupy}") from None
