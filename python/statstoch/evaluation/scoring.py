"""Scores of a model on the standard suites, beside the baselines."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..autolearn.ranges import draw_scenarios, recorded_scenarios
from ..base.text import format_table
from ..statistics.equilibrium import Equilibrium
from ..statistics.runner import Runner
from ..statistics.scores import hold_last_value, response_error, sampling_floor
from ..surrogate.hindcasts import hindcast
from ..surrogate.model import Surrogate
from .suites import SUITES

_RANDOM_SEED = 1006
Scores = dict[str, dict[str, float]]


def suite_truth(name: str, equilibrium: Equilibrium, members: int, runner: Runner, seed: int = 0) -> xr.Dataset:
    suite = SUITES[name]
    return runner.sweep(equilibrium, suite.scenarios, members, suite.duration, suite.seed + 10 * seed, sample_dt=0.01)


def suites_for(model: Surrogate) -> list[str]:
    if own := {"local": "ring", "matrix": "trials"}.get(model.settings.closure):
        return [own]
    system = model.equilibrium.system
    if system.is_field:
        return ["flow"]
    if system.kernel != "lorenz96" or system.n != 40:
        return ["two-scale" if SUITES["two-scale"].scenarios[0].system.has_equations_of(system) else "random"]
    return ["homogeneous"] if model.settings.mean_modes == (0,) else ["inhomogeneous", "new-forcing"]


def score_suite(
    model: Surrogate, name: str, truth: xr.Dataset, ensembles: Sequence[int], runner: Runner
) -> tuple[Scores, xr.Dataset]:
    """The table of errors, and the infinite-ensemble forecast."""
    settings = model.settings
    equilibrium = model.equilibrium
    start = settings.history_steps * settings.dt
    after = start or None
    limit = hindcast(model, SUITES[name].scenarios, truth)
    contenders = {
        "surrogate, infinite ensemble": limit,
        **{f"surrogate, {size} members": hindcast(model, SUITES[name].scenarios, truth, size) for size in ensembles},
        "hold the last value": hold_last_value(truth, start),
        "Monte Carlo, 500 members": suite_truth(name, equilibrium, 500, Runner(device=runner.device), seed=1),
    }
    scores = {
        label: response_error(
            run, truth, equilibrium, after=after, modes=settings.modes, mean_modes=settings.mean_modes
        )
        for label, run in contenders.items()
    }
    scores[f"noise of the truth, {truth.attrs['members']:,} members"] = sampling_floor(
        truth, equilibrium, settings.modes, settings.mean_modes, after=after
    )
    return scores, limit


def score_random(model: Surrogate, members: int, runner: Runner) -> tuple[Scores, xr.Dataset, xr.Dataset]:
    """New scenarios over the range that `learn` was given, or else its default. Also returns truth and forecast."""
    equilibrium = model.equilibrium
    settings = model.settings
    forcing, damping, times = recorded_scenarios(model)
    duration = float(times[-1])
    scenarios = draw_scenarios(equilibrium, forcing, damping, 8, times, np.random.default_rng(_RANDOM_SEED))
    truth = runner.sweep(
        equilibrium, scenarios, members, duration, _RANDOM_SEED, longest_dt=equilibrium.dt, sample_dt=settings.dt
    )
    forecast = hindcast(model, scenarios, truth)
    floor = sampling_floor(truth.sel(time=forecast.time), equilibrium, settings.modes, settings.mean_modes)
    scores = {
        "surrogate": response_error(forecast, truth, equilibrium),
        f"noise of the truth, {members:,} members": floor,
    }
    return scores, truth, forecast


def format_scores(title: str, scores: Scores) -> str:
    groups = list(next(iter(scores.values())))
    rows = [[label, *(f"{100 * errors[group]:.1f} %" for group in groups)] for label, errors in scores.items()]
    return format_table([title, *(group.replace("_", " ") for group in groups)], rows)


def case_titles(name: str) -> list[str]:
    titles = []
    for case in SUITES[name].scenarios:
        forcing = np.abs(np.fft.rfft(case.system.fields([0.0])[0, 0])) / case.system.sites
        waves = ", ".join(str(k) for k in np.flatnonzero(forcing > 1e-9) if k)
        if waves:
            description = f"waves k = {waves}"
        elif case.system.varies_in_time:
            description = "varying F"
        else:
            description = f"F = {forcing[0]:g}"
        titles.append(f"α = {case.alpha:g}, β = {case.beta:g}, {description}")
    return titles


def shown_cases(name: str) -> list[int]:
    """Cases that differ in both start and forcing."""
    count = len(SUITES[name].scenarios)
    if count > 8:
        return [0, 4, 8]
    return [0, 1, 4] if count > 4 else list(range(count))
