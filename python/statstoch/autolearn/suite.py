"""The test suite of a model of any system: five families of cases, on which none is trained, picked or calibrated."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..statistics.equilibrium import Equilibrium
from ..statistics.runner import Runner
from ..statistics.simulation import simulate
from ..statistics.sweeps import Scenario
from ..surrogate.hindcasts import hindcast
from ..surrogate.matrix.equations import roots_of
from ..surrogate.model import Surrogate

STEPS = 50
_STATISTICS = {"mean": "mean_field", "variance": "site_variance"}
_TIMED_OPERATIONS = 4e9
Row = dict[str, float]


def conditional_spreads(equilibrium: Equilibrium) -> np.ndarray:
    """Each variable's standard deviation with all the others held."""
    return 1 / np.linalg.norm(roots_of(equilibrium)[1], axis=0)


def suite_families(equilibrium: Equilibrium, dt: float) -> dict[str, list[Scenario]]:
    system = equilibrium.system
    root = roots_of(equilibrium)[0]
    forcing = system.fields([0.0])[0, 0]
    state = equilibrium.sample(1, seed=7)[0]
    chosen = np.argsort(-equilibrium.covariance.diagonal(), kind="stable")[:3]
    kicks = [(-1) ** rank * np.diag(conditional_spreads(equilibrium))[i] for rank, i in enumerate(chosen)]
    families = {
        "forcing": [Scenario(system.replace(forcing=factor * forcing)) for factor in (1.15, 0.87) if forcing.any()],
        "scaled": [Scenario(system, 0.8, 1.3), Scenario(system, 1.1, 0.6)],
        "push": [Scenario(system.replace(forcing=forcing + kick / (10 * dt))) for kick in kicks],
        "kick": [Scenario(system, kick=kick) for kick in kicks],
        "Gaussian": [Scenario(system, 1.0, 0.0, noise=root), Scenario(system, 0.5, 0.0, state / 2, 0.7 * root)],
    }
    return {name: cases for name, cases in families.items() if cases}


class FamilyRuns(NamedTuple):
    """Two independent runs of each case, and a forecast from the start of each."""

    scenarios: list[Scenario]
    truths: list[xr.Dataset]
    forecasts: list[xr.Dataset]


def with_half_the_step(equilibrium: Equilibrium, model_dt: float) -> Equilibrium:
    """Half that of the training runs, so that any bias of theirs counts as an error."""
    return replace(equilibrium, dt=model_dt / math.ceil(model_dt / equilibrium.dt - 1e-9) / 2)


def run_suite(model: Surrogate, members: int, runner: Runner, seed: int) -> dict[str, FamilyRuns]:
    """`members` is that of the two runs together."""
    if model.settings.closure != "matrix":
        raise ValueError(
            f"This test suite is for the matrix closure, and this model has the {model.settings.closure} one."
        )
    equilibrium = model.equilibrium
    dt = model.settings.dt
    families = suite_families(equilibrium, dt)
    longest_dt = with_half_the_step(equilibrium, dt).dt
    cases = [case for family in families.values() for case in family]
    options = {"longest_dt": longest_dt, "sample_dt": dt, "covariance": True, "share": len(cases)}
    truths = [
        runner.sweep(equilibrium, cases, max(2, members // 2), STEPS * dt, 2 * seed + half, **options)
        for half in (0, 1)
    ]
    forecasts = [hindcast(model, cases, truth) for truth in truths]
    family_runs = {}
    first = 0
    for name, family in families.items():
        own = slice(first, first + len(family))
        first = first + len(family)
        family_runs[name] = FamilyRuns(family, *([run.isel(case=own) for run in runs] for runs in (truths, forecasts)))
    return family_runs


def score_families(equilibrium: Equilibrium, *family_runs: FamilyRuns) -> Row:
    """Pooled response errors in the user's variables, each weighted by its spread at equilibrium.

    The two runs share their forecasts' error but not their noise, so their difference measures the noise.
    A `_response` is in units of the spread, and all else is a share of that.
    """
    variance = (roots_of(equilibrium)[0] ** 2).sum(1)
    row: Row = {}
    for kind, anchor, scale in (("mean", equilibrium.mean_field, np.sqrt(variance)), ("variance", variance, variance)):
        name = _STATISTICS[kind]

        def pair(field: str, key: str, scale: np.ndarray = scale) -> np.ndarray:
            return (
                np.concatenate([[run[key].values[:, 1:] for run in getattr(t, field)] for t in family_runs], 1) / scale
            )

        truth = pair("truths", name)
        estimated = pair("forecasts", f"{name}_error")
        residual = pair("forecasts", name) - truth
        response = np.mean((truth.mean(0) - anchor / scale) ** 2)
        # A forecast inherits the noise of its initial condition, which is no error. One that diverges adds its own.
        noise = min(np.mean(np.diff(part, axis=0) ** 2) for part in (residual, truth)) / 4
        # An error well below the noise cannot be told, and is not claimed.
        squares = {kind: max(np.mean(residual**2) - 2 * noise, noise / 4), f"{kind}_noise": noise}
        squares[f"{kind}_stated"] = np.mean(estimated**2)
        row |= {key: float(np.sqrt(value / max(response, 1e-300))) for key, value in squares.items()}
        row[f"{kind}_response"] = float(np.sqrt(response))
    return row


def cost_ratio(model: Surrogate, case: Scenario, start: xr.Dataset, duration: float, count: int = 1) -> float:
    """The time of one member of Monte Carlo over that of one forecast among `count`, by the clock.

    Monte Carlo gets single precision, the equilibrium's step, and its members for free.
    """
    equilibrium = model.equilibrium
    dt = model.settings.dt
    step = dt / np.ceil(dt / equilibrium.dt - 1e-9)
    least = 128 if equilibrium.system.is_field else 512
    members = int(np.clip(_TIMED_OPERATIONS * step / duration / equilibrium.system.operations, least, 32_768))
    u0 = np.resize(equilibrium.sample(least // 8, dtype=equilibrium.precision), (members, equilibrium.system.n))
    # Only its first time is read.
    truth = start.isel(case=[0] * count, time=[0, 0]).assign_coords(time=[0, duration])
    of_forecasts = _least_seconds(lambda: hindcast(model, [case] * count, truth))
    return _least_seconds(lambda: simulate(case.system, u0, duration, step, dt)) / members / (of_forecasts / count)


def _least_seconds(work: Callable[[], object]) -> float:
    times = [time.perf_counter()]
    for _ in range(3):
        work()
        times.append(time.perf_counter())
    return float(np.diff(times).min())
