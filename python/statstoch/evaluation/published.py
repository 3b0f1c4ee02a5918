"""Comparison with the Lorenz-96 responses that Di Qi and John Harlim publish as MATLAB files."""

from dataclasses import dataclass
from typing import cast

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..base.types import PathLike
from ..files.axes import time_first
from ..files.formats import open_container
from ..files.timing import TimeOptions, read_times
from ..statistics.equilibrium import Equilibrium
from ..statistics.runner import Runner
from ..statistics.schema import sample_times
from ..statistics.scores import relative_error
from ..statistics.sweeps import Scenario
from ..surrogate.hindcasts import hindcast
from ..surrogate.model import Surrogate
from ..systems.lorenz96 import Lorenz96
from ..systems.series import TimeSeries
from .plotting import FORECAST, TRUTH, add_legend, grid

_DT = 0.01


@dataclass(frozen=True)
class Published:
    """The file's runs, and its curves as (run, time) on the times of this package's runs."""

    scenarios: list[Scenario]
    times: np.ndarray
    mean: np.ndarray
    energy: np.ndarray


def read_published(path: PathLike, equilibrium: Equilibrium) -> Published:
    container = open_container(path)
    clock, *curves, given = (container.require([name]) for name in ("TT", "MEAN", "ENE", "FF"))
    times = read_times(container, clock, TimeOptions())
    mean, energy = (time_first(container, curve, clock, len(times), 0) for curve in curves)
    # Some files give the forcing of each step rather than of each time.
    count = len(times) if len(times) in given.shape else len(times) - 1
    forcing = time_first(container, given, clock, count, 0)
    if not mean.shape[1] == energy.shape[1] == forcing.shape[1]:
        raise container.error("MEAN, ENE and FF differ in their number of runs.")
    forcing = forcing[np.minimum(np.arange(len(times)), count - 1)]
    times = times - times[0]
    scenarios = [
        Scenario(Lorenz96(40, TimeSeries(times, values) if np.ptp(values) else values[0]), start / equilibrium.mean)
        for values, start in zip(forcing.T, mean[0], strict=True)
    ]
    ours = sample_times(0, _DT, int(times[-1] / _DT + 1e-6) + 1)
    return Published(scenarios, ours, *(np.transpose(TimeSeries(times, values).at(ours)) for values in (mean, energy)))


def compare_published(
    path: PathLike, model: Surrogate, members: int, runner: Runner
) -> tuple[dict[str, float], Figure]:
    published = read_published(path, model.equilibrium)
    runs = runner.sweep(model.equilibrium, published.scenarios, members, published.times[-1], 2001, dt=_DT)
    mean = runs.mean_field.mean("site").values
    energy = runs.energy.values
    # The files hold no variances, so a model that needs a history gets it from the kernel's run.
    equilibrium = model.equilibrium
    cases = published.scenarios
    if model.settings.history_steps:
        run = hindcast(model, cases, runs)
    else:
        initial = [equilibrium.start(case.alpha) for case in cases]
        run = cast(xr.Dataset, model.forecast([case.system for case in cases], initial, published.times[-1]))
    scored = published.times >= float(run.time[0]) - 1e-9
    forecast = run.mean_field.mean("site").interp(time=published.times[scored], method="cubic").values
    scores = {
        "kernel_mean": float(np.abs(mean - published.mean).max()),
        "kernel_energy": float(np.abs(energy / published.energy - 1).max()),
        "surrogate_mean": relative_error(forecast, published.mean[:, scored], np.array(equilibrium.mean), 1.0),
    }

    figure, [[means], [energies]] = grid(2, 1, sharex=True, height=2.6)
    figure.set_figwidth(9)
    shown = slice(None, None, max(1, len(mean) // 4))
    times = published.times
    for panel, theirs, ours in ((means, published.mean, mean), (energies, published.energy, energy)):
        panel.plot(times, theirs[shown].T, label="published (Qi and Harlim)", **{**TRUTH, "linewidth": 3, "alpha": 0.5})
        panel.plot(times, ours[shown].T, label=f"kernel, {members:,} members", color="black", linewidth=0.8)
    means.plot(times[-forecast.shape[1] :], forecast[shown].T, label="surrogate", **FORECAST)
    means.set_ylabel("mean")
    energies.set(xlabel="time", ylabel="energy")
    add_legend(figure)
    return scores, figure
