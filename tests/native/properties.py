"""Seeded property checks of a test build: `python -m native.properties MODULE [CASES]`.

This runs in a process of its own, where a sanitizer's runtime can be preloaded and a crash is an exit code.
"""

import ctypes
import sys

import numpy as np

from . import builds, fake_cupy

path, cases = sys.argv[1], int(sys.argv[2])
module, emulated = builds.load(path), path.endswith("_cuda.so")
sys.modules[f"statstoch.kernels.{'_cuda' if emulated else '_cpu'}"] = module

import statstoch as ss  # noqa: E402
from statstoch.diagnostics import selftest  # noqa: E402
from statstoch.kernels import backend, reference  # noqa: E402
from statstoch.kernels.arrays import arrays_on, to_numpy  # noqa: E402

if emulated:
    sys.modules["cupy"] = fake_cupy.make()
    processors = ctypes.c_long.in_dll(ctypes.CDLL(path), "shim_processors")
    sizes_of_device = (processors.value, 108)
arrays = arrays_on("cuda" if emulated else "cpu")
rng = np.random.default_rng(0)
shapes = [(53, 40), (7, 40), (2, 3100), *zip(rng.integers(1, 70, cases), rng.integers(4, 50, cases), strict=True)]

for index, (rows, n) in enumerate((int(rows), int(n)) for rows, n in shapes):
    names = backend.cpu.instruction_sets()
    backend.use_instruction_set(names[index % len(names)])
    dtype, tolerance = (("float64", 1e-10), ("float32", 3e-4))[index // len(names) % 2]
    if emulated:
        processors.value = sizes_of_device[index % 2]
    varying = bool(rng.integers(2))
    errors = selftest.lorenz96_errors(arrays, dtype, (rows, n), varying)

    strided = rng.normal(2, 3, (n, 2 * rows)).astype(dtype)[::-1, ::2].T
    system = ss.Lorenz96(n, rng.uniform(7, 9, (rows, 1)))
    expected = reference.integrate(strided, system.forcing, 1.0, 0.01, 2)
    errors["strided"] = np.abs(
        to_numpy(ss.integrate(system, arrays.library.asarray(strided), 0.01, 2)) - expected
    ).max()
    if n < 100:
        errors["sparse"] = np.abs(
            to_numpy(ss.integrate(system.as_quadratic(), arrays.library.asarray(strided), 0.01, 2)) - expected
        ).max()

    shape = (int(rng.integers(1, 4)), rows + 1, int(rng.integers(1, 11)))
    errors["z"] = selftest.fluctuation_error(arrays, dtype, shape, varying)
    errors["z adjoint"] = selftest.fluctuation_adjoint_error(arrays, dtype, shape, True)
    other = selftest.one_of_each_system()[index % 3]
    errors |= {
        f"{name} of {other}": error for name, error in selftest.system_errors(arrays, dtype, other, rows).items()
    }
    assert all(error < tolerance for error in errors.values()), f"wrong result for {rows, n, dtype}: {errors}"
print(f"{len(shapes)} cases hold")
