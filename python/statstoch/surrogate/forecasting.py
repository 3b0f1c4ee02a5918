"""One forecast of a closure: its steps, its rollout, and the checks of its result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..base.checks import BlowUpError, count_steps, require_memory, time_value
from ..base.types import ArrayLike
from ..kernels.arrays import to_numpy
from ..statistics.schema import rounded_times, sample_indices, sample_times
from ..systems.system import System, require_system
from .closure import Closure, roll_out
from .coverage import Ranges, ranges_of, warn_outside
from .history import TimedName
from .initial import InitialCondition
from .rollout import Request
from .scenarios import history_timeline
from .timeline import compact, on_host

# What a tensor takes beside its values, in numbers.
_TENSOR_OVERHEAD = 512
_SEED_SPACING = 2**48


@dataclass(frozen=True)
class Schedule:
    """The steps that cover a forecast."""

    t0: float
    dt: float
    steps: int
    duration: float
    last_share: float  # the length of the last step, over dt

    @classmethod
    def covering(cls, closure: Closure, t0: float, duration: float) -> "Schedule":
        dt = closure.settings.dt
        duration = time_value("duration", duration)
        try:
            return cls(t0, dt, count_steps("duration", duration, "the model's dt", dt), duration, 1.0)
        except ValueError:
            if not closure.takes_any_duration or duration < 0:
                raise
        steps = math.ceil(duration / dt)
        return cls(t0, dt, steps, duration, duration / dt - (steps - 1))

    @property
    def times(self) -> np.ndarray:
        times = sample_times(self.t0, self.dt, self.steps + 1)
        if self.last_share < 1:
            times[-1] = rounded_times(np.array(self.t0 + self.duration), self.dt)
        return times

    @property
    def edges(self) -> np.ndarray:
        """Of the steps, each of which sees the average of the forcing and the damping between its two."""
        return np.append(self.t0 + self.dt * np.arange(max(self.steps, 1)), self.t0 + self.duration)

    def indices_of(self, state_times: ArrayLike | None) -> list[int]:
        if self.last_share < 1 and state_times is not None:
            wanted = np.atleast_1d(to_numpy(state_times))
            is_end = np.abs(wanted - self.times[-1]) <= 1e-6 * self.last_share * self.dt
            if is_end.any():
                state_times = np.where(is_end, self.t0 + self.steps * self.dt, wanted)
        return sample_indices(state_times, self.t0, self.dt, self.steps)


def require_alike(closure: Closure, systems: Sequence[System]) -> None:
    """The closure must serve each system, and all must have one size."""
    if not systems:
        raise ValueError("The list of systems is empty.")
    for system in systems:
        require_system(system)
        closure.validity.require_system(system)
        if system.n != systems[0].n:
            raise ValueError(f"One batch has one size, but these systems have n = {systems[0].n} and {system.n}.")


def require_room(closure: Closure, batch: int, steps: int, n: int, request: Request) -> None:
    # A time's fields and statistics, with the copies that stacking them makes.
    per_time = n * (8 + 3 * request.covariance * n)
    of_covariance = 4 * closure.keeps_covariance * n * n
    of_members = n * (request.members or 0) * (4 + 2 * len(request.member_steps))
    numbers = (steps + 1) * (batch * per_time + _TENSOR_OVERHEAD) + batch * (of_covariance + of_members)
    require_memory("The forecast", 8 * numbers)


def run_forecasts(
    closure: Closure,
    training_range: Ranges,
    initials: Sequence[InitialCondition],
    systems: Sequence[System],
    fields: Tensor,
    schedule: Schedule,
    request: Request,
) -> dict[str, Tensor]:
    """`run_forecast` for each group of initial conditions, with the cases back in the order that they were given in."""
    if len(initials) == 1:
        return run_forecast(closure, training_range, initials[0], systems, fields, schedule, request)
    results = []
    for group, initial in enumerate(initials):
        # Each group numbers its cases from 0, and would draw the same noise.
        own = replace(request, seed=(request.seed + group * _SEED_SPACING) % 2**63)
        own_fields = fields[:, list(initial.positions)]
        results.append(run_forecast(closure, training_range, initial, systems, own_fields, schedule, own))
    order = np.argsort([position for initial in initials for position in initial.positions]).tolist()
    return {name: torch.cat([result[name] for result in results])[order] for name in results[0]}


def run_forecast(
    closure: Closure,
    training_range: Ranges,
    initial: InitialCondition,
    systems: Sequence[System],
    fields: Tensor,
    schedule: Schedule,
    request: Request,
) -> dict[str, Tensor]:
    """The variables of the result, each (case, time, ...). `fields` is the forcing and damping of each step."""
    past = history_timeline(closure, initial, systems, batch=fields.shape[1])
    request = replace(request, radius=closure.energy_radius(fields.detach()), last_share=schedule.last_share)
    path = roll_out(closure, closure.begin(past, fields), past, fields[: schedule.steps], request)

    mean = on_host(path.mean)
    variance = on_host(path.variance)
    _require_finite(mean, variance, schedule)
    # A finite ensemble's sampling noise is no sign of unfamiliar ground.
    judged = slice(1 if request.members and not closure.keeps_covariance else None)
    used_range = ranges_of(closure.validity.quantities(mean[judged], variance[judged], on_host(compact(fields))))
    warn_outside(training_range, used_range, closure.validity.advice)
    closure.validity.check_forecast(initial, mean, variance)

    variables = closure.projection.variables(path, request)
    if closure.errors:
        inherited = _inherited(initial, closure.settings.modes, path.mean)
        variables |= closure.errors(past, path, path.mean.new_tensor(initial.members), inherited)
    return variables


def _inherited(initial: InitialCondition, modes: Sequence[int], like: Tensor) -> dict[str, Tensor]:
    """The errors that the initial condition has, (cases, n), beyond those of a known number of members."""
    if np.isfinite(initial.members).all() and not initial.is_forecast:
        return {}
    names: tuple[TimedName, ...] = ("mean_field_error", "site_variance_error")
    last = initial.at([-1])
    errors: dict[str, Tensor] = {name: last.tensor(name, like) for name in names if name in last.variables()}
    if last.mode_variance_error is not None and np.array_equal(last.wavenumbers, modes):
        errors["mode_variance_error"] = last.tensor("mode_variance_error", like)
    return {name: values[0].detach() for name, values in errors.items()}


def _require_finite(mean: np.ndarray, variance: np.ndarray, schedule: Schedule) -> None:
    if np.isfinite(mean.sum() + variance[-1].sum()):
        return
    is_finite = np.isfinite(mean).all(-1) & np.isfinite(variance).all(-1)
    step, case = np.argwhere(~is_finite)[0]
    raise BlowUpError(
        f"Case {case} of the forecast became non-finite at t = {schedule.t0 + step * schedule.dt:g}. "
        "The paper's closure has no bound, and the others have theirs only under positive damping."
    )
