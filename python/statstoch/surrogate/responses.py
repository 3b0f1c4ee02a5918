"""A surrogate's response and its Green's function: differences between forecasts, in which its drift cancels."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, cast

import numpy as np
import torch
import xarray as xr

from ..base.types import Array
from ..responses.changes import MODERATE, Change, Impulses, Scales, as_scenario
from ..responses.datasets import response_dataset
from ..statistics.equilibrium import Equilibrium
from ..statistics.schema import with_wavevectors
from ..statistics.sweeps import Scenario
from ..systems.system import System
from .coverage import RangeWarning
from .results import TensorForecast

Forecast: TypeAlias = xr.Dataset | TensorForecast
# From systems and their initial conditions.
Forecaster: TypeAlias = Callable[[list[System], list[xr.Dataset]], Forecast]

_STATISTICS = ("mean_field", "site_variance", "mode_variance", "energy", "energy_spectrum")
# No uncertainty estimate is less than this share of the response.
_LEAST_SHARE = 0.015
# The size of the impulses of a central difference. Forecasts are in float64, so it is exact to about 1e-9.
_INFINITESIMAL = 1e-5
# The uncertainty of a Green's function is that of impulses of this size, about one standard deviation.
_ORDINARY_IMPULSE = 1 / 3


def surrogate_response(
    forecast: Forecaster, equilibrium: Equilibrium, changed: System | Scenario, duration: float
) -> Forecast:
    target = as_scenario(changed)
    change = Change.to(target, equilibrium)
    control = Scenario(equilibrium.system)
    pair = _forecasts(forecast, equilibrium, [control, target])
    variables = {name: values[1] - values[0] for name, values in _variables(pair).items() if name in _STATISTICS}

    if "mean_field_error" in _variables(pair):
        # The estimates were fitted to changes of an ordinary size, and a smaller one has its share of them.
        size = change.size(equilibrium, Scales.of(equilibrium), duration)
        amplification = max(1.0, MODERATE / size) if size else 1.0
        errors = _errors(forecast, equilibrium, [change.scaled(amplification)])
        variables |= {name: values[0] / amplification for name, values in errors.items()}
    if isinstance(pair, TensorForecast):
        tensors = {name: torch.as_tensor(values, device=pair.mean_field.device) for name, values in variables.items()}
        return TensorForecast(pair.time, pair.wavenumber, **tensors)
    arrays = {name: np.asarray(values) for name, values in variables.items()}
    dataset = response_dataset(pair.time.values, pair.wavenumber.values, arrays, _attributes(pair))
    return with_wavevectors(dataset, equilibrium.system.basis)


def surrogate_greens_function(forecast: Forecaster, equilibrium: Equilibrium, impulses: Impulses) -> xr.Dataset:
    system = equilibrium.system
    scenarios = [*impulses.scenarios(system, _INFINITESIMAL), *impulses.scenarios(system, -_INFINITESIMAL)]
    both = cast(xr.Dataset, _forecasts(forecast, equilibrium, scenarios))
    variables = {}
    for name in _STATISTICS:
        if name in both:
            up, down = np.split(both[name].values, 2)
            variables[name] = (up - down) / (2 * _INFINITESIMAL)
    if "mean_field_error" in both:
        errors = _errors(forecast, equilibrium, impulses.scenarios(system, _ORDINARY_IMPULSE))
        variables |= {name: values / _ORDINARY_IMPULSE for name, values in errors.items()}
    dataset = response_dataset(
        both.time.values, both.wavenumber.values, variables, _attributes(both), impulses=impulses
    )
    return with_wavevectors(dataset, system.basis)


def _errors(forecast: Forecaster, equilibrium: Equilibrium, scenarios: Sequence[Scenario]) -> dict[str, np.ndarray]:
    """What each scenario's uncertainty has beyond the control's, which cancels in their difference."""
    with warnings.catch_warnings(action="ignore", category=RangeWarning):
        runs = cast(xr.Dataset, _forecasts(forecast, equilibrium, [Scenario(equilibrium.system), *scenarios]))
    errors = {}
    for name in _STATISTICS:
        if f"{name}_error" not in runs:
            continue
        values = runs[name].values
        squares = runs[f"{name}_error"].values ** 2
        least = (_LEAST_SHARE * (values[1:] - values[0])) ** 2
        least[:, 0] = 0
        errors[f"{name}_error"] = np.sqrt(np.maximum(squares[1:] - squares[0], least))
    return errors


def _forecasts(forecast: Forecaster, equilibrium: Equilibrium, scenarios: Sequence[Scenario]) -> Forecast:
    # All get a covariance if one needs it, so that the model is told as much of each.
    with_covariance = any(scenario.noise is not None for scenario in scenarios)
    initials = [_initial_statistics(equilibrium, scenario, with_covariance) for scenario in scenarios]
    return forecast([scenario.system for scenario in scenarios], initials)


def _initial_statistics(equilibrium: Equilibrium, scenario: Scenario, with_covariance: bool) -> xr.Dataset:
    initial = equilibrium.start(scenario.alpha, scenario.beta)
    if scenario.kick is not None:
        initial["mean_field"] += scenario.kick
    if with_covariance:
        covariance = scenario.beta * equilibrium.covariance
        if scenario.noise is not None:
            covariance = covariance + scenario.noise @ scenario.noise.T
        initial["covariance"] = (("time", "site", "other_site"), covariance[None])
        initial["mode_variance"][:] = equilibrium.system.basis.variances(covariance)
        for name in {"site_variance", "flux_variance"} & set(initial):
            initial[name][:] = covariance.diagonal()
    return initial


def _variables(forecast: Forecast) -> Mapping[str, Array]:
    if isinstance(forecast, TensorForecast):
        return forecast.variables()
    return {str(name): variable.values for name, variable in forecast.data_vars.items()}


def _attributes(forecast: xr.Dataset) -> dict[str, object]:
    return {name: value for name, value in forecast.attrs.items() if name not in ("members", "seed")}
