"""What `learn` may spend. It is counted in work, not by the clock, so that a result repeats and a run resumes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ..base.checks import warn
from ..statistics.runner import Runner
from .ranges import CoefficientRange

# What two ordinary cores do in a minute, in operations on single members.
_OPERATIONS_PER_MINUTE = 4e12
_ALWAYS_ALLOWED_MINUTES = 0.1
LEAST_MEMBERS = 256


@dataclass(frozen=True)
class Budget:
    minutes: float
    seed: int
    runner: Runner
    forcing: CoefficientRange
    damping: CoefficientRange

    def operations(self, share: float) -> float:
        return share * self.minutes * _OPERATIONS_PER_MINUTE

    def require(self, operations: float, share: float, what: str, seconds: float = 0.0) -> None:
        """Refuse work that is far beyond the budget even at its least. It is meant to take this `share` of it."""
        least = operations / _OPERATIONS_PER_MINUTE + seconds / 60
        if least > max(self.minutes, _ALWAYS_ALLOWED_MINUTES):
            raise ValueError(
                f"For this system, {what} alone takes {least:.2g} minutes at the least, and the budget is "
                f"minutes={self.minutes:g}. It needs minutes={math.ceil(least / share)} or more."
            )

    def members(self, share: float, each: float, most: int) -> int:
        """For `each` operations a member."""
        return int(np.clip(256 * round(self.operations(share) / each / 256), LEAST_MEMBERS, most))

    def scenarios(self, duration: float) -> dict[str, object]:
        """For a model's record."""
        ranges = {"forcing": self.forcing, "damping": self.damping}
        return {"duration": duration} | {name: [own.low.tolist(), own.high.tolist()] for name, own in ranges.items()}

    def training(self, closure: str) -> dict[str, Any]:
        """Keyword arguments for `train`. Earlier releases made other runs, and kept their checkpoints elsewhere."""
        folder = self.runner.folder
        own = self.runner.within(f"{closure}-training")
        if folder and own.folder and not own.folder.exists():
            earlier = folder / closure if closure == "matrix" else folder
            if (earlier / "checkpoint.safetensors").exists():
                warn(
                    f"{earlier} holds the training of an earlier release, whose runs this one does not repeat. "
                    "Training begins anew; the earlier one's best model stays there, as best.safetensors."
                )
        return own.training

    def announce(self, text: str) -> None:
        if self.runner.progress:
            tqdm.write(text)
