"""As much of CuPy as the package uses, on host memory. Like CuPy, it refuses silent copies and mixed devices."""

import operator
from collections import Counter
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np

OPERATORS = ("add", "sub", "mul", "truediv", "pow", "matmul", "lt", "le")
# Those that may give a view of the same memory, and those that compute.
VIEWS = ("reshape", "swapaxes")
METHODS = ("sum", "astype", "conj")


def make(traffic=None):
    """`traffic` counts "waits", "uploads" and "bytes downloaded"."""
    traffic = Counter() if traffic is None else traffic
    state = SimpleNamespace(device=0, streams={0: 0, 1: 0}, traffic=traffic)

    class Device:
        def __init__(self, index=None):
            self.id = state.device if index is None else index

        def __enter__(self):
            self.previous, state.device = state.device, self.id

        def __exit__(self, *_):
            state.device = self.previous

    class Array:
        # NumPy then leaves `host_array + array` to the reflected operator, which refuses it.
        __array_ufunc__ = None

        def __init__(self, host, index=None):
            self.host = host = np.asarray(host)
            self.device = Device(index)
            self.data = SimpleNamespace(ptr=host.ctypes.data)
            self.shape, self.ndim, self.dtype, self.itemsize = host.shape, host.ndim, host.dtype, host.itemsize
            self.nbytes, self.flags = host.nbytes, host.flags

        def view(self, host):
            return Array(host, self.device.id)

        def get(self):
            traffic.update({"waits": 1, "bytes downloaded": self.nbytes})
            return self.host.copy()

        def __array__(self, *_, **__):
            raise TypeError("Implicit conversion to a NumPy array is not allowed.")

        def __float__(self):
            return float(self.get())

        def __bool__(self):
            return bool(self.get())

        def __len__(self):
            return len(self.host)

        def __getitem__(self, key):
            return self.view(self.host[host_index(key)])

        def __setitem__(self, key, value):
            self.host[host_index(key)] = operand(value)

        def __neg__(self):
            return computed(operator.neg, self)

        real = property(lambda self: self.view(self.host.real))
        imag = property(lambda self: self.view(self.host.imag))
        T = property(lambda self: self.view(self.host.T))

    def host_index(key):
        """CuPy takes an index from the host, and uploads it."""
        if isinstance(key, tuple):
            return tuple(map(host_index, key))
        traffic["uploads"] += isinstance(key, list | np.ndarray)
        return key.host if isinstance(key, Array) else key

    def operand(value):
        # The ARM tests have no torch to name its tensors by.
        if isinstance(value, np.ndarray) or hasattr(value, "requires_grad"):
            raise TypeError(f"Unsupported type {type(value)}")
        if isinstance(value, list):
            return [operand(part) for part in value]
        if not isinstance(value, Array):
            return value
        assert value.device.id == state.device, "an operand is not on the current device"
        return value.host

    def computed(function, *operands, **options):
        return Array(function(*map(operand, operands), **options))

    def asarray(value, dtype=None, order=None):
        if isinstance(value, Array):
            return computed(np.asarray, value, dtype, order=order)
        traffic["uploads"] += 1
        return Array(np.array(value, dtype, order=order or "K"))

    for name in OPERATORS:
        function = getattr(operator, name)
        setattr(Array, f"__{name}__", lambda a, b, function=function: computed(function, a, b))
        setattr(Array, f"__r{name}__", lambda b, a, function=function: computed(function, a, b))
    for name in VIEWS:
        setattr(Array, name, lambda self, *sizes, name=name: self.view(getattr(self.host, name)(*sizes)))
    for name in METHODS:
        setattr(
            Array, name, lambda *given, name=name, **options: computed(getattr(np.ndarray, name), *given, **options)
        )

    module = ModuleType("cupy")
    module.__version__ = "0.0"
    module.state, module.ndarray, module.asarray = state, Array, asarray
    # Fresh memory is all ones, which reads as NaN.
    module.empty = lambda shape, dtype: Array(
        np.full((*shape, np.dtype(dtype).itemsize), 255, "u1").view(dtype)[..., 0]
    )
    module.zeros = lambda shape, dtype=float: Array(np.zeros(shape, dtype))
    module.broadcast_to = lambda array, shape: array.view(np.broadcast_to(array.host, shape))
    module.stack = partial(computed, np.stack)
    module.concatenate = partial(computed, np.concatenate)
    module.fft = SimpleNamespace(
        **{name: partial(computed, getattr(np.fft, name)) for name in ("fft", "fftn", "ifftn")}
    )
    module.cuda = SimpleNamespace(
        Device=Device, get_current_stream=lambda: SimpleNamespace(ptr=state.streams[state.device])
    )
    return module
