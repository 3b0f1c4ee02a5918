"""Forecasts of runs whose truth is known."""

import warnings
from collections.abc import Sequence
from typing import cast

import xarray as xr

from ..statistics.sweeps import Scenario
from .coverage import RangeWarning
from .model import Surrogate


def hindcast(
    model: Surrogate, scenarios: Sequence[Scenario], truth: xr.Dataset, members: int | None = None
) -> xr.Dataset:
    """To the end of the truth, from as little of it as the model needs."""
    past = model.settings.history_steps * model.settings.dt
    history = truth.sel(time=slice(None, past + 1e-9))
    duration = float(truth.time[-1]) - past
    with warnings.catch_warnings():
        # Tests are there to try what the model has not seen.
        warnings.simplefilter("ignore", RangeWarning)
        return cast(xr.Dataset, model.forecast([case.system for case in scenarios], history, duration, members))
