"""`simulate`, `response`, `train` and `forecast`."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any, cast

import numpy as np
import xarray as xr

from ..autolearn.learn import learn
from ..autolearn.report import format_report
from ..base.checks import distinct_digits, one_of
from ..base.disk import require_writable
from ..base.text import format_table
from ..base.types import ArrayLike
from ..decoding.times import time_tolerance
from ..evaluation.pictures import plot
from ..evaluation.plotting import save_figure
from ..experiments.config import Configuration, load_preset
from ..experiments.pipeline import reference_equilibrium, train_configured
from ..files.ensembles import load_ensemble
from ..responses import monte_carlo
from ..statistics import simulation
from ..statistics.ensembles import Ensemble
from ..statistics.runner import Runner
from ..statistics.schema import as_cases
from ..statistics.storage import read_statistics, save_statistics
from ..statistics.sweeps import Scenario
from ..surrogate.initial import Initial, read_initial_conditions
from ..surrogate.model import Surrogate, load_model
from ..surrogate.reduced.unresolved import left_out
from ..systems.lorenz96 import Lorenz96
from ..systems.storage import load_system
from ..systems.system import System
from .options import NO_SHIPPED_MODEL, configuration, open_runner, reading_options, time_options

_DEFAULT_MEMBERS = 65_536
_DEFAULT_FIELDS = 256
_ENOUGH_MEMBERS = 200


def _check_outputs(arguments: Namespace) -> None:
    for path in filter(None, (arguments.output, arguments.plot)):
        require_writable(path, arguments.overwrite)
    if arguments.plot:
        one_of("ending of --plot", arguments.plot.suffix, (".png", ".pdf", ".svg"))


def _report(statistics: xr.Dataset, arguments: Namespace, truth: xr.Dataset | None = None) -> None:
    first = as_cases("the result", statistics).isel(case=0)
    shown = first.isel(time=_few_times(first))
    modes = first.wavenumber.values
    columns = {"time": shown.time}
    if "kx" in shown.coords:
        # The vorticity has no mean.
        columns |= {"energy": shown.energy, "sum of R_k": shown.mode_variance.sum("wavenumber")}
    else:
        columns["mean"] = shown.mean_field.mean("site")
        columns[f"sum of R_k, k = {modes.min()} to {modes.max()}"] = shown.mode_variance.sum("wavenumber")
    rows = [[f"{value:.5g}" for value in row] for row in np.stack(list(columns.values()), 1)]
    print(format_table(list(columns), rows))
    _write(statistics, arguments, truth)


def _few_times(dataset: xr.Dataset) -> np.ndarray:
    return np.unique(np.linspace(0, dataset.sizes["time"] - 1, 6).round().astype(int))


def _write(result: xr.Dataset, arguments: Namespace, truth: xr.Dataset | None = None) -> None:
    if arguments.output:
        save_statistics(result, arguments.output, overwrite=arguments.overwrite)
    if arguments.plot:
        save_figure(plot(result, truth), arguments.plot, arguments.overwrite)
    for path in filter(None, (arguments.output, arguments.plot)):
        print(f"Wrote {path}")


def _initial_ensemble(config: Configuration, n: int, arguments: Namespace) -> np.ndarray:
    if (config.run.alpha, config.run.beta) != (1, 1):
        raise ValueError(
            "alpha and beta perturb the equilibrium, so they do not go with an initial condition from a file."
        )
    variable = reading_options(arguments, config).variables.get("initial")
    return load_ensemble(config.run.initial, n, variable=variable, site_axis=arguments.site_axis)


def simulate(arguments: Namespace) -> None:
    config = configuration(arguments)
    reading = reading_options(arguments, config)
    run = config.run
    system = config.system.build(reading)
    one_of("precision", run.precision, ("float32", "float64"))
    _check_outputs(arguments)
    with open_runner(arguments) as runner:
        u0: ArrayLike | Ensemble
        if run.initial:
            u0 = _initial_ensemble(config, system.n, arguments).astype(run.precision)
        else:
            equilibrium = reference_equilibrium(config, runner)
            members = run.members or (_DEFAULT_FIELDS if system.is_field else _DEFAULT_MEMBERS)
            u0 = equilibrium.ensemble(members, run.alpha, run.beta, run.seed, run.precision)
        options = {"covariance": run.covariance, "seed": run.seed, **runner.monte_carlo}
        _report(
            simulation.simulate(system, u0, run.duration, run.dt or None, run.sample_dt or None, **options), arguments
        )


def response(arguments: Namespace) -> None:
    config = configuration(arguments)
    _check_outputs(arguments)
    reading = reading_options(arguments, config)
    run = config.run
    model = load_model(arguments.model) if arguments.model else None
    with open_runner(arguments) as runner:
        has_own_equilibrium = model and config.equilibrium == Configuration().equilibrium and not config.system.source
        if model and has_own_equilibrium and config.system.n in (Configuration().system.n, model.equilibrium.system.n):
            equilibrium = model.equilibrium
        else:
            equilibrium = reference_equilibrium(config, runner)
        # What the flags do not change stays as it is in the equilibrium.
        changed = Scenario(replace(config.system, source="").build(reading, equilibrium.system), run.alpha, run.beta)
        is_changed = (config.system.forcing, config.system.damping, run.alpha, run.beta) != (None, None, 1, 1)
        if is_changed == arguments.linear:
            raise ValueError("Give either a change, with --forcing, --damping, --alpha or --beta, or else --linear.")
        subject = () if arguments.linear else (changed,)
        options: dict[str, Any] = {"device": runner.device}
        respond: Callable[..., object]
        if model:
            respond = partial(
                getattr(model, "linear_response" if arguments.linear else "response"), equilibrium=equilibrium
            )
        else:
            respond = partial(monte_carlo.linear_response if arguments.linear else monte_carlo.response, equilibrium)
            options |= {"rtol": arguments.rtol, "dt": run.dt or None, "sample_dt": run.sample_dt or None}
            options |= {"seed": run.seed, "executor": runner.executor, "progress": runner.progress}
            options |= {"max_members": run.members} if run.members else {}
        result = cast(xr.Dataset, respond(*subject, run.duration, **options))
    _print_response(result)
    _write(result, arguments)


def _print_response(result: xr.Dataset) -> None:
    shown = result.isel(time=_few_times(result))
    statistics = ("mean_field", "site_variance" if "site_variance" in result else "mode_variance")
    names = [key for name in statistics for key in (name, f"{name}_error") if key in result]
    columns = [shown.time, *((shown[name] ** 2).mean(set(shown[name].dims) - {"time"}) ** 0.5 for name in names)]
    rows = [[f"{value:.3g}" for value in row] for row in zip(*(column.values for column in columns), strict=True)]
    print(format_table(["time", *(f"RMS of {name}" for name in names)], rows))
    if "amplification" in result.attrs:
        print(f"From {result.members:,} members, with an amplification of {result.amplification:.3g}.")


def train(arguments: Namespace) -> None:
    learns = getattr(arguments, "system.source") is not None
    preset = arguments.preset or (None if arguments.config or learns else "homogeneous")
    config = configuration(arguments, load_preset(preset) if preset else None)
    output = require_writable(arguments.output, arguments.overwrite)
    with open_runner(arguments, output.with_name(f"{output.name}.work")) as runner:
        # Any choice of one's own about the data or the model means that it is not to be found.
        usual = Configuration()
        if config.system.source and (config.data, config.model) == (usual.data, usual.model):
            if config.training != replace(usual.training, seed=config.training.seed):
                raise ValueError("With --system alone, the training is chosen for you. Set its budget with --minutes.")
            where = {"work_dir": runner.folder, "device": runner.device, "executor": runner.executor}
            options = {"seed": config.training.seed, "progress": runner.progress, **where, **asdict(config.learning)}
            model = learn(config.system.build(), **options)
        else:
            model = train_configured(config, runner, time_options(arguments))
    model.save(output, overwrite=arguments.overwrite)
    if "families" not in model.record:
        best = model.record["log"][model.record["best_epoch"] - 1]
        errors = [
            f"{key.removeprefix('validation_')} {value:.1%}" for key, value in best.items() if "validation" in key
        ]
        print(f"Kept epoch {model.record['best_epoch']}; its errors on the held-out runs: {', '.join(errors)}.")
    elif not runner.progress:
        print(format_report(model.record["families"]))
    print(f"Wrote {output}. The folder {runner.folder} is needed only to resume, and may be deleted.")


def _fitting_model(system: System, u0: np.ndarray | None) -> Surrogate:
    """The narrowest shipped model that serves the system and the start, as that is the most accurate."""
    if system.kernel == "two_scale":
        return load_model("two-scale")
    if system.kernel == "barotropic" and load_system("kolmogorov").has_equations_of(system):
        return load_model("kolmogorov")
    if system.kernel != "lorenz96":
        raise ValueError(NO_SHIPPED_MODEL)
    values: list[Any] = [getattr(value, "values", value) for value in (system.forcing, system.damping)]
    spectra = [np.abs(np.fft.rfft(value)) for value in values if np.shape(value)[-1:] == (system.n,)]
    highest = max([0] + [int(np.nonzero(part > 1e-5 * part.max())[-1].max(initial=0)) for part in spectra])
    if system.n != 40 or highest > 3:
        return load_model("lorenz96")
    model = load_model("inhomogeneous" if highest else "homogeneous")
    if u0 is None:
        return model
    # Sampling noise is no excuse here: a filter's few members are the initial condition itself.
    [initial] = read_initial_conditions(u0, system, system.basis, model.equilibrium.site_variance)
    is_resolved = len(u0) >= _ENOUGH_MEMBERS and not any(left_out(model.equilibrium, model.settings, initial, -1))
    return model if is_resolved else load_model("lorenz96")


def forecast(arguments: Namespace) -> None:
    config = configuration(arguments)
    _check_outputs(arguments)
    model = load_model(arguments.model) if arguments.model else None
    usual = model.equilibrium.system if model else None
    if usual is not None and usual.kernel == "lorenz96":
        # A lattice's own forcing is 8, whatever the model was trained about.
        usual = Lorenz96(config.system.n if config.system.n != 40 else usual.n)
    reading = reading_options(arguments, config)
    run = config.run
    system = config.system.build(reading, usual)
    if arguments.history and (run.initial or (run.alpha, run.beta) != (1, 1)):
        raise ValueError("Give one initial condition: a history, an initial ensemble, or alpha and beta.")
    u0 = _initial_ensemble(config, system.n, arguments) if run.initial else None
    model = model or _fitting_model(system, u0)
    history: Initial
    if u0 is not None:
        basis = system.basis if model.settings.closure == "local" else model.equilibrium.system.basis
        [initial] = read_initial_conditions(u0, system, basis, u0.var(0))
        history = replace(initial, times=initial.times + (arguments.start or 0))
    elif arguments.history:
        history = read_statistics(arguments.history, system.sites, reading.time)
        if arguments.start is not None:
            times = history.time.values
            nearest = int(np.abs(times - arguments.start).argmin())
            if abs(times[nearest] - arguments.start) > time_tolerance(times):
                asked, found = distinct_digits(arguments.start, times[nearest])
                raise ValueError(f"{arguments.history} has no sample at --start {asked}; the nearest is at {found}.")
            history = history.isel(time=slice(nearest + 1))
    else:
        # The local closure serves other lattices than that of its own equilibrium, and starts where `simulate` does.
        other = model.settings.closure == "local" and (
            system.n != model.equilibrium.system.n or config.equilibrium != Configuration().equilibrium
        )
        equilibrium = reference_equilibrium(config, Runner(device=arguments.device)) if other else model.equilibrium
        history = equilibrium.start(run.alpha, run.beta, arguments.start or 0)
    truth = read_statistics(arguments.truth, system.sites, reading.time) if arguments.truth else None
    options = {"covariance": run.covariance, "device": arguments.device}
    result = model.forecast(system, history, run.duration, run.members or None, run.seed, **options)
    _report(cast(xr.Dataset, result), arguments, truth)
