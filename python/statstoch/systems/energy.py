"""The weights w for which a quadratic term conserves Σ w u²."""

from typing import Any

import numpy as np

from ..kernels.checks import one_of, real_array
from .terms import merged

_TOLERANCE = 1e-9
_WAY_OUT = "Pass energy_weights='none' to integrate it all the same; it can then have no surrogate."


def energy_weights_for(given: Any, indices: np.ndarray, values: np.ndarray, n: int, slack: float) -> np.ndarray | None:
    """The checked or found weights, or None for a system without an energy. `slack` is the values' rounding."""
    if given is None or isinstance(given, str):
        one_of("energy_weights", given or "none", ("auto", "none"))
        if given != "auto":
            return None
        weights = _find(indices, values, n, slack)
        if weights is None:
            raise ValueError(f"The quadratic term conserves no energy Σ w u² with positive weights. {_WAY_OUT}")
        return weights
    weights = real_array("energy_weights", given)
    if weights.shape not in ((), (n,)) or weights.min() <= 0:
        raise ValueError(f"energy_weights must be 'auto', 'none' or {n} positive numbers, not {given!r}.")
    weights = weights * np.ones(n)
    if leak := _leak(indices, values, weights, slack):
        advice = "Write advection in its skew-symmetric form. No energy_weights would do. " + _WAY_OUT
        if _find(indices, values, n, slack) is not None:
            advice = "It does conserve a weighted energy Σ w u²: pass energy_weights='auto'."
        raise ValueError(f"The quadratic term does not conserve energy: {leak} {advice}")
    return weights


def _leak(indices: np.ndarray, values: np.ndarray, weights: np.ndarray, slack: float) -> str | None:
    triads, which = merged(np.sort(indices, axis=1))
    weighted = values * weights[indices[:, 0]]
    totals = np.bincount(which, weighted, len(triads))
    if not len(totals) or np.abs(totals).max() <= max(_TOLERANCE, slack) * np.abs(weighted).max():
        return None
    worst = np.abs(totals).argmax()
    i, j, k = triads[worst]
    return f"in u · B(u, u), u[{i}] u[{j}] u[{k}] has the coefficient {totals[worst]:.3g} instead of 0."


def _find(indices: np.ndarray, values: np.ndarray, n: int, slack: float) -> np.ndarray | None:
    """Each triad gives one linear equation. Of the positive solutions, this is the most even, and its least is 1."""
    import scipy.optimize

    if not _leak(indices, values, np.ones(n), slack):
        return np.ones(n)
    triads, which = merged(np.sort(indices, axis=1))
    equations = np.zeros((max(len(triads), n), n))
    np.add.at(equations, (which, indices[:, 0]), values)
    # The variables may be in any units, so the columns are made alike first.
    sizes = np.linalg.norm(equations, axis=0)
    sizes[sizes <= 1e-14 * sizes.max()] = sizes.max()
    _, singular, rows = np.linalg.svd(equations / sizes, full_matrices=False)
    solutions = rows[singular <= max(_TOLERANCE, slack) * singular[0]].T / (sizes / sizes.max())[:, None]
    if not solutions.size:
        return None
    # Least Σ w under w ≥ 1.
    best = scipy.optimize.linprog(solutions.sum(0), -solutions, -np.ones(n), bounds=(None, None))
    if not best.success:
        return None
    weights = solutions @ best.x
    weights /= weights.min()
    return None if weights.max() > 1e14 or _leak(indices, values, weights, slack) else weights
