"""The scenarios that models are trained and validated on."""

from itertools import product

import numpy as np

from ..base.types import Coefficient
from ..statistics.sweeps import Scenario
from ..systems.series import TimeSeries
from ..systems.system import System
from ..training.signals import random_signal

PAPER_SCALES = (0.5, 0.7, 0.9, 1.1, 1.3, 1.5)


def wave(n: int, k: int, phase: float = 0.0) -> np.ndarray:
    return np.sin(2 * np.pi * k * np.arange(n) / n + phase)


def _constants(reference: System) -> tuple[np.ndarray, np.ndarray]:
    """The forcing and the damping of an equilibrium's system, which do not vary in time."""
    return np.asarray(reference.forcing), np.asarray(reference.damping)


def paper_systems(reference: System, inhomogeneous: bool) -> list[System]:
    f, d = _constants(reference)
    n = reference.sites
    if not inhomogeneous:
        return [reference.replace(forcing=f + change) for change in (-1, -0.5, 0, 0.5, 1)]
    pairs = product(range(4), repeat=2)
    return [reference.replace(forcing=f + 1.5 * wave(n, k), damping=d + 0.5 * wave(n, m)) for k, m in pairs]


def protocol_scenarios(
    protocol: str, reference: System, count: int, duration: float, rng: np.random.Generator, validation: bool = False
) -> list[Scenario]:
    inhomogeneous = protocol.endswith("inhomogeneous")
    if not protocol.startswith("paper"):
        return [_random_scenario(reference, inhomogeneous, duration, rng) for _ in range(count)]
    if protocol == "paper-extended":
        return [_extended_scenario(reference, rng) for _ in range(count)]
    systems = paper_systems(reference, inhomogeneous)
    if protocol == "paper-all":
        systems += paper_systems(reference, True)
    if validation:
        return [Scenario(systems[i % len(systems)], *rng.uniform(0.5, 1.5, 2)) for i in range(count)]
    return [Scenario(system, alpha, beta) for alpha, beta in product(PAPER_SCALES, repeat=2) for system in systems]


def _extended_scenario(reference: System, rng: np.random.Generator) -> Scenario:
    """One of the paper's systems, or waves of forcing at any phase round another mean. Many start from equilibrium."""
    if rng.random() < 0.6:
        return Scenario(rng.choice(np.array(paper_systems(reference, True))), *rng.uniform(0.5, 1.5, 2))
    sizes = rng.uniform(0, 2, 3) * (rng.random(3) < 0.65)
    waves = sum(size * wave(reference.sites, k, rng.uniform(0, 2 * np.pi)) for k, size in enumerate(sizes, 1))
    system = reference.replace(forcing=_constants(reference)[0] + rng.uniform(-1, 1) + waves)
    return Scenario(system) if rng.random() < 0.5 else Scenario(system, *rng.uniform(0.5, 1.5, 2))


def _random_scenario(reference: System, inhomogeneous: bool, duration: float, rng: np.random.Generator) -> Scenario:
    times = np.linspace(0, duration, 1 + round(100 * duration))

    def coefficient(base: np.ndarray, level: float, swing: float, waves: float, wave_share: float) -> Coefficient:
        values = np.atleast_1d(base)[None] + rng.uniform(-level, level)
        if rng.random() < (0.3 if inhomogeneous else 0.6):
            values = values + rng.uniform(0, swing) * random_signal(times, rng)[:, None]
        if inhomogeneous:
            sizes = rng.uniform(0, waves, 3) * (rng.random(3) < wave_share)
            # The damping must stay positive, and the forcing within reason.
            sizes *= min(1.0, (0.75 if waves < 1 else 5.0) / max(sizes.sum(), 1e-9))
            for k, size in enumerate(sizes, 1):
                envelope = random_signal(times, rng)[:, None] if rng.random() < 0.12 else 1.0
                values = values + size * envelope * wave(reference.sites, k, rng.uniform(0, 2 * np.pi))
        return values[0] if len(values) == 1 else TimeSeries(times, values)

    own_forcing, own_damping = _constants(reference)
    uneven_damping = float(rng.random() < 0.3)
    forcing = coefficient(own_forcing, rng.choice([0.3, 1.0, 1.5]), 1.2, 2.0, 0.55)
    damping = coefficient(own_damping, 0.12 * uneven_damping, 0.08 * uneven_damping, 0.65, 0.4)
    kind = rng.random()
    alpha = 1.0 if kind < 0.35 else rng.uniform(0, 2)
    beta = 1.0 if kind < 0.45 else rng.uniform(0.4, 1.6)
    return Scenario(reference.replace(forcing=forcing, damping=damping), alpha, beta)
