"""Users' forcing and damping."""

import numpy as np

from ..base.checks import decimal_times, one_of, warn
from ..base.types import PathLike, TimeOrigin, TimeUnit
from ..decoding.axes import counts_rows
from ..decoding.calendars import Calendar
from ..systems.series import TimeSeries
from .axes import in_site_order, time_first, varies_in_time
from .choice import choose
from .container import UNNAMED, Container, Variable
from .formats import open_container
from .grids import with_flat_grids
from .timing import NAME_THE_TIMES, TimeOptions, checked_times, find_clock, read_times

COEFFICIENT_NAMES = {"forcing": ("forcing", "f", "ff"), "damping": ("damping", "d")}


def load_series(
    path: PathLike,
    n: int = 40,
    kind: str = "forcing",
    *,
    variable: str | None = None,
    time_column: str | None = None,
    time_axis: int | None = None,
    time_unit: TimeUnit | None = None,
    time_origin: TimeOrigin | None = None,
    interpolation: str = "linear",
    allow_gaps: bool = False,
) -> TimeSeries | np.ndarray:
    """Read a forcing or damping from a file.

    Args:
        path: a NetCDF, .npy, .npz, .mat or text file.
        n: the number of sites. Default: 40.
        kind: "forcing" or "damping". Default: "forcing".
        variable: the name of the values, or their path in a NetCDF group or a MATLAB struct, such as "input/forcing".
            By default it is one of the usual names, or the only candidate.
        time_column: the name or path of the times. By default it is one of the usual names.
        time_axis: which axis of a square array without names is time, 0 or 1. Default: None.
        time_unit: as for `TimeSeries`. Default: None.
        time_origin: as for `TimeSeries`. Default: None.
        interpolation: as for `TimeSeries`. Default: "linear".
        allow_gaps: accept a gap in times that are otherwise even. Default: False.

    Returns:
        A `TimeSeries`, or (n,) values if the file has no times.

    Raises:
        FileFormatError: if the file is damaged, has missing values, or allows two readings.

    Examples:
        >>> np.savez("ramp.npz", time=[0, 1], forcing=[8, 9])
        >>> ss.load_series("ramp.npz")(0.5)
        array([8.5])
    """
    options = TimeOptions(time_column, time_axis, allow_gaps, Calendar(time_unit, time_origin))
    return read_series(path, n, kind, variable, options, interpolation)


def read_series(
    path: PathLike, n: int, kind: str, variable: str | None, options: TimeOptions, interpolation: str = "linear"
) -> TimeSeries | np.ndarray:
    one_of("kind", kind, COEFFICIENT_NAMES)
    container = with_flat_grids(open_container(path), n)
    others = [name for other, names in COEFFICIENT_NAMES.items() if other != kind for name in names]
    data = choose(container, variable, COEFFICIENT_NAMES[kind], [*others, (options.column or "").lower()])
    clock = find_clock(container, data, options)
    could_be_profile = data.is_vector and data.size in (1, n)
    if clock is None and not could_be_profile:
        times, values = _split_times(container, data, n, options)
    elif clock is None or (could_be_profile and not varies_in_time(container, data, clock, clock.size)):
        return _profile(container.around(data), data)
    elif clock.size == 1 and could_be_profile:
        return in_site_order(container, data).astype(float).ravel()
    else:
        times = read_times(container, clock, options)
        values = time_first(container, data, clock, len(times), options.axis)
    if values.shape[1] not in (1, n):
        raise container.error(f"{data.name} has {values.shape[1]} values at each time; it needs 1 or n = {n}.")
    series = TimeSeries(times, values, f"{container.path}: the {kind}", interpolation=interpolation)
    series.origin = options.calendar.origin
    return series


def _profile(container: Container, data: Variable) -> np.ndarray:
    """That there are n values does not make them the sites', if anything in the file says otherwise."""
    for axis, length in zip(data.axes, data.shape, strict=False):
        role = container.role(axis)
        if length > 1 and role in ("time", "member", "case"):
            raise container.error(
                f"{data.name} runs along {axis!r}, not along the sites"
                + (", and there are no times for it. Add them as a coordinate." if role == "time" else ".")
            )
    beside = [v for v in container.variables if v is not data and not v.is_part and v.is_vector and v.size == data.size]
    if data.size > 1 and not any(container.role(name) == "site" for name in (*data.axes, *(v.name for v in beside))):
        for other in beside:
            if other.kind == "numbers" and other.name and other.axes in ((), data.axes):
                _check_unknown_labels(container, data, other)
    return in_site_order(container, data).astype(float).ravel()


def _check_unknown_labels(container: Container, data: Variable, other: Variable) -> None:
    try:
        labels = container.vector(other)
    except ValueError:
        return
    spacing = np.diff(labels)
    known = any(other.name.lower() in names for names in COEFFICIENT_NAMES.values())
    if known or not (spacing > 0).all() or spacing.max() > 1.2 * spacing.min():
        return
    if not counts_rows(labels):
        raise container.error(
            f"{data.name} runs along {other.name}, which may be the times or the sites. "
            f"{NAME_THE_TIMES} If it is the sites, call it site."
        )
    if other.name.lower() != "index":
        warn(f"{container.path}: {other.name} is taken to number the sites. {NAME_THE_TIMES}")


def _may_be_a_header(rows: np.ndarray) -> bool:
    """pandas writes 0,1 above two columns without names, and gives all the numbers below a decimal point."""
    is_counting = rows[0].tolist() == [str(column) for column in range(rows.shape[1])]
    return is_counting and not any(cell.isdecimal() for cell in rows[1:].flat)


def _split_times(container: Container, data: Variable, n: int, options: TimeOptions) -> tuple[np.ndarray, np.ndarray]:
    """An unnamed table has its times in the first column, or in the first row."""
    shape = data.shape
    axes = [axis for axis in (0, 1) if len(shape) == 2 and shape[axis] > 1 and shape[1 - axis] in (2, n + 1)]
    table = container.values(data)
    if data.name != UNNAMED or not axes:
        raise container.error(
            f"{data.name} has shape {shape} and there are no times. Give n = {n} values, or a time and then "
            f"1 or {n} values in each row. {NAME_THE_TIMES}"
        )
    if options.axis in axes:
        axes = [options.axis]
    increasing = [axis for axis in axes if (np.diff(np.moveaxis(table, axis, 0)[:, 0]) > 0).all()]
    if len(increasing) == 2:
        raise container.error(
            f"the times may be the first column or the first row of this {shape} table. "
            "Say which with --time-axis (time_axis=): 0 for the column."
        )
    if data.texts and _may_be_a_header(data.texts()):
        warn(f"{container.path}: its first row is read as numbers. If it is a header, put a # before it.")
    table = np.moveaxis(table, (increasing or axes)[0], 0)
    return checked_times(container, decimal_times(table[:, 0]), options.allow_gaps), table[:, 1:]
