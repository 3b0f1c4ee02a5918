"""Monte-Carlo statistics of an ensemble over time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from ..base.checks import real_array
from ..base.disk import PathLike
from ..decoding.axes import UNNAMED_AXIS, Axis, as_state, is_labelled, members_last
from ..kernels.arrays import Array, device_of, dtype_name, is_tensor, to_numpy, tracks_gradients
from ..systems.integration import checked_state
from ..systems.system import System, require_system
from .ensembles import SHARD_MEMBERS, Ensemble
from .moments import Moments, gather, merge, statistics
from .plans import Job, make_plan, require_room
from .schema import statistics_dataset
from .tasks import run_tasks


@dataclass(frozen=True, eq=False)
class _Shard:
    job: Job
    source: Array | Ensemble
    first: int

    def run(self) -> Moments:
        u0 = self.source.shard(self.first, self.job.plan.device) if isinstance(self.source, Ensemble) else self.source
        return gather(self.job, u0, self.first)

    def identity(self) -> list[Any]:
        source = self.source.identity() if isinstance(self.source, Ensemble) else [to_numpy(self.source)]
        return [*self.job.identity(), *source, astuple(self.job.plan), self.job.run.entry, self.first]


def _checked_edges(bins: Any) -> tuple[float, ...]:
    edges = real_array("bins", bins)
    if edges.ndim != 1 or len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise ValueError(f"bins must be two or more increasing edges, as np.linspace(-15, 20, 71) is, not {bins!r}.")
    return tuple(edges.tolist())


def merge_shards(shards: Iterator[Moments], job: Job) -> dict[str, np.ndarray]:
    total = None
    states = []
    for shard in shards:
        total = shard if total is None else merge(total, shard, job.resolved)
        if "states" in shard:
            states.append(shard["states"])
    assert total is not None
    variables = statistics(total, job.basis)
    return {**variables, "states": np.concatenate(states, axis=-2)} if states else variables


def describe_run(jobs: Sequence[Job], variables: dict[str, np.ndarray], members: int, dtype: str) -> xr.Dataset:
    """The dataset of one run, or of cases that are stacked along the first axis of each variable."""
    basis = jobs[0].basis
    plan = jobs[0].plan
    fields = np.stack([job.fields() for job in jobs]).reshape(*variables["energy"].shape, 2, -1)
    variables = {**variables, "forcing": fields[..., 0, :], "damping": fields[..., 1, :]}
    settings = {"dt": plan.dt, "sample_dt": plan.dt * plan.every, "members": members, "seed": plan.seed}
    attributes = {"system": type(jobs[0].system).__name__, "n": basis.n, "basis": basis.label, "precision": dtype}
    dataset = statistics_dataset(
        plan.times, np.arange(basis.size), variables, attributes | settings, plan.state_indices
    )
    if not plan.edges:
        return dataset
    left = np.array(plan.edges[:-1])
    right = np.array(plan.edges[1:])
    return dataset.assign_coords(bin=(left + right) / 2, bin_left=("bin", left), bin_right=("bin", right))


@dataclass(frozen=True, eq=False)
class _CaseOf:
    """One batch entry of a forcing or damping that is a function of time."""

    function: Any
    shape: tuple[int, ...]
    index: tuple[int, ...]

    def __call__(self, t: float) -> Any:
        value = self.function(t)
        return _select_case(np.asanyarray(value) if np.ndim(value) > 1 else value, self.shape, self.index)


def _select_case(value: Any, shape: tuple[int, ...], index: tuple[int, ...]) -> Any:
    if callable(value):
        return _CaseOf(value, shape, index) if shape else value
    if np.ndim(value) < 2 or not shape:
        return value
    try:
        return np.broadcast_to(value, (*shape, 1, value.shape[-1]))[index][0]
    except ValueError:
        raise ValueError(
            f"A forcing or damping of shape {value.shape} does not broadcast to {(*shape, 1, value.shape[-1])}: "
            "the members of one ensemble share theirs."
        ) from None


def simulate(
    system: System,
    u0: Any,
    duration: float,
    dt: float | None = None,
    sample_dt: float | None = None,
    *,
    t0: float = 0.0,
    covariance: bool = False,
    higher_moments: bool = False,
    bins: Any = None,
    state_times: Any = None,
    seed: int = 0,
    device: Any = None,
    executor: Any = None,
    cache_dir: PathLike | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Integrate an ensemble and gather its statistics at the start and after every `sample_dt`.

    Args:
        u0: (members, n) states, or `Equilibrium.ensemble(...)`, which never holds all members at once.
            Further leading axes are separate ensembles, flattened into a `case` dimension.
        duration, t0: how long to run, and from when.
        dt: the RK4 step; by default 0.01, or less for `TwoScaleLorenz96`.
        sample_dt: a whole multiple of `dt`; by default `dt` itself.
        covariance: also return `covariance(time, site, other_site)`, and the `flux` of the first and the last time.
        higher_moments: also return `skewness` and `kurtosis` (time, site); a Gaussian has 0 and 3.
        bins: increasing edges. Also return `histogram(time, site, bin)`, the number of members in each.
        state_times: sample times at which to return `states(state_time, member, site)`.
        seed: keys the noise of a `QuadraticSystem`.
        device: "cuda" or "cuda:N" moves NumPy states to a GPU. By default they are integrated where they are.
        executor: a Dask client or other executor to spread the shards over. The result is the same.
        cache_dir: finished shards are kept here, and a repeated call resumes from them.

    Returns:
        `mean_field` and `site_variance` (time, site), `mode_variance` (time, wavenumber), `energy`, and the
        `forcing` and `damping`.

    Example:
        >>> u0 = np.random.default_rng(0).normal(size=(1000, 40))
        >>> ss.simulate(ss.Lorenz96(), u0, duration=1.0, sample_dt=0.1).site_variance.shape
        (11, 40)
    """
    require_system(system)
    if is_tensor(u0) and tracks_gradients(u0.detach()):
        raise TypeError("simulate is not differentiable, so it cannot run under torch.func. Use integrate.")
    plan = make_plan(
        duration, system.usual_dt if dt is None else dt, sample_dt, t0, covariance, state_times, seed, device
    )
    if higher_moments or bins is not None:
        plan = replace(plan, higher_moments=bool(higher_moments), edges=() if bins is None else _checked_edges(bins))
    axes = None
    if is_labelled(u0):
        u0, axes = members_last("u0", *as_state("u0", u0))
    if isinstance(u0, Ensemble):
        shape = (u0.members, u0.system.n)
        dtype = u0.dtype
        if u0.system.n != system.n:
            raise ValueError(f"The ensemble has {u0.system.n} variables, but the system has n = {system.n}.")
    else:
        u0 = u0.detach() if is_tensor(u0) else u0
        u0 = checked_state(system, u0.numpy() if is_tensor(u0) and device_of(u0) == "cpu" else u0)[2]
        shape = tuple(u0.shape)
        dtype = dtype_name(u0)
    if len(shape) < 2 or shape[-2] < 2 or 0 in shape:
        raise ValueError(f"Statistics need (members, n) states with at least 2 members, but u0 has shape {shape}.")
    batch = shape[:-2]
    members = shape[-2]
    require_room(plan, system, math.prod(batch), members)
    unnamed = [UNNAMED_AXIS] * len(batch) + [Axis("member", "member", None, {})]
    host = system.against(axes or unnamed).on_host()

    jobs = []
    tasks = []
    firsts = range(0, members, SHARD_MEMBERS)
    for entry, index in enumerate(np.ndindex(batch)):
        forcing, damping = (_select_case(value, batch, index) for value in (host.forcing, host.damping))
        jobs.append(Job(host.replace(forcing=forcing, damping=damping), plan, entry))
        for first in firsts:
            source = u0 if isinstance(u0, Ensemble) else u0[index][first : first + SHARD_MEMBERS]
            tasks.append(_Shard(jobs[-1], source, first))
    results = run_tasks(tasks, executor, cache_dir, "simulating" if progress else None)
    cases = [merge_shards(islice(results, len(firsts)), job) for job in jobs]
    variables = {name: np.stack([case[name] for case in cases]) for name in cases[0]} if batch else cases[0]
    return describe_run(jobs, variables, members, dtype)
