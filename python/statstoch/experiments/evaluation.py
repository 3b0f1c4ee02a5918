"""Scores of a model on the standard suites, beside the baselines."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..statistics.equilibrium import Equilibrium
from ..statistics.scores import hold_last_value, mean_groups, response_error
from ..surrogate.coverage import RangeWarning
from ..surrogate.model import Surrogate
from .pipeline import Workplace
from .protocols import SUITES

Scores = dict[str, dict[str, float]]


def suite_truth(name: str, steady: Equilibrium, members: int, place: Workplace, seed: int = 0) -> xr.Dataset:
    suite = SUITES[name]
    return place.sweep(steady, suite.scenarios, members, suite.duration, suite.seed + 10 * seed)


def suites_for(model: Surrogate) -> list[str]:
    return ["homogeneous"] if model.settings.mean_modes == (0,) else ["inhomogeneous", "new-forcing"]


def forecast_suite(model: Surrogate, name: str, truth: xr.Dataset, members: int | None = None) -> xr.Dataset:
    """Forecasts from as little of the truth as the model needs."""
    suite, past = SUITES[name], model.settings.history_steps * model.settings.dt
    history = truth.sel(time=slice(None, past + 1e-9))
    with warnings.catch_warnings():
        # The suites are there to test what the model has not seen.
        warnings.simplefilter("ignore", RangeWarning)
        return model.forecast([case.system for case in suite.scenarios], history, suite.duration - past, members)


def sampling_floor(model: Surrogate, truth: xr.Dataset, after: float | None) -> dict[str, float]:
    """The error that an exact forecast would show, from the truth's own sampling noise (Gaussian estimate)."""
    steady, settings, members = model.equilibrium, model.settings, truth.attrs["members"]
    basis, variance = steady.system.basis, truth.mode_variance.values
    # A forecast that is off by one standard error everywhere scores just that.
    noise = np.zeros_like(variance)
    for modes in mean_groups(basis, settings.mean_modes).values():
        noise[..., modes] = np.sqrt(variance[..., modes] / members)
    offset = truth.assign(
        mean_field=truth.mean_field + np.fft.irfft(noise, basis.n) * basis.n,
        mode_variance=truth.mode_variance * (1 + np.sqrt(2 / basis.multiplicity() / members)),
    )
    return response_error(offset, truth, steady, after=after, modes=settings.modes, mean_modes=settings.mean_modes)


def score_suite(
    model: Surrogate, name: str, truth: xr.Dataset, ensembles: Sequence[int], place: Workplace
) -> tuple[Scores, xr.Dataset]:
    """The table of errors, and the infinite-ensemble forecast."""
    settings, steady = model.settings, model.equilibrium
    start = settings.history_steps * settings.dt
    after = start or None
    limit = forecast_suite(model, name, truth)
    contenders = {
        "surrogate, infinite ensemble": limit,
        **{f"surrogate, {size} members": forecast_suite(model, name, truth, size) for size in ensembles},
        "hold the last value": hold_last_value(truth, start),
        "Monte Carlo, 500 members": suite_truth(name, steady, 500, Workplace(device=place.device), seed=1),
    }
    scores = {
        label: response_error(run, truth, steady, after=after, modes=settings.modes, mean_modes=settings.mean_modes)
        for label, run in contenders.items()
    }
    scores[f"noise of the truth, {truth.attrs['members']:,} members"] = sampling_floor(model, truth, after)
    return scores, limit


def format_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Aligned text that is also Markdown."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def format_scores(title: str, scores: Scores) -> str:
    groups = list(next(iter(scores.values())))
    rows = [[label, *(f"{100 * errors[group]:.1f} %" for group in groups)] for label, errors in scores.items()]
    return format_table([title, *(group.replace("_", " ") for group in groups)], rows)


def case_titles(name: str) -> list[str]:
    titles = []
    for case in SUITES[name].scenarios:
        forcing = np.abs(np.fft.rfft(case.system.fields([0.0])[0, 0])) / case.system.n
        waves = ", ".join(str(k) for k in np.flatnonzero(forcing > 1e-9) if k)
        titles.append(
            f"α = {case.alpha:g}, β = {case.beta:g}, " + (f"waves k = {waves}" if waves else f"F = {forcing[0]:g}")
        )
    return titles


def shown_cases(name: str) -> list[int]:
    """Cases that differ in both start and forcing."""
    return [0, 4, 8] if len(SUITES[name].scenarios) > 8 else list(range(len(SUITES[name].scenarios)))
