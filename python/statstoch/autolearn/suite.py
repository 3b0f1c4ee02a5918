"""The trials of a model of any system: five families of cases, on which none is trained, picked or calibrated."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..statistics.equilibrium import Equilibrium
from ..statistics.runner import Workplace
from ..statistics.simulation import simulate
from ..statistics.sweeps import Scenario
from ..surrogate.hindcasts import hindcast
from ..surrogate.matrix.equations import roots_of
from ..surrogate.model import Surrogate

STEPS = 50
_STATISTICS = {"mean": "mean_field", "variance": "site_variance"}
_TIMED_OPERATIONS = 4e9
Row = dict[str, float]


def lone_spreads(steady: Equilibrium) -> np.ndarray:
    """Each variable's standard deviation with all the others held."""
    return 1 / np.linalg.norm(roots_of(steady)[1], axis=0)


def trial_families(steady: Equilibrium, dt: float) -> dict[str, list[Scenario]]:
    system = steady.system
    root = roots_of(steady)[0]
    forcing = system.fields([0.0])[0, 0]
    state = steady.sample(1, seed=7)[0]
    chosen = np.argsort(-steady.covariance.diagonal(), kind="stable")[:3]
    kicks = [(-1) ** place * np.diag(lone_spreads(steady))[i] for place, i in enumerate(chosen)]
    families = {
        "forcing": [Scenario(system.replace(forcing=factor * forcing)) for factor in (1.15, 0.87) if forcing.any()],
        "scaled": [Scenario(system, 0.8, 1.3), Scenario(system, 1.1, 0.6)],
        "push": [Scenario(system.replace(forcing=forcing + kick / (10 * dt))) for kick in kicks],
        "kick": [Scenario(system, kick=kick) for kick in kicks],
        "Gaussian": [Scenario(system, 1.0, 0.0, noise=root), Scenario(system, 0.5, 0.0, state / 2, 0.7 * root)],
    }
    return {name: cases for name, cases in families.items() if cases}


class Trial(NamedTuple):
    """Two independent runs of each case, and a forecast from the start of each."""

    scenarios: list[Scenario]
    truths: list[xr.Dataset]
    forecasts: list[xr.Dataset]


def run_trials(model: Surrogate, members: int, place: Workplace, seed: int) -> dict[str, Trial]:
    """`members` is that of the two runs together."""
    if model.settings.closure != "matrix":
        raise ValueError(f"The trials are for the matrix closure, and this model has the {model.settings.closure} one.")
    steady = model.equilibrium
    dt = model.settings.dt
    families = trial_families(steady, dt)
    cases = [case for family in families.values() for case in family]
    options = {"longest_dt": steady.dt, "sample_dt": dt, "covariance": True, "share": len(cases)}
    truths = [
        place.sweep(steady, cases, max(2, members // 2), STEPS * dt, 2 * seed + half, **options) for half in (0, 1)
    ]
    forecasts = [hindcast(model, cases, truth) for truth in truths]
    trials = {}
    first = 0
    for name, family in families.items():
        own = slice(first, first + len(family))
        first = first + len(family)
        trials[name] = Trial(family, *([run.isel(case=own) for run in runs] for runs in (truths, forecasts)))
    return trials


def score_trials(steady: Equilibrium, *trials: Trial) -> Row:
    """Pooled response errors in the user's variables, each weighted by its spread at equilibrium.

    The two runs share their forecasts' error but not their noise, so their difference measures the noise.
    """
    variance = (roots_of(steady)[0] ** 2).sum(1)
    row: Row = {}
    for kind, anchor, scale in (("mean", steady.mean_field, np.sqrt(variance)), ("variance", variance, variance)):
        name = _STATISTICS[kind]

        def pair(field: str, key: str, scale: np.ndarray = scale) -> np.ndarray:
            return np.concatenate([[run[key].values[:, 1:] for run in getattr(t, field)] for t in trials], 1) / scale

        truth = pair("truths", name)
        stated = pair("forecasts", f"{name}_error")
        miss = pair("forecasts", name) - truth
        response = np.mean((truth.mean(0) - anchor / scale) ** 2)
        # A forecast takes over the noise of its start, which is then no miss; but one that runs away adds its own.
        noise = min(np.mean(np.diff(part, axis=0) ** 2) for part in (miss, truth)) / 4
        # An error well below the noise cannot be told, and is not claimed.
        squares = {kind: max(np.mean(miss**2) - 2 * noise, noise / 4), f"{kind}_noise": noise}
        squares[f"{kind}_stated"] = np.mean(stated**2)
        row |= {key: float(np.sqrt(value / max(response, 1e-300))) for key, value in squares.items()}
    return row


def cost_ratio(model: Surrogate, case: Scenario, start: xr.Dataset, duration: float, count: int = 1) -> float:
    """The time of one member of Monte Carlo over that of one forecast among `count`, by the clock.

    Monte Carlo gets single precision, the equilibrium's step, and its members for free.
    """
    steady = model.equilibrium
    dt = model.settings.dt
    step = dt / np.ceil(dt / steady.dt - 1e-9)
    members = int(np.clip(_TIMED_OPERATIONS * step / duration / steady.system.operations, 512, 32_768))
    u0 = np.resize(steady.sample(64, dtype="float32"), (members, steady.system.n))
    # Only its first time is read.
    truth = start.isel(case=[0] * count, time=[0, 0]).assign_coords(time=[0, duration])
    of_forecasts = _least_seconds(lambda: hindcast(model, [case] * count, truth))
    return _least_seconds(lambda: simulate(case.system, u0, duration, step, dt)) / members / (of_forecasts / count)


def _least_seconds(work: Callable[[], Any]) -> float:
    times = [time.perf_counter()]
    for _ in range(3):
        work()
        times.append(time.perf_counter())
    return float(np.diff(times).min())
