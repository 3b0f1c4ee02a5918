"""Users' initial ensembles."""

import numpy as np

from ..disk.access import PathLike
from ..kernels.checks import warn
from ..systems.axes import ROW_NAMES, counts_rows, plain_name, site_order
from .axes import axis_of
from .choice import choose
from .columns import COLUMNS, ROWS
from .container import Container, Variable
from .formats import open_container
from .timing import in_site_order

_ENSEMBLE_NAMES = ("u0", "u", "ensemble", "states", "state", "x")
# Fewer rows than this may count up by chance.
_LEAST_COUNTED_ROWS = 4


def load_ensemble(
    path: PathLike, n: int = 40, *, variable: str | None = None, site_axis: int | None = None
) -> np.ndarray:
    """An ensemble from a file, as (members, n). Of states at several times, it is the last.

    Args:
        path: a NetCDF (DART's layout too), .npy, .npz, .mat or text file.
        n: the number of variables in a state.
        variable: the ensemble's name, where the usual ones do not tell.
        site_axis: which axis of a square array without names is the sites.

    Example:
        >>> np.save("members.npy", np.ones((5, 40)))
        >>> ss.load_ensemble("members.npy").shape
        (5, 40)
    """
    container = open_container(path)
    labels = _row_labels(container)
    columns = [v for v in container.variables if v.axes == (ROWS,) and v not in labels and v.kind == "numbers"]
    row_role = next((role for label in labels if (role := container.role(label.name))), None)
    # Each column may have a name of its own, as the x, y and z of a small system do.
    whole = len(columns) == n or (row_role == "site" and not container.find(_ENSEMBLE_NAMES, columns))
    if variable is None and whole and not all(column.is_part for column in columns):
        values = np.stack([container.values(column) for column in columns], axis=1)
        if row_role == "site":
            values = values[site_order(container.vector(labels[0]))]
        return _members_first(container, "the table", values, [row_role, None], n, 1)

    data = choose(container, variable, _ENSEMBLE_NAMES)
    values, roles = in_site_order(container, data), [container.role(axis) for axis in data.axes]
    if data.axes[:1] == (ROWS,):
        roles[0] = row_role
        site_axis = 1 if site_axis is None and data.axes[1:] == (COLUMNS,) else site_axis
    elif data.axes:
        values, roles = _last_time(container, data, _without_summaries(container, data, values), roles)
    elif container.lines and len(values) >= _LEAST_COUNTED_ROWS and counts_rows(values[:, 0]):
        values = values[:, 1:]
    if values.ndim < 2:
        values, roles = values.reshape(1, -1), [None, *roles]
    return _members_first(container, data.name, values, roles, n, site_axis)


def _row_labels(container: Container) -> list[Variable]:
    """A text table's columns that tell which member, time or site a row is."""

    def is_label(column: Variable) -> bool:
        role = container.role(column.name)
        if plain_name(column.name) in ROW_NAMES or role in ("member", "case") or column.kind == "dates":
            return True
        if role is None or column.kind != "numbers":
            return False
        values = container.vector(column)
        # A small system's variables may be called x or T.
        return len(column.name) > 1 or counts_rows(np.sort(values)) or (len(values) > 8 and min(np.diff(values)) > 0)

    return [v for v in container.variables if v.axes == (ROWS,) and not v.is_part and is_label(v)]


def _without_summaries(container: Container, data: Variable, values: np.ndarray) -> np.ndarray:
    """DART's diagnostic files have the ensemble's mean and spread among the copies of the state."""
    descriptions = container.find(["CopyMetaData"])
    if descriptions is None or descriptions.axes[0] not in data.axes:
        return values
    texts = ["".join(np.ma.filled(row, b" ").astype(str).ravel()) for row in container.raw(descriptions)]
    members = [index for index, text in enumerate(texts) if "member" in text]
    return values.take(members, data.axes.index(descriptions.axes[0])) if members else values


def _last_time(
    container: Container, data: Variable, values: np.ndarray, roles: list[str | None]
) -> tuple[np.ndarray, list[str | None]]:
    for position in reversed(range(values.ndim)):
        length = values.shape[position]
        if values.ndim > 2 and (roles[position] == "time" or (length == 1 and roles[position] != "member")):
            if length > 1 and data.axes[position] != "state_time":
                warn(f"{container.path}: {data.name} has {length} times, of which the last is read.")
            values, roles = values.take(-1, position), roles[:position] + roles[position + 1 :]
    return values, roles


def _members_first(
    container: Container, name: str, values: np.ndarray, roles: list[str | None], n: int, site_axis: int | None
) -> np.ndarray:
    site_axis = axis_of(container, name, values, roles, "site", n, site_axis)
    if "time" in roles and len(values) > 1:
        warn(f"{container.path}: {name} has no axis of members, so its times are taken for them.")
    return np.moveaxis(values, site_axis, 1).copy()
