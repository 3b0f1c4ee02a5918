"""How long a step a system allows. Every measure is a ratio within one variable, so no unit matters."""

import math
from collections.abc import Sequence

import numpy as np

from ..base.checks import BlowUpError, warn
from ..decoding.times import round_down
from ..kernels import stepping
from ..kernels.arrays import NUMPY
from ..systems.integration import advance
from ..systems.system import System

# All limits are on z, the step times the rate of change. RK4 then errs by z⁴/120 of the tendency.
_LARGEST_Z = 0.5
# It is stable to about 2.8, which alone limits the step for fast variables that only follow the others.
_STABLE_Z = 2.0
# An oscillation loses z⁶/72 of its variance in each step, which adds up for as long as the damping lets it.
_LOST_VARIANCE = 0.003
# Noise that is held through a step gives z²/12 too little of the variance that it feeds.
_NOISE_BIAS = 0.001
# The error of a variable that hardly changes is measured against this share of its size.
_LEAST_CHANGE = 1e-5
# The error of a variable that no statistic describes counts only by its effect on the others.
_UNRESOLVED_WEIGHT = 1 / 16
# An equilibrium's runs last about so many of the system's fastest time scales.
_LONG_RUN = 3000
# Of the range of its integral over time.
_FORCING_ERROR = 0.02
# A variation counts as at least this share of the coefficient's whole integral, so that rounding is none.
_NEGLIGIBLE = 1e-9
_MOST_FORCING_SUBSTEPS = 64
# Of a longer run's forcing, only the beginning is checked.
_CHECKED_ENTRIES = 1 << 21
# A trial run has so many members, and is checked at so many times.
TRIAL_MEMBERS = 8
_CHECKPOINTS = 32
_ROUNDS = 12
# Where samples are more usual steps apart than this squared, a step of their spacing over this is tried first.
_FEW_SUBSTEPS = 100


def fastest_rate(system: System, states: np.ndarray) -> float:
    """About the largest eigenvalue of the Jacobian at any of these states, by power iteration."""
    u = states[:32].astype(float)
    damping = np.pad(system.fields([0.0])[0, 1], (0, system.n - system.sites))
    sizes = np.sqrt(np.mean(u**2, axis=0))
    sizes = np.where(sizes > 0, sizes, system.typical_sizes() if not sizes.all() else 0)
    scaled = system.random_states(np.random.default_rng(0), len(u))
    logs = []
    for _ in range(16):
        v = sizes * scaled / np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), 1e-300)
        scaled = (system.bilinear(u, v) + system.bilinear(v, u) + system.explicit_linear(v) - damping * v) / sizes
        logs.append(np.log(np.maximum(np.linalg.norm(scaled, axis=1), 1e-300)))
    return float(np.exp(np.mean(logs[4:], axis=0).max()))


def _measured_z(system: System, states: np.ndarray, fields: np.ndarray, dt: float) -> float:
    """From the difference between one step and two half steps, without noise. `fields` is (groups, 2, sites)."""
    run = system.run(NUMPY, "float64", dt, 1, table=np.ascontiguousarray(fields[None]))._replace(noise=None)
    whole, is_finite = stepping.advance(NUMPY, states, run)
    halves = np.asarray(stepping.advance(NUMPY, states, run._replace(dt=dt / 2, steps=2))[0])
    with np.errstate(all="ignore"):
        error = np.linalg.norm(whole - halves, axis=0)
        change = np.linalg.norm(halves - states, axis=0) + _LEAST_CHANGE * np.linalg.norm(states, axis=0)
        error[system.sites :] *= _UNRESOLVED_WEIGHT
        # A field is one variable, in one unit.
        pooled = np.linalg.norm if system.is_field else np.abs
        worst = np.max(pooled(error) / np.maximum(pooled(change), 1e-300))
    return float((120 * worst) ** 0.25) if is_finite and np.isfinite(worst) else math.inf


def _allowed_z(system: System, states: np.ndarray, fields: np.ndarray, dt: float, duration: float) -> float:
    remembered_steps = max(1, 1 / (_damping_rate(system, fields, duration) * dt))
    allowed = min(_LARGEST_Z, (72 * _LOST_VARIANCE / remembered_steps) ** (1 / 6))
    if share := _share_of_noise(system, states, fields, duration):
        allowed = min(allowed, math.sqrt(12 * _NOISE_BIAS / share))
    return allowed


def _damping_rate(system: System, fields: np.ndarray, duration: float) -> float:
    return max(system.mean_damping_rate(float(fields[:, 1].mean())), 1 / duration)


def _share_of_noise(system: System, states: np.ndarray, fields: np.ndarray, duration: float) -> float:
    """The greatest share of any variable's variance that the noise feeds."""
    fed = (system.noise_amplitudes() ** 2).sum(1) / (2 * _damping_rate(system, fields, duration))
    return float(np.max(fed / np.maximum(np.maximum(states.var(axis=0), fed), 1e-300)))


def step_bias(system: System, states: np.ndarray, dt: float, duration: float) -> float:
    """About the share by which this step changes the statistics of a system that is constant in time."""
    states = np.ascontiguousarray(states, float)
    fields = system.fields([0.0])
    z = min(_measured_z(system, states, fields, dt), _STABLE_Z)
    remembered_steps = max(1, 1 / (_damping_rate(system, fields, duration) * dt))
    return z**5 / 120 * remembered_steps + _share_of_noise(system, states, fields, duration) * z**2 / 12


def step_factor(system: System, states: np.ndarray, fields: np.ndarray, dt: float, duration: float) -> float:
    """About how many times as long as `dt` a step may be, at these states and in a run of this duration."""
    states = np.ascontiguousarray(states, float)
    # Beyond the limit of stability, the error tells only that the step is far too long.
    z = np.clip(_measured_z(system, states, fields, dt), 1e-9, 2 * _STABLE_Z)
    return float(_allowed_z(system, states, fields, dt, duration) / z)


def suitable_dt(system: System, states: np.ndarray) -> float:
    """For long runs of a system that is constant in time: the usual step, unless it is too long or needlessly short."""
    limit = longest_dt(system, states)
    return system.usual_dt if system.usual_dt <= limit < 5 * system.usual_dt else round_down(limit)


def longest_dt(system: System, states: np.ndarray) -> float:
    """That which just meets the limits, in such runs."""
    rate = fastest_rate(system, states)
    if not 1e-100 < rate < 1e100:
        return system.usual_dt
    duration = _LONG_RUN / rate
    limit = _STABLE_Z / rate
    for _ in range(_ROUNDS):
        factor = step_factor(system, states, system.fields([0.0]), limit, duration)
        if factor >= 1:
            break
        limit *= min(factor, 0.9)
    return limit


def substeps_for(
    cases: Sequence[tuple[System, np.ndarray]], t0: float, spacing: float, intervals: int, usual: int
) -> int:
    """How many steps to take between two samples, in place of the `usual` number."""
    if not intervals:
        return usual

    def enough_for_all(substeps: int, most: float) -> int:
        for system, members in cases:
            substeps = _enough_substeps(system, members.astype(float), t0, spacing, intervals, substeps, most)
        return substeps

    # In slow units of time, the usual step would take for ever.
    if usual > _FEW_SUBSTEPS**2 and (few := enough_for_all(_FEW_SUBSTEPS, usual / 10)) < usual / 10:
        return few
    return enough_for_all(usual, math.inf)


def _enough_substeps(
    system: System, members: np.ndarray, t0: float, spacing: float, intervals: int, substeps: int, most: float
) -> int:
    """`substeps` or more, from trial runs. What is wrong with a run that no step helps is left for the run to tell."""
    if system.varies_in_time:
        substeps = _substeps_for_forcing(system, t0, spacing, intervals, substeps)
    for _ in range(_ROUNDS):
        if substeps >= most:
            break
        dt = spacing / substeps
        steps = intervals * substeps
        every = max(1, steps // _CHECKPOINTS)
        try:
            path = np.asarray(advance(system, members, dt, steps - steps % every, t0, every=every, is_watched=False))
        except BlowUpError as error:
            if error.advised_dt is None:
                break
            substeps = math.ceil(spacing / error.advised_dt)
            continue
        except ValueError:
            break
        times = t0 + dt * np.minimum(every * np.arange(len(path)), steps - 1) + dt / 2
        fields = system.fields(times.tolist() if system.varies_in_time else [t0]).reshape(-1, 2, system.sites)
        factor = step_factor(system, path.reshape(-1, system.n), fields, dt, intervals * spacing)
        if factor >= 1:
            break
        substeps = math.ceil(substeps / min(factor, 0.9))
    return substeps


def _substeps_for_forcing(system: System, t0: float, spacing: float, intervals: int, substeps: int) -> int:
    finer = 1
    while forcing_error(system, t0, spacing / (substeps * finer), intervals * substeps * finer) > _FORCING_ERROR:
        if finer == _MOST_FORCING_SUBSTEPS:
            dt = spacing / (substeps * finer)
            warn(f"The forcing or damping changes too fast even for steps of {dt:g}. Smooth it, or give a shorter dt.")
            break
        finer *= 2
    return substeps * finer


def forcing_error(system: System, t0: float, dt: float, steps: int) -> float:
    """RK4 integrates a coefficient by Simpson's rule, which may miss a pulse or a fast oscillation.

    This is the greatest error of that integral, over the range of the integral of the coefficient's variation.
    """
    steps = min(steps, max(1000, _CHECKED_ENTRIES // system.sites))
    exact = np.asarray(system.average_coefficients(t0 + dt * np.arange(steps + 1), 3, NUMPY))
    stages = np.asarray(system.coefficients(system.table_times(t0, dt, steps)))
    taken = (stages[::3] + 4 * stages[1::3] + stages[2::3]) / 6
    error = np.abs(np.cumsum(taken - exact, axis=0)).max(axis=0)
    variation = np.ptp(np.cumsum(exact - exact.mean(axis=0), axis=0), axis=0)
    return float(np.max(error / (variation + _NEGLIGIBLE * np.abs(exact).sum(axis=0) + 1e-300)))
