"""Places in the noise stream, and a watch for calls that use one twice by mistake."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.checks import warn

_MOST_WATCHED = 64


class StreamPosition(NamedTuple):
    """Where a call's first member and step lie in the stream."""

    seed: int = 0
    entry: int = 0
    first_row: int = 0
    first_step: int = 0


STREAM_START = StreamPosition()


def step_index(t: float, dt: float) -> int:
    # Python's `round` goes to the even number, which would give times 1.5 dt and 2.5 dt the same step.
    return math.floor(t / dt + 0.500001)


@dataclass
class _Use:
    steps: range
    first_start: bytes
    last_start: bytes
    last_end: bytes


class NoiseWatch:
    """Remembers which steps of which streams a system has used. It only warns, and never changes a result."""

    def __init__(self) -> None:
        self._uses: dict[tuple[int, int], _Use] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return NoiseWatch, ()

    def seeds(self) -> set[int]:
        return {seed for seed, _ in self._uses}

    def record(
        self, position: StreamPosition, steps: int, start: np.ndarray, end: np.ndarray, has_own_seed: bool
    ) -> None:
        """A caller who `has_own_seed` may want the same noise for another start."""
        before, after = (repr(state.shape).encode() + state[:2].tobytes() for state in (start, end))
        key = (position.seed, position.entry)
        first = position.first_step
        use = self._uses.pop(key, None)
        if use is not None and first in use.steps and before not in (use.first_start, use.last_start):
            if before == use.last_end:
                warn(
                    "This call goes on from the last one's result, but draws the same noise again. "
                    "Pass the time as t0, or a new seed, or step with ss.step_function(system, seed=...)."
                )
            elif not has_own_seed:
                warn(
                    "This call draws the same noise as an earlier one from another state. Pass the time as t0 in a "
                    "loop, give each run a seed of its own, and step the members of an ensemble in one call."
                )
        if use is not None and first == use.steps.stop:
            use = _Use(range(use.steps.start, first + steps), use.first_start, before, after)
        else:
            use = _Use(range(first, first + steps), before, before, after)
        if len(self._uses) >= _MOST_WATCHED:
            self._uses.clear()
        self._uses[key] = use
