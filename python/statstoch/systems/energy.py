"""The weights w for which a quadratic term conserves Σ w u²."""

import numpy as np

from ..base.checks import one_of, real_array
from ..base.types import ArrayLike
from .terms import merged

# Shares of the largest term that a leak may have: in double precision, and however few digits the values have.
_LEAST_SLACK = 1e-9
_MOST_SLACK = 1e-3
_CUTS = 200
_WAY_OUT = "Pass energy_weights='none' to use it all the same; a surrogate of it then has no energy bound."


def energy_weights_for(
    given: str | ArrayLike | None, indices: np.ndarray, values: np.ndarray, as_given: np.ndarray, linear: np.ndarray
) -> np.ndarray | None:
    """The checked or found weights, or None for a system without an energy. `as_given` is the values before merging."""
    n = len(linear)
    named = given is None or isinstance(given, str)
    if named:
        one_of("energy_weights", given or "none", ("auto", "any", "none"))
        if given in (None, "none"):
            return None
    slack = _rounding(as_given)
    if named:
        weights = _find(indices, values, linear, slack)
        if weights is None and given == "auto":
            raise ValueError(f"The quadratic term conserves no energy Σ w u² with positive weights. {_WAY_OUT}")
        return weights
    weights = real_array("energy_weights", given)
    if weights.shape not in ((), (n,)) or weights.min() <= 0:
        raise ValueError(f"energy_weights must be 'auto', 'any', 'none' or {n} positive numbers, not {given!r}.")
    weights = weights * np.ones(n)
    if leak := _leak(indices, values, weights, slack):
        advice = "Write advection in its skew-symmetric form. No energy_weights would do. " + _WAY_OUT
        if _find(indices, values, linear, slack) is not None:
            advice = "It does conserve a weighted energy Σ w u²: pass energy_weights='auto'."
        raise ValueError(f"The quadratic term does not conserve energy: {leak} {advice}")
    return weights


def conserves(indices: np.ndarray, values: np.ndarray, weights: np.ndarray) -> bool:
    return _leak(indices, values, weights, _rounding(values)) is None


def _rounding(values: np.ndarray) -> float:
    """What the digits of the values leave open in a triad's six terms, as a share of the largest."""
    values = np.abs(values[values != 0])
    steps = [0.0]
    if len(values) and np.array_equal(values, values.astype(np.float32)):
        steps.append(float(np.finfo(np.float32).eps))
    # They may have been printed to so many decimals, or to so many digits.
    for powers in (np.zeros(1), np.floor(np.log10(values))) if len(values) else ():
        for digits in range(13 - int(np.log10(values.max()) - powers.max())):
            scaled = values * 10.0 ** (digits - powers)
            if np.allclose(scaled, scaled.round(), rtol=1e-15, atol=0):
                steps.append(10.0 ** (powers.max() - digits) / values.max())
                break
    return float(np.clip(3 * max(steps), _LEAST_SLACK, _MOST_SLACK))


def _leak(indices: np.ndarray, values: np.ndarray, weights: np.ndarray, slack: float, each: bool = False) -> str | None:
    """A leak is measured against the largest term of all, or of `each` triad, which is the same in any units."""
    triads, which = merged(np.sort(indices, axis=1))
    weighted = values * weights[indices[:, 0]]
    totals, sizes = (np.bincount(which, part, len(triads)) for part in (weighted, np.abs(weighted)))
    if (np.abs(totals) <= slack * (sizes if each else np.abs(weighted).max(initial=0))).all():
        return None
    worst = np.abs(totals).argmax()
    i, j, k = triads[worst]
    return f"in u · B(u, u), u[{i}] u[{j}] u[{k}] has the coefficient {totals[worst]:.3g} instead of 0."


def _find(indices: np.ndarray, values: np.ndarray, linear: np.ndarray, slack: float) -> np.ndarray | None:
    """The most even weights, with 1 as their least; or, if the linear term dissipates under others alone, those."""
    import scipy.optimize

    n = len(linear)
    if not _leak(indices, values, np.ones(n), _LEAST_SLACK, each=True) and _growth(np.ones(n), linear)[0][-1] < 0:
        return np.ones(n)
    # Digits that are missing leave leaks of one size in all triads, so triads are then not weighed alike.
    for tolerance, each in ((_LEAST_SLACK, True), (slack, False)):
        solutions, scales = _conserved(indices, values, n, tolerance, each)
        if not solutions.size:
            continue
        # Least Σ w under w ≥ 1.
        best = scipy.optimize.linprog(solutions.sum(0), -solutions, -np.ones(n), bounds=(None, None))
        plain = not _leak(indices, values, np.ones(n), tolerance, each)
        if plain or best.success:
            weights = np.ones(n) if plain else scales * (solutions @ best.x)
            weights = _dissipating(scales[:, None] * solutions, weights, linear)
            if not _leak(indices, values, weights, 10 * tolerance, each):
                return weights / weights.min()
    return None


def _conserved(indices: np.ndarray, values: np.ndarray, n: int, tolerance: float, each: bool) -> tuple[np.ndarray, ...]:
    """Each triad gives one linear equation. The weights that solve all are `scales` times sums of the columns."""
    triads, which = merged(np.sort(indices[values != 0], axis=1))
    equations = np.zeros((max(len(triads), n), n))
    variables = indices[values != 0, 0]
    values = values[values != 0]
    np.add.at(equations, (which, variables), values)
    if each:
        # The variables may be in any units, so rows and columns are scaled until the entries are most alike.
        used = equations != 0
        logs = np.log(np.abs(equations) + ~used)
        shares = used / np.maximum(used.sum(1, keepdims=True), 1)
        centred = used * (logs - (shares * logs).sum(1, keepdims=True))
        scales = np.exp(np.linalg.lstsq(np.diag(used.sum(0)) - shares.T @ used, -centred.sum(0), rcond=1e-10)[0])
        equations = equations / np.maximum(np.abs(equations * scales).max(1, keepdims=True), 1e-300)
    else:
        sizes = np.linalg.norm(equations, axis=0)
        scales = 1 / np.where(sizes > 1e-14 * sizes.max(), sizes / sizes.max(), 1)
    _, singular, rows = np.linalg.svd(equations * scales, full_matrices=False)
    return rows[singular <= tolerance * singular[0]].T, scales


def _growth(weights: np.ndarray, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rates at which the linear term changes √(Σ w u²), rising, and their directions in √w u."""
    scaled = np.sqrt(weights)[:, None] * linear / np.sqrt(weights)
    return np.linalg.eigh((scaled + scaled.T) / 2)


def _dissipating(solutions: np.ndarray, first: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """Weights among `solutions` under which the linear term dissipates, or else `first`.

    That is one linear condition on the weights for each direction. The worst directions are added until it holds.
    """
    import scipy.optimize

    rates = _growth(first, linear)[0]
    if rates[-1] < 0 or solutions.shape[1] == 1 or np.linalg.eigvals(linear).real.max() >= 0:
        return first
    # In units where `first` is all ones, and the fastest rate is 1.
    basis = np.linalg.qr(solutions / first[:, None])[0]
    linear = np.sqrt(first)[:, None] * linear / np.sqrt(first) / np.abs(rates).max()
    n, count = basis.shape
    cuts = np.eye(len(linear))
    for _ in range(_CUTS):
        # The greatest margin t, with Σ w v (L v) ≤ −t for each cut v, w ≥ t / 1000, and Σ w = n.
        rows = np.block(
            [[(cuts * (cuts @ linear.T)) @ basis, np.ones((len(cuts), 1))], [-basis, np.full((n, 1), 1e-3)]]
        )
        total = [np.append(basis.sum(0), 0)]
        best = scipy.optimize.linprog(-np.eye(count + 1)[-1], rows, np.zeros(len(rows)), total, [n], (None, None))
        if not best.success or best.x[-1] < 1e-9:
            break
        weights = basis @ best.x[:-1]
        rates, directions = np.linalg.eigh((weights[:, None] * linear + linear.T * weights) / 2)
        if rates[-1] < -0.9 * best.x[-1]:
            return first * weights
        cuts = np.vstack([cuts, directions[:, -3:].T])
    return first
