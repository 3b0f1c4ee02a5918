"""Monte-Carlo statistics of many scenarios: training data and test truth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from ..files.access import PathLike
from ..kernels.checks import whole_number
from ..systems.storage import same_structure
from ..systems.system import System, require_system
from .ensembles import SHARD_MEMBERS, Ensemble, check_start, perturbed
from .equilibrium import Equilibrium
from .moments import Moments, Plan, gather
from .simulation import describe_run, make_plan, merge_shards, require_room, system_identity
from .tasks import run_tasks

# Spinning a sample up costs more than a run, so this many scenarios share one.
_SCENARIOS_PER_SAMPLE = 8


@dataclass(frozen=True)
class Scenario:
    """A system, started from equilibrium with the mean scaled by α and the variance by β."""

    system: System
    alpha: float = 1.0
    beta: float = 1.0

    def __post_init__(self) -> None:
        require_system(self.system)
        check_start(self.alpha, self.beta)


@dataclass(frozen=True, eq=False)
class _Group:
    scenarios: Sequence[Scenario]
    sample: Ensemble
    plan: Plan
    first: int

    def run(self) -> Moments:
        u = self.sample.shard(self.first, self.plan.device)
        runs = [
            gather(case.system, perturbed(u, self.sample.mean, case.alpha, case.beta), self.plan, entry, self.first)
            for entry, case in enumerate(self.scenarios, self.sample.stream * _SCENARIOS_PER_SAMPLE)
        ]
        return {name: runs[0][name] if name == "count" else np.stack([run[name] for run in runs]) for name in runs[0]}

    def identity(self) -> list[Any]:
        cases = [part for c in self.scenarios for part in (*system_identity(c.system, self.plan), c.alpha, c.beta)]
        return [*cases, *self.sample.identity(), self.plan, self.first]


def sweep(
    equilibrium: Equilibrium,
    scenarios: Sequence[Scenario],
    members: int,
    duration: float,
    dt: float = 0.01,
    sample_dt: float | None = None,
    *,
    covariance: bool = False,
    seed: int = 0,
    dtype: str = "float32",
    device: str | None = None,
    executor: Any = None,
    cache_dir: PathLike | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """`simulate` for each scenario, along a `case` dimension. Eight cases in a row perturb the same sample."""
    scenarios = list(scenarios)
    if not scenarios or not all(isinstance(scenario, Scenario) for scenario in scenarios):
        raise ValueError("scenarios must be a list of one or more Scenario.")
    if not all(same_structure(scenario.system, equilibrium.system) for scenario in scenarios):
        raise ValueError("Each scenario's system must be the equilibrium's, apart from its forcing and damping.")
    plan = make_plan(duration, dt, sample_dt, 0.0, covariance, None, seed, device)
    sample = equilibrium.ensemble(whole_number("members", members, least=2), seed=seed, dtype=dtype)
    require_room(plan, equilibrium.system, len(scenarios), members)
    starts, firsts = range(0, len(scenarios), _SCENARIOS_PER_SAMPLE), range(0, members, SHARD_MEMBERS)
    tasks = [
        _Group(scenarios[start : start + _SCENARIOS_PER_SAMPLE], replace(sample, stream=stream), plan, first)
        for stream, start in enumerate(starts, 1)
        for first in firsts
    ]
    results = run_tasks(tasks, executor, cache_dir, "simulating" if progress else None)
    groups = [merge_shards(islice(results, len(firsts)), equilibrium.system) for _ in starts]
    variables = {name: np.concatenate([group[name] for group in groups]) for name in groups[0]}
    dataset = describe_run([scenario.system for scenario in scenarios], variables, plan, members, dtype)
    return dataset.assign_coords({name: ("case", [getattr(s, name) for s in scenarios]) for name in ("alpha", "beta")})
