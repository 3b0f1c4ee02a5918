"""Choosing the amplification, the step and the members, until a response is as accurate as was asked."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from tqdm.auto import tqdm

from ..base.checks import BlowUpError
from ..base.types import Executor
from ..statistics.equilibrium import Equilibrium
from ..statistics.plans import Plan, checked_plan
from ..statistics.step_size import TRIAL_MEMBERS, forcing_error, step_bias, suitable_dt
from ..statistics.sweeps import Scenario
from ..systems.system import System
from .changes import MODERATE, Change, OutOfRange, Scales
from .estimates import Bias, Estimate, bias_from, mean_and_noise
from .pairs import HALF_AMPLIFIED, HALF_STEP, RESULT, Design, Pairs

FIRST_MEMBERS = 4096
# From one round to the next, the members grow by a factor within this range.
_GROWTH = (1.25, 8)
# They aim this far below rtol, so that one more round is seldom needed.
_AIM = 0.92
# Shares of rtol: a bias above the first is brought down to the second.
_TOLERATED_BIAS = 0.7
_AIMED_BIAS = 0.45
# A step whose bias is expected to stay below this share of rtol is not checked by a run.
_NEGLIGIBLE_BIAS = 0.05
# The amplification is doubled, up to a change of this size, while the first round needs so many times its members.
_LARGEST_SIZE = 0.8
_EXPENSIVE = 32
_FIRST_WORTHWHILE = 4
_MOST_DESIGNS = 16
# The time between a chain's snapshots is the duration, within these shares of the spin-up.
_GAP = (1 / 64, 1 / 8)
# Past the streams of `sample`, `sweep` and `equilibrium`. Each design has its own.
_FIRST_STREAM = 2**40
_QUIET_SECONDS = 2
# In roundings of the working precision.
_ROUNDING = 4


@dataclass
class Study:
    """The response to some changes of one `size`, which share their members."""

    equilibrium: Equilibrium
    scales: Scales
    changes: Sequence[Change]
    size: float
    derivative: bool
    plan: Plan
    is_step_given: bool
    rtol: float
    max_members: int
    executor: Executor | None
    progress: bool

    def run(self) -> tuple[Pairs, dict[str, Estimate]]:
        amplification = MODERATE / self.size if self.size else 1.0
        may_grow = True
        bar = tqdm(
            desc="response", unit=" members", delay=_QUIET_SECONDS, disable=None if self.progress else True, leave=False
        )
        with bar:
            for attempt in range(_MOST_DESIGNS):
                try:
                    pairs = self._pairs(amplification, attempt)
                    amplification = pairs.design.amplification
                    is_last = attempt == _MOST_DESIGNS - 1
                    estimates, factor = self._fill(pairs, bar, may_grow and not is_last, may_change=not is_last)
                except (BlowUpError, OutOfRange):
                    if not (self.derivative or amplification > 1) or attempt == _MOST_DESIGNS - 1:
                        raise
                    factor = 1 / 4
                if factor is None:
                    break
                may_grow = may_grow and factor > 1
                amplification *= factor
        return pairs, estimates

    def is_judged(self, statistic: str) -> bool:
        return statistic not in ("mode_variance", "energy", "energy_spectrum")

    def unconverged(self, estimates: dict[str, Estimate]) -> dict[str, Estimate]:
        return {
            name: estimate
            for name, estimate in estimates.items()
            if self.is_judged(name) and estimate.relative_error > self.rtol and not estimate.is_rounding
        }

    def _pairs(self, amplification: float, attempt: int) -> Pairs:
        equilibrium = self.equilibrium
        design = Design(amplification, self.plan, self.derivative, checks_step=False)
        if not design.is_amplified:
            design = design._replace(amplification=1.0)
        scenarios = [change.scaled(share) for change in self.changes for share, _ in design.factors()[RESULT]]
        plan = self.plan if self.is_step_given else self._with_longest_safe_step(scenarios)
        design = design._replace(plan=plan, checks_step=self._is_doubtful(plan))

        sample = equilibrium.ensemble(FIRST_MEMBERS, seed=self.plan.seed, dtype=equilibrium.precision)
        dt = min(equilibrium.dt, suitable_dt(equilibrium.system, self.scales.states))
        if not (self.is_step_given or design.checks_step):
            dt = max(dt, plan.dt)
        least, most = (share * equilibrium.spin_up for share in _GAP)
        gap = float(np.clip(self._duration, least, most))
        return Pairs(self.changes, design, replace(sample, dt=dt, stream=_FIRST_STREAM * (1 + attempt)), gap)

    @property
    def _duration(self) -> float:
        return self.plan.dt * self.plan.every * self.plan.intervals

    def _trial(self, scenario: Scenario) -> tuple[System, np.ndarray]:
        few = self.scales.states[:TRIAL_MEMBERS]
        members = scenario.members(few, self.equilibrium.mean_field, "float64", np.random.default_rng(0))
        return scenario.system, np.asarray(members)

    def _expected_step_bias(self, plan: Plan) -> float:
        systems = [self.changes[0].base]
        if not (target := self.changes[0].target.system).varies_in_time:
            systems.append(target)
        return max(step_bias(system, self.scales.states, plan.dt, self._duration) for system in systems)

    def _is_doubtful(self, plan: Plan) -> bool:
        """Whether the step's bias may matter. A varying coefficient adds to it, above all where it jumps."""
        bias = self._expected_step_bias(plan)
        if (system := self.changes[0].target.system).varies_in_time:
            bias += forcing_error(system, 0.0, plan.dt, plan.every * plan.intervals)
        return bias > _NEGLIGIBLE_BIAS * self.rtol

    def _with_longest_safe_step(self, scenarios: Sequence[Scenario]) -> Plan:
        """An equilibrium's step suits any accuracy, and a response to a few per cent may do with a longer one."""
        plan = self.plan
        while plan.dt > self.equilibrium.dt * (1 + 1e-6) and self._is_doubtful(plan):
            plan = plan.with_substeps(math.ceil(1.2 * plan.every))
        return checked_plan(plan, [self._trial(scenario) for scenario in scenarios])

    def _fill(
        self, pairs: Pairs, bar: tqdm, may_grow: bool, may_change: bool
    ) -> tuple[dict[str, Estimate], float | None]:
        """Add members until it is accurate. If another design is needed, also gives the factor on the amplification."""
        members = min(FIRST_MEMBERS, self.max_members)
        bar.reset(members)
        while True:
            bar.total = members
            for finished in pairs.extend(members, self.executor):
                bar.update(finished)
            estimates = {name: self._estimate(pairs, name) for name in pairs.levels}
            wanting = self.unconverged(estimates).values()
            if not wanting:
                return estimates, None
            if may_change and (factor := self._remedy(pairs, wanting)):
                return estimates, factor
            needed = pairs.members * max(self._growth(estimate) for estimate in wanting)
            factor = 2 if pairs.design.is_amplified else _FIRST_WORTHWHILE
            has_room = factor * pairs.design.amplification * self.size <= _LARGEST_SIZE
            if may_grow and has_room and needed > _EXPENSIVE * pairs.members:
                return estimates, factor
            if members >= self.max_members:
                return estimates, None
            may_grow = False
            members = int(min(np.clip(needed, *np.multiply(_GROWTH, pairs.members)), self.max_members))

    def _growth(self, estimate: Estimate) -> float:
        """Of the members, so that the noise fits into what the known biases leave of rtol."""
        known = (estimate.amplification_bias.certain + estimate.step_bias.certain) / estimate.signal
        room = max((_AIM * self.rtol) ** 2 - known, self.rtol**2 / 4)
        return min(estimate.relative_error**2 - known, 1e12) / room

    def _remedy(self, pairs: Pairs, wanting: Iterable[Estimate]) -> float | None:
        """The factor on the amplification if a bias is too large. The step's is mended here, and gives 1."""
        factor = 1.0
        needs_shorter_step = False
        for estimate in wanting:
            # A bias need not be less than the noise that even the most members would leave.
            least_noise = estimate.mean_square(estimate.noise) * pairs.members / self.max_members
            tolerated = max((_TOLERATED_BIAS * self.rtol) ** 2 * estimate.signal, least_noise)
            if (bias := estimate.amplification_bias.certain) > tolerated:
                aimed = tolerated * (_AIMED_BIAS / _TOLERATED_BIAS) ** 2
                factor = min(factor, max((aimed / bias) ** 0.25, 1 / 8))
            needs_shorter_step |= estimate.step_bias.certain > tolerated and not self.is_step_given
        if needs_shorter_step:
            self.plan = self.plan.with_substeps(2 * pairs.design.plan.every)
        return factor if factor < 1 or needs_shorter_step else None

    def _estimate(self, pairs: Pairs, name: str) -> Estimate:
        design = pairs.design
        groups = pairs.groups(RESULT, name)
        value, noise = mean_and_noise(groups)
        spread = self._spread(pairs, name)
        weights = np.broadcast_to(spread**-2.0, value.shape)
        amplification_bias = Bias(0 * value, 0.0)
        if design.is_amplified:
            amplification_bias = bias_from(groups - pairs.groups(HALF_AMPLIFIED, name), weights)
        if design.checks_step:
            of_step = bias_from(groups - pairs.groups(HALF_STEP, name), weights)
        else:
            of_step = Bias((self._expected_step_bias(design.plan) * value) ** 2, 0.0)
        epsilon = _ROUNDING * np.finfo(pairs.sample.dtype).eps * (self.size > 0)
        rounding = np.broadcast_to(epsilon * (np.abs(pairs.levels[name]) + spread) / design.amplification, value.shape)
        return Estimate(value, noise, amplification_bias, of_step, rounding, weights)

    def _spread(self, pairs: Pairs, name: str) -> np.ndarray:
        """What a response of this statistic is measured against."""
        spread = self.scales.spread[: self.equilibrium.system.sites]
        if name in ("mean_field", "site_variance"):
            return spread if name == "mean_field" else spread**2
        if name in pairs.variances:
            own = np.sqrt(pairs.variances[name].mean(0))
            return np.where(own > 0, own, own.max() or 1.0)
        return np.maximum(np.abs(pairs.levels[name]).mean(0), 1e-150)
