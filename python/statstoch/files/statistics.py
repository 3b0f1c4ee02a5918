"""Statistics that were made elsewhere."""

import numpy as np

from ..base.disk import FileFormatError
from .axes import in_site_order, time_first, varies_in_time
from .container import Container, Variable
from .forcing import COEFFICIENT_NAMES
from .timing import TimeOptions, find_clock, read_times

_MEAN_NAMES = ("mean_field", "mean")


def assemble(
    container: Container, n: int | None, options: TimeOptions, group: str | None
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The times, the wavenumbers and the variables."""
    inside = [v for v in container.variables if group is None or v.group.strip("/") == group.strip("/")]
    try:
        of_mean = container.find(_MEAN_NAMES, inside)
    except FileFormatError as error:
        raise FileFormatError(
            str(error).replace("Name one exactly, as with variable=", "Pick a group with group=")
        ) from None
    if of_mean is None:
        raise container.error(("" if group is None else f"in the group {group!r}, ") + container.lacks(_MEAN_NAMES))
    container = container.around(of_mean)
    of_variance = container.require(("mode_variance", "variance", "r"))
    clock = find_clock(container, of_mean, options) or container.require(("time", "t", "tt", "times"))
    times = read_times(container, clock, options)
    if "site" in map(container.role, of_variance.axes):
        raise container.error(f"{of_variance.name} runs along the sites, but must be the variance of each mode.")

    def series(variable: Variable) -> np.ndarray:
        return time_first(container, variable, clock, len(times), options.axis)

    mean = series(of_mean)
    variance = series(of_variance)
    if n is None and mean.shape[1] == 1:
        raise container.error("it has one mean for all sites, so the number of sites must be given as n.")
    n = n or mean.shape[1]
    if (variance < 0).any():
        raise container.error(f"at {container.location(int(np.argwhere(variance < 0)[0, 0]))}, a variance is negative.")

    def on_sites(name: str, values: np.ndarray) -> np.ndarray:
        if values.shape[-1] not in (1, n):
            raise container.error(f"{name} has {values.shape[-1]} values at each time; it needs 1 or n = {n}.")
        return np.array(np.broadcast_to(values, (len(times), n)))

    variables = {"mean_field": on_sites("the mean", mean), "mode_variance": variance}
    for kind, names in COEFFICIENT_NAMES.items():
        if given := container.find(names):
            constant = given.size in (1, n) and not varies_in_time(container, given, clock, len(times))
            values = in_site_order(container, given).astype(float).ravel() if constant else series(given)
            variables[kind] = on_sites(given.name, values)
    return times, _wavenumbers(container, of_variance, variance.shape[1], n), variables


def _wavenumbers(container: Container, variance: Variable, count: int, n: int) -> np.ndarray:
    if variance.numbering:
        return np.array(variance.numbering)
    given = container.find(("wavenumber", "wavenumbers", "k"))
    if given is None:
        if count != n // 2 + 1:
            raise container.error(
                f"{variance.name} has {count} modes, not all {n // 2 + 1}, so a variable 'wavenumber' must say which."
            )
        return np.arange(count)
    labels = container.vector(given)
    if len(set(labels)) != count or len(labels) != count or (labels % 1).any() or labels.min() < 0:
        raise container.error(f"{given.name} must be {count} different whole numbers, none negative, not {labels}.")
    return labels.astype(int)
