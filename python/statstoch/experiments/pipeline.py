"""From a configuration to a trained model."""

from copy import deepcopy
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..files.timing import TimeOptions
from ..statistics.equilibrium import Equilibrium, equilibrium, load_equilibrium
from ..statistics.schema import as_cases
from ..statistics.storage import read_statistics
from ..statistics.sweeps import Scenario, sweep
from ..statistics.tasks import fingerprint
from ..surrogate.model import Surrogate
from ..training.loop import train
from .config import Configuration, SystemSettings
from .protocols import protocol_scenarios


@dataclass(frozen=True)
class Workplace:
    """Where work runs, and the folder from which it resumes."""

    folder: Path | None = None
    device: str = "cpu"
    executor: Any = None
    progress: bool = False

    @property
    def monte_carlo(self) -> dict[str, Any]:
        """Keyword arguments for `simulate` and `sweep`."""
        cache = self.folder / "runs" if self.folder else None
        return {"device": self.device, "executor": self.executor, "cache_dir": cache, "progress": self.progress}

    def sweep(
        self, steady: Equilibrium, scenarios: list[Scenario], members: int, duration: float, seed: int, **options: Any
    ) -> xr.Dataset:
        return sweep(steady, scenarios, members, duration, seed=seed, **options, **self.monte_carlo)


def reference_equilibrium(config: Configuration, place: Workplace) -> Equilibrium:
    settings = config.equilibrium
    if settings.file:
        return load_equilibrium(settings.file)
    system = SystemSettings(config.system.n, settings.forcing, settings.damping).build()
    name = fingerprint(
        [system.varies_in_time, system.fields([0.0]), settings.seed, settings.members, settings.snapshots]
    )
    # Cached runs and checkpoints go by its bits, which another processor or release would not repeat.
    path = place.folder and place.folder / f"equilibrium-{name}.nc"
    if path and path.exists():
        return load_equilibrium(path)
    steady = equilibrium(
        system, settings.seed, members=settings.members, snapshots=settings.snapshots, device=place.device
    )
    if path:
        steady.save(path, overwrite=True)
    return steady


def training_runs(
    config: Configuration, steady: Equilibrium, place: Workplace, time: TimeOptions | None = None
) -> tuple[xr.Dataset, xr.Dataset | None]:
    """The runs to train on and those to validate on."""
    data = config.data
    if data.files:

        def read(paths: Any) -> xr.Dataset:
            # Each run counts its times from its own first date.
            options = [deepcopy(time or TimeOptions()) for _ in paths]
            return as_cases("the training files", list(map(read_statistics, paths, repeat(steady.system.n), options)))

        return read(data.files), read(data.validation_files) if data.validation_files else None

    def generate(validation: bool, count: int, members: int, duration: float) -> xr.Dataset:
        rng = np.random.default_rng([data.seed, validation])
        scenarios = protocol_scenarios(data.protocol, steady.system, count, duration, rng, validation)
        options = {"dt": config.model.dt, "covariance": config.model.flux == "matrix"}
        return place.sweep(steady, scenarios, members, duration, 2 * data.seed + validation, **options)

    return (
        generate(False, data.runs, data.members, data.duration),
        generate(True, data.validation_runs, data.validation_members, data.validation_duration),
    )


def train_configured(config: Configuration, place: Workplace, time: TimeOptions | None = None) -> Surrogate:
    steady = reference_equilibrium(config, place)
    runs, validation = training_runs(config, steady, place, time)
    options: dict[str, Any] = {"checkpoint_dir": place.folder, "device": place.device, "progress": place.progress}
    return train(runs, steady, config.model, config.training, validation=validation, **options)
