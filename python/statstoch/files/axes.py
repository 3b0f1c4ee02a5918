"""Which axis of a file's array is which."""

from collections.abc import Sequence

import numpy as np

from ..decoding.axes import site_order
from .container import ROWS, Container, Variable


def axis_of(
    container: Container,
    name: str,
    values: np.ndarray,
    roles: Sequence[str | None],
    role: str,
    length: int,
    said: int | None,
) -> int:
    """The axis of a matrix that has this role and length. Names decide, then lengths, and then what the user said."""
    if values.ndim != 2 or length not in values.shape:
        raise container.error(f"{name} has shape {values.shape}, which does not fit the {length} {role}s.")
    others = [position for position, own in enumerate(roles) if own not in (None, role)]
    if role in roles or len(others) == 1:
        said = roles.index(role) if role in roles else 1 - others[0]
    elif others:
        raise container.error(f"{name} runs along {' and '.join(map(str, roles))}, and has no axis of {role}s.")
    elif values.shape != (length, length):
        said = values.shape.index(length)
    if said is None:
        raise container.error(
            f"{name} is square, {values.shape}, so either axis may be the {role}s. "
            f"Say which with --{role}-axis ({role}_axis=): 0 if each row is one of them."
        )
    if values.shape[said] != length:
        raise container.error(f"by the names of its axes, {name} has {values.shape[said]} {role}s, not {length}.")
    return said


def labels_along(container: Container, data: Variable, axis: str) -> np.ndarray | None:
    """The coordinate of an axis; for a text table's rows, its column of sites."""
    found = [v for v in container.variables if v.name == axis and v.axes[:1] == (axis,)]
    label = container.find(("site", "j")) if axis == ROWS else next(iter(found), None)
    return None if label is None or label is data or label.numbering else container.labels(label)


def in_site_order(container: Container, data: Variable) -> np.ndarray:
    values = container.values(data)
    for position, axis in enumerate(data.axes):
        if axis == ROWS or container.role(axis) == "site":
            values = values[(slice(None),) * position + (site_order(labels_along(container, data, axis)),)]
    return values


def varies_in_time(container: Container, data: Variable, clock: Variable, count: int) -> bool:
    """Names decide where there are any, and otherwise whether an axis is as long as the times."""
    if data.axes and clock.axes and (set(clock.axes) & set(data.axes) or all(map(container.role, data.axes))):
        return bool(set(clock.axes) & set(data.axes))
    return count in data.shape


def time_first(container: Container, data: Variable, clock: Variable, count: int, axis: int | None) -> np.ndarray:
    """The array as (times, columns), whichever way it was stored."""
    values = (container.values(data) if container.lines else in_site_order(container, data)).astype(float)
    roles = ["time" if name in clock.axes else container.role(name) for name in data.axes]
    for name, role, length in zip(data.axes, roles, data.shape, strict=False):
        if role in ("member", "case") and length > 1:
            raise container.error(f"{data.name} has {length} entries along {name}. Save one of them, or their mean.")
    if "time" in roles and values.shape[roles.index("time")] == count:
        values = np.moveaxis(values, roles.index("time"), 0)
        if values[0].size == max(values.shape[1:], default=1):
            return values.reshape(count, -1)
    elif count == 1 and data.is_vector:
        return values.reshape(1, -1)
    elif values.size == count and data.is_vector and roles != ["site"]:
        return values.reshape(count, 1)
    return np.moveaxis(values, axis_of(container, data.name, values, roles, "time", count, axis), 0)
