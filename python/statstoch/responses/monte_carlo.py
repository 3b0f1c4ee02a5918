"""`response` and `linear_response`."""

import math
from dataclasses import replace

import xarray as xr

from ..base.aliases import also_named
from ..base.checks import positive_number, warn, whole_number
from ..base.types import ArrayLike, Device, Executor
from ..decoding.times import round_down
from ..statistics.cases import warn_if_detached
from ..statistics.equilibrium import Equilibrium, UnsettledWarning
from ..statistics.observables import Functions, checked_observables
from ..statistics.plans import Plan, make_plan
from ..statistics.schema import with_wavevectors
from ..statistics.sweeps import Scenario
from ..systems.system import System
from .changes import Change, Impulses, Scales, as_scenario
from .datasets import response_dataset
from .estimates import GROUPS
from .study import Study

_MOST_MEMBERS = 2_097_152
# Without a sample_dt there are at least the first number of samples if a round spacing fits, and else the second.
_SAMPLES = (30, 50)
# In steps of the equilibrium.
_LONGEST_STEP = 3


class AccuracyWarning(UserWarning):
    """A response is less accurate than was asked, as one that is zero or tiny must be. Its error bars still hold.

    Examples:
        >>> eq = ss.load_model("homogeneous").equilibrium
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     result = ss.response(eq, eq.system.replace(forcing=8.08), 1.0, rtol=0.001, max_members=1024)
        >>> caught[0].category.__name__, result.attrs["members"]
        ('AccuracyWarning', 1024)
    """


@also_named(eq="equilibrium")
def response(
    equilibrium: Equilibrium,
    changed: System | Scenario,
    duration: float,
    *,
    rtol: float = 0.05,
    sample_dt: float | None = None,
    observables: Functions | None = None,
    dt: float | None = None,
    max_members: int = _MOST_MEMBERS,
    seed: int = 0,
    device: Device = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Estimate by Monte Carlo how the statistics respond to a change at t = 0: the perturbed ones less the unperturbed.

    Both runs have the same members and noise. A small change is amplified as far as that is safe, and members are added
    until the result is as accurate as was asked.

    Args:
        equilibrium: the unperturbed state. It may also be given as `eq`.
        changed: its system with any coefficients changed, such as `eq.system.replace(forcing=8.08)`; or a `Scenario`,
            which may change the initial ensemble too. The forcing and the damping may vary in time.
        duration: how long to follow the response.
        rtol: the RMS of the errors that is wanted, over that of the response; for the mean, the variances and each
            observable. Default: 0.05.
        sample_dt: the time between samples. By default there are 30 to 60 of them.
        observables: functions of the state whose means are wanted too, as for `simulate`. Default: None.
        dt: the step. By default it is as long as the system, the change and `rtol` allow.
        max_members: the cap on the members. Default: 2,097,152.
        seed: keys the members and their noise. Default: 0.
        device: as for `simulate`. Default: None.
        executor: as for `simulate`. Default: None.
        progress: show a progress bar on a terminal, if it takes more than a few seconds. Default: True.

    Returns:
        A dataset of `mean_field` and `site_variance` (time, site), `mode_variance` (time, wavenumber), `energy` and any
        observables. Each has an `_error`, as one standard deviation, which covers the sampling noise and the biases of
        the amplification and the step. The attributes record the `members`, the `amplification`, and whether it
        `converged`.

    Raises:
        BlowUpError: if the changed system diverges.
        ValueError: if it has another size than the equilibrium's, or batch axes.

    Warns:
        AccuracyWarning: if `max_members` are too few for `rtol`.

    Examples:
        >>> eq = ss.load_model("homogeneous").equilibrium
        >>> result = ss.response(eq, eq.system.replace(forcing=8.08), duration=2.0)
        >>> round(float(result.mean_field[-1].mean()), 2), bool(result.mean_field_error.max() < 0.005)
        (0.01, True)
    """
    plan = _plan(equilibrium, duration, dt, sample_dt, observables, seed, device)
    warn_if_detached([as_scenario(changed).system], None, plan.dt / 2)
    change = Change.to(changed, equilibrium)
    scales = Scales.of(equilibrium)
    size = change.size(equilibrium, scales, plan.times[-1])
    if not size:
        warn("The changed system and ensemble are the equilibrium's own, so the response is zero.", AccuracyWarning)
    limits = _checked_limits(rtol, max_members)
    return _dataset(
        Study(equilibrium, scales, [change], size, False, plan, dt is not None, *limits, executor, progress)
    )


@also_named(eq="equilibrium")
def linear_response(
    equilibrium: Equilibrium,
    duration: float,
    *,
    rtol: float = 0.05,
    sample_dt: float | None = None,
    directions: ArrayLike | None = None,
    observables: Functions | None = None,
    dt: float | None = None,
    max_members: int = _MOST_MEMBERS,
    seed: int = 0,
    device: Device = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Estimate by Monte Carlo the Green's function G: the linear response to a unit impulse of forcing at t = 0.

    The response to a small change δf(t) of the forcing is then the integral of G(t − s) δf(s) over s. If the equations
    and the equilibrium are the same at every site, one impulse stands for all.

    Args:
        equilibrium: the unperturbed state. It may also be given as `eq`.
        duration: the longest lag.
        rtol: as for `response`. Default: 0.05.
        sample_dt: the time between samples. By default there are 30 to 60 of them.
        directions: (directions, n) patterns of forcing. By default there is an impulse on each variable in turn.
        observables: as for `simulate`. Default: None.
        dt: the step. By default it is as long as the system and `rtol` allow.
        max_members: the cap on the members. Default: 2,097,152.
        seed: keys the members and their noise. Default: 0.
        device: as for `simulate`. Default: None.
        executor: as for `simulate`. Default: None.
        progress: as for `response`. Default: True.

    Returns:
        The dataset of `response`, with a last axis `forced_site`, or `direction` if directions are given. Its
        `amplification` is the size of the finite impulses that were run, in units of three standard deviations.

    Raises:
        ValueError: if a direction is zero, or has another size than the system.

    Warns:
        AccuracyWarning: if `max_members` are too few for `rtol`.

    Examples:
        >>> green = ss.linear_response(ss.load_model("homogeneous").equilibrium, duration=0.5, rtol=0.2)
        >>> green.mean_field.dims, np.allclose(green.mean_field[0], np.eye(40), atol=1e-4)
        (('time', 'site', 'forced_site'), True)
    """
    plan = _plan(equilibrium, duration, dt, sample_dt, observables, seed, device)
    scales = Scales.of(equilibrium)
    # An observable need not share the system's symmetry.
    impulses = Impulses.along(directions, equilibrium, scales, may_shift=plan.observables is None)
    changes = [Change(equilibrium.system, scenario) for scenario in impulses.scenarios(equilibrium.system, 1.0)]
    limits = _checked_limits(rtol, max_members)
    study = Study(equilibrium, scales, changes, 1.0, True, plan, dt is not None, *limits, executor, progress)
    return _dataset(study, impulses)


def _checked_limits(rtol: float, max_members: int) -> tuple[float, int]:
    return positive_number("rtol", rtol), whole_number("max_members", max_members, least=2 * GROUPS, below=2**32)


def _plan(
    equilibrium: Equilibrium,
    duration: float,
    dt: float | None,
    sample_dt: float | None,
    observables: Functions | None,
    seed: int,
    device: Device,
) -> Plan:
    if not isinstance(equilibrium, Equilibrium):
        raise TypeError(
            f"A response is of an equilibrium, such as ss.equilibrium(system), not a {type(equilibrium).__name__}."
        )
    if not equilibrium.settled:
        warn("This equilibrium had not converged, so the response is that of a passing state.", UnsettledWarning)
    duration = positive_number("duration", duration)
    if sample_dt is None:
        sample_dt = _usual_spacing(duration, dt)
    if dt is None:
        spacing = positive_number("sample_dt", sample_dt)
        dt = spacing / math.ceil(spacing / (_LONGEST_STEP * equilibrium.dt) - 1e-6)
    plan = make_plan(equilibrium.system, duration, dt, sample_dt, 0.0, False, None, seed, device)
    return replace(plan, observables=checked_observables(observables))


def _usual_spacing(duration: float, dt: float | None) -> float:
    def divides(part: float, whole: float) -> bool:
        return math.isclose(whole / part, max(1, round(whole / part)), rel_tol=1e-9)

    least, otherwise = _SAMPLES
    for spacing in (round_down(duration / least), duration / otherwise):
        if divides(spacing, duration) and (dt is None or divides(positive_number("dt", dt), spacing)):
            return spacing
    return positive_number("dt", dt)


def _dataset(study: Study, impulses: Impulses | None = None) -> xr.Dataset:
    pairs, estimates = study.run()
    if wanting := study.unconverged(estimates):
        findings = [
            f"{name} is lost in its error"
            if estimate.relative_error > 1
            else f"{name} has an error of {estimate.relative_error:.2%}"
            for name, estimate in wanting.items()
        ]
        warn(
            f"The response stopped at its cap of {study.max_members:,} members, short of rtol = {study.rtol:g}: "
            f"{'; '.join(findings)}. The error bars hold. The response may be zero or tiny; otherwise raise "
            f"max_members or rtol{', or shorten dt' if study.is_step_given else ''}.",
            AccuracyWarning,
        )
    variables = {name: estimate.value for name, estimate in estimates.items()}
    variables |= {f"{name}_error": estimate.error for name, estimate in estimates.items()}
    if impulses is None:
        variables = {name: values[0] for name, values in variables.items()}
    plan = pairs.design.plan
    system = study.equilibrium.system
    attributes = {
        "system": type(system).__name__,
        "n": system.sites,
        "basis": system.basis.label,
        "members": pairs.members,
        "amplification": pairs.design.amplification,
        "rtol": study.rtol,
        "converged": int(not wanting),
        "dt": plan.dt,
        "seed": plan.seed,
    }
    dataset = response_dataset(plan.times, range(system.basis.size), variables, attributes, plan.observables, impulses)
    return with_wavevectors(dataset, system.basis)
