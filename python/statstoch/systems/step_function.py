"""`integrate` in the form that filters call."""

import math

import numpy as np

from ..base.checks import positive_number, time_value, whole_number
from ..base.types import Array, ArrayLike
from .integration import advance, shaped_like
from .noise import STREAM_START, StreamPosition, step_index
from .system import System, require_system

# A lone state, such as the truth of a twin experiment, would otherwise share its noise with member 0.
_ENSEMBLE = 0
_LONE_STATE = 2**31


class StepFunction:
    def __init__(self, system: System, substeps: int, seed: int | None) -> None:
        require_system(system)
        self.system = system
        self.substeps = whole_number("substeps", substeps, least=1)
        self.seed = None if seed is None else whole_number("seed", seed)
        # For each stream, the time and the step at which its last call ended.
        self._reached = {_ENSEMBLE: (math.nan, 0), _LONE_STATE: (math.nan, 0)}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.system}, substeps={self.substeps}, seed={self.seed})"

    def __call__(self, x: ArrayLike, t: float | None, dt: float) -> Array:
        # DAPPER passes NaN for the time where it takes the model to be autonomous.
        timeless = t is None or t != t
        if timeless and self.system.varies_in_time:
            raise ValueError(f"The forcing or damping varies in time, so the step needs the time, not {t}.")
        t0 = 0.0 if timeless else time_value("t", t)
        small = positive_number("dt", dt) / self.substeps
        if not self.system.is_noisy:
            return self._take(x, small, t0, STREAM_START, True)
        lone = math.prod(np.shape(x)) == self.system.n
        entry = _LONE_STATE if lone else _ENSEMBLE
        time, step = self._reached[entry]
        # Counting on, rather than dividing by dt, keeps the draws apart when dt changes from call to call.
        first = step if timeless or abs(t0 - time) < 1e-3 * small else step_index(t0, small)
        position = StreamPosition(self.seed or 0, entry, 0, first)
        end = self._take(x, small, t0, position, has_own_seed=self.seed is not None and not lone)
        self._reached[entry] = (math.nan if timeless else t0 + small * self.substeps, first + self.substeps)
        return end

    def _take(self, x: ArrayLike, dt: float, t0: float, position: StreamPosition, has_own_seed: bool) -> Array:
        u = self.system.flattened(x)
        return shaped_like(advance(self.system, u, dt, self.substeps, t0, position, has_own_seed), u, x)


def step_function(system: System, substeps: int = 1, *, seed: int | None = None) -> StepFunction:
    """Make a function `step(x, t, dt)`, as DAPPER and most filters expect. It can be pickled.

    Args:
        system: the equations.
        substeps: how many RK4 steps one call takes. Default: 1.
        seed: keys the noise of a noisy system; the default, None, is 0. The time picks the draws; where it is NaN or
            None, each call takes the next ones. A lone state, such as a twin experiment's truth, has a stream of its
            own.

    Returns:
        A function that takes (..., n) states from the time t to t + dt.

    Raises:
        ValueError: if `substeps` is less than 1.

    Examples:
        >>> step = ss.step_function(ss.Lorenz96(), substeps=5)
        >>> step(np.ones((24, 40)), 0.0, 0.05).shape
        (24, 40)
    """
    return StepFunction(system, substeps, seed)
