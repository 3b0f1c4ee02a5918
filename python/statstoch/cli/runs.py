"""`simulate`, `train` and `forecast`."""

from argparse import Namespace
from typing import Any

import numpy as np
import xarray as xr

from ..experiments.config import Configuration, load_preset
from ..experiments.evaluation import format_table
from ..experiments.pipeline import reference_equilibrium, train_configured
from ..experiments.plotting import overview, save_figure
from ..files.access import require_writable
from ..files.ensembles import load_ensemble
from ..kernels.checks import apart, one_of
from ..statistics import simulation
from ..statistics.schema import as_cases
from ..statistics.storage import read_statistics, save_statistics
from ..surrogate.model import load_model
from ..systems.times import time_tolerance
from .options import configuration, reading_options, time_options, workplace

_DEFAULT_MEMBERS = 65_536


def _check_outputs(arguments: Namespace) -> None:
    for path in filter(None, (arguments.output, arguments.plot)):
        require_writable(path, arguments.overwrite)
    if arguments.plot:
        one_of("ending of --plot", arguments.plot.suffix, (".png", ".pdf", ".svg"))


def _report(statistics: xr.Dataset, arguments: Namespace) -> None:
    if arguments.output:
        save_statistics(statistics, arguments.output, overwrite=arguments.overwrite)
    first = as_cases("the result", statistics).isel(case=0)
    shown = first.isel(time=np.unique(np.linspace(0, first.sizes["time"] - 1, 6).round().astype(int)))
    columns = (shown.time, shown.mean_field.mean("site"), shown.mode_variance.sum("wavenumber"))
    modes = first.wavenumber.values
    rows = [[f"{value:.5g}" for value in row] for row in zip(*(column.values for column in columns), strict=True)]
    print(format_table(["time", "mean", f"sum of R_k, k = {modes.min()} to {modes.max()}"], rows))
    if arguments.plot:
        save_figure(overview(first), arguments.plot, arguments.overwrite)
    for path in filter(None, (arguments.output, arguments.plot)):
        print(f"Wrote {path}")


def _initial_ensemble(config: Configuration, n: int, arguments: Namespace) -> np.ndarray:
    if (config.run.alpha, config.run.beta) != (1, 1):
        raise ValueError("alpha and beta perturb the equilibrium, so they do not go with a start from a file.")
    variable = reading_options(arguments, config).variables.get("initial")
    return load_ensemble(config.run.initial, n, variable=variable, site_axis=arguments.site_axis)


def simulate(arguments: Namespace) -> None:
    config = configuration(arguments)
    reading = reading_options(arguments, config)
    run, system = config.run, config.system.build(reading)
    one_of("precision", run.precision, ("float32", "float64"))
    _check_outputs(arguments)
    with workplace(arguments) as place:
        u0: Any
        if run.initial:
            u0 = _initial_ensemble(config, system.n, arguments).astype(run.precision)
        else:
            steady = reference_equilibrium(config, place)
            u0 = steady.ensemble(run.members or _DEFAULT_MEMBERS, run.alpha, run.beta, run.seed, run.precision)
        options = {"covariance": run.covariance, "seed": run.seed, **place.monte_carlo}
        _report(simulation.simulate(system, u0, run.duration, run.dt, run.sample_dt or None, **options), arguments)


def train(arguments: Namespace) -> None:
    preset = arguments.preset or (None if arguments.config else "homogeneous")
    config = configuration(arguments, load_preset(preset) if preset else None)
    output = require_writable(arguments.output, arguments.overwrite)
    with workplace(arguments, output.with_name(f"{output.name}.work")) as place:
        model = train_configured(config, place, time_options(arguments))
    model.save(output, overwrite=arguments.overwrite)
    best = model.record["log"][model.record["best_epoch"] - 1]
    errors = [f"{key.removeprefix('validation_')} {value:.1%}" for key, value in best.items() if "validation" in key]
    print(f"Kept epoch {model.record['best_epoch']}; its errors on the held-out runs: {', '.join(errors)}.")
    print(f"Wrote {output}. The folder {place.folder} is needed only to resume, and may be deleted.")


def forecast(arguments: Namespace) -> None:
    config = configuration(arguments)
    _check_outputs(arguments)
    model = load_model(arguments.model) if arguments.model else None
    if model:
        config = config.updated({"system": {"n": model.equilibrium.system.n}})
    reading = reading_options(arguments, config)
    run, system = config.run, config.system.build(reading)
    if model is None:
        values = [getattr(value, "values", value) for value in (system.forcing, system.damping)]
        uneven = any(np.ndim(value) and np.ptp(value, axis=-1).any() for value in values)
        model = load_model("inhomogeneous" if uneven else "homogeneous")
    if arguments.history:
        if run.initial or (run.alpha, run.beta) != (1, 1):
            raise ValueError("Give one start: a history, an initial ensemble, or alpha and beta.")
        history = read_statistics(arguments.history, system.n, reading.time)
        if arguments.start is not None:
            times = history.time.values
            nearest = int(np.abs(times - arguments.start).argmin())
            if abs(times[nearest] - arguments.start) > time_tolerance(times):
                asked, found = apart(arguments.start, times[nearest])
                raise ValueError(f"{arguments.history} has no sample at --start {asked}; the nearest is at {found}.")
            history = history.isel(time=slice(nearest + 1))
    elif run.initial:
        u0 = _initial_ensemble(config, system.n, arguments)
        history = simulation.simulate(system, u0, 0.0, t0=arguments.start or 0, covariance=True)
    else:
        history = model.equilibrium.start(run.alpha, run.beta, arguments.start or 0)
    options = {"covariance": run.covariance, "device": arguments.device}
    _report(model.forecast(system, history, run.duration, run.members or None, run.seed, **options), arguments)
