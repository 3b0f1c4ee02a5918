"""Monte-Carlo statistics of many scenarios: training data and test truth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from ..base.aliases import also_named
from ..base.checks import real_array, whole_number
from ..base.types import Array, Device, Executor, PathLike
from ..kernels.arrays import to_numpy
from ..systems.quadratic import noise_matrix
from ..systems.system import System, brief, require_system
from .cases import warn_if_detached
from .ensembles import SHARD_MEMBERS, Ensemble, check_scaling, perturbed
from .equilibrium import Equilibrium
from .moments import Moments, gather, merge_shards, stacked
from .observables import Functions, checked_observables
from .plans import Job, checked_plan, make_plan, require_room
from .simulation import describe_run
from .step_size import TRIAL_MEMBERS
from .tasks import run_tasks


@dataclass(frozen=True)
class Scenario:
    """A system and an initial distribution: α ū + √β (u − ū) + kick + noise ξ, with u drawn from equilibrium.

    Args:
        system: the equations under which the ensemble runs.
        alpha: α, which scales the equilibrium's mean. Default: 1.0.
        beta: β, which scales its variance. Default: 1.0.
        kick: a number or (n,) values that are added to every member. Default: None.
        noise: a number or (n,) amplitudes of independent standard normals ξ, or an (n, sources) matrix. Default: None.

    Raises:
        ValueError: if `beta` is negative, or a shape is wrong.

    Examples:
        >>> white = ss.Scenario(ss.Lorenz96(), alpha=0, beta=0, kick=2.0, noise=3.0)
        >>> run = ss.sweep(ss.load_model("homogeneous").equilibrium, [white], members=1000, duration=0.0)
        >>> round(float(run.mean_field.mean())), round(float(run.site_variance.mean()))
        (2, 9)
    """

    system: System
    alpha: float = 1.0
    beta: float = 1.0
    kick: Any = None
    noise: Any = None

    def __post_init__(self) -> None:
        require_system(self.system)
        check_scaling(self.alpha, self.beta)
        n = self.system.sites
        if self.kick is not None:
            object.__setattr__(self, "kick", real_array("kick", self.system.flattened(self.kick)))
            if self.kick.shape not in ((), (n,)):
                raise ValueError(f"kick must be a number or have shape ({n},), not {self.kick.shape}.")
            self.system.check_resolved("kick", self.kick * np.ones(n))
        if self.noise is not None:
            object.__setattr__(self, "noise", noise_matrix(self.noise, n))

    def __repr__(self) -> str:
        given = {name: value for name, value in vars(self).items() if name != "system" and value is not None}
        return f"Scenario({self.system}, {', '.join(f'{name}={brief(value)}' for name, value in given.items())})"

    def members(self, u: Array, mean: np.ndarray, dtype: str, rng: np.random.Generator) -> Array:
        """Its initial states, from states `u` of an equilibrium with this mean."""
        return perturbed(u, mean, self.alpha, self.beta, dtype, self.kick, self.noise, rng)

    def identity(self) -> list[object]:
        """Of its initial condition."""
        added = [] if self.kick is None and self.noise is None else [self.kick, self.noise]
        return [self.alpha, self.beta, *added]


@dataclass(frozen=True, eq=False)
class _Group:
    cases: Sequence[tuple[Job, Scenario]]
    sample: Ensemble
    first: int

    def run(self) -> Moments:
        sample = self.sample
        runs = []
        u = sample.spun_up(self.first, self.cases[0][0].plan.device)
        rng = np.random.default_rng([sample.seed, sample.stream, self.first, 1])
        for job, case in self.cases:
            runs.append(gather(job, case.members(u, sample.mean, sample.dtype, rng), self.first))
        return stacked(runs)

    def identity(self) -> list[object]:
        cases = [part for job, case in self.cases for part in (*job.identity(), *case.identity())]
        plan = self.cases[0][0].plan
        return [*cases, *self.sample.identity(), plan, self.first, *plan.identity()]


@also_named(eq="equilibrium")
def sweep(
    equilibrium: Equilibrium,
    scenarios: Sequence[Scenario],
    members: int,
    duration: float,
    dt: float | None = None,
    sample_dt: float | None = None,
    *,
    errors: bool = False,
    observables: Functions | None = None,
    covariance: bool = False,
    seed: int = 0,
    share: int = 8,
    dtype: str = "float32",
    device: Device = None,
    executor: Executor | None = None,
    cache_dir: PathLike | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Run `simulate` for each of many scenarios about one equilibrium.

    Args:
        equilibrium: what the members are drawn from. The statistics are in its basis. It may also be given as `eq`.
        scenarios: a list of `Scenario`, whose systems differ from the equilibrium's in forcing and damping alone.
        members: the size of each ensemble.
        duration: how long to run.
        dt: the step, as for `simulate`. Default: None.
        sample_dt: the time between samples, as for `simulate`. Default: None.
        errors: as for `simulate`. Default: False.
        observables: as for `simulate`. Default: None.
        covariance: as for `simulate`. Default: False.
        seed: keys the members and their noise. Default: 0.
        share: so many cases in a row perturb the same sample, since spinning one up costs more than a run. Default: 8.
        dtype: "float32" or "float64". Default: "float32".
        device: as for `simulate`. Default: None.
        executor: as for `simulate`. Default: None.
        cache_dir: as for `simulate`. Default: None.
        progress: show a progress bar. Default: False.

    Returns:
        The dataset of `simulate`, with `case` as the first dimension. Cases with the same `sample` share their
        members, so their difference has less sampling noise than that of others.

    Raises:
        BlowUpError: if a member becomes non-finite.
        ValueError: if a scenario has other equations than the equilibrium.

    Examples:
        >>> eq = ss.load_model("homogeneous").equilibrium
        >>> cases = [ss.Scenario(ss.Lorenz96(forcing=f), alpha=0.7) for f in (7.0, 9.0)]
        >>> ss.sweep(eq, cases, members=100, duration=0.5).mean_field.shape
        (2, 51, 40)
    """
    scenarios = list(scenarios)
    if not scenarios or not all(isinstance(scenario, Scenario) for scenario in scenarios):
        raise ValueError("scenarios must be a list of one or more Scenario.")
    if not all(equilibrium.system.has_equations_of(scenario.system) for scenario in scenarios):
        raise ValueError("Each scenario's system must be the equilibrium's, apart from its forcing and damping.")
    hosts = [case.system.on_host() for case in scenarios]
    systems = [equilibrium.system.replace(forcing=host.forcing, damping=host.damping) for host in hosts]
    plan = make_plan(equilibrium.system, duration, dt, sample_dt, 0.0, covariance, None, seed, device)
    plan = replace(plan, errors=bool(errors), observables=checked_observables(observables))
    warn_if_detached([case.system for case in scenarios], None, plan.dt / 2 if plan.intervals else 0)
    sample = equilibrium.ensemble(whole_number("members", members, least=2), seed=seed, dtype=dtype)
    # Here cases share the spin-ups, and members do not.
    sample = replace(sample, shares_spin_ups=False)
    require_room(plan, equilibrium.system, len(scenarios), members)
    if dt is None:
        few = replace(sample, members=TRIAL_MEMBERS).draw()
        trials = [case.members(few, sample.mean, "float64", np.random.default_rng(0)) for case in scenarios]
        plan = checked_plan(plan, list(zip(systems, map(to_numpy, trials), strict=True)))
    jobs = [Job(system, plan, entry) for entry, system in enumerate(systems, whole_number("share", share, least=1))]
    cases = [(job, replace(case, system=job.system)) for job, case in zip(jobs, scenarios, strict=True)]
    starts = range(0, len(scenarios), share)
    firsts = range(0, members, SHARD_MEMBERS)
    tasks = [
        _Group(cases[start : start + share], replace(sample, stream=stream), first)
        for stream, start in enumerate(starts, 1)
        for first in firsts
    ]
    results = run_tasks(tasks, executor, cache_dir, "simulating" if progress else None)
    groups = [merge_shards(islice(results, len(firsts)), jobs[0]) for _ in starts]
    variables = {
        name: np.concatenate([group[name] for group in groups])
        for name in groups[0]
        if all(name in group for group in groups)
    }
    dataset = describe_run(jobs, variables, members, dtype)
    labels = {name: ("case", [getattr(case, name) for case in scenarios]) for name in ("alpha", "beta")}
    return dataset.assign_coords({**labels, "sample": ("case", np.arange(len(scenarios)) // share)})
