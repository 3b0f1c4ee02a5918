"""What `learn` may spend. It is counted in work, not by the clock, so that a result repeats and a run resumes."""

from dataclasses import dataclass

import numpy as np
from tqdm.auto import tqdm

from ..statistics.runner import Runner
from .ranges import CoefficientRange

# What two ordinary cores do in a minute, in operations on single members.
_OPERATIONS_PER_MINUTE = 4e12


@dataclass(frozen=True)
class Budget:
    minutes: float
    seed: int
    runner: Runner
    forcing: CoefficientRange
    damping: CoefficientRange

    def operations(self, share: float) -> float:
        return share * self.minutes * _OPERATIONS_PER_MINUTE

    def members(self, share: float, each: float, most: int) -> int:
        """For `each` operations a member."""
        return int(np.clip(256 * round(self.operations(share) / each / 256), 256, most))

    def announce(self, text: str) -> None:
        if self.runner.progress:
            tqdm.write(text)
