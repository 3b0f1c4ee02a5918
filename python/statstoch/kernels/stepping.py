"""Calls of the RK4 kernels on checked, contiguous arrays.

A state is (rows, n). A table is (times, groups, 2, sites): forcing and damping at one time or at three in
each step, for equal groups of consecutive rows, at one site or at all.
"""

from typing import Any, NamedTuple

import numpy as np

from .arrays import NUMPY, Array, Arrays, to_numpy
from .checks import BlowUpError, require_finite


class Terms(NamedTuple):
    """A quadratic system's right-hand side and its place in the noise stream; see cpp/problems.hpp."""

    first_term: np.ndarray
    factors: np.ndarray
    weights: np.ndarray
    noise: np.ndarray
    sources: int
    seed: int
    entry: int
    first_row: int
    first_step: int


class Sampling(NamedTuple):
    every: int
    trace: Array = None
    pivot: Array = None
    moments: Array = None


def _problem(arrays: Arrays, start: Array, end: Array, table: Array, dt: float, steps: int) -> tuple[Any, ...]:
    times, groups, _, sites = table.shape
    address = arrays.address
    return (address(start), address(end), *start.shape, steps, dt, address(table), times, groups, sites)


def precision_of(array: Array) -> str:
    return "float32" if array.itemsize == 4 else "float64"


def advance(
    arrays: Arrays,
    start: Array,
    table: Array,
    dt: float,
    steps: int,
    terms: Terms | None = None,
    sampling: Sampling | None = None,
) -> tuple[Array, bool]:
    """The state after `steps`, and False if it is known to be non-finite."""
    precision = precision_of(start)
    end = arrays.empty_like(start)
    samples: tuple[Any, ...] = ()
    if sampling is not None:
        width = 0 if sampling.moments is None else sampling.moments.shape[1]
        samples = (sampling.every, *map(arrays.address, sampling[1:]), width)
    problem = _problem(arrays, start, end, table, dt, steps)
    return end, arrays.launch("integrate", precision, problem, samples, terms or ())


def advance_back(
    arrays: Arrays, start: Array, table: Array, dt: float, steps: int, of_end: Array, with_table: bool
) -> tuple[Array, Array]:
    """Cotangents of the start and of the table; the second is empty unless asked for."""
    precision = precision_of(start)
    of_start = arrays.empty_like(start)
    of_table = arrays.empty(table.shape if with_table else (0,), precision)
    cotangents = tuple(map(arrays.address, (of_end, of_start, of_table if with_table else None)))
    arrays.launch("integrate_adjoint", precision, _problem(arrays, start, None, table, dt, steps), cotangents)
    return of_start, of_table


def explain_failure(
    start: Array,
    end: Array,
    table: Array,
    dt: float,
    steps: int,
    t0: float,
    terms: Terms | None = None,
    first_row: int = 0,
) -> Exception:
    """Find the member and the time at which a call of `advance` became non-finite."""
    start, end, table = to_numpy(start), to_numpy(end), to_numpy(table)
    row = int(np.argmin(np.isfinite(end).all(axis=1)))
    if not np.isfinite(start[row]).all():
        site = int(np.argmin(np.isfinite(start[row])))
        return ValueError(f"u0 has the non-finite value {start[row, site]} at member {first_row + row}, site {site}.")
    group = row // (len(start) // table.shape[1])
    table = table[:, group : group + 1].copy()
    require_finite("forcing", table[:, 0, 0])
    require_finite("damping", table[:, 0, 1])
    if terms is not None:
        terms = terms._replace(first_row=terms.first_row + row)
    good, bad = 0, steps
    while bad - good > 1:
        middle = (good + bad) // 2
        _, finite = advance(NUMPY, start[row : row + 1].copy(), table[: 3 * middle], dt, middle, terms)
        good, bad = (middle, bad) if finite else (good, middle)
    advice = f"The step is probably too large; try dt <= {dt / 4:g}."
    if table[:, 0, 1].min() < 0:
        advice = "The damping is negative, so the solution itself may grow without bound."
    return BlowUpError(
        f"Member {first_row + row} became non-finite at t = {t0 + bad * dt:g} with dt = {dt:g}. {advice}"
    )
