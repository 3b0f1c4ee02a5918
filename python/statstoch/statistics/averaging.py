"""Time averages of a spun-up ensemble, with their standard errors and any drift that is left."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.special
from tqdm.auto import tqdm

from ..base.checks import BlowUpError
from ..base.types import Array, Device, Executor
from ..kernels.arrays import arrays_on, device_name, to_numpy
from ..systems.basis import Basis
from ..systems.integration import advance
from ..systems.noise import StreamPosition
from .ensembles import Ensemble
from .moments import gather
from .plans import Job, Plan
from .simulation import simulate
from .tasks import Result, run_tasks

# Independent groups of members give errors that hold however slowly the system forgets.
_GROUPS = 16
# A group of fields that is smaller than this leaves lanes or threads idle.
_FIELDS_IN_A_GROUP = 16
_LEAST_GROUPS_OF_FIELDS = 4
_SNAPSHOTS_PER_SPIN_UP = 32
# Three spells of a run: where `sample` would end, a second spin-up, and all that follows it, which is the result.
_SPELLS = (slice(_SNAPSHOTS_PER_SPIN_UP // 8), slice(_SNAPSHOTS_PER_SPIN_UP), slice(_SNAPSHOTS_PER_SPIN_UP, None))
# A drift counts if chance would give it this seldom, and if it is this share of a deviation or of a variance.
_CHANCE = 1e-4
_MEAN_DRIFT = 0.03
_VARIANCE_DRIFT = 0.02
_UNCERTAIN_VARIANCE = 0.1
# An equilibrium keeps about so many numbers of its states, and a number of states within this range.
_KEPT_ENTRIES = 1 << 16
_KEPT_STATES = (64, 8192)
# Of a trajectory on a GPU.
_ENTRIES_AT_ONCE = 1 << 26


class Average(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    covariance: np.ndarray | None
    mean_error: np.ndarray | None
    variance_error: np.ndarray | None
    states: np.ndarray
    drift: str | None
    # Where they differ from site to site, and there is no covariance to tell them.
    site_variance: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class _Group:
    ensemble: Ensemble
    snapshots: int
    homogeneous: bool
    kept_states: int
    device: Device

    @property
    def has_covariance(self) -> bool:
        return not (self.homogeneous or self.ensemble.system.is_field)

    @property
    def spacing(self) -> float:
        return self.ensemble.dt * max(1, round(self.ensemble.spin_up / _SNAPSHOTS_PER_SPIN_UP / self.ensemble.dt))

    @property
    def duration(self) -> float:
        return self.spacing * (_SNAPSHOTS_PER_SPIN_UP + self.snapshots - 1)

    def run(self) -> Result:
        """The ensemble's mean at each time, its mean squares about that in each spell, and some of its late states."""
        ensemble = self.ensemble
        spin_ups_back = np.arange(
            min(-(-self.kept_states // ensemble.members), 1 + self.snapshots // _SNAPSHOTS_PER_SPIN_UP)
        )
        run = simulate(
            ensemble.system,
            ensemble,
            self.duration,
            ensemble.dt,
            self.spacing,
            covariance=self.has_covariance,
            state_times=self.duration - self.spacing * _SNAPSHOTS_PER_SPIN_UP * spin_ups_back,
            seed=int(np.random.default_rng([ensemble.seed, ensemble.stream]).integers(2**62)),
            device=self.device,
        )
        states = run.states.values.reshape(-1, ensemble.system.n)
        names = {"mean": "mean_field", "modes": "mode_variance", "sites": "site_variance", "covariance": "covariance"}
        series = {name: run[variable].values for name, variable in names.items() if variable in run}
        kept = states[_spread_over(len(states), self.kept_states)]
        return _by_spell(series, 1 - 1 / ensemble.members) | {"states": kept}

    def identity(self) -> list[object]:
        return [*self.ensemble.identity(), self.snapshots]


def _run_together(groups: Sequence[_Group], bar: tqdm) -> list[Result]:
    """The results of all groups from one ensemble, as a single group would leave most of a GPU idle.

    A group's states at several times are summed as if they were members. Those times then share one mean, and their
    variance about it has the motion of the mean in it, so each spell's total is what `_Group.run` would lead to.
    """
    first = groups[0]
    ensemble = first.ensemble
    system = ensemble.system
    arrays = arrays_on(first.device)
    rng = np.random.default_rng([ensemble.seed, ensemble.stream])
    edges = np.cumsum([0, *(group.ensemble.members for group in groups)]).tolist()
    u = arrays.join([group.ensemble.first_states(group.ensemble.members, arrays, rng) for group in groups])
    every = round(first.spacing / ensemble.dt)

    def run_on(steps: int, every: int = 0) -> Array:
        position = StreamPosition(int(rng.integers(2**62)))
        return advance(system, u, ensemble.dt, steps, 0.0, position, every=every, is_watched=False)

    u = run_on(round(ensemble.spin_up / ensemble.dt))
    job = Job(system, Plan(0.0, ensemble.dt, 1, 0, covariance=first.has_covariance), entry=0)
    total = _SNAPSHOTS_PER_SPIN_UP + first.snapshots
    at_once = int(np.clip(_ENTRIES_AT_ONCE // (edges[-1] * system.n), 1, _SNAPSHOTS_PER_SPIN_UP))
    stops = sorted({*range(0, total, at_once), *(spell.stop or total for spell in _SPELLS)})
    pieces: list[list[Result]] = [[] for _ in groups]
    for length in np.diff(stops).tolist():
        path = run_on(length * every, every)[1:]
        for own, (begin, end) in zip(pieces, pairwise(edges), strict=True):
            own.append(_pooled(job, path[:, begin:end].reshape(-1, system.n)))
        u = path[-1]
        bar.update(length * first.spacing)

    states = to_numpy(u)
    results = []
    for own, (begin, end) in zip(pieces, pairwise(edges), strict=True):
        series = {name: np.repeat([piece[name] for piece in own], np.diff(stops), axis=0) for name in own[0]}
        kept = states[begin:end][_spread_over(end - begin, first.kept_states)]
        results.append(_by_spell(series, 1.0) | {"states": kept})
    return results


def _pooled(job: Job, states: Array) -> Result:
    """The mean of these states, and their mean squares about it."""
    try:
        moments = gather(job, states, 0)
    except ValueError as error:
        # To the kernel, these are initial states.
        raise BlowUpError(f"A member became non-finite with dt = {job.plan.dt:g}.") from error
    names = {"modes": "power", "sites": "squares", "covariance": "products"}
    squares = {name: moments[key][0] / len(states) for name, key in names.items() if key in moments}
    return {"mean": moments["mean"][0], **squares}


def _by_spell(series: Result, factor: float) -> Result:
    """From statistics at each time. `factor` turns their variances into mean squares."""
    result = {"mean": series["mean"]}
    for name in ("modes", "sites"):
        result[name] = factor * np.stack([series[name][spell].mean(0) for spell in _SPELLS])
    if "covariance" in series:
        result["covariance"] = factor * series["covariance"][_SPELLS[-1]].mean(0)
    return result


def _spread_over(length: int, count: int) -> np.ndarray:
    return np.linspace(0, length - 1, min(count, length)).astype(int)


def time_average(
    recipe: Ensemble,
    snapshots: int,
    homogeneous: bool,
    negligible_spread: np.ndarray,
    device: Device,
    executor: Executor | None,
    bar: tqdm,
) -> Average:
    assert recipe.states is not None
    basis = recipe.system.basis
    count = min(_GROUPS, recipe.members // 2)
    if recipe.system.is_field:
        count = min(count, max(_LEAST_GROUPS_OF_FIELDS, recipe.members // _FIELDS_IN_A_GROUP))
    kept_states = int(np.clip(_KEPT_ENTRIES // recipe.system.n, *_KEPT_STATES)) // count
    tasks = []
    for index in range(count):
        # No two groups share a state. Their streams start past those of `sweep`, so no sample repeats their members.
        members = len(range(index, recipe.members, count))
        own = replace(recipe, members=members, stream=2**32 + index, states=recipe.states[index::count])
        tasks.append(_Group(own, snapshots, homogeneous, kept_states, device))
    if executor is None and device is not None and device_name(device) != "cpu":
        results = _run_together(tasks, bar)
    else:
        results = []
        for result in run_tasks(tasks, executor):
            results.append(result)
            bar.update(tasks[0].duration / count)

    groups, covariance = _about_the_common_mean(results, basis, homogeneous)
    means = np.broadcast_to(groups["mean"][:, -1], (count, basis.n))
    variances = groups["modes"][:, -1]
    states = np.concatenate([result["states"] for result in results])
    of_sites = groups["sites"][:, -1].mean(0) if covariance is None and not homogeneous else None
    if count < 2:
        return Average(means[0], variances[0], covariance, None, None, states, None, of_sites)
    mean_error, variance_error = (part.std(0, ddof=1) / np.sqrt(count) for part in (means, variances))
    drift = _drift(groups, basis, negligible_spread, homogeneous) or _rare_events(
        groups, negligible_spread, recipe.members
    )
    return Average(means.mean(0), variances.mean(0), covariance, mean_error, variance_error, states, drift, of_sites)


def _about_the_common_mean(
    results: list[Result], basis: Basis, homogeneous: bool
) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """Each group's statistics as (groups, spells, ...), and the covariance of all.

    Members that oscillate in step have part of their variance in the motion of their mean.
    """
    series = np.stack([result["mean"] for result in results])
    means, modes, sites = [], [], []
    for spell in _SPELLS:
        own = series[:, spell].mean(1)
        own = own.mean(1, keepdims=True) if homogeneous else own
        motion = series[:, spell] - own.mean(0)
        means.append(own)
        modes.append((np.abs(basis.amplitudes(motion)) ** 2).mean(1))
        sites.append((motion**2).mean(1))
    groups = {"mean": np.stack(means, 1)}
    for name, added in (("modes", modes), ("sites", sites)):
        groups[name] = np.stack([result[name] for result in results]) + np.stack(added, 1)
    if "covariance" not in results[0]:
        return groups, None
    motion = motion.reshape(-1, basis.n)
    return groups, np.mean([result["covariance"] for result in results], axis=0) + motion.T @ motion / len(motion)


def _rare_events(groups: dict[str, np.ndarray], negligible_spread: np.ndarray, members: int) -> str | None:
    """If a few excursions make up a variance, the groups differ far more than their size explains."""
    variances = groups["sites"][:, -1]
    relative_error = variances.std(0) / np.sqrt(len(variances)) / np.maximum(variances.mean(0), negligible_spread**2)
    site = int(relative_error.argmax())
    if relative_error[site] < max(_UNCERTAIN_VARIANCE, 3 * np.sqrt(2 / members)):
        return None
    return (
        f"the variance of site {site} rests on rare excursions, and is uncertain by {relative_error[site]:.0%} or more"
    )


def _drift(groups: dict[str, np.ndarray], basis: Basis, negligible_spread: np.ndarray, homogeneous: bool) -> str | None:
    """The largest change from an early spell to the last, among those that count, in words."""
    of_sites = np.maximum(groups["sites"][:, -1].mean(0), negligible_spread**2)
    if basis.vectors is None:
        least_of_modes = np.mean(negligible_spread**2)
    else:
        least_of_modes = negligible_spread**2 @ basis.duals**2
    scales = {"mean": np.sqrt(of_sites), "modes": np.maximum(groups["modes"][:, -1].mean(0), least_of_modes)}
    if not homogeneous:
        scales["sites"] = of_sites
    findings = []
    for name, scale in scales.items():
        values = groups[name]
        count, _, size = values.shape
        changes = (values[:, -1:] - values[:, :-1]) / scale[:size]
        change = np.abs(changes.mean(0))
        error = changes.std(0, ddof=1) / np.sqrt(count)
        beyond_chance = change > -scipy.special.stdtrit(count - 1, _CHANCE / size) * error
        counted = np.where(beyond_chance & (change > (_MEAN_DRIFT if name == "mean" else _VARIANCE_DRIFT)), change, 0)
        if counted.any():
            index = int(counted.max(0).argmax())
            share = float(counted.max())
            text = f"the variance of {name[:-1]} {index} still moves by {share:.0%}"
            if name == "mean":
                text = f"the mean at site {index} still moves by {share:.2g} standard deviations"
            findings.append((share, text))
    return max(findings)[1] if findings else None
