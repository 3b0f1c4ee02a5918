"""The test suite of a spectral system's model: random cases on which it is not trained, picked or calibrated."""

import math
import warnings
from typing import NamedTuple, cast

import numpy as np
import xarray as xr

from ..statistics.equilibrium import Equilibrium
from ..statistics.runner import Runner
from ..statistics.sweeps import Scenario
from ..surrogate.anchored.spectral.equations import LEAST_VARIANCE
from ..surrogate.coverage import RangeWarning
from ..surrogate.model import Surrogate
from .ranges import draw_scenarios, recorded_scenarios
from .report import cost_ratios, with_savings
from .suite import Row, with_half_the_step
from .symmetry import possible_mean_modes

SUITE_CASES = 8


class FlowOutcome(NamedTuple):
    rows: dict[str, Row]  # of the report
    forecast: xr.Dataset
    truth: xr.Dataset  # one of the two runs


def run_flow_suite(model: Surrogate, members: int, runner: Runner, seed: int) -> FlowOutcome:
    """Over the ranges and the duration that the model's record has. `members` is that of two runs together."""
    equilibrium = model.equilibrium
    if not equilibrium.system.is_field:
        raise ValueError(f"This test suite is for spectral systems, and this model is of {equilibrium.system}.")
    dt = model.settings.dt
    forcing, damping, times = recorded_scenarios(model)
    cases = draw_scenarios(equilibrium, forcing, damping, SUITE_CASES, times, np.random.default_rng([seed, 4, 2]))
    options = {"longest_dt": with_half_the_step(equilibrium, dt).dt, "sample_dt": dt, "share": SUITE_CASES}
    truths = [
        runner.sweep(equilibrium, cases, max(2, members // 2), times[-1], 4 * seed + stream, **options)
        for stream in (2, 3)
    ]
    starts = [equilibrium.start(case.alpha, case.beta) for case in cases]
    with warnings.catch_warnings(action="ignore", category=RangeWarning):
        forecast = cast(xr.Dataset, model.forecast([case.system for case in cases], starts, times[-1]))
    row = score_flow(forecast, truths, equilibrium, possible_mean_modes(equilibrium, [forcing.low, forcing.high]))
    timed = Scenario(equilibrium.system.replace(forcing=forcing.high))
    ratios = cost_ratios(model, timed, equilibrium.start().expand_dims("case"), times[-1])
    return FlowOutcome({"forcing and scaled starts": with_savings(row, members, ratios)}, forecast, truths[0])


def score_flow(
    forecast: xr.Dataset, truths: list[xr.Dataset], equilibrium: Equilibrium, may_respond: np.ndarray
) -> Row:
    """Errors against two independent runs, whose noise drops out of the product of their residuals.

    The mean is pooled over the grid. Each mode's variance and each shell's energy count relative to their own size.
    The modes of the mean that a symmetry rules out hold only noise, and are taken out of the truth.
    """
    basis = equilibrium.system.basis
    truths = [
        truth.assign(
            mean_field=truth.mean_field.copy(data=basis.field(may_respond * basis.amplitudes(truth.mean_field.values)))
        )
        for truth in truths
    ]
    modes = forecast.wavenumber.values
    variance = equilibrium.mode_variance
    spectrum = equilibrium.system.energies(equilibrium.mean_field, variance)["energy_spectrum"]
    statistics = {
        "mean": ("mean_field", equilibrium.mean_field, np.sqrt(equilibrium.site_variance.mean())),
        "variance": ("mode_variance", variance[modes], variance[modes]),
        "spectrum": (
            "energy_spectrum",
            spectrum,
            np.where(spectrum > LEAST_VARIANCE * spectrum.max(), spectrum, np.inf),
        ),
    }
    row: Row = {}
    for kind, (name, anchor, scale) in statistics.items():
        first, second, ours, estimate = (
            values.values[:, 1:]
            for values in (
                *(truth.sel(wavenumber=modes)[name] for truth in truths),
                forecast[name],
                forecast[f"{name}_error"],
            )
        )
        noise = np.mean(((first - second) / scale) ** 2) / 4
        response = max(np.mean((first - anchor) * (second - anchor) / scale**2), noise / 100)
        # An error far below the noise cannot be told, and is not claimed.
        error = max(np.mean((ours - first) * (ours - second) / scale**2), noise / 100)
        squares = {kind: error, f"{kind}_noise": noise, f"{kind}_stated": np.mean((estimate / scale) ** 2)}
        row |= {key: math.sqrt(square / response) for key, square in squares.items()}
        row[f"{kind}_response"] = math.sqrt(response)
    return row
