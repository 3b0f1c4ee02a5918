"""Monte-Carlo statistics of an ensemble over time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import xarray as xr

from statstoch.base.types import Coefficient
from statstoch.statistics.plans import checked_plan

from ..base.checks import real_array
from ..base.types import ArrayLike, Device, Executor, PathLike
from ..kernels.arrays import is_tensor, tracks_gradients
from ..systems.system import System, require_system
from .ensembles import SHARD_MEMBERS, Ensemble
from .members import InitialEnsembles
from .moments import merge_shards
from .plans import Job, make_plan, require_room
from .schema import statistics_dataset
from .tasks import run_tasks


def _checked_edges(bins: ArrayLike) -> tuple[float, ...]:
    edges = real_array("bins", bins)
    if edges.ndim != 1 or len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise ValueError(f"bins must be two or more increasing edges, as np.linspace(-15, 20, 71) is, not {bins!r}.")
    return tuple(edges.tolist())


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

    function: Callable[[float], ArrayLike]
    shape: tuple[int, ...]
    index: tuple[int, ...]

    def __call__(self, t: float) -> ArrayLike:
        value = self.function(t)
        return _entry(value, self.shape, self.index)


def _select_case(value: Coefficient, shape: tuple[int, ...], index: tuple[int, ...]) -> Coefficient:
    if callable(value):
        return _CaseOf(value, shape, index) if shape else value
    return _entry(value, shape, index)


def _entry(value: ArrayLike, shape: tuple[int, ...], index: tuple[int, ...]) -> ArrayLike:
    if np.ndim(value) < 2 or not shape:
        return value
    value = np.asanyarray(value)
    try:
        return np.broadcast_to(value, (*shape, 1, value.shape[-1]))[index][0]
    except ValueError:
        raise ValueError(
            f"A forcing or damping of shape {value.shape} does not broadcast to {(*shape, 1, value.shape[-1])}: "
            "the members of one ensemble share theirs."
        ) from None


def _system_of_case(system: System, shape: tuple[int, ...], index: tuple[int, ...]) -> System:
    forcing = _select_case(system.forcing, shape, index)
    return system.replace(forcing=forcing, damping=_select_case(system.damping, shape, index))


def simulate(
    system: System,
    u0: ArrayLike | Ensemble,
    duration: float,
    dt: float | None = None,
    sample_dt: float | None = None,
    *,
    t0: float = 0.0,
    covariance: bool = False,
    higher_moments: bool = False,
    bins: ArrayLike | None = None,
    state_times: ArrayLike | None = None,
    seed: int = 0,
    device: Device = None,
    executor: Executor | None = None,
    cache_dir: PathLike | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Run a Monte Carlo ensemble, and gather its statistics at `t0` and after every `sample_dt`.

    Args:
        system: the equations.
        u0: (members, n) initial states, or `Equilibrium.ensemble(...)`, which never holds all members at once. Further
            leading axes are separate ensembles, flattened into a `case` dimension.
        duration: how long to run; a whole multiple of `sample_dt`.
        dt: the RK4 step. By default it is 0.01, or less for `TwoScaleLorenz96`, and is shortened if a trial run of a
            few members shows that the system needs that. The attribute `dt` of the result tells which was taken.
        sample_dt: the time between samples, a whole multiple of `dt`. By default it is `dt`, before any shortening.
        t0: the time of `u0`. Default: 0.0.
        covariance: also return `covariance(time, site, other_site)`, and the `flux` of the first and the last time.
            Default: False.
        higher_moments: also return `skewness` and `kurtosis` (time, site); a Gaussian has 0 and 3. Default: False.
        bins: (bins + 1,) increasing edges. Also return `histogram(time, site, bin)`, the number of members in each bin.
            Default: None.
        state_times: (times,) sample times at which to return `states(state_time, member, site)`. Default: None.
        seed: keys the noise of a noisy system. Default: 0.
        device: "cuda" or "cuda:N" moves NumPy states to a GPU. By default they are integrated where they are.
        executor: a Dask client or other executor to spread the shards over. The result is the same. Default: None.
        cache_dir: a folder for finished shards, from which a repeated call resumes. Default: None.
        progress: show a progress bar. Default: False.

    Returns:
        A dataset of `mean_field` and `site_variance` (time, site), `mode_variance` (time, wavenumber), `energy` (time),
        and the `forcing` and `damping` (time, site).

    Raises:
        BlowUpError: if a member becomes non-finite.
        MemoryError: if the result would not fit in memory.
        ValueError: if the times are no whole multiples of each other, or there are fewer than two members.

    Examples:
        >>> u0 = np.random.default_rng(0).normal(size=(1000, 40))
        >>> ss.simulate(ss.Lorenz96(), u0, duration=1.0, sample_dt=0.1).site_variance.shape
        (11, 40)
    """
    require_system(system)
    if is_tensor(u0) and tracks_gradients(u0.detach()):
        raise TypeError("simulate is not differentiable, so it cannot run under torch.func. Use integrate.")
    plan = make_plan(system, duration, dt, sample_dt, t0, covariance, state_times, seed, device)
    plan = replace(plan, higher_moments=bool(higher_moments), edges=() if bins is None else _checked_edges(bins))
    ensembles = InitialEnsembles.read(system, u0)
    batch = ensembles.batch
    require_room(plan, system, math.prod(batch), ensembles.members)
    host = system.against(ensembles.axes).on_host()

    systems = {index: _system_of_case(host, batch, index) for index in np.ndindex(batch)}
    if dt is None:
        plan = checked_plan(plan, [(own, ensembles.few(index)) for index, own in systems.items()])
    jobs = [Job(own, plan, entry) for entry, own in enumerate(systems.values())]
    shards = [
        shard for job, index in zip(jobs, systems, strict=True) for shard in ensembles.shards(job, index, SHARD_MEMBERS)
    ]

    results = run_tasks(shards, executor, cache_dir, "simulating" if progress else None)
    shards_per_case = len(shards) // len(jobs)
    cases = [merge_shards(islice(results, shards_per_case), job) for job in jobs]
    variables = cases[0]
    if batch:
        variables = {name: np.stack([case[name] for case in cases]) for name in variables}
    return describe_run(jobs, variables, ensembles.members, ensembles.dtype)
