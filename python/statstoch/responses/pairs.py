"""Runs under scaled changes that share their members and their noise, and the differences between them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..base.types import Executor
from ..statistics.ensembles import SHARD_MEMBERS, Ensemble
from ..statistics.moments import gather, statistics
from ..statistics.plans import Job, Plan
from ..statistics.sweeps import Scenario
from ..statistics.tasks import Result, run_tasks
from .changes import Change
from .estimates import GROUPS

# A shard's members are the snapshots of so many chains.
_SNAPSHOTS_PER_CHAIN = 16
_LEAST_CHAINS = 64
# Up to here, amplifying saves less than the runs that check it cost.
_LEAST_AMPLIFICATION = 2
# The estimates of one response: the result, one at half the amplification, and one at half the step.
RESULT = "result"
HALF_AMPLIFIED = "half amplified"
HALF_STEP = "half step"


class Design(NamedTuple):
    """Which runs are made. A `derivative` is at no change, where otherwise the whole change is wanted."""

    amplification: float
    plan: Plan
    derivative: bool
    checks_step: bool

    @property
    def is_amplified(self) -> bool:
        return self.derivative or self.amplification > _LEAST_AMPLIFICATION

    def factors(self) -> dict[str, dict[tuple[float, bool], float]]:
        """For each estimate, the factor of each run. A run is a share of the change, and whether its step is halved."""
        designs = {RESULT: (self.amplification, False)}
        if self.is_amplified:
            designs[HALF_AMPLIFIED] = (self.amplification / 2, False)
        if self.checks_step:
            designs[HALF_STEP] = (self.amplification, True)
        return {
            name: {(share, is_fine): factor for share, factor in self._parabola(amplification).items()}
            for name, (amplification, is_fine) in designs.items()
        }

    def _parabola(self, a: float) -> dict[float, float]:
        """The one through the shares −a, 0 and a: its slope at 0, or its rise from 0 to 1."""
        if self.derivative:
            return {a: 1 / (2 * a), -a: -1 / (2 * a)}
        if not self.is_amplified:
            return {1: 1, 0: -1}
        return {a: (1 + a) / (2 * a**2), -a: (1 - a) / (2 * a**2), 0: -1 / a**2}


class _Run(NamedTuple):
    job: Job
    scenario: Scenario
    change: int
    factors: dict[str, float]


@dataclass(frozen=True, eq=False)
class _Shard:
    runs: Sequence[_Run]
    changes: int
    sample: Ensemble
    gap: float
    first_row: int

    def run(self) -> Result:
        """Each estimate of each statistic as "estimate/statistic", with a first axis of changes."""
        sample = self.sample
        chains = min(sample.members, max(_LEAST_CHAINS, sample.members // _SNAPSHOTS_PER_CHAIN))
        u = sample.snapshots(chains, self.gap, self.runs[0].job.plan.device)
        result: Result = {}
        for job, scenario, change, factors in self.runs:
            rng = np.random.default_rng([sample.seed, sample.stream, 0, 1])
            moments = gather(job, scenario.members(u, sample.mean, sample.dtype, rng), self.first_row)
            for name, values in statistics(moments, job).items():
                for estimate, factor in factors.items():
                    total = result.setdefault(f"{estimate}/{name}", np.zeros((self.changes, *values.shape)))
                    total[change] += factor * values
                if change == 0 and RESULT in factors:
                    result[f"level/{name}"] = values
        return result

    def identity(self) -> list[object]:
        raise NotImplementedError("The shards of a response are not cached.")


class Pairs:
    """The sums so far of each independent group, under one design."""

    def __init__(self, changes: Sequence[Change], design: Design, sample: Ensemble, gap: float) -> None:
        self.design = design
        self.sample = sample
        self.gap = gap
        self.changes = len(changes)
        self.runs = list(_runs(changes, design))
        self.members = 0
        self._sums: dict[str, np.ndarray] = {}
        # Of one of the runs: the statistics themselves, and the variance of each observable.
        self.levels: dict[str, np.ndarray] = {}
        self.variances: dict[str, np.ndarray] = {}

    def extend(self, members: int, executor: Executor | None) -> Iterator[int]:
        """Add members to every group until there are about so many in all. Yields the size of each finished shard."""
        added = max(2, (members - self.members) // GROUPS)
        pieces = math.ceil(added / SHARD_MEMBERS)
        size = added // pieces
        shards = []
        for first_row in range(self.members, self.members + GROUPS * pieces * size, size):
            sample = replace(self.sample, members=size, stream=self.sample.stream + first_row)
            shards.append(_Shard(self.runs, self.changes, sample, self.gap, first_row))
        for number, result in enumerate(run_tasks(shards, executor)):
            self._add(number % GROUPS, size, result)
            yield size
        self.members += GROUPS * pieces * size

    def _add(self, group: int, size: int, result: Result) -> None:
        for key, values in result.items():
            kind, _, name = key.partition("/")
            if kind == "level" and name.endswith("_error"):
                self.variances[name.removesuffix("_error")] = size * values**2
            elif kind == "level":
                self.levels[name] = values
            else:
                self._sums.setdefault(key, np.zeros((GROUPS, *values.shape)))[group] += size * values

    def groups(self, estimate: str, statistic: str) -> np.ndarray:
        """(groups, changes, times, ...)."""
        return self._sums[f"{estimate}/{statistic}"] * GROUPS / self.members


def _runs(changes: Sequence[Change], design: Design) -> Iterator[_Run]:
    by_run: dict[tuple[float, bool], dict[str, float]] = {}
    for estimate, runs in design.factors().items():
        for run, factor in runs.items():
            by_run.setdefault(run, {})[estimate] = factor
    for number, change in enumerate(changes):
        for (share, is_fine), factors in by_run.items():
            scenario = change.scaled(share)
            plan = design.plan.with_substeps(2 * design.plan.every) if is_fine else design.plan
            yield _Run(Job(scenario.system, plan, entry=0, keeps_tables=True), scenario, number, factors)
