"""A change of the coefficients or of the initial ensemble, which can be scaled."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.checks import real_array
from ..base.types import ArrayLike
from ..decoding.axes import as_state, is_labelled
from ..kernels.arrays import NUMPY, to_numpy
from ..statistics.equilibrium import Equilibrium
from ..statistics.step_size import fastest_rate
from ..statistics.sweeps import Scenario
from ..systems.system import System

# Measured by `Change.size`, a change up to this is about linear in most systems.
MODERATE = 0.1
# A shift of the initial ensemble by so many standard deviations has the size 1.
_DEVIATIONS = 3
# A varying coefficient is averaged over so many parts of the run.
_PARTS = 64
# A variable that hardly varies counts as varying by this share of its mean.
_LEAST_SPREAD = 1e-2


class OutOfRange(ValueError):
    """A change cannot be scaled so far."""


@dataclass(frozen=True, eq=False)
class Scales:
    """What the equilibrium's variables and their tendencies usually vary by, (n,) each."""

    states: np.ndarray
    spread: np.ndarray
    tendency: np.ndarray

    @classmethod
    def of(cls, equilibrium: Equilibrium) -> "Scales":
        system = equilibrium.system
        states = equilibrium.sample(64) if equilibrium.states is None else equilibrium.states
        states = states[:: max(1, len(states) // 64)].astype(float)
        spread = np.maximum(states.std(0), _LEAST_SPREAD * np.abs(states.mean(0)))
        spread = np.where(spread > 1e-6 * system.typical_sizes(), spread, _LEAST_SPREAD * system.typical_sizes())
        least = _LEAST_SPREAD * (fastest_rate(system, states) or 1.0) * spread
        return cls(states, spread, np.maximum(system.tendency(states).std(0), least))


@dataclass(frozen=True, eq=False)
class Change:
    """From the equilibrium's `base` system to a `target`."""

    base: System
    target: Scenario

    @classmethod
    def to(cls, changed: System | Scenario, equilibrium: Equilibrium) -> "Change":
        target = as_scenario(changed)
        base = equilibrium.system
        system = target.system.on_host()
        if (system.n, system.sites) != (base.n, base.sites):
            raise ValueError(f"The changed system has n = {system.n}, but the equilibrium's has {base.n}.")
        if system.fields([0.0]).ndim > 3:
            raise ValueError("A response is to one change, but this forcing or damping has batch axes.")
        if system.kernel != base.kernel:
            base = base.as_quadratic()
            system = system.as_quadratic()
        return cls(base, replace(target, system=system))

    def scaled(self, share: float) -> Scenario:
        """0 is the unchanged equilibrium, and 1 the target. Each coefficient and each member moves in proportion."""
        target = self.target
        root_of_beta = 1 + share * (target.beta**0.5 - 1)
        if root_of_beta < 0:
            raise OutOfRange("The initial spread would be negative.")
        try:
            system = self.base.blended(target.system, share)
        except ValueError as error:
            raise OutOfRange(str(error)) from None
        kick, noise = (None if part is None else share * part for part in (target.kick, target.noise))
        return Scenario(system, 1 + share * (target.alpha - 1), root_of_beta**2, kick, noise)

    def size(self, equilibrium: Equilibrium, scales: Scales, duration: float) -> float:
        """The most that it moves any variable or its tendency, over their usual variation."""
        return max(self._size_of_coefficients(scales, duration), self._size_of_initial_change(equilibrium, scales))

    def _size_of_coefficients(self, scales: Scales, duration: float) -> float:
        base = self.base
        changed = self.target.system
        u = scales.states
        of_terms = changed.bilinear(u, u) + changed.apply_linear(u) - (base.bilinear(u, u) + base.apply_linear(u))
        of_tendency = np.sqrt(np.mean(of_terms**2, axis=0))
        fields = to_numpy(changed.average_coefficients(np.linspace(0, duration, _PARTS + 1), 8, NUMPY))
        forcing, damping = np.abs(fields - base.fields([0.0])).max(axis=0)
        of_tendency[: base.sites] += forcing + damping * np.sqrt(np.mean(u[:, : base.sites] ** 2, axis=0))

        before, after = (base.blended(changed, share).noise_amplitudes() for share in (0, 1))
        of_noise = np.linalg.norm(after - before, axis=1)
        usual_noise = np.sqrt((before**2).sum(1) + scales.tendency * scales.spread)
        return float(max((of_tendency / scales.tendency).max(), (of_noise / usual_noise).max() / _DEVIATIONS))

    def _size_of_initial_change(self, equilibrium: Equilibrium, scales: Scales) -> float:
        target = self.target
        shift = np.abs((target.alpha - 1) * equilibrium.mean_field + (0 if target.kick is None else target.kick))
        if target.noise is not None:
            shift = shift + np.linalg.norm(target.noise, axis=1)
        deviations = max((shift / scales.spread[: len(shift)]).max(), abs(target.beta**0.5 - 1))
        return float(deviations) / _DEVIATIONS


def as_scenario(changed: System | Scenario) -> Scenario:
    if not isinstance(changed, System | Scenario):
        raise TypeError(
            "changed must be a system, such as eq.system.replace(forcing=...), or a Scenario, "
            f"not {type(changed).__name__}."
        )
    return changed if isinstance(changed, Scenario) else Scenario(changed)


@dataclass(frozen=True, eq=False)
class Impulses:
    """The directions of a Green's function. An impulse of forcing at t = 0 shifts each member by itself."""

    directions: np.ndarray  # (impulses, sites), those that are run
    lengths: np.ndarray  # the factors that make each of size 1
    axis: str  # the name of the result's axis
    is_shifted: bool  # whether the one that is run stands for all its shifts

    @classmethod
    def along(
        cls, directions: ArrayLike | None, equilibrium: Equilibrium, scales: Scales, may_shift: bool = True
    ) -> "Impulses":
        sites = equilibrium.system.sites
        is_shifted = may_shift and directions is None and _is_uniform(equilibrium)
        if directions is None:
            rows = np.eye(1 if is_shifted else sites, sites)
        else:
            directions = equilibrium.system.flattened(directions)
            given = as_state("directions", directions)[0] if is_labelled(directions) else to_numpy(directions)
            rows = np.atleast_2d(real_array("directions", given))
            if rows.ndim != 2 or rows.shape[1] != sites or not rows.any(axis=1).all() or not len(rows):
                raise ValueError(
                    f"directions must be (directions, {sites}) with none that is all zero, but has shape {rows.shape}. "
                    "For chosen variables, pass np.eye(n)[chosen]."
                )
        lengths = _DEVIATIONS / np.linalg.norm(rows / scales.spread[:sites], axis=1)
        return cls(rows, lengths, "forced_site" if directions is None else "direction", is_shifted)

    def scenarios(self, system: System, size: float) -> list[Scenario]:
        return [
            Scenario(system, kick=size * length * row)
            for row, length in zip(self.directions, self.lengths, strict=True)
        ]


def _is_uniform(equilibrium: Equilibrium) -> bool:
    """Whether both the equations and their statistics are the same at every site."""
    if not equilibrium.system.commutes_with_shifts():
        return False
    spread = np.sqrt(equilibrium.site_variance)
    return bool(np.ptp(equilibrium.mean_field) <= 0.05 * spread.min() and np.ptp(spread) <= 0.05 * spread.min())
