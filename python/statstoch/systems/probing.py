"""The terms of a quadratic function, found by calling it.

A true coefficient is the same at every size of probe, and rounding is not. That tells them apart in any units.
A term is a row i, j, k with j ≤ k, which adds its value times u_j u_k to equation i. The index −1 stands for 1.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..base.types import ArrayLike
from ..kernels.arrays import to_numpy
from .terms import balancing_sizes

Terms = tuple[np.ndarray, np.ndarray]
# The first rounds nothing, and so gives the value. The others only confirm it.
_SIZES = np.array([1.0, 0.7390851332151607, 1.324717957244746])
_AGREEMENT = 1e-4
# A lone variable is probed over this range. Pairs are probed this far above their units, where products dominate.
_RANGE = 2.0 ** np.arange(-50, 51, 10)
_ABOVE = 2.0**20
# Of the largest term of its order in an equation: such terms are the rounding of a tabulated zero.
_NEGLIGIBLE = 1e-13
_PASSES = 3
# In the variables' units.
_TEST_SIZES = (1.0, 1e-3, 1e1, 1e2, 1e3, 1e4, 1e6, 1e9)
_RANDOM_TESTS = 8
_LARGEST_SINGLE = 1e36
# This takes 150 million calls, and hours.
_MOST_VARIABLES = 10_000


def terms_of(function: Callable[[np.ndarray], ArrayLike], n: int) -> Terms:
    if n > _MOST_VARIABLES:
        raise ValueError(
            f"With n = {n:,}, f would be called about {1.5 * n**2:.0e} times; from_function takes up to "
            f"{_MOST_VARIABLES:,} variables. Give the terms to QuadraticSystem as indices and values."
        )

    def call(u: np.ndarray) -> np.ndarray:
        value = _plain_array(function(u.copy()))
        if value.shape != (n,) or value.dtype.kind not in "fiu":
            raise ValueError(
                f"f must take one state and return its {n} real tendencies, not {value.dtype} of shape {value.shape}. "
                "Split complex variables into their two parts, and wrap an f(t, u) as lambda u: f(0, u)."
            )
        return value.astype(float)

    with np.errstate(all="ignore"):
        at_zero = call(np.zeros(n))
        if not np.isfinite(at_zero).all():
            raise ValueError(f"f is not quadratic: equation {np.isfinite(at_zero).argmin()} is not finite at u = 0.")
        parts = [_listed(at_zero[None], [(-1, -1)]), *(_alone(call, at_zero, j) for j in range(n))]
        units = _units(*_joined(parts), n)
        # Products of variables in very different units hide each other, until the probes are in those units.
        for _ in range(_PASSES):
            indices, values = _joined([*parts, *_in_pairs(call, at_zero, units * _ABOVE)])
            before = units
            units = _units(indices, values, n)
            if np.ptp(np.log2(units / before)) < 8 and np.log2(units / before).max() < 16:
                break
        kept = ~(_is_negligible(indices, values, np.ones(n)) & _is_negligible(indices, values, units))
        _check(call, indices[kept], values[kept], units)
    return indices[kept], values[kept]


def _plain_array(result: ArrayLike) -> np.ndarray:
    """Without the rules of any subclass. What is masked counts as not finite."""
    value = to_numpy(result)
    if np.ma.is_masked(value):
        return np.ma.filled(value.astype(float), np.nan).view(np.ndarray)
    return np.asarray(value).ravel() if isinstance(value, np.matrix) else np.asarray(value)


def _agreed(estimates: np.ndarray) -> np.ndarray:
    """From (attempts, sizes, ...): the value on which the sizes agree best, or 0 if they never do."""
    spread = np.nan_to_num(np.ptp(estimates, axis=1) / np.abs(estimates[:, 0]), nan=np.inf, posinf=np.inf)
    best = np.take_along_axis(estimates[:, 0], spread.argmin(0)[None], 0)[0]
    return np.where(spread.min(0) < _AGREEMENT, best, 0)


def _listed(values: np.ndarray, products: list[tuple[int, int]]) -> Terms:
    product, equation = np.nonzero(values)
    return np.column_stack([equation, np.reshape(products, (-1, 2))[product]]).astype(int), values[product, equation]


def _joined(parts: list[Terms]) -> Terms:
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def _alone(call: Callable[..., np.ndarray], at_zero: np.ndarray, j: int) -> Terms:
    sizes = np.outer(_RANGE, _SIZES)[..., None]
    direction = np.eye(1, len(at_zero), j)[0]
    up, down = (np.apply_along_axis(call, -1, sign * sizes * direction) for sign in (1, -1))
    estimates = np.stack([(up - down) / (2 * sizes), (up + down - 2 * at_zero) / (2 * sizes**2)], 2)
    return _listed(_agreed(estimates), [(-1, j), (j, j)])


def _in_pairs(call: Callable[..., np.ndarray], at_zero: np.ndarray, sizes: np.ndarray) -> list[Terms]:
    probes = _SIZES[:, None, None] * np.diag(sizes)
    parts = []
    alone = np.apply_along_axis(call, -1, probes) - at_zero
    for k in range(1, len(sizes)):
        together = np.apply_along_axis(call, -1, probes[:, :k] + probes[:, k, None]) - at_zero
        products = (_SIZES[:, None] ** 2 * sizes[:k] * sizes[k])[..., None]
        estimates = (together - alone[:, :k] - alone[:, k, None]) / products
        parts.append(_listed(_agreed(estimates[None]), [(j, k) for j in range(k)]))
    return parts


def _units(indices: np.ndarray, values: np.ndarray, n: int) -> np.ndarray:
    """Powers of two, which round nothing."""
    return 2.0 ** np.log2(balancing_sizes(indices, values, n)).round()


def _products(indices: np.ndarray, values: np.ndarray, u: np.ndarray) -> np.ndarray:
    return values * np.append(u, 1)[indices[:, 1:]].prod(1)


def _is_negligible(indices: np.ndarray, values: np.ndarray, units: np.ndarray) -> np.ndarray:
    sizes = np.abs(_products(indices, values, units))
    largest = np.zeros((len(units), 3))
    places = (indices[:, 0], (indices[:, 1:] >= 0).sum(1))
    np.maximum.at(largest, places, sizes)
    return sizes < _NEGLIGIBLE * largest[places]


def _check(call: Callable[..., np.ndarray], indices: np.ndarray, values: np.ndarray, units: np.ndarray) -> None:
    n = len(units)
    is_quadratic = (indices[:, 1:] >= 0).all(axis=1)
    strongest = (np.abs(_products(indices, values, units)) / units[indices[:, 0]])[is_quadratic].max(initial=0)
    for u in _test_states(units):
        given = call(u)
        products = _products(indices, values, u)
        found, bulk = (np.bincount(indices[:, 0], part, n) for part in (products, np.abs(products)))
        is_single = (given == given.astype(np.float32)).all()
        if is_single and bulk.max() > _LARGEST_SINGLE:
            continue
        rounding = 1e-4 if is_single else 1e-8
        # A transform spreads the rounding of each equation over all the others, also that of products which cancel.
        spread = max((bulk / units).max(), strongest * np.abs(u / units).max() ** 2 / 10)
        wrong = ~(np.abs(given - found) <= rounding * (bulk + 1e-3 * units * spread))
        if wrong.any():
            i = wrong.argmax()
            raise ValueError(
                f"f is not quadratic: at a test state, equation {i} gives {given[i]:.8g}, but its constant, "
                f"linear and quadratic terms give {found[i]:.8g}. It must be a polynomial of degree 2 at most in u, "
                "with no threshold, no randomness and no memory; noise goes in `noise`."
            )


def _test_states(units: np.ndarray) -> Iterator[np.ndarray]:
    """Random states of many sizes, and states that go far to either side in each variable, past any threshold."""
    rng = np.random.default_rng(0)
    n = len(units)
    for size in _TEST_SIZES:
        for _ in range(_RANDOM_TESTS):
            yield size * units * rng.standard_normal(n)
        for sign in (1, -1):
            yield sign * size * units * rng.uniform(0.5, 1.5, n)
            for j in range(n):
                u = units * rng.standard_normal(n)
                u[j] = sign * size * units[j] * rng.uniform(0.5, 1.5)
                yield u
