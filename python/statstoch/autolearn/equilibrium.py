"""The equilibrium that `learn` can afford, with a step that has been checked against a shorter one."""

import warnings

import numpy as np

from ..base.checks import warn
from ..statistics.equilibrium import Equilibrium, UnsettledWarning
from ..statistics.spin_up import FIRST_STEPS, first_step
from ..systems.system import System
from .budget import Budget

_SHARE_OF_BUDGET = 0.1
_MEMBERS = (512, 65_536)
_MEMBERS_OF_FIELDS = (32, 4096)
_SNAPSHOTS = 160
_FIRST_SNAPSHOTS_OF_FIELDS = 16
# The full run lasts seven spin-ups, and the search before it costs about as much again.
_SPIN_UPS = 7
# The run at half the step has this share of the members.
_CHECK_SHARE = 1 / 3
# A step is too long if halving it moves a statistic by so many standard errors, and by this share of its size.
_SIGNIFICANT = 4.5
_STEP_BIAS = 0.005
_MOST_HALVINGS = 3
# Of a variable's typical size.
_NOT_ZERO = 1e-4


def affordable_equilibrium(system: System, u0: np.ndarray | None, budget: Budget, closure: str) -> Equilibrium:
    """With as many members as the budget leaves once a small ensemble has found the spin-up."""
    least, most = _MEMBERS_OF_FIELDS if system.is_field else _MEMBERS
    search_members = 2 * _SPIN_UPS * least
    budget.require(search_members * FIRST_STEPS * system.operations, _SHARE_OF_BUDGET, "finding the equilibrium")
    member_steps = budget.operations(_SHARE_OF_BUDGET) / system.operations
    most_steps = max(4 * FIRST_STEPS, int(member_steps / search_members))
    with warnings.catch_warnings(action="ignore", category=UnsettledWarning):
        longest = most_steps * first_step(system, u0, budget.seed)
        snapshots = _FIRST_SNAPSHOTS_OF_FIELDS if system.is_field else _SNAPSHOTS
        rough = budget.runner.equilibrium(system, budget.seed, least, snapshots, u0=u0, max_spin_up=longest)
        _require_variance(rough, closure)
        if rough.settled and system.is_field:
            # Its test suite has half the step, and so shows any bias of this one.
            members = np.clip(0.7 * member_steps / (_SPIN_UPS * rough.spin_up / rough.dt), 256, most)
            return _rerun(rough, rough.dt, 256 * round(members / 256), budget)
        if rough.settled:
            members = np.clip(member_steps / 2 / (_SPIN_UPS * rough.spin_up / rough.dt), least, most)
            return _with_checked_step(rough, 256 * round(members / 256), budget)
    warn(
        f"The system does not converge within a budget of {budget.minutes:g} minutes: after {rough.spin_up:g} time "
        "units its statistics still drift, or some members diverge. The model is about that passing state, not a true "
        "equilibrium. Raise `minutes`, give a state near the attractor as u0, or leave the slowest variables out.",
        UnsettledWarning,
    )
    return rough


def _require_variance(equilibrium: Equilibrium, closure: str) -> None:
    if not equilibrium.has_variance().any():
        raise ValueError(
            "The system converges to a fixed point, so it has no variance to forecast. Use ss.integrate; or, if the "
            "system has another attractor, give a state near that as u0."
        )
    # The matrix closure measures all in standard deviations, of which a constant would move by thousands.
    sizes = equilibrium.system.typical_sizes()[: equilibrium.system.sites]
    is_constant = ~equilibrium.has_variance() & (np.abs(equilibrium.mean_field) > _NOT_ZERO * sizes)
    if closure == "matrix" and is_constant.any():
        site = is_constant.argmax()
        raise ValueError(
            f"Variable {site} rests at {equilibrium.mean_field[site]:.4g} without variance, and the matrix closure "
            "cannot follow a change of it. Put it into the other equations as a constant or a forcing, or add noise."
        )


def _rerun(rough: Equilibrium, dt: float, members: int, budget: Budget) -> Equilibrium:
    options = {"u0": rough.states, "dt": dt, "spin_up": rough.spin_up}
    return budget.runner.equilibrium(rough.system, budget.seed, members, _SNAPSHOTS, **options)


def _with_checked_step(rough: Equilibrium, members: int, budget: Budget) -> Equilibrium:
    least = _MEMBERS[0]
    equilibrium = _rerun(rough, rough.dt, members, budget) if members > 2 * least else rough
    for _ in range(_MOST_HALVINGS):
        finer = _rerun(rough, equilibrium.dt / 2, max(least // 2, round(_CHECK_SHARE * members)), budget)
        if not _differ(equilibrium, finer):
            return equilibrium
        budget.announce(f"A step of {equilibrium.dt:g} biases the statistics, so it is halved.")
        equilibrium = finer
        members //= 2
    warn(f"The statistics still depend on the step at dt = {equilibrium.dt:g}. The model has that step's bias.")
    return equilibrium


def _differ(first: Equilibrium, second: Equilibrium) -> bool:
    if first.mean_error is None or second.mean_error is None:
        return False
    assert first.variance_error is not None and second.variance_error is not None
    of_means = np.maximum(
        _SIGNIFICANT * np.hypot(first.mean_error, second.mean_error), _STEP_BIAS * np.sqrt(first.site_variance)
    )
    of_variances = np.maximum(
        _SIGNIFICANT * np.hypot(first.variance_error, second.variance_error), _STEP_BIAS * first.mode_variance
    )
    alive = first.has_variance()
    # In the Fourier basis, the modes that hold next to nothing have no say.
    modes = alive if len(alive) == len(first.mode_variance) else first.mode_variance > 1e-6 * first.mode_variance.max()
    means_differ = np.abs(first.mean_field - second.mean_field) > of_means
    variances_differ = np.abs(first.mode_variance - second.mode_variance) > of_variances
    return bool(means_differ[alive].any() or variances_differ[modes].any())
