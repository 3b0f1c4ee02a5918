"""How large a system's states are, how fast they change, and how long it takes to forget an initial condition."""

import math
from typing import NamedTuple

import numpy as np

from ..base.checks import BlowUpError
from ..decoding.times import round_down
from ..systems.integration import integrate
from ..systems.system import System

FIRST_STEPS = 800
_PILOT_MEMBERS = 512
_SNAPSHOTS = 16
# The pilot starts this much narrower than the system's amplitude. All its variance then has to grow, which shows
# even in a variable so slow that it would otherwise seem to stand still.
_FIRST_SPREAD = 1e-3
# The step times the fastest rate; RK4 is stable to about 2.8.
_STEP_TIMES_RATE = 0.5
# Noise is added once a step, which raises a variance by about the step times its rate of decay.
_STEP_TIMES_DECAY = 0.01
_STEP_TIMES_STIFFNESS = 2.0
_MOST_FOR_EIGENVALUES = 128
_ATTEMPTS = 7


class Pilot(NamedTuple):
    """A rough equilibrium of the sites."""

    mean: np.ndarray
    spread: np.ndarray
    dt: float
    spin_up: float
    amplitude: float


def fastest_rate(system: System, states: np.ndarray) -> float:
    """About the largest eigenvalue of the Jacobian at any of these states, by power iteration."""
    rng = np.random.default_rng(0)
    u = states[:32].astype(float)
    v = rng.normal(size=u.shape)
    logs = []
    for _ in range(16):
        # The tendency is quadratic, so a central difference of any size is exact.
        size = np.abs(u).max() or 1.0
        v = v / np.maximum(np.linalg.norm(v, axis=1, keepdims=True), 1e-300)
        v = (system.tendency(u + size * v) - system.tendency(u - size * v)) / (2 * size)
        logs.append(np.log(np.maximum(np.linalg.norm(v, axis=1), 1e-300)))
    return float(np.exp(np.mean(logs[4:], axis=0).max()))


def _linear_term(system: System, u: np.ndarray) -> np.ndarray:
    """With the damping. One of two opposite states cancels the other's quadratic term and forcing."""
    return (system.tendency(u) - system.tendency(-u)) / 2


def rough_amplitude(system: System) -> float:
    """Where the linear and quadratic terms balance the forcing or the noise; 0 if there is neither."""
    probes = np.random.default_rng(0).normal(size=(8, system.n))
    quadratic = np.sqrt(np.mean(system.bilinear(probes, probes) ** 2))
    linear = np.sqrt(np.mean(_linear_term(system, probes) ** 2, axis=0)).mean()
    forcing = np.abs(system.tendency(np.zeros(system.n))).max()
    noise = (system.noise_amplitudes() ** 2).sum(1).max()
    forced = 2 * forcing / (linear + np.sqrt(linear**2 + 4 * quadratic * forcing) or 1.0)
    return float(max(forced, np.sqrt(noise / (2 * linear or 1.0))))


def suitable_dt(system: System, states: np.ndarray) -> float:
    """The usual step, unless it is too long or needlessly short."""
    limit = _STEP_TIMES_RATE / max(fastest_rate(system, states), 1e-12)
    if system.kernel == "quadratic" and system.n <= _MOST_FOR_EIGENVALUES:
        # Variables that only decay quickly follow the others, and need a step that is stable but not accurate.
        at_rest = system.jacobian(np.zeros(system.n))
        linear = np.linalg.eigvals(at_rest)
        quadratic = max(np.abs(np.linalg.eigvals(system.jacobian(u) - at_rest)).max() for u in states[:8])
        others = quadratic + np.abs(linear.imag).max() + max(linear.real.max(), 0)
        if _STEP_TIMES_STIFFNESS * others < -_STEP_TIMES_RATE * linear.real.min():
            limit = _STEP_TIMES_STIFFNESS / (others - linear.real.min())
    if system.is_noisy:
        decay = np.abs(_linear_term(system, np.eye(system.n)).diagonal()).max()
        limit = min(limit, 2 * _STEP_TIMES_DECAY / decay if decay else limit)
    return system.usual_dt if system.usual_dt <= limit < 5 * system.usual_dt else round_down(min(limit, 1e6))


def run_pilot(system: System, seed: int, dt: float | None, longest: float | None, most_steps: int) -> Pilot:
    """Double the time until a small ensemble's statistics repeat, or until `longest` or else `most_steps`."""
    rng = np.random.default_rng([seed, 1])
    amplitude = rough_amplitude(system)
    # With nothing to set its size, a system may keep that of its initial condition.
    start = (amplitude * _FIRST_SPREAD or 1.0) * rng.standard_normal((_PILOT_MEMBERS, system.n))
    step = dt or suitable_dt(system, start / (_FIRST_SPREAD if amplitude else 1))
    ceiling = math.inf
    for attempts_left in reversed(range(_ATTEMPTS)):
        try:
            pilot, states = _double(system, start, step, longest or step * most_steps, amplitude or 1.0, rng)
        except BlowUpError as error:
            if dt is not None or not attempts_left:
                raise BlowUpError(f"The system did not reach an equilibrium. {error}") from None
            step = ceiling = round_down(step / 4)
            continue
        # The step that suits the attractor is known only once it has been reached.
        ceiling = min(ceiling, dt or suitable_dt(system, states))
        if ceiling == step:
            break
        step = ceiling
    return pilot


def first_step(system: System, seed: int) -> float:
    """The step that suits the system early in its spin-up."""
    return run_pilot(system, seed, None, None, 4 * FIRST_STEPS).dt


def _double(
    system: System, u: np.ndarray, dt: float, longest: float, amplitude: float, rng: np.random.Generator
) -> tuple[Pilot, np.ndarray]:
    u = u.astype(np.float32)

    def window(steps: int) -> np.ndarray:
        """Each member's mean and mean square over the next `steps`, (2, members, n)."""
        nonlocal u
        sums = np.zeros((2, *u.shape))
        for _ in range(_SNAPSHOTS):
            u = integrate(system, u, dt, max(1, steps // _SNAPSHOTS), seed=int(rng.integers(2**62)))
            sums += [u, u.astype(float) ** 2]
        return sums / _SNAPSHOTS

    steps = min(FIRST_STEPS, max(1, round(longest / dt)))
    window(steps // 2)
    earlier = window(steps // 2)
    while True:
        later = window(steps)
        mean = later[0].mean(0)
        spread = np.sqrt(np.maximum(later[1].mean(0) - mean**2, 0))
        size = max(float(np.sqrt(later[1].mean())), amplitude * _FIRST_SPREAD)
        if not _drifts(earlier, later, mean, spread, size) or 2 * steps * dt > longest * (1 + 1e-9):
            return Pilot(mean[: system.sites], spread[: system.sites], dt, steps * dt, size), u
        earlier = later
        steps = 2 * steps


def _drifts(earlier: np.ndarray, later: np.ndarray, mean: np.ndarray, spread: np.ndarray, size: float) -> bool:
    """Whether a mean or a variance has moved both by more than chance and by more than a few per cent."""
    of_mean, of_square = later - earlier
    floor = np.maximum(spread, negligible_spread(size))
    for change, matters in ((of_mean, 0.05 * floor), (of_square - 2 * mean * of_mean, 0.05 * floor**2)):
        chance = 4.5 * change.std(0) / np.sqrt(len(change))
        if (np.abs(change.mean(0)) > np.maximum(chance, matters)).any():
            return True
    return False


def negligible_spread(size: float) -> float:
    """A spread that single precision can hardly tell from a fixed point."""
    return 1e-4 * size
