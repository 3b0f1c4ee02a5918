"""Calls of the RK4 kernels on checked, contiguous arrays. A state is (rows, n)."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from ..base.checks import BlowUpError, require_finite
from ..base.types import Array
from ..decoding.times import round_down
from .arrays import NUMPY, Arrays, Fields, to_numpy
from .blow_up import Attempt, refinement_that_works
from .spectral import calls as spectral
from .spectral.formulas import FORMULAS

# After a failure, a member is run with shorter steps: for so many operations, or the whole way at this refinement.
_ATTEMPT_OPERATIONS = 10**8
_ATTEMPT_REFINEMENT = 16
_FIRST_PIECE = 16


class Run(NamedTuple):
    """All that a kernel needs beside the state; see `Integration` in cpp/problems.hpp."""

    # (times, groups, 2, sites): forcing and damping at one time or at three in each step, for equal groups of
    # consecutive rows, at one site or at all.
    # It is None until the run has been cut into segments.
    table: Array | None
    parameters: Array | None
    layout: Array | None
    noise: Array | None
    kernel: str
    forced: int
    operations: int
    dt: float
    steps: int
    t0: float = 0.0
    every: int = 0  # steps between samples, or 0 for the end alone
    seed: int = 0
    entry: int = 0
    first_row: int = 0
    first_step: int = 0

    def result_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (self.steps // self.every + 1, *shape) if self.every else tuple(shape)

    def segment(self, table: Array, begin: int, steps: int, every: int) -> "Run":
        """The steps from `begin` on. The fields are spelled out, as older releases of torch cannot trace `_replace`."""
        return Run(
            table=table,
            parameters=self.parameters,
            layout=self.layout,
            noise=self.noise,
            kernel=self.kernel,
            forced=self.forced,
            operations=self.operations,
            dt=self.dt,
            steps=steps,
            t0=self.t0 + begin * self.dt,
            every=every,
            seed=self.seed,
            entry=self.entry,
            first_row=self.first_row,
            first_step=self.first_step + begin,
        )

    def on_device(self, arrays: Arrays, dtype: str) -> "Run":
        parameters, layout, noise = converted(arrays, dtype, self.parameters, self.layout, self.noise)
        return self._replace(parameters=parameters, layout=layout, noise=noise)


def converted(
    arrays: Arrays, dtype: str, parameters: Array | None, layout: Array | None, noise: Array | None
) -> tuple[Array | None, Array | None, Array | None]:
    """These fields of a `Run`, where its states are."""
    if parameters is not None:
        parameters = arrays.constant("A coefficient of the system", parameters, dtype)
        layout = arrays.constant("layout", layout, "int32")
    if noise is not None:
        noise = arrays.constant("noise", noise, dtype)
    return parameters, layout, noise


def precision_of(array: Array) -> str:
    return "float32" if array.itemsize == 4 else "float64"


def _fields(start: Array, run: Run) -> Fields:
    assert run.table is not None
    rows, n = start.shape
    times, groups, _, sites = run.table.shape
    if times not in (1, 3 * run.steps) or rows % groups or sites not in (1, run.forced):
        raise ValueError(f"A table of shape {tuple(run.table.shape)} does not fit {run.steps} steps of {rows} rows.")
    fields: Fields = {"start": start, "rows": rows, "n": n, "steps": run.steps, "dt": run.dt, "every": run.every}
    fields |= {"coefficients": run.table, "times": times, "groups": groups, "sites": sites}
    fields |= {"kernel": run.kernel, "forced": run.forced, "operations": run.operations}
    if run.parameters is not None:
        fields |= {"parameters": run.parameters, "parameter_count": len(run.parameters)}
        fields["layout"] = run.layout
    if run.noise is not None:
        fields |= {"noise": run.noise, "sources": run.noise.shape[1], "seed": run.seed, "entry": run.entry}
        fields |= {"first_row": run.first_row, "first_step": run.first_step % 2**32}
    return fields


def _launcher(arrays: Arrays, run: Run) -> Callable[[str, str, Mapping[str, object]], bool]:
    """The CUDA module has no spectral kernels, as the array libraries bring cuFFT."""
    return partial(spectral.launch, arrays) if arrays.device != "cpu" and run.kernel in FORMULAS else arrays.launch


def advance(arrays: Arrays, start: Array, run: Run, **moments: Array | int | None) -> tuple[Array, bool]:
    """The last state, and False if it is known to be non-finite. `moments` are fields of the kernel's `Moments`."""
    end = arrays.empty_like(start)
    fields = _fields(start, run)
    fields["end"] = end
    return end, _launcher(arrays, run)("integrate", precision_of(start), fields | moments if moments else fields)


def result_of(arrays: Arrays, start: Array, run: Run) -> Array:
    """The last state or, if `run.every` is not 0, all the samples."""
    if not run.every:
        end, finite = advance(arrays, start, run)
        result = end
    else:
        result = arrays.empty(run.result_shape(start.shape), precision_of(start))
        end, finite = advance(arrays, start, run, trace=result)
    if not finite:
        raise explain_failure(start, end, run)
    return result


def advance_back(
    arrays: Arrays, start: Array, of_result: Array, run: Run, with_table: bool, with_parameters: bool
) -> tuple[Array, Array, Array]:
    """Cotangents of the start, the table and the parameters; the last two are empty unless asked for."""
    precision = precision_of(start)
    of_start = arrays.empty_like(start)
    of_table = arrays.empty(run.table.shape if with_table and run.table is not None else (0,), precision)
    of_parameters = arrays.empty(
        run.parameters.shape if run.parameters is not None and with_parameters else (0,), precision
    )
    fields = _fields(start, run) | {"of_result": of_result, "of_start": of_start}
    fields["of_coefficients"] = of_table if with_table else None
    fields["of_parameters"] = of_parameters if with_parameters else None
    _launcher(arrays, run)("integrate_adjoint", precision, fields)
    return of_start, of_table, of_parameters


def advance_tangent(
    arrays: Arrays, start: Array, change: Array, table_change: Array | None, run: Run
) -> tuple[Array, Array]:
    """The last state, and how `result_of` changes along each of (rows, directions, n) changes of the start."""
    precision = precision_of(start)
    end = arrays.empty_like(start)
    result_change = arrays.empty(run.result_shape(change.shape), precision)
    fields = _fields(start, run) | {"end": end, "directions": change.shape[1]}
    fields |= {"start_change": change, "result_change": result_change}
    if not _launcher(arrays, run)("integrate_tangent", precision, fields | {"coefficients_change": table_change}):
        raise explain_failure(start, end, run)
    return end, result_change


def explain_failure(starts: Array, ends: Array, run: Run) -> Exception:
    """Find the member and the time at which a call became non-finite, and a step that works."""
    start = to_numpy(starts)
    failed = np.flatnonzero(~np.isfinite(to_numpy(ends)).all(axis=1))
    row = int(failed[0])
    member = run.first_row + row
    if not np.isfinite(start[row]).all():
        site = int(np.argmin(np.isfinite(start[row])))
        return ValueError(f"u0 has the non-finite value {start[row, site]} at member {member}, site {site}.")
    u, alone = _one_member(start, run, row)
    table = to_numpy(alone.table)
    require_finite("forcing", table[:, 0, 0])
    require_finite("damping", table[:, 0, 1])
    if alone.parameters is not None:
        require_finite("A coefficient of the system", to_numpy(alone.parameters))
    bad = _first_bad_step(u, alone)

    # The largest member may need a shorter step than the first.
    largest = int(failed[np.nan_to_num(np.abs(start[failed])).max(axis=1).argmax()])
    factors = [_refinement(*_one_member(start, run, index)) for index in {row, largest}]
    advised_dt = None
    if all(factors):
        # The margin is for the other members.
        advised_dt = round_down(run.dt / max(filter(None, factors)) / 2)
        advice = f"The step is probably too large; try dt <= {advised_dt:g}."
    elif table[:, 0, 1].min() < 0:
        advice = "The damping is negative, so the solution itself may grow without bound."
    else:
        advice = "Much smaller steps fail at about the same time, so the solution itself grows without bound."
    error = BlowUpError(
        f"Member {member} became non-finite at t = {run.t0 + bad * run.dt:g} with dt = {run.dt:g}. {advice}"
    )
    error.advised_dt = advised_dt
    return error


def _one_member(start: np.ndarray, run: Run, row: int) -> tuple[np.ndarray, Run]:
    """Its state and its run, on the host."""
    table = to_numpy(run.table)
    group = row // (len(start) // table.shape[1])
    alone = run._replace(
        table=table[:, group, None].copy(),
        parameters=_on_host(run.parameters),
        layout=_on_host(run.layout),
        noise=_on_host(run.noise),
        every=0,
        first_row=run.first_row + row,
    )
    return start[row : row + 1].copy(), alone


def _on_host(array: Array | None) -> np.ndarray | None:
    return None if array is None else np.ascontiguousarray(to_numpy(array))


def _first_bad_step(u: np.ndarray, run: Run) -> int:
    table = to_numpy(run.table)
    good = 0
    bad = run.steps
    while bad - good > 1:
        middle = (good + bad) // 2
        if advance(NUMPY, u, run._replace(table=table[: 3 * middle], steps=middle))[1]:
            good = middle
        else:
            bad = middle
    return bad


def _refinement(u: np.ndarray, run: Run) -> int | None:
    return refinement_that_works(partial(_attempt, u, run), _first_bad_step(u, run) / max(run.steps, 1))


def _attempt(u: Array, run: Run, finer: int) -> Attempt:
    """In pieces of growing length, so that an early failure costs little."""
    table = to_numpy(run.table)
    total = run.steps * finer
    affordable = min(total, max(_ATTEMPT_OPERATIONS // run.operations, _ATTEMPT_REFINEMENT * run.steps))
    done = 0
    while done < affordable:
        steps = min(max(_FIRST_PIECE, done // 4), affordable - done)
        row = 0
        if len(table) > 1:
            # Each short step has the coefficients of the middle of its long one.
            steps = min(steps, finer - done % finer)
            row = 3 * (done // finer) + 1
        piece = run._replace(table=table[row : row + 1], steps=steps, dt=run.dt / finer, first_step=done)
        u, is_finite = advance(NUMPY, u, piece)
        done += steps
        if not is_finite:
            return Attempt(done / total, False)
    return Attempt(done / total, True)
