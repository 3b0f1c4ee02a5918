"""Places in the noise stream, and a watch for calls that use one twice by mistake."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..base.checks import warn
from ..base.types import Array
from ..kernels.arrays import device_of, is_tensor, to_numpy

_MOST_WATCHED = 64
# A comparison waits for a GPU. A loop that reuses its noise does so from its second call, so a few are enough.
_MOST_GPU_COMPARISONS = 3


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


class _Fingerprint:
    """Of some states. A GPU keeps its copy, and is waited for only if two calls have used the same noise."""

    def __init__(self, states: Array) -> None:
        self._shape = tuple(states.shape)
        first = states[:2]
        self._first: Array | bytes
        if device_of(states) == "cpu":
            self._first = to_numpy(first).tobytes()
        else:
            self._first = (first.detach() if is_tensor(first) else first) + 0

    def _bytes(self) -> bytes:
        if not isinstance(self._first, bytes):
            self._first = to_numpy(self._first).tobytes()
        return self._first

    def matches(self, other: "_Fingerprint") -> bool:
        return self._shape == other._shape and self._bytes() == other._bytes()


@dataclass
class _Use:
    steps: range
    first_start: _Fingerprint
    last_start: _Fingerprint
    last_end: _Fingerprint


class NoiseWatch:
    """Remembers which steps of which streams a system has used. It only warns, and never changes a result."""

    def __init__(self) -> None:
        self._uses: dict[tuple[int, int], _Use] = {}
        self._gpu_comparisons = 0

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return NoiseWatch, ()

    def seeds(self) -> set[int]:
        return {seed for seed, _ in self._uses}

    def record(self, position: StreamPosition, steps: int, start: Array, end: Array, has_own_seed: bool) -> None:
        """A caller who `has_own_seed` may want the same noise for another start."""
        before = _Fingerprint(start)
        after = _Fingerprint(end)
        key = (position.seed, position.entry)
        first = position.first_step
        use = self._uses.pop(key, None)
        if use is not None and first in use.steps and self._may_compare(start):
            _warn_if_mistaken(use, before, has_own_seed)
        if use is not None and first == use.steps.stop:
            use = _Use(range(use.steps.start, first + steps), use.first_start, before, after)
        else:
            use = _Use(range(first, first + steps), before, before, after)
        if len(self._uses) >= _MOST_WATCHED:
            self._uses.clear()
        self._uses[key] = use

    def _may_compare(self, states: Array) -> bool:
        if device_of(states) == "cpu":
            return True
        self._gpu_comparisons += 1
        return self._gpu_comparisons <= _MOST_GPU_COMPARISONS


def _warn_if_mistaken(use: _Use, start: _Fingerprint, has_own_seed: bool) -> None:
    if start.matches(use.first_start) or start.matches(use.last_start):
        return
    if start.matches(use.last_end):
        warn(
            "This call goes on from the last one's result, but draws the same noise again. "
            "Pass the time as t0, or a new seed, or step with ss.step_function(system, seed=...)."
        )
    elif not has_own_seed:
        warn(
            "This call draws the same noise as an earlier one from another state. Pass the time as t0 in a "
            "loop, give each run a seed of its own, and step the members of an ensemble in one call."
        )
