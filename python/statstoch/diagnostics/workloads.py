"""The measurements. Each returns rows of a table, and checks its contenders against each other first."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from importlib.util import find_spec
from typing import Any, cast

import numpy as np
import torch

from ..kernels import backend, reference
from ..kernels.arrays import Arrays, CupyArrays, TorchArrays, to_numpy
from ..kernels.fluctuation import fluctuation_step
from ..statistics.simulation import simulate
from ..systems.integration import integrate
from ..systems.lorenz96 import Lorenz96
from . import peers
from .peers import DT
from .selftest import fluctuation_inputs
from .timing import Work, best_times, peak_memory

Row = dict[str, Any]
OURS = "statstoch"
MEMBERS = 4096
SITES = 40
STEPS = 200
_OPERATIONS_PER_SITE = 18


def _states(members: int, n: int) -> np.ndarray:
    return np.random.default_rng(0).normal(2.3, 3.6, (members, n))


def _require_agreement(name: str, result: object, expected: np.ndarray) -> None:
    if not np.allclose(to_numpy(result), expected, rtol=1e-6, atol=1e-6):
        raise RuntimeError(f"{name} disagrees with the NumPy reference, so their times cannot be compared.")


@contextmanager
def kernel_threads(count: int) -> Iterator[None]:
    before = backend.cpu.thread_count()
    backend.set_num_threads(count)
    try:
        yield
    finally:
        backend.set_num_threads(before)


class Bench:
    def __init__(self, libraries: list[Arrays], rounds: int, with_peers: bool) -> None:
        self.arrays = libraries[0]
        self.rounds = rounds
        self.with_peers = with_peers
        # None where torch has no CUDA.
        self.tensors = next((kind for kind in libraries if isinstance(kind, TorchArrays)), None)
        self.on_cpu = self.arrays.device == "cpu"

    def on_its_device(self) -> AbstractContextManager[object]:
        """CuPy's own operations run on its current device, wherever their operands lie."""
        if isinstance(self.arrays, CupyArrays):
            return self.arrays.library.cuda.Device(int(self.arrays.device.partition(":")[2]))
        return nullcontext()

    def _times(self, contenders: dict[str, Work], repeats: int = 1) -> dict[str, float]:
        def finished(work: Work) -> None:
            work()
            if self.tensors:
                torch.cuda.synchronize(self.tensors.torch_device)
            else:
                self.arrays.library.cuda.Device().synchronize()

        if not self.on_cpu:
            contenders = {name: partial(finished, work) for name, work in contenders.items()}
        return best_times(contenders, self.rounds * repeats)

    def _ratios(self, work: str, contenders: dict[str, Work], repeats: int = 3) -> list[Row]:
        """Each contender's time over the first one's."""
        times = self._times(contenders, repeats)
        first = next(iter(times.values()))
        return [{"work": work, "contender": name, "seconds": t, "ratio": t / first} for name, t in times.items()]

    def _integrators(self, u: np.ndarray, steps: int, every_peer: bool) -> dict[str, Work]:
        own = self.arrays.convert("u", u, "float64")
        contenders: dict[str, Work] = {OURS: partial(integrate, Lorenz96(u.shape[1]), own, DT, steps)}
        if not isinstance(self.arrays, TorchArrays):
            name = "NumPy" if self.on_cpu else "CuPy"
            contenders[name] = partial(peers.with_library(self.arrays.library), own, steps)
        if self.tensors:
            tensor = self.tensors.convert("u", u, "float64")
            contenders["torch"] = partial(peers.with_library(torch), tensor, steps)
        if self.tensors and self.with_peers and every_peer:
            contenders["torch.compile"] = partial(peers.compiled_torch(), tensor, steps)
        if self.with_peers and self.on_cpu and find_spec("jax"):
            contenders |= {name: partial(run, u, steps) for name, run in peers.jax_layouts().items()}
        if self.with_peers and self.on_cpu and find_spec("numba"):
            contenders["Numba"] = partial(peers.numba_kernel(), u, steps)
        expected = reference.integrate(u[:8], 8.0, 1.0, DT, steps)
        for name, work in contenders.items():
            _require_agreement(name, to_numpy(work())[:8], expected)
        return contenders

    def against_peers(self) -> list[Row]:
        u = _states(MEMBERS, SITES)
        contenders = self._integrators(u, STEPS, every_peer=True)
        memory = {name: peak_memory(work) for name, work in contenders.items()} if self.on_cpu else {}
        with ExitStack() as stack:
            if self.with_peers and self.on_cpu and find_spec("dapper"):
                contenders["DAPPER"], result = stack.enter_context(peers.dapper_process(u, STEPS))
                _require_agreement("DAPPER", result, to_numpy(contenders[OURS]()))
            rows = self._ratios("RK4, float64", contenders, repeats=1)
        return [{**row, "peak_bytes": memory.get(row["contender"])} for row in rows]

    def share_of_peak(self) -> list[Row]:
        rows = []
        chosen = backend.cpu.instruction_set()
        for name in backend.cpu.instruction_sets()[::-1][:2]:
            backend.use_instruction_set(name)
            for dtype in ("float32", "float64"):
                u = _states(MEMBERS, SITES).astype(dtype)
                peak = partial(getattr(backend.cpu, dtype).peak_operations, 100_000)
                times = self._times({"peak": peak, OURS: partial(integrate, Lorenz96(), u, DT, STEPS)}, 4)
                share = _OPERATIONS_PER_SITE * u.size * STEPS / times[OURS] / (peak() / times["peak"])
                rows.append(
                    {"work": "share of peak", "contender": f"{name}, {dtype}", "seconds": times[OURS], "ratio": share}
                )
        backend.use_instruction_set(chosen)
        return rows

    def overheads(self) -> list[Row]:
        rows = []
        system = Lorenz96()
        for dtype in ("float32", "float64"):
            u = self.arrays.convert("u", _states(MEMBERS, SITES), dtype)
            contenders: dict[str, Work] = {
                "integrate": partial(integrate, system, u, DT, STEPS),
                "simulate, every step": partial(simulate, system, u, DT * STEPS, DT),
                "with the covariance": partial(simulate, system, u, DT * STEPS, DT, covariance=True),
            }
            if self.tensors:
                tensor = self.tensors.convert("u", _states(MEMBERS, SITES), dtype)
                contenders["forward and adjoint"] = partial(_differentiate, system, tensor, STEPS)
            rows += self._ratios(f"cost over integrate, {dtype}", contenders, 4)
        return rows

    def adjoint_memory(self) -> list[Row]:
        u = torch.from_numpy(_states(MEMBERS, SITES))
        return [
            {
                "work": "memory of the adjoint",
                "contender": f"{steps} steps",
                "peak_bytes": peak_memory(partial(_differentiate, Lorenz96(), u, steps)),
            }
            for steps in (200, 3200, 12800)
        ]

    def filter_step(self) -> list[Row]:
        contenders = self._integrators(_states(40, SITES), 1, every_peer=False)
        return self._ratios("one step of 40 members", dict(list(contenders.items())[:2]))

    def threads(self) -> list[Row]:
        u = _states(MEMBERS, SITES)
        count = backend.cpu.thread_count()

        def with_threads(threads: int) -> None:
            with kernel_threads(threads):
                integrate(Lorenz96(), u, DT, STEPS)

        return self._ratios(
            "threads", {f"{threads} threads": partial(with_threads, threads) for threads in (count, 1)}, 4
        )

    def fluctuations(self) -> list[Row]:
        inputs = fluctuation_inputs((32, 500, 7), coupled=False)
        own: dict[str, Any] = {
            name: self.arrays.convert(name, value, value.dtype.name) for name, value in inputs.items()
        }
        _require_agreement(
            "The Z step", fluctuation_step(**own, dt=0.01)[0], reference.fluctuation_step(**inputs, dt=0.01)[0]
        )
        forward: dict[str, Work] = {OURS: partial(fluctuation_step, **own, dt=0.01)}
        if self.on_cpu:
            forward["NumPy reference, same noise"] = partial(reference.fluctuation_step, **inputs, dt=0.01)
        if not isinstance(self.arrays, TorchArrays):
            rng = self.arrays.library.random.default_rng(0)

            def plain() -> object:
                draws = rng.standard_normal((32, 500, 14)).view("complex128")
                return peers.plain_fluctuation_step(
                    own["z"], own["rate"], own["damping"], own["noise"] * 0.5**0.5, 0.01, draws
                )

            forward[f"{'NumPy' if self.on_cpu else 'CuPy'}, its own generator"] = plain
        rows = self._ratios("Z step, complex128", forward)
        if not self.tensors:
            return rows
        kinds = ("complex64", "complex64", "float32", "float32")
        tensors = [
            cast(torch.Tensor, self.tensors.convert(n, v, kind)).requires_grad_()
            for (n, v), kind in zip(inputs.items(), kinds, strict=True)
        ]
        cotangents = (torch.ones_like(tensors[0]), torch.ones_like(tensors[2]))

        def both_ways(step: Callable[..., Any]) -> object:
            return torch.autograd.grad(step(*tensors, 0.01), tensors, cotangents)

        def eager(
            z: torch.Tensor, rate: torch.Tensor, damping: torch.Tensor, noise: torch.Tensor, dt: float
        ) -> tuple[torch.Tensor, torch.Tensor]:
            return peers.plain_fluctuation_step(z, rate, damping, noise, dt, torch.randn_like(z))

        backward: dict[str, Work] = {OURS: partial(both_ways, fluctuation_step), "torch": partial(both_ways, eager)}
        return rows + self._ratios("Z step and backward, complex64", backward)

    def scaling(self) -> list[Row]:
        """Time per site and step over ensemble size and lattice size. Slow peers sit out the largest sizes."""
        sizes = [("members", members, SITES) for members in (1, 10, 100, 1000, 10**4, 10**5, 10**6)]
        sizes += [("n", 256, n) for n in (40, 128, 400, 1280, 4000)]
        rows = []
        for axis, members, n in sizes:
            u = _states(members, n)
            everyone = u.size <= 400_000
            contenders: dict[str, Work] = {
                OURS: partial(integrate, Lorenz96(n), self.arrays.convert("u", u, "float64"), DT, STEPS)
            }
            if everyone:
                contenders = self._integrators(u, STEPS, every_peer=False)
            times = best_times(contenders, 1) if self.on_cpu else self._times(contenders)
            times[OURS] = self._times({OURS: contenders[OURS]})[OURS]
            for name, seconds in times.items():
                memory = peak_memory(contenders[name]) if self.on_cpu else None
                row = {"axis": axis, "members": members, "n": n, "contender": name, "peak_bytes": memory}
                rows.append({**row, "ns_per_site_step": 1e9 * seconds / u.size / STEPS})
        return rows


def _differentiate(system: Lorenz96, u: Any, steps: int) -> object:
    start = u.detach().requires_grad_()
    return torch.autograd.grad(integrate(system, start, DT, steps), start, u)
