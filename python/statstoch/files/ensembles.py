"""Users' initial ensembles."""

import re

import numpy as np

from ..base.checks import warn
from ..base.types import PathLike
from ..decoding.axes import ROW_NAMES, counts_rows, is_summary, plain_name, site_order, stem_and_number, summaries_among
from .axes import axis_of, in_site_order
from .choice import choose
from .container import COLUMNS, ROWS, UNNAMED, Container, Variable
from .formats import open_container
from .grids import with_flat_grids

_ENSEMBLE_NAMES = ("u0", "u", "ensemble", "states", "state", "x")
# Fewer rows than this may count up by chance.
_LEAST_COUNTED_ROWS = 4
_LEAST_SLOW = 4


def load_ensemble(
    path: PathLike, n: int = 40, *, variable: str | None = None, site_axis: int | None = None
) -> np.ndarray:
    """Read an initial ensemble from a file. Of states at several times, it is the last.

    A mean or a spread that is named as such is left out. The X and the Y of two scales are joined.

    Args:
        path: a NetCDF (DART's layout too), .npy, .npz, .mat or text file.
        n: the number of variables in a state. Default: 40.
        variable: the ensemble's name. By default it is one of the usual ones, or the file's only array.
        site_axis: which axis of a square array without names is the sites, 0 or 1. Default: None.

    Returns:
        (members, n) states.

    Raises:
        FileFormatError: if the file is damaged, has another number of variables, or allows two readings.

    Examples:
        >>> np.save("members.npy", np.ones((5, 40)))
        >>> ss.load_ensemble("members.npy").shape
        (5, 40)
    """
    container = with_flat_grids(open_container(path), n)
    labels = _row_labels(container)
    columns = [v for v in container.variables if v.axes == (ROWS,) and v not in labels and v.kind == "numbers"]
    row_role = next((role for label in labels if (role := container.role(label.name))), None)
    if row_role == "site":
        columns = [column for column in columns if not is_summary(column.name)]
    # Each column may have a name of its own, as the x, y and z of a small system do.
    whole = len(columns) == n or (row_role == "site" and not container.find(_ENSEMBLE_NAMES, columns))
    is_one_family = (
        all(column.is_part for column in columns) and len({stem_and_number(v.name)[0] for v in columns}) == 1
    )
    if variable is None and whole and (row_role == "site" or not is_one_family):
        if row_role != "site":
            _warn_of_two_scales(container, [column.name for column in columns])
        members = _whole_table(container, columns, labels, row_role, n)
    else:
        data = choose(container, variable, _ENSEMBLE_NAMES)
        container = container.around(data)
        fast = container.find(["y"]) if plain_name(data.leaf) == "x" and n not in data.shape else None
        slow = [
            length
            for length in data.shape
            if fast and n % length == 0 and fast.size * length == data.size * (n - length)
        ]
        parts = [(data, slow[0]), (fast, n - slow[0])] if fast and slow else [(data, n)]
        members = np.hstack([_read(container, *part, row_role, site_axis) for part in parts])
    if container.lines:
        members = _without_headers(container, members)
    for row in range(max(_LEAST_COUNTED_ROWS, len(members) - 4), len(members)):
        spread = members[:row].std(0)
        if spread.any() and (np.abs(members[row] - members[:row].mean(0)) <= 1e-3 * spread).all():
            warn(f"{container.path}: member {row} is the mean of those before it. Cut off any mean and spread.")
    return members


def _warn_of_two_scales(container: Container, names: list[str]) -> None:
    """The columns keep their order, which is not that of a two-scale state if they are X and Y out of order."""
    parts = [stem_and_number(name) for name in names]
    slow, fast = (sum(stem == wanted and number is not None for stem, number in parts) for wanted in "xy")
    if slow >= _LEAST_SLOW and slow + fast == len(parts) and fast % slow == 0 and parts != sorted(parts):
        warn(
            f"{container.path}: the columns are read in their order, {', '.join(names[:4])}, … If they are the X and "
            "the Y of two scales, pass --variable X (variable='X') to have them sorted."
        )


def _without_headers(container: Container, members: np.ndarray) -> np.ndarray:
    """pandas names columns 0, 1, 2, …, and joined files repeat that line. Among fractions it is no member."""
    n = members.shape[1]
    is_counting = (members == np.arange(n)).all(1) | (members == np.arange(1, n + 1)).all(1)
    if n < 2 or is_counting.all() or not is_counting.any():
        return members
    row = ", ".join(f"{value:g}" for value in members[is_counting][0, :4]) + (", …" if n > 4 else "")
    unnamed = container.variables[-1]
    if is_counting[0] and unnamed.name == UNNAMED and not unnamed.numbering and unnamed.texts:
        if not all(cell.isdecimal() for cell in unnamed.texts()[0][-n:]):
            return members
        if not (members[~is_counting] % 1).any():
            warn(f"{container.path}: the first row, {row}, is read as a member. If it is a header, put a # before it.")
            return members
    elif n < _LEAST_COUNTED_ROWS or not (members[~is_counting] % 1).any(1).all():
        return members
    warn(f"{container.path}: the row {row} is taken for a header. If it is a member, write it with decimal points.")
    return members[~is_counting]


def _whole_table(
    container: Container, columns: list[Variable], labels: list[Variable], role: str | None, n: int
) -> np.ndarray:
    values = np.stack([container.values(column) for column in columns], axis=1)
    if role == "site":
        values = values[site_order(container.labels(next(v for v in labels if container.role(v.name) == role)))]
        values = values[:, site_order(np.array([column.name for column in columns]))]
    values = _without_summaries(container, columns[0], values, [role])
    return _members_first(container, "the table", values, [role, None], n, 1)


def _read(container: Container, data: Variable, n: int, row_role: str | None, site_axis: int | None) -> np.ndarray:
    values = in_site_order(container, data)
    roles = [container.role(axis) for axis in data.axes]
    if data.axes[:1] == (ROWS,):
        roles[0] = row_role
        site_axis = 1 if site_axis is None and data.axes[1:] == (COLUMNS,) else site_axis
    if data.axes:
        values, roles = _last_time(container, data, _without_summaries(container, data, values, roles), roles)
    elif container.lines and len(values) >= _LEAST_COUNTED_ROWS and counts_rows(values[:, 0]):
        values = values[:, 1:]
    if values.ndim < 2:
        values = values.reshape(1, -1)
        roles = [None, *roles]
    return _members_first(container, data.name, values, roles, n, site_axis)


def _row_labels(container: Container) -> list[Variable]:
    """A text table's columns that tell which member, time or site a row is."""

    def is_label(column: Variable) -> bool:
        role = container.role(column.name)
        if plain_name(column.name) in ROW_NAMES or role in ("member", "case") or column.kind == "dates":
            return True
        if role is None or column.kind != "numbers":
            return role == "site" and column.kind == "text"
        values = container.vector(column)
        # A small system's variables may be called x or T.
        return len(column.name) > 1 or counts_rows(np.sort(values)) or (len(values) > 8 and min(np.diff(values)) > 0)

    return [v for v in container.variables if v.axes == (ROWS,) and not v.is_part and is_label(v)]


def _without_summaries(container: Container, data: Variable, values: np.ndarray, roles: list[str | None]) -> np.ndarray:
    """Texts along the members may name a mean or a spread among them, as those of DART's diagnostic files do."""
    for variable in container.variables:
        axis = data.axes.index(variable.axes[0]) if variable.axes[:1] and variable.axes[0] in data.axes else None
        # A column that numbers the members may have a word in place of a number.
        labels_rows = variable.texts is not None and variable.axes == (ROWS,) and _is_member_column(container, variable)
        if (
            (variable.kind == "text" or labels_rows)
            and not variable.numbering
            and axis is not None
            and roles[axis] in ("member", "case", None)
        ):
            texts = variable.texts() if variable.texts else container.labels(variable)
            named = np.array(["member" in text.lower() for text in texts])
            kept = named if variable.leaf == "CopyMetaData" and named.any() else ~summaries_among(texts)
            if labels_rows:
                _warn_of_odd_rows(container, texts[kept])
            if kept.sum() > 1 and not kept.all():
                return values.compress(kept, axis)
    return values


def _is_member_column(container: Container, column: Variable) -> bool:
    return plain_name(column.name) in ROW_NAMES or container.role(column.name) in ("member", "case")


def _warn_of_odd_rows(container: Container, labels: np.ndarray) -> None:
    """An unnumbered row among numbered ones may be a control run, or a summary in words that are not known here."""
    odd = [label for label in labels.tolist() if not re.search(r"\d", label)]
    if 0 < len(odd) < len(labels) / 2:
        warn(f"{container.path}: the row {odd[0]!r} is read as one more member. If it is none, cut it out.")


def _last_time(
    container: Container, data: Variable, values: np.ndarray, roles: list[str | None]
) -> tuple[np.ndarray, list[str | None]]:
    for position in reversed(range(values.ndim)):
        length = values.shape[position]
        if values.ndim > 2 and (roles[position] == "time" or (length == 1 and roles[position] != "member")):
            if length > 1 and data.axes[position] != "state_time":
                warn(f"{container.path}: {data.name} has {length} times, of which the last is read.")
            values = values.take(-1, position)
            roles = roles[:position] + roles[position + 1 :]
    return values, roles


def _members_first(
    container: Container, name: str, values: np.ndarray, roles: list[str | None], n: int, site_axis: int | None
) -> np.ndarray:
    site_axis = axis_of(container, name, values, roles, "site", n, site_axis)
    if "time" in roles and len(values) > 1:
        warn(f"{container.path}: {name} has no axis of members, so its times are taken for them.")
    return np.moveaxis(values, site_axis, 1).copy()
