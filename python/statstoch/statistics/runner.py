"""Where long work runs, and the folder from which it resumes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..base.types import Executor
from ..systems.system import System
from .equilibrium import Equilibrium, equilibrium, load_equilibrium
from .sweeps import Scenario, sweep
from .tasks import fingerprint


@dataclass(frozen=True)
class Runner:
    folder: Path | None = None
    device: str = "cpu"
    executor: Executor | None = None
    progress: bool = False

    def within(self, name: str) -> "Runner":
        return replace(self, folder=self.folder and self.folder / name)

    @property
    def monte_carlo(self) -> dict[str, Any]:
        """Keyword arguments for `simulate` and `sweep`."""
        cache = self.folder / "runs" if self.folder else None
        return {"device": self.device, "executor": self.executor, "cache_dir": cache, "progress": self.progress}

    @property
    def training(self) -> dict[str, Any]:
        """Keyword arguments for `train`, which runs here. The GPU may be CuPy's alone, or the workers'."""
        device = self.device
        if device != "cpu":
            import torch

            device = device if torch.cuda.is_available() else "cpu"
        return {"checkpoint_dir": self.folder, "device": device, "progress": self.progress}

    def sweep(
        self, eq: Equilibrium, cases: Sequence[Scenario], members: int, duration: float, seed: int, **options: Any
    ) -> xr.Dataset:
        """A `longest_dt` is shortened until it divides `sample_dt`. Checkpoints rest on the step, so none is chosen."""
        options.setdefault("dt", eq.system.usual_dt)
        options.setdefault("dtype", eq.precision)
        if longest := options.pop("longest_dt", None):
            options["dt"] = options["sample_dt"] / math.ceil(options["sample_dt"] / longest - 1e-9)
        return sweep(eq, cases, members, duration, seed=seed, **options, **self.monte_carlo)

    def equilibrium(self, system: System, seed: int, members: int, snapshots: int, **options: Any) -> Equilibrium:
        """It is kept, as cached runs and checkpoints go by its bits, which another processor would not repeat."""
        recipe = [system.varies_in_time, system.fields([0.0]), seed, members, snapshots]
        # An array's text leaves most of it out.
        parts = [value if isinstance(value, np.ndarray) else (key, value) for key, value in options.items()]
        name = fingerprint([*recipe, *system.identity(), *parts])
        path = self.folder and self.folder / f"equilibrium-{name}.nc"
        if path and path.exists():
            return load_equilibrium(path)
        eq = equilibrium(
            system,
            seed,
            members=members,
            snapshots=snapshots,
            device=self.device,
            executor=self.executor,
            progress=self.progress,
            **options,
        )
        if path:
            eq.save(path, overwrite=True)
        return eq
