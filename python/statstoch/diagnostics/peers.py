"""Lorenz-96 RK4 and the Z step as one would write them with other libraries."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch

from ..kernels import reference
from ..kernels.reference import Operand

DT = 1e-3
Integrator = Callable[[Operand, int], Operand]


def with_library(library: ModuleType) -> Integrator:
    """The reference, on NumPy's, CuPy's or torch's arrays."""
    return lambda u, steps: reference.integrate(u, 8.0, 1.0, DT, steps, roll=library.roll)


def _step(u: Operand, roll: Callable[..., Operand]) -> Operand:
    return reference.rk4_step(lambda y, t: reference.tendency(y, 8.0, 1.0, roll), u, 0.0, DT)


@cache
def compiled_torch() -> Integrator:
    # With the sites first, each shift moves whole rows, which the compiler vectorises.
    step = torch.compile(lambda u: _step(u, lambda y, shift, _: torch.roll(y, shift, 0)), dynamic=False)

    def run(u: Operand, steps: int) -> Operand:
        u = u.T.contiguous()
        for _ in range(steps):
            u = step(u)
        return u.T

    return run


@cache
def jax_layouts() -> dict[str, Integrator]:
    """Both memory layouts, as the faster one differs between versions of XLA."""
    import jax

    jax.config.update("jax_enable_x64", True)

    def along(axis: int) -> Integrator:
        def body(_: int, u: Operand) -> Operand:
            return _step(u, lambda y, shift, _: jax.numpy.roll(y, shift, axis))

        def loop(u: Operand, steps: int) -> Operand:
            return jax.lax.fori_loop(0, steps, body, u.swapaxes(axis, 1)).swapaxes(axis, 1)

        compiled = jax.jit(loop, static_argnums=1)
        return lambda u, steps: np.asarray(compiled(u, steps))

    return {"JAX": along(1), "JAX, sites first": along(0)}


@cache
def numba_kernel() -> Integrator:
    import numba

    @numba.njit(fastmath=True, inline="always")
    def stage(u: Operand, y: Operand, total: Operand, out: Operand, keep: float, weight: float, reach: float) -> None:
        n = len(total)
        y[0], y[1], y[n + 2] = y[n], y[n + 1], y[2]
        for j in range(n):
            slope = (y[j + 3] - y[j]) * y[j + 1] - y[j + 2] + 8.0
            total[j] = keep * total[j] + weight * slope
            out[j + 2] = u[j + 2] + reach * slope

    # Each member stays in the cache for all its steps, and padding keeps the modulo out of the inner loop.
    @numba.njit(parallel=True, fastmath=True)
    def run(start: Operand, steps: int) -> Operand:
        n = start.shape[1]
        end = np.empty_like(start)
        for member in numba.prange(len(start)):
            u = np.zeros(n + 3)
            first = np.zeros(n + 3)
            second = np.zeros(n + 3)
            total = np.zeros(n)
            u[2 : n + 2] = start[member]
            for _ in range(steps):
                stage(u, u, total, first, 0.0, 1.0, DT / 2)
                stage(u, first, total, second, 1.0, 2.0, DT / 2)
                stage(u, second, total, first, 1.0, 2.0, DT)
                stage(u, first, total, second, 1.0, 1.0, 0.0)
                for j in range(n):
                    u[j + 2] += DT / 6 * total[j]
            end[member] = u[2 : n + 2]
        return end

    return run


_DAPPER_WORKER = """
import json, sys, time
import numpy as np
reply, sys.stdout = sys.stdout, sys.stderr
from dapper.mods.Lorenz96 import step
for line in sys.stdin:
    path, steps, dt = json.loads(line)
    u = np.load(path + "/start.npy")
    began = time.perf_counter()
    for _ in range(steps):
        u = step(u, 0.0, dt)
    seconds = time.perf_counter() - began
    np.save(path + "/end.npy", u)
    print(seconds, file=reply, flush=True)
"""


@contextmanager
def dapper_process(u: np.ndarray, steps: int) -> Iterator[tuple[Callable[[], float], np.ndarray]]:
    """A call that times DAPPER's step, and its result. Importing it here would limit this process's thread pools."""
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen([sys.executable, "-c", _DAPPER_WORKER], text=True, **pipes) as child,
    ):
        np.save(Path(folder) / "start.npy", u)

        def run() -> float:
            assert child.stdin and child.stdout
            print(json.dumps([folder, steps, DT]), file=child.stdin, flush=True)
            if not (reply := child.stdout.readline()):
                raise RuntimeError("DAPPER is installed but its process failed; try `python -c 'import dapper'`.")
            return float(reply)

        run()
        yield run, np.load(Path(folder) / "end.npy")


def plain_fluctuation_step(
    z: Operand, rate: Operand, damping: Operand, noise: Operand, dt: float, draws: Operand
) -> tuple[Operand, Operand]:
    """On any library's arrays, with that library's own complex draws of ⟨|draw|²⟩ = 1."""
    end = (1 + dt * (rate - damping))[:, None] * z + (dt**0.5 * noise)[:, None] * draws
    return end, (end.real**2 + end.imag**2).sum(1) / (z.shape[1] - 1)
