"""The local closure on the Lorenz-96 test suite."""

from collections.abc import Iterator
from typing import NamedTuple

import xarray as xr

from ..base.text import format_table
from ..statistics.equilibrium import Equilibrium
from ..statistics.runner import Runner
from ..statistics.scores import response_error, sampling_floor
from ..surrogate.hindcasts import hindcast
from ..surrogate.model import Surrogate
from .suites import LORENZ96_SEED, lorenz96_families

_SMALL_ENSEMBLE = 1000


class Outcome(NamedTuple):
    family: str
    equilibrium: Equilibrium
    truth: xr.Dataset
    forecast: xr.Dataset
    small_ensemble: xr.Dataset


def lorenz96_outcomes(model: Surrogate, members: int, runner: Runner) -> Iterator[Outcome]:
    """Forecasts start from the truth's statistics at t = 0."""
    found: dict[int, Equilibrium] = {}
    for index, (name, family) in enumerate(lorenz96_families().items()):
        if id(family.base) not in found:
            found[id(family.base)] = runner.equilibrium(family.base, 0, min(members, 16_384), 160)
        equilibrium = found[id(family.base)]
        options = {"sample_dt": model.settings.dt, "covariance": family.is_gaussian}
        truth, small = (
            runner.sweep(
                equilibrium, family.scenarios, size, family.duration, LORENZ96_SEED + 100 * index + stream, **options
            )
            for stream, size in enumerate((members, _SMALL_ENSEMBLE))
        )
        start = truth.assign(flux=0 * truth.flux) if family.is_gaussian else truth
        yield Outcome(name, equilibrium, truth, hindcast(model, family.scenarios, start), small)


def lorenz96_table(outcomes: list[Outcome]) -> str:
    rows = []
    for name, equilibrium, truth, forecast, small in outcomes:
        modes = truth.wavenumber.values.tolist()
        by_site = [response_error(run, truth, equilibrium, by_site=True) for run in (forecast, small)]
        by_site.insert(1, sampling_floor(truth, equilibrium, modes, modes, by_site=True))
        if has_estimates := "mean_field_error" in forecast:
            off = truth.assign({name: truth[name] + forecast[f"{name}_error"].values for name in by_site[0]})
            by_site.insert(2, response_error(off, truth, equilibrium, by_site=True))
        by_mode = response_error(forecast, truth, equilibrium), sampling_floor(truth, equilibrium, modes, modes)
        cells = [" / ".join(f"{100 * error:.1f}" for error in errors.values()) for errors in by_site]
        rows.append([name, *cells, *(f"{100 * errors['variance']:.1f}" for errors in by_mode)])
    by_sites = ["surrogate", "noise", *["estimate"] * has_estimates, f"{_SMALL_ENSEMBLE:,} members"]
    return format_table(["mean field / site variance, %", *by_sites, "by mode", "noise"], rows)
