"""Random scenarios about the equilibrium of any system."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..base.checks import finite_number, real_array
from ..base.types import ArrayLike, RangeLike
from ..statistics.equilibrium import Equilibrium
from ..statistics.schema import sample_times
from ..statistics.sweeps import Scenario
from ..surrogate.model import Surrogate
from ..systems.series import TimeSeries
from ..systems.system import System
from ..training.signals import random_signal

# `random_signal` suits runs of this length.
_SIGNAL_DURATION = 4.0
_VARYING_SHARE = 0.5
_EQUILIBRIUM_SHARE = 0.35
_OWN_LEVELS_SHARE = 0.4
# A forcing with no more components than this also has them varied one by one.
_FEW_COMPONENTS = 6
_BETAS = (0.5, 1.5)
_ALPHA_REACH = (0.25, 0.5)


@dataclass(frozen=True)
class CoefficientRange:
    """A forcing or damping anywhere from `low` to `high`."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, name: str, given: RangeLike, reference: np.ndarray, system: System | None = None) -> "CoefficientRange":
        """From a share of the reference, or from the two ends, which may lie on the grid of `system`."""
        if not isinstance(given, tuple | list) and not getattr(given, "ndim", 0):
            share = finite_number(name, given)
            if share < 0:
                raise ValueError(f"{name} must not be negative, but is {given}.")
            return cls((1 - share) * reference, (1 + share) * reference)
        ends = [real_array(name, system.flattened(end) if system else end) for end in cast(Sequence[ArrayLike], given)]
        if len(ends) != 2 or any(end.shape not in ((), reference.shape) for end in ends):
            raise ValueError(f"{name} must be a share, such as 0.2, or two ends: numbers or {reference.shape} arrays.")
        return cls(*(end * np.ones_like(reference) for end in ends))

    def draw(self, times: np.ndarray, rng: np.random.Generator) -> np.ndarray | TimeSeries:
        reach = (self.high - self.low) / 2
        separate = 1 < np.count_nonzero(reach) <= _FEW_COMPONENTS and np.ptp(reach) and rng.random() < _OWN_LEVELS_SHARE
        # The ends themselves are drawn often, as users try them.
        level = rng.uniform(-1.15, 1.15, len(reach) if separate else 1).clip(-1, 1)
        if not reach.any() or rng.random() > _VARYING_SHARE:
            return self.low + reach * (1 + level)
        swing = rng.uniform(0.2, 1)
        signal = random_signal(times * _SIGNAL_DURATION / times[-1], rng)
        return TimeSeries(times, self.low + reach * (1 + (1 - swing) * level + swing * signal[:, None]))


def recorded_scenarios(model: Surrogate) -> tuple[CoefficientRange, CoefficientRange, np.ndarray]:
    """The ranges of forcing and damping that `learn` was given and the times of its runs; or else usual ones."""
    recipe = model.record.get("scenarios", {})
    dt = model.settings.dt
    own = model.equilibrium.system.fields([0.0])[0]
    forcing = CoefficientRange.of("forcing", recipe.get("forcing", 0.2), own[0])
    damping = CoefficientRange.of("damping", recipe.get("damping", 0.0), own[1])
    return forcing, damping, sample_times(0, dt, round(recipe.get("duration", 300 * dt) / dt) + 1)


def draw_scenarios(
    equilibrium: Equilibrium,
    forcing: CoefficientRange,
    damping: CoefficientRange,
    count: int,
    times: np.ndarray,
    rng: np.random.Generator,
) -> list[Scenario]:
    # The initial mean moves by about one standard deviation at most.
    weights = equilibrium.system.basis.site_weights
    spread_over_mean = np.sqrt(weights @ equilibrium.site_variance / max(weights @ equilibrium.mean_field**2, 1e-300))
    reach = float(np.clip(spread_over_mean, *_ALPHA_REACH))
    scenarios = []
    for _ in range(count):
        system = equilibrium.system.replace(forcing=forcing.draw(times, rng), damping=damping.draw(times, rng))
        moves = (forcing.high != forcing.low).any() or (damping.high != damping.low).any()
        if moves and rng.random() < _EQUILIBRIUM_SHARE:
            scenarios.append(Scenario(system))
        else:
            scenarios.append(Scenario(system, 1 + rng.uniform(-reach, reach), rng.uniform(*_BETAS)))
    return scenarios
