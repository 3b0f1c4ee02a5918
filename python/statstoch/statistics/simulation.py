"""Monte-Carlo statistics of an ensemble over time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from ..base.checks import unmasked
from ..base.types import ArrayLike, Device, Executor, PathLike
from ..kernels.arrays import is_tensor, to_numpy, tracks_gradients
from ..systems.system import System
from .cases import cases_of, checked_systems, warn_if_detached
from .ensembles import SHARD_MEMBERS, Ensemble
from .members import InitialEnsembles
from .moments import Total, case_of
from .observables import Functions, checked_observables
from .plans import Job, checked_plan, make_plan, require_room
from .schema import statistics_dataset, with_wavevectors
from .tasks import run_tasks


def _checked_edges(bins: ArrayLike) -> tuple[float, ...]:
    edges = unmasked("bins", to_numpy(bins))
    if edges.dtype.kind not in "fiu" or edges.ndim != 1 or len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise ValueError(f"bins must be two or more increasing edges, as np.linspace(-15, 20, 71) is, not {bins!r}.")
    return tuple(edges.astype(float).tolist())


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
    dataset = with_wavevectors(dataset, basis)
    jobs[0].system.check_grid(variables["mean_field"][..., -1, :], variables["mode_variance"][..., -1, :])
    if plan.observables:
        dataset = plan.observables.added_to(dataset, variables)
    if not plan.edges:
        return dataset
    left = np.array(plan.edges[:-1])
    right = np.array(plan.edges[1:])
    centres = left / 2 + np.where(np.isinf(left) & np.isinf(right), 0, right / 2)
    return dataset.assign_coords(bin=centres, bin_left=("bin", left), bin_right=("bin", right))


def simulate(
    system: System | Sequence[System],
    u0: ArrayLike | Ensemble,
    duration: float,
    dt: float | None = None,
    sample_dt: float | None = None,
    *,
    t0: float = 0.0,
    errors: bool = False,
    observables: Functions | None = None,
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
        system: the equations, or a list of systems of one size that differ in any coefficient. A list, or a forcing or
            damping of shape (cases, 1, n or 1), makes a `case` dimension. Cases that share an ensemble share its noise.
        u0: (members, n) initial states, or `Equilibrium.ensemble(...)`, which never holds all members at once. Further
            leading axes are separate ensembles, flattened into a `case` dimension.
        duration: how long to run; a whole multiple of `sample_dt`.
        dt: the RK4 step. By default it is 0.01, or less for `TwoScaleLorenz96`, and is shortened if a trial run of a
            few members shows that the system needs that. The attribute `dt` of the result tells which was taken.
        sample_dt: the time between samples, a whole multiple of `dt`. By default it is `dt`, before any shortening.
        t0: the time of `u0`. Default: 0.0.
        errors: also return the standard errors `mean_field_error` and `site_variance_error`. Default: False.
        observables: functions by name, each from (members, n) NumPy states to (members,) or (members, ...) values.
            Also return the mean of each under its name, and its standard error under the name with `_error`. Default:
            None.
        covariance: also return `covariance(time, site, other_site)`, and the `flux` of the first and the last time.
            Default: False.
        higher_moments: also return `skewness` and `kurtosis` (time, site); a Gaussian has 0 and 3. Default: False.
        bins: (bins + 1,) increasing edges, of which the outer ones may be infinite.
            Also return `histogram(time, site, bin)`, the number of members in each bin.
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
    systems = checked_systems(system)
    if is_tensor(u0) and tracks_gradients(u0.detach()):
        raise TypeError("simulate is not differentiable, so it cannot run under torch.func. Use integrate.")
    plan = make_plan(systems[0], duration, dt, sample_dt, t0, covariance, state_times, seed, device)
    plan = replace(
        plan,
        higher_moments=bool(higher_moments),
        edges=() if bins is None else _checked_edges(bins),
        errors=bool(errors),
        observables=checked_observables(observables),
    )
    warn_if_detached(systems, u0, plan.t0 + (plan.dt / 2 if plan.intervals else 0))
    ensembles = InitialEnsembles.read(systems[0], u0)
    batch, cases = cases_of(systems, isinstance(system, Sequence), ensembles, plan)
    require_room(plan, systems[0], len(cases), ensembles.members)
    # The cases of each ensemble, which is drawn once for all of them.
    sharing: dict[tuple[int, ...], list[int]] = {}
    for number, case in enumerate(cases):
        sharing.setdefault(case.ensemble, []).append(number)

    if dt is None:
        few = {index: ensembles.few(index) for index in sharing}
        plan = checked_plan(plan, [(case.system, few[case.ensemble]) for case in cases])
    entries = {index: entry for entry, index in enumerate(sharing)}
    totals = [Total(Job(case.system, plan, entries[case.ensemble])) for case in cases]
    shards = [
        (shard, numbers)
        for index, numbers in sharing.items()
        for shard in ensembles.shards([totals[number].job for number in numbers], index, SHARD_MEMBERS)
    ]
    results = run_tasks([shard for shard, _ in shards], executor, cache_dir, "simulating" if progress else None)
    for (_, numbers), result in zip(shards, results, strict=True):
        for position, number in enumerate(numbers):
            totals[number].add(case_of(result, position) if len(numbers) > 1 else result)

    of_cases = [total.variables() for total in totals]
    variables = {name: np.stack([case[name] for case in of_cases]) for name in of_cases[0]} if batch else of_cases[0]
    return describe_run([total.job for total in totals], variables, ensembles.members, ensembles.dtype)
