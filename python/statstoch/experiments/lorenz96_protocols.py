"""The runs that the local closure is trained on: any forcing and damping, and many kinds of initial condition."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..statistics.equilibrium import Equilibrium
from ..statistics.sweeps import Scenario
from ..systems.coefficients import TimeSeries
from ..systems.integration import integrate
from ..systems.lorenz96 import Lorenz96
from ..training.signals import random_signal
from .kalman_filter import analysis_ensemble
from .protocols import wave

_FORCINGS = (4.3, 19.0)
_COMMON_FORCINGS = (7.0, 9.5)
# Near the onset of chaos, members take a hundred time units to gather in one wave. Runs begin at any stage.
_WEAK_FORCINGS = (4.4, 6.2)
_WEAK_SPIN_UPS = (24.0, 160.0)
_SPIN_UP = 8.0
_SCENARIOS_PER_BASE = 8
_INITIAL_SHARES = {"equilibrium": 0.16, "scaled": 0.3, "kicked": 0.28, "white": 0.14, "coloured": 0.06, "narrow": 0.06}
_WEAK_SHARE = 0.2
# Starts with variances alone have no flux, so this share of those that variances describe withhold theirs.
_WITHHELD_SHARE = 0.7


def _any_forcing(rng: np.random.Generator) -> tuple[float, float]:
    return _log_uniform(_COMMON_FORCINGS if rng.random() < 0.4 else _FORCINGS, rng), _SPIN_UP


def _weak_forcing(rng: np.random.Generator) -> tuple[float, float]:
    return _log_uniform(_WEAK_FORCINGS, rng), round(_log_uniform(_WEAK_SPIN_UPS, rng))


def _mixed_forcing(rng: np.random.Generator) -> tuple[float, float]:
    return _weak_forcing(rng) if rng.random() < _WEAK_SHARE else _any_forcing(rng)


def _log_uniform(ends: tuple[float, float], rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(*np.log(ends))))


# Each draws the mean forcing of a equilibrium, and the spin-up of its members.
LORENZ96_PROTOCOLS = {"ring": _any_forcing, "weak-ring": _weak_forcing, "ensemble-ring": _mixed_forcing}


def lorenz96_groups(
    protocol: str, n: int, count: int, times: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[Equilibrium, list[Scenario], np.ndarray]]:
    """`count` scenarios in groups, with the equilibrium that they start from, and which of them tell their flux.

    Fields bend only at `times`.
    """
    for first in range(0, count, _SCENARIOS_PER_BASE):
        level, spin_up = LORENZ96_PROTOCOLS[protocol](rng)
        uneven = rng.uniform(0, 0.3) * _shape(n, rng) if rng.random() < 0.1 else 0.0
        base = rough_equilibrium(Lorenz96(n, level * (1 + uneven)), level, spin_up)
        size = min(_SCENARIOS_PER_BASE, count - first)
        starts = [_start] * size
        told = np.ones(size, bool)
        if protocol == "ensemble-ring":
            starts = list(rng.choice(np.array(list(_INITIAL_KINDS)), size, p=list(_INITIAL_KINDS.values())))
            told = np.array([start is not _start or rng.random() > _WITHHELD_SHARE for start in starts])
        yield base, [Scenario(_system(n, level, times, rng), **start(base, rng)) for start in starts], told


def rough_equilibrium(system: Lorenz96, level: float, spin_up: float) -> Equilibrium:
    """Good enough to draw members from, since each is spun up."""
    mean = 1.18 * level ** (1 / 3)
    variance = level * mean - mean**2
    spectrum = np.full(system.basis.size, variance / system.n)
    return Equilibrium(system, np.full(system.n, mean), spectrum, dt=0.025 if level < 10 else 0.0125, spin_up=spin_up)


def _shape(n: int, rng: np.random.Generator) -> np.ndarray:
    """A profile of size 1: one wave or several, a bump, a contrast between two parts of the lattice, or noise."""
    kind = rng.choice(["wave", "waves", "bump", "contrast", "noise"], p=[0.42, 0.16, 0.17, 0.15, 0.1])
    distance = (np.arange(n) - rng.uniform(0, n) + n / 2) % n - n / 2
    if kind == "bump":
        return rng.choice([-1, 1]) * np.exp(-0.5 * (distance / rng.uniform(0.8, 5)) ** 2)
    if kind == "contrast":
        return rng.choice([-1, 1]) * np.where(np.abs(distance) < rng.uniform(0.1, 0.4) * n, 0.8, -0.8)
    if kind == "noise":
        return rng.normal(0, 0.5, n)
    count = 1 if kind == "wave" else 3
    # Long waves are what users force, and those of about five sites are the unstable ones.
    highest = rng.choice([n // 10, n // 3, n // 2], count, p=[0.35, 0.5, 0.15])
    return sum(wave(n, rng.integers(1, top + 1), rng.uniform(0, 2 * np.pi)) for top in highest) / np.sqrt(count)


def _system(n: int, level: float, times: np.ndarray, rng: np.random.Generator) -> Lorenz96:
    def relative(shift: float, swing: float, size: float, shaped: float) -> np.ndarray:
        values = np.full((1, n), 1 + rng.uniform(-shift, shift))
        if rng.random() < 0.2:
            values = values + rng.uniform(0, swing) * random_signal(times, rng)[:, None]
        if rng.random() < shaped:
            envelope = random_signal(times, rng)[:, None] if rng.random() < 0.15 else 1.0
            values = values + rng.uniform(0.2, 1) * size * envelope * _shape(n, rng)
        return values

    forcing = level * relative(rng.choice([0.03, 0.15, 0.25]), 0.2, 0.45, 0.5)
    damping = relative(rng.choice([0.0, 0.3]), 0.15, 0.6, 0.75).clip(0.2) if rng.random() < 0.3 else np.ones((1, n))
    return Lorenz96(n, *(part[0] if len(part) == 1 else TimeSeries(times, part) for part in (forcing, damping)))


def _start(base: Equilibrium, rng: np.random.Generator) -> dict[str, Any]:
    n = base.system.n
    spread = np.sqrt(base.covariance[0, 0])
    kind = rng.choice(list(_INITIAL_SHARES), p=list(_INITIAL_SHARES.values()))
    scales = {"alpha": rng.uniform(0.2, 1.8), "beta": rng.uniform(0.4, 1.7)}
    if kind == "equilibrium":
        return {}
    if kind == "scaled":
        return scales
    if kind == "kicked":
        return {**(scales if rng.random() < 0.25 else {}), "kick": spread * rng.uniform(0.2, 1.1) * _shape(n, rng)}
    if kind == "narrow":
        state = integrate(base.system, base.mean_field + spread * rng.normal(size=n), base.dt, round(5 / base.dt))
        return {"alpha": 0.0, "beta": 0.0, "kick": state, "noise": spread * rng.uniform(0.07, 0.6)}
    noise = np.full(n, spread * rng.uniform(0.3, 1.3))
    if rng.random() < 0.25:
        noise *= np.exp(0.5 * _shape(n, rng))
    if kind == "coloured":
        distance = (np.arange(n)[:, None] - np.arange(n) + n // 2) % n - n // 2
        smoothing = np.exp(-np.abs(distance) / rng.uniform(0.4, 2.5))
        noise = noise[:, None] * smoothing / np.linalg.norm(smoothing[0])
    kick = spread * rng.uniform(0, 0.8) * _shape(n, rng) if rng.random() < 0.3 else None
    return {"alpha": rng.uniform(-0.2, 2.0), "beta": 0.0, "kick": kick, "noise": noise}


def gaussian_like(members: np.ndarray) -> dict[str, Any]:
    """The start of a `Scenario` that is a Gaussian with the mean and covariance of these members."""
    mean = members.mean(0)
    root = np.transpose(np.linalg.qr(members - mean, "r")) / np.sqrt(len(members) - 1)
    return {"alpha": 0.0, "beta": 0.0, "kick": mean, "noise": root}


def _attractor_gaussian(base: Equilibrium, rng: np.random.Generator) -> dict[str, Any]:
    members = round(_log_uniform((4, 60) if rng.random() < 0.45 else (15, 3000), rng))
    scales = (rng.uniform(0.4, 1.6), rng.uniform(0.4, 1.6)) if rng.random() < 0.25 else (1.0, 1.0)
    return gaussian_like(base.sample(members, *scales, seed=int(rng.integers(2**62))))


def _filter_gaussian(base: Equilibrium, rng: np.random.Generator) -> dict[str, Any]:
    members = round(_log_uniform((10, 200), rng))
    spacing = int(rng.choice([1, 2, 3, 4]))
    noise = np.sqrt(base.covariance[0, 0]) * _log_uniform((0.15, 1), rng)
    interval = _log_uniform((0.05, 0.5), rng)
    return gaussian_like(analysis_ensemble(base, members, spacing, noise, interval, int(rng.integers(2**62))))


_INITIAL_KINDS = {_start: 0.7, _attractor_gaussian: 0.19, _filter_gaussian: 0.11}
