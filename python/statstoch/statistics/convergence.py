"""Running a system until its statistics converge: a pilot, and then the full ensemble."""

from dataclasses import dataclass, replace

import numpy as np
from tqdm.auto import tqdm

from ..base.checks import BlowUpError, warn
from ..base.types import Device, Executor
from ..decoding.times import round_down
from ..systems.system import System
from .averaging import Average, time_average
from .ensembles import Ensemble
from .spin_up import FIRST_STEPS, MOST_SHORTENINGS, REMEMBERED, Pilot, explaining_failure, is_conservative, run_pilot

# The default budget, in operations for one member's spin-up.
_SPIN_UP_OPERATIONS = 2e8
_SPIN_UP_STEPS = (4 * FIRST_STEPS, 512 * FIRST_STEPS)
_QUIET_SECONDS = 3
# The range of the pilot's means over the sites, in standard errors, that its sampling noise may give.
_EVEN = 11.3
# Fields get so many times the steps, as their pilot is small.
_MORE_FOR_FIELDS = 8


@dataclass(frozen=True)
class Search:
    """The checked arguments of `equilibrium`."""

    u0: np.ndarray | None
    seed: int
    members: int
    dt: float | None
    spin_up: float | None
    max_spin_up: float | None
    snapshots: int
    device: Device
    executor: Executor | None
    progress: bool

    def run(self, system: System) -> tuple[Ensemble, Average]:
        """The ensemble that was run last, and its averages."""
        layout = "equilibrium: {n:,.6g} time units simulated [{elapsed}]"
        bar = tqdm(bar_format=layout, delay=_QUIET_SECONDS, disable=None if self.progress else True, leave=False)
        with bar, explaining_failure(self.u0):
            return self._run(system, bar)

    def _run(self, system: System, bar: tqdm) -> tuple[Ensemble, Average]:
        most_steps = int(np.clip(_SPIN_UP_OPERATIONS / system.operations, *_SPIN_UP_STEPS))
        if system.is_field:
            most_steps *= _MORE_FOR_FIELDS
        pilot = run_pilot(system, self.u0, self.seed, self.dt, self.spin_up or self.max_spin_up, most_steps, bar)
        if pilot.has_several_attractors and not is_conservative(system) and (self.u0 is None or len(self.u0) == 1):
            origin = "zero" if self.u0 is None else "u0"
            warn(
                f"Members from near {origin} end on several attractors, and the statistics are those of their mixture. "
                "For one of them alone, give a state on it as u0, such as one of this equilibrium's `states`."
            )
        longest = self.spin_up or self.max_spin_up or pilot.longest_spin_up
        sites = pilot.states[:, : system.sites].astype(float)
        mean = sites.mean(0)
        spread = sites.std(0)
        standard_error = spread.min() / np.sqrt(len(sites))
        # An initial state may lead to a pattern that stays in place, though the equations single out no site.
        homogeneous = system.is_homogeneous and (self.u0 is None or np.ptp(mean) <= _EVEN * standard_error)
        recipe = Ensemble(system, mean, spread, pilot.dt, self.spin_up or pilot.spin_up, self.members, seed=self.seed)
        recipe = replace(recipe, dtype=pilot.states.dtype.name, states=pilot.states)

        shortenings = 0
        while not pilot.has_escapes:
            try:
                average = time_average(
                    recipe, self.snapshots, homogeneous, pilot.negligible_spread, self.device, self.executor, bar
                )
            except BlowUpError:
                # A large ensemble meets extremes that the pilot did not.
                shortenings += 1
                if self.dt or shortenings > MOST_SHORTENINGS:
                    break
                recipe = replace(recipe, dt=round_down(recipe.dt / 2))
                continue
            if average.drift is None and pilot.correlation > REMEMBERED and not is_conservative(system):
                finding = f"a member still moves with its initial state, at a correlation of {pilot.correlation:.2g}"
                return recipe, average._replace(drift=finding)
            if average.drift is None or 2 * recipe.spin_up > longest * (1 + 1e-9):
                return recipe, average
            recipe = replace(recipe, states=average.states, spin_up=2 * recipe.spin_up)
        return recipe, _of_those_that_stayed(system, pilot, recipe.dt)


def _of_those_that_stayed(system: System, pilot: Pilot, dt: float) -> Average:
    covariance = np.cov(pilot.late_states.T)
    finding = (
        f"some members become non-finite with dt = {dt:g}, so these are rough statistics of a few that did not. "
        "If a shorter dt does not help, the system has no bounded attractor"
    )
    mean = pilot.late_states.mean(0)
    return Average(mean, system.basis.variances(covariance), covariance, None, None, pilot.states, finding)
