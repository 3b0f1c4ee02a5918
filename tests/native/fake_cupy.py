"""As much of CuPy as the package uses, on host memory. Like CuPy, it refuses silent copies and mixed devices."""

import operator
from types import ModuleType, SimpleNamespace

import numpy as np


def make():
    state = SimpleNamespace(device=0, streams={0: 0, 1: 0}, downloads=0)

    class Device:
        def __init__(self, index=None):
            self.id = state.device if index is None else index

        def __enter__(self):
            self.previous, state.device = state.device, self.id

        def __exit__(self, *_):
            state.device = self.previous

    class Array:
        def __init__(self, host, index=None):
            self.host, self.device = host, Device(index)
            self.data = SimpleNamespace(ptr=host.ctypes.data)
            self.shape, self.ndim, self.dtype, self.itemsize = host.shape, host.ndim, host.dtype, host.itemsize
            self.nbytes, self.flags = host.nbytes, host.flags

        def view(self, host):
            return Array(host, self.device.id)

        def get(self):
            state.downloads += 1
            return self.host.copy()

        def __array__(self, *_, **__):
            raise TypeError("Implicit conversion to a NumPy array is not allowed.")

        def __len__(self):
            return len(self.host)

        def __getitem__(self, key):
            return self.view(self.host[key])

        def reshape(self, *shape):
            return self.view(self.host.reshape(*shape))

        def swapaxes(self, first, second):
            return self.view(self.host.swapaxes(first, second))

        def __setitem__(self, key, value):
            self.host[key] = value.host if isinstance(value, Array) else value

        def sum(self, axis=None):
            return computed(lambda host: np.asarray(host.sum(axis)), self)

        def astype(self, dtype, copy=True):
            return computed(lambda host: host.astype(dtype, copy=copy), self)

        real = property(lambda self: self.view(self.host.real))
        imag = property(lambda self: self.view(self.host.imag))

    def computed(function, *operands):
        arrays = [x for x in operands if isinstance(x, Array)]
        assert all(x.device.id == state.device for x in arrays), "an operand is not on the current device"
        return Array(function(*(x.host if isinstance(x, Array) else x for x in operands)))

    for name in ("add", "sub", "neg", "mul", "matmul"):
        setattr(Array, f"__{name}__", lambda *operands, name=name: computed(getattr(operator, name), *operands))
    Array.__radd__ = lambda self, other: computed(operator.add, other, self)
    Array.__rmul__ = lambda self, other: computed(operator.mul, other, self)
    Array.__rsub__ = lambda self, other: computed(operator.sub, other, self)

    module = ModuleType("cupy")
    module.state, module.ndarray = state, Array
    # Fresh memory is all ones, which reads as NaN.
    module.empty = lambda shape, dtype: Array(
        np.full((*shape, np.dtype(dtype).itemsize), 255, "u1").view(dtype)[..., 0]
    )
    module.asarray = lambda value, dtype=None, order=None: computed(lambda x: np.asarray(x, dtype, order=order), value)
    module.broadcast_to = lambda array, shape: array.view(np.broadcast_to(array.host, shape))
    module.stack = lambda arrays, axis=0: computed(lambda *parts: np.stack(parts, axis), *arrays)
    module.concatenate = lambda arrays, axis=0: computed(lambda *parts: np.concatenate(parts, axis), *arrays)
    module.zeros = lambda shape, dtype=float: Array(np.zeros(shape, dtype))
    module.cuda = SimpleNamespace(
        Device=Device, get_current_stream=lambda: SimpleNamespace(ptr=state.streams[state.device])
    )
    return module
