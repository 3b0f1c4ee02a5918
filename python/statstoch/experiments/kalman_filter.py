"""An ensemble Kalman filter on a lattice, whose analyses are initial conditions as data assimilation has them."""

import numpy as np

from ..statistics.equilibrium import Equilibrium
from ..systems.integration import integrate

_CYCLES = 24
_INFLATION = 1.08


def analysis_ensemble(
    equilibrium: Equilibrium, members: int, spacing: int, noise: float, interval: float, seed: int
) -> np.ndarray:
    """(members, n) states that have followed a hidden run, with perturbed observations and a localised covariance.

    Every `spacing`-th site is observed, each `interval`, with errors of the deviation `noise`.
    """
    n = equilibrium.system.n
    rng = np.random.default_rng(seed)
    observed = np.arange(0, n, spacing)
    distance = (np.arange(n)[:, None] - np.arange(n) + n // 2) % n - n // 2
    taper = np.exp(-2 * distance**2 / members)
    # The first state is the hidden one.
    states = equilibrium.sample(members + 1, seed=seed)
    for _ in range(_CYCLES):
        states = integrate(equilibrium.system, states, equilibrium.dt, max(1, round(interval / equilibrium.dt)))
        mean = states[1:].mean(0)
        ensemble = mean + _INFLATION * (states[1:] - mean)
        rows = (taper * np.cov(ensemble.T))[observed]
        gain = np.linalg.solve(rows[:, observed] + noise**2 * np.eye(len(observed)), rows)
        errors = noise * rng.standard_normal((members + 1, len(observed)))
        states[1:] = ensemble + (states[0, observed] + errors[0] + errors[1:] - ensemble[:, observed]) @ gain
    return states[1:]
