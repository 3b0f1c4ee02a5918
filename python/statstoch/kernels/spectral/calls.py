"""`integrate`, its adjoint and its tangent, on the fields of cpp/problems.hpp.

Modes are (groups, rows of a group, directions, modes), so that a group's coefficients broadcast.
"""

import math
from collections.abc import Mapping
from functools import partial
from types import SimpleNamespace

import numpy as np

from ..arrays import Arrays, to_numpy
from ..reference import Operand, normals_at
from .etdrk4 import Etdrk4
from .formulas import FORMULAS
from .grid import Grid
from .sums import fill_sums

# Which of a step's three times each stage reads.
_STAGE_TIMES = (0, 1, 1, 2)


def launch(arrays: Arrays, kernel: str, precision: str, fields: Mapping[str, object]) -> bool:
    """Like `Arrays.launch` on a GPU, it does not look for non-finite results."""
    problem = _Problem(arrays, precision, fields)
    {"integrate": _integrate, "integrate_adjoint": _adjoint, "integrate_tangent": _tangent}[kernel](problem)
    return True


class _Coefficients:
    """The forcing by mode and the damping, or a change of them."""

    def __init__(self, grid: Grid, table: Operand, n: int) -> None:
        forcing = grid.arrays.library.broadcast_to(table[:, :, 0], (*table.shape[:2], n))
        self.forcing = grid.modes_of(forcing)[:, :, None, None]
        self.damping = table[:, :, 1, :1, None, None]

    def term(self, time: int, modes: Operand) -> Operand:
        return self.forcing[time] - self.damping[time] * modes


class _Problem:
    def __init__(self, arrays: Arrays, precision: str, fields: Mapping[str, object]) -> None:
        self.given = given = SimpleNamespace(**{"noise": None, "trace": None, "sums": None, **fields})
        self.grid = grid = Grid(arrays, precision, to_numpy(given.parameters), to_numpy(given.layout))
        self.formula = FORMULAS[given.kernel]
        self.scheme = Etdrk4.of(grid.rates, given.dt, grid.on_device)
        self.coefficients = _Coefficients(grid, given.coefficients, given.n)
        self.start = grid.modes_of(self.in_groups(given.start))
        self.noise = 0.0 if given.noise is None else float(to_numpy(given.noise[0, 0]))

    def in_groups(self, states: Operand) -> Operand:
        return states.reshape(self.given.groups, self.given.rows // self.given.groups, -1, self.given.n)

    def store(self, modes: Operand, target: Operand) -> None:
        target[...] = self.grid.sites_of(modes).reshape(target.shape)

    def time_of(self, step: int, stage: int) -> int:
        return 3 * step + _STAGE_TIMES[stage] if self.given.times > 1 else 0

    def sample_after(self, steps: int, samples: Operand) -> Operand:
        """The part of a result that has the state after so many steps, if any."""
        every = self.given.every
        if not every:
            return samples if steps == self.given.steps else None
        return None if steps % every else samples[steps // every]

    def held_noise(self, step: int) -> Operand:
        """White noise at each site, as a forcing through one step. The kernels' stream is drawn on the host."""
        given = self.given
        if not self.noise:
            return 0.0
        members = given.first_row + np.arange(given.rows)
        draws = normals_at(given.entry, members[:, None], len(self.grid.rates), given.seed, given.first_step + step)
        if not self.grid.is_planar:
            # The mean of a line is real, and has all its variance in one part.
            draws[:, 0] = math.sqrt(2) * draws[:, 0].real
        return self.grid.on_device(self.noise / math.sqrt(2 * given.n * given.dt) * draws).reshape(self.start.shape)

    def advection(self, product: Operand, w: Operand) -> Operand:
        """From the pointwise square or its change, and from w or its change."""
        grid = self.grid
        term = grid.gather(grid.from_square, product)
        return term if grid.topography is None else term + grid.gather(grid.from_topography, grid.topography * w)

    def step(self, u: Operand, step: int) -> tuple[Operand, list[Operand]]:
        noise = self.held_noise(step)

        def slope(stage: int, y: Operand) -> Operand:
            w = self.grid.scatter(self.grid.to_input, y)
            linear = self.coefficients.term(self.time_of(step, stage), y)
            return self.advection(self.formula.square(w), w) + linear + noise

        return self.scheme.step(u, slope)


def _integrate(problem: _Problem) -> None:
    given = problem.given
    u = problem.start
    for step in range(given.steps + 1):
        if given.every and step % given.every == 0:
            sample = step // given.every
            if given.trace is not None:
                problem.store(u, given.trace[sample])
            if given.sums is not None:
                states = problem.grid.sites_of(u).reshape(given.rows, given.n)
                fill_sums(problem.grid, given, states, given.pivot[sample], given.sums[sample])
        if step < given.steps:
            u = problem.step(u, step)[0]
    problem.store(u, given.end)


def _tangent(problem: _Problem) -> None:
    given = problem.given
    grid = problem.grid
    changed = given.coefficients_change
    change = None if changed is None else _Coefficients(grid, changed, given.n)

    def slope(step: int, arguments: list[Operand], stage: int, v: Operand) -> Operand:
        time = problem.time_of(step, stage)
        w, x = (grid.scatter(grid.to_input, modes) for modes in (arguments[stage], v))
        term = problem.advection(problem.formula.slope(w, x), x) - problem.coefficients.damping[time] * v
        return term if change is None else term + change.term(time, arguments[stage])

    u = problem.start
    v = grid.modes_of(problem.in_groups(given.start_change))
    for step in range(given.steps + 1):
        if (target := problem.sample_after(step, given.result_change)) is not None:
            problem.store(v, target)
        if step < given.steps:
            u, arguments = problem.step(u, step)
            v = problem.scheme.step(v, partial(slope, step, arguments))[0]
    problem.store(u, given.end)


def _adjoint(problem: _Problem) -> None:
    given = problem.given
    grid = problem.grid
    of_forcing = 0 * problem.coefficients.forcing[:, :, 0, 0]
    of_damping = 0 * problem.coefficients.damping[:, :, 0, 0, 0]

    def transposed_slope(step: int, arguments: list[Operand], stage: int, v: Operand) -> Operand:
        time = problem.time_of(step, stage)
        of_forcing[time] += v.sum((1, 2))
        of_damping[time] -= (v * arguments[stage]).real.sum((1, 2, 3))
        w = grid.scatter(grid.to_input, arguments[stage])
        x = problem.formula.slope(w, grid.scatter(grid.from_square, v, -1))
        if grid.topography is not None:
            x = x + grid.topography * grid.scatter(grid.from_topography, v, -1)
        return grid.gather(grid.to_input, x, 1) - problem.coefficients.damping[time] * v

    states = [problem.start]
    for step in range(given.steps - 1):
        states.append(problem.step(states[-1], step)[0])
    cotangent = 0 * problem.start
    for step in reversed(range(given.steps + 1)):
        if step < given.steps:
            arguments = problem.step(states[step], step)[1]
            cotangent = problem.scheme.step_back(cotangent, partial(transposed_slope, step, arguments))
        if (of_sample := problem.sample_after(step, given.of_result)) is not None:
            cotangent = cotangent + grid.cotangent_of_modes(problem.in_groups(of_sample))
    given.of_start[...] = grid.cotangent_of_sites(cotangent).reshape(given.of_start.shape)

    if (table := given.of_coefficients) is not None:
        by_site = grid.cotangent_of_sites(of_forcing)
        table[:, :, 0] = by_site if given.sites > 1 else by_site.sum(-1)[..., None]
        # The damping is read at the first site alone, which therefore gets all of its cotangent.
        table[:, :, 1] = 0
        table[:, :, 1, 0] = of_damping
