"""Time averages of a spun-up ensemble, with their standard errors and any drift that is left."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from statstoch.base.types import Device

from ..base.types import Executor
from .ensembles import Ensemble
from .simulation import simulate
from .spin_up import negligible_spread
from .tasks import run_tasks

# Independent groups of members give errors that hold however slowly the system forgets.
_GROUPS = 16
_SNAPSHOTS_PER_SPIN_UP = 32
# A drift counts if chance would give it this seldom, and if it is this share of a deviation or of a variance.
_CHANCE = 1e-4
_MEAN_DRIFT = 0.03
_VARIANCE_DRIFT = 0.02


class Average(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    covariance: np.ndarray | None
    spread: np.ndarray
    mean_error: np.ndarray | None
    variance_error: np.ndarray | None
    drift: str | None


@dataclass(frozen=True, eq=False)
class _Group:
    ensemble: Ensemble
    snapshots: int
    homogeneous: bool
    device: Device

    def run(self) -> dict[str, np.ndarray]:
        """Averages over three spells: where `sample` would end, the second spin-up, and all that follows it."""
        ensemble = self.ensemble
        waiting = _SNAPSHOTS_PER_SPIN_UP
        spacing = ensemble.dt * max(1, round(ensemble.spin_up / waiting / ensemble.dt))
        seed = int(np.random.default_rng([ensemble.seed, ensemble.stream]).integers(2**62))
        duration = spacing * (waiting + self.snapshots - 1)
        options: dict[str, Any] = {"covariance": not self.homogeneous, "seed": seed, "device": self.device}
        run = simulate(ensemble.system, ensemble, duration, ensemble.dt, spacing, **options)
        spells = (slice(waiting // 8), slice(waiting), slice(waiting, None))
        series = {"mean": run.mean_field.values, "modes": run.mode_variance.values}
        if self.homogeneous:
            series["mean"] = series["mean"].mean(1, keepdims=True)
        else:
            series["sites"] = run.covariance.values.diagonal(axis1=1, axis2=2)
        result = {name: np.stack([values[spell].mean(0) for spell in spells]) for name, values in series.items()}
        return result if self.homogeneous else {**result, "covariance": run.covariance.values[waiting:].mean(0)}

    def identity(self) -> list[object]:
        return [*self.ensemble.identity(), self.snapshots]


def time_average(
    recipe: Ensemble, snapshots: int, homogeneous: bool, amplitude: float, device: Device, executor: Executor | None
) -> Average:
    basis = recipe.system.basis
    count = min(_GROUPS, recipe.members // 2)
    sizes = [len(range(index, recipe.members, count)) for index in range(count)]
    # The streams start past those of `sweep`, so that no sample repeats these members.
    ensembles = [replace(recipe, members=size, stream=2**32 + index) for index, size in enumerate(sizes)]
    results = list(run_tasks([_Group(part, snapshots, homogeneous, device) for part in ensembles], executor))
    groups = {name: np.stack([result[name] for result in results]) for name in results[0]}
    means, variances = (groups[name][:, -1] for name in ("mean", "modes"))
    covariance = None if homogeneous else groups.pop("covariance").mean(0)
    variance = variances.mean(0)
    spread = np.sqrt(np.full(basis.n, variance @ basis.multiplicity()) if covariance is None else covariance.diagonal())
    mean = np.broadcast_to(means.mean(0), basis.n)
    if count < 2:
        return Average(mean, variance, covariance, spread, None, None, None)
    mean_error, variance_error = (part.std(0, ddof=1) / np.sqrt(count) for part in (means, variances))
    drift = _drift(groups, spread, negligible_spread(amplitude))
    return Average(mean, variance, covariance, spread, np.broadcast_to(mean_error, basis.n), variance_error, drift)


def _drift(groups: dict[str, np.ndarray], spread: np.ndarray, floor: float) -> str | None:
    """The largest change from an early spell to the last, among those that count, in words."""
    findings = []
    for name, values in groups.items():
        count, _, size = values.shape
        scale = np.maximum(spread[:size], floor) if name == "mean" else np.maximum(values[:, -1].mean(0), floor**2)
        changes = (values[:, -1:] - values[:, :-1]) / scale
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
