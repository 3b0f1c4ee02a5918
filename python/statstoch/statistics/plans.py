"""What a Monte-Carlo run will do, worked out once before any of its shards starts."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from ..base.checks import count_steps, positive_number, require_memory, time_value, whole_number
from ..base.types import ArrayLike, Device
from ..kernels.arrays import NUMPY, device_name
from ..kernels.reference import stage_times
from ..systems.basis import Basis
from ..systems.integration import longest_segment, segment_starts
from ..systems.noise import StreamPosition, step_index
from ..systems.plane_waves import PlaneWaves
from ..systems.system import System
from .observables import Observables
from .schema import sample_indices, sample_times
from .step_size import substeps_for

_SUMS_PER_CALL = 1 << 19
_HASHED_TIMES = 8192
_KEPT_ENTRIES = 1 << 21


@dataclass(frozen=True)
class Plan:
    """When a run steps and samples, and what it keeps."""

    t0: float
    dt: float
    every: int
    intervals: int
    covariance: bool = False
    state_indices: tuple[int, ...] = ()
    seed: int = 0
    device: str | None = None
    # A sweep's cached runs go by the plan's repr, which had none of these.
    higher_moments: bool = field(default=False, repr=False)
    edges: tuple[float, ...] = field(default=(), repr=False)

    errors: bool = field(default=False, repr=False)
    observables: Observables | None = field(default=None, repr=False)

    @classmethod
    def at_rest(cls, system: System) -> "Plan":
        """No steps, and all the moments of the one sample that a surrogate of this system may read."""
        return cls(0.0, system.usual_dt, every=1, intervals=0, covariance=not system.is_field)

    def identity(self) -> list[object]:
        """Of what its repr leaves out, if it has any of that."""
        if not (self.higher_moments or self.edges or self.errors or self.observables):
            return []
        return [
            self.higher_moments,
            self.edges,
            self.errors,
            *(self.observables.identity() if self.observables else []),
        ]

    def with_substeps(self, every: int) -> "Plan":
        """The same samples, with so many steps between them."""
        return replace(self, dt=self.dt * self.every / every, every=every) if every != self.every else self

    @property
    def times(self) -> np.ndarray:
        return sample_times(self.t0, self.dt * self.every, self.intervals + 1)

    def sum_layout(self, basis: Basis) -> dict[str, int]:
        """The fields of the kernel's `Moments` that say where a sample's sums lie."""
        n = basis.n
        bins = max(0, len(self.edges) - 1)
        with_products = self.covariance or basis.vectors is not None
        sizes = {
            "higher_at": 2 * n * (self.higher_moments or self.errors),
            "counts_at": n * bins,
            "products_at": n * n * with_products,
        }
        # The kernel's own transform is along a line.
        sizes["modes_at"] = basis.size if isinstance(basis, PlaneWaves) and not with_products else 0
        layout = {"width": 3 * n, "bins": bins}
        for name, size in sizes.items():
            layout[name] = layout["width"] if size else 0
            layout["width"] += size
        return layout


def make_plan(
    system: System,
    duration: float,
    dt: float | None,
    sample_dt: float | None,
    t0: float,
    covariance: bool,
    state_times: ArrayLike | None,
    seed: int,
    device: Device,
) -> Plan:
    """Without a `dt` it has the usual step, which `checked_plan` may then change."""
    if dt is None:
        dt = system.usual_dt
        if sample_dt is not None:
            substeps = positive_number("sample_dt", sample_dt) / dt
            if not math.isclose(substeps, round(substeps), rel_tol=1e-6):
                dt = positive_number("sample_dt", sample_dt) / math.ceil(substeps)
    dt = positive_number("dt", dt)
    t0 = time_value("t0", t0)
    spacing = dt if sample_dt is None else positive_number("sample_dt", sample_dt)
    every = count_steps("sample_dt", spacing, "dt", dt)
    if not every:
        raise ValueError(f"sample_dt = {spacing:g} is shorter than dt = {dt:g}.")
    intervals = count_steps("duration", duration, "dt" if sample_dt is None else "sample_dt", spacing)
    if intervals and every * intervals * dt > time_value("duration", duration) * (1 + 1e-13):
        # A step that was rounded up would carry the run past its end.
        dt = time_value("duration", duration) / (every * intervals)
    # Only its name: the device may be a worker's, and looking for it here would start CUDA before a fork.
    device = None if device is None else device_name(device)
    wanted = tuple(sample_indices(state_times, t0, spacing, intervals))
    return Plan(t0, dt, every, intervals, bool(covariance), wanted, whole_number("seed", seed), device)


def checked_plan(plan: Plan, cases: Sequence[tuple[System, np.ndarray]]) -> Plan:
    """With as many steps between the samples as each system needs, judged by a few of its members."""
    return plan.with_substeps(substeps_for(cases, plan.t0, plan.dt * plan.every, plan.intervals, plan.every))


class Job:
    """One system under a plan, with all that the levels below need of it. `entry` places it in the noise stream.

    One that is run for many small shards `keeps_tables`, which saves calling a function of time for each.
    """

    def __init__(self, system: System, plan: Plan, entry: int, keeps_tables: bool = False) -> None:
        self.keeps_tables = keeps_tables
        self.system = system
        self.plan = plan
        self.basis = system.basis
        steps = plan.intervals * plan.every
        self.resolved = system.resolved
        self.layout = plan.sum_layout(self.basis)
        position = StreamPosition(plan.seed, entry, first_step=step_index(plan.t0, plan.dt))
        self.run = system.run(NUMPY, "float64", plan.dt, steps, plan.t0, plan.every, position)
        samples_per_call = max(1, _SUMS_PER_CALL // self.layout["width"])
        longest = min(longest_segment(system, plan.t0, plan.dt, steps), plan.every * samples_per_call)
        self.state_steps = {index * plan.every for index in plan.state_indices}
        # Each call also samples its start. A call of no steps gets the first sample only where no other call does.
        stops = range(0, steps, plan.every) if plan.observables else self.state_steps
        ends = sorted({*segment_starts(steps, plan.every, longest), *self.state_steps, *stops, steps} - {0})
        self.calls = list(pairwise([0, *ends] if ends and not ends[0] % plan.every else [0, 0, *ends]))
        self._constant = None
        self._tables: dict[tuple[int, int], np.ndarray] = {}
        if not system.varies_in_time:
            self._constant = self.table(0, 0)

    def table(self, begin: int, steps: int) -> np.ndarray:
        """The forcing and damping of one call. Those that vary are made as they are needed, to bound the memory."""
        if self._constant is not None:
            return self._constant
        if (begin, steps) in self._tables:
            return self._tables[begin, steps]
        times = self.system.table_times(self.plan.t0 + begin * self.plan.dt, self.plan.dt, steps)
        values = self.system.coefficients(times)
        if np.prod(values.shape[1:-2]) > 1:
            raise ValueError(
                f"The members of one ensemble must share their forcing and damping, but these have the batch shape "
                f"{values.shape[1:-2]}. For one value in each case, give them the shape (cases, 1, 1)."
            )
        table = np.reshape(values, (len(values), 1, 2, -1))
        table = np.asarray(self.system.with_noise_drift(table, self.plan.dt, NUMPY, "float64"))
        if self.keeps_tables and 3 * self.run.steps * table[0].size <= _KEPT_ENTRIES:
            self._tables[begin, steps] = table
        return table

    def fields(self) -> np.ndarray:
        """The forcing and damping at the sample times, (times, 2, sites)."""
        t0 = self.plan.t0
        dt = self.plan.dt
        steps = self.run.steps
        # The labels are rounded, and so may lie just outside the run.
        times = self.plan.times.clip(t0, stage_times(t0 + (steps - 1) * dt, dt)[-1] if steps else t0)
        return self.system.fields(times.tolist()).reshape(len(times), 2, -1)

    def identity(self) -> Iterator[object]:
        """The values that the kernel would be given, since a function of time has no name to go by."""
        system = self.system
        plan = self.plan
        steps = self.run.steps if self._constant is None else 0
        yield from system.identity()
        if any(callable(c) and getattr(c, "interpolation", None) != "linear" for c in (system.forcing, system.damping)):
            for first in range(0, max(steps, 1), _HASHED_TIMES):
                count = min(_HASHED_TIMES, steps - first)
                yield system.coefficients(system.table_times(plan.t0 + first * plan.dt, plan.dt, count))
            return
        # What cannot jump is told by its half steps.
        for first in range(0, 2 * steps + 1, _HASHED_TIMES):
            halves = np.arange(first, min(2 * steps + 1, first + _HASHED_TIMES))
            yield system.coefficients((plan.t0 + plan.dt / 2 * halves).tolist())


def require_room(plan: Plan, system: System, cases: int, members: int) -> None:
    width = plan.sum_layout(system.basis)["width"]
    kept_per_sample = 2 * system.sites + (width if plan.covariance or plan.edges else 5 * system.sites)
    entries = cases * ((plan.intervals + 1) * kept_per_sample + len(plan.state_indices) * members * system.n)
    # Merging and stacking hold up to three copies.
    require_memory("The statistics", 8 * (3 * entries + 4 * width))
