"""From a configuration to a trained model."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import xarray as xr

from ..base.checks import count_steps
from ..files.timing import TimeOptions
from ..statistics.equilibrium import Equilibrium, load_equilibrium, usual_members
from ..statistics.runner import Runner
from ..statistics.schema import as_cases, sample_times
from ..statistics.storage import read_statistics
from ..surrogate.model import Surrogate
from ..training.datasets import split_runs
from ..training.loop import train
from .config import Configuration
from .lorenz96_protocols import LORENZ96_PROTOCOLS, lorenz96_groups
from .protocols import protocol_scenarios


def reference_equilibrium(config: Configuration, runner: Runner) -> Equilibrium:
    settings = config.equilibrium
    if settings.file:
        return load_equilibrium(settings.file)
    system = replace(config.system, forcing=settings.forcing, damping=settings.damping).build()
    return runner.equilibrium(system, settings.seed, settings.members or usual_members(system), settings.snapshots)


def training_runs(
    config: Configuration, equilibrium: Equilibrium, runner: Runner, time: TimeOptions | None = None
) -> tuple[xr.Dataset, xr.Dataset | None]:
    """The runs to train on and those to validate on."""
    data = config.data

    def read(paths: list[str]) -> xr.Dataset:
        # Each run counts its times from its own first date.
        runs = [read_statistics(path, equilibrium.system.sites, deepcopy(time or TimeOptions())) for path in paths]
        return as_cases("the training files", runs)

    def generate(validation: bool, count: int, members: int, duration: float) -> xr.Dataset:
        rng = np.random.default_rng([data.seed, validation])
        spacing = config.model.dt
        if data.protocol in LORENZ96_PROTOCOLS:
            times = sample_times(0.0, spacing, count_steps("duration", duration, "the model's dt", spacing) + 1)
            groups = []
            for base, scenarios, told in lorenz96_groups(data.protocol, equilibrium.system.n, count, times, rng):
                options = {"longest_dt": base.dt, "sample_dt": spacing, "covariance": True}
                runs = runner.sweep(base, scenarios, members, duration, int(rng.integers(2**62)), **options)
                # A flux counts only beside the variances that it was taken with.
                runs["flux_variance"] *= xr.DataArray(told, dims="case")
                # Training is in single precision, and the covariances are large.
                groups.append(runs.astype("float32"))
            return xr.concat(groups, "case")
        scenarios = protocol_scenarios(data.protocol, equilibrium.system, count, duration, rng, validation)
        dt = spacing if equilibrium.system.usual_dt >= 0.01 else equilibrium.system.usual_dt
        options = {
            "longest_dt": dt,
            "sample_dt": spacing,
            "covariance": "matrix" in (config.model.flux, config.model.closure),
        }
        runs = runner.sweep(equilibrium, scenarios, members, duration, 2 * data.seed + validation, **options)
        return with_shifts(runs, data.shifts, rng)

    if data.files:
        return read(list(data.files)), read(list(data.validation_files)) if data.validation_files else None
    return (
        generate(False, data.runs, data.members, data.duration),
        generate(True, data.validation_runs, data.validation_members, data.validation_duration),
    )


def with_shifts(runs: xr.Dataset, copies: int, rng: np.random.Generator) -> xr.Dataset:
    """Adds so many copies of each run that has waves in its forcing alone, moved along the lattice at random.

    On a uniform lattice these are true runs too. Waves of damping stay where they are: the paper's closure has to
    guess them from their effects, and cannot learn that for every phase.
    """
    if not copies:
        return runs
    forced, damped = (np.ptp(runs[name].values, axis=-1).any(-1) for name in ("forcing", "damping"))
    count = runs.sizes["case"]
    n = runs.sizes["site"]
    copied = np.tile(np.flatnonzero(forced & ~damped), copies)
    shifts = np.concatenate([np.zeros(count, int), rng.integers(n, size=len(copied))])
    sites = (np.arange(n) + shifts[:, None]) % n
    moved = runs.drop_vars("site").isel(case=np.concatenate([np.arange(count), copied]))
    moved = moved.isel({axis: xr.DataArray(sites, dims=("case", axis)) for axis in moved.dims if "site" in str(axis)})
    return moved.assign_coords(site=runs.site)


def train_configured(config: Configuration, runner: Runner, time: TimeOptions | None = None) -> Surrogate:
    equilibrium = reference_equilibrium(config, runner)
    runs, validation = training_runs(config, equilibrium, runner, time)
    if second := config.refinement.epochs and config.refinement:
        # These are made first, so that runs which do not fit together are found before any training is spent.
        added = training_runs(replace(config, data=second.data(config.data)), equilibrium, runner)
        pairs = zip(split_runs(runs, validation), split_runs(*added), strict=True)
        all_runs, all_checks = (as_cases("[data] and [refinement]", pair) for pair in pairs)
    model = train(runs, equilibrium, config.model, config.training, validation=validation, **runner.training)
    if not second:
        return model
    settings = replace(config.training, epochs=second.epochs, learning_rate=second.learning_rate, first_rollout=0)
    options = runner.within("refinement").training
    return train(all_runs, equilibrium, training=settings, validation=all_checks, initial=model, **options)
