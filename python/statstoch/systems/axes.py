"""What the names of axes mean, and xarray and pandas arguments put in order by them."""

import re
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..kernels.checks import warn
from .times import is_calendar

# In order of preference, where a file has several.
TIME_NAMES = (
    *("time", "t", "tt", "times", "valid_time", "datetime", "date", "dates", "timestamp", "state_time", "lead_time"),
    *("year", "years", "yr", "month", "months", "day", "days", "hour", "hours", "step", "steps", "record"),
)
SITE_NAMES = (
    *("site", "sites", "x", "j", "location", "locations", "loc", "position", "space", "grid", "gridpoint", "point"),
    *("lon", "longitude", "statevariable", "variable", "state", "component", "n", "nx"),
)
MEMBER_NAMES = (
    *("member", "members", "ensemble", "ens", "ensemble_member", "ens_member", "mem", "copy"),
    *("realization", "realisation", "number", "sample", "samples", "particle"),
)
CASE_NAMES = ("case", "cases", "scenario", "run", "batch")
# What pandas and R call a column that only numbers the rows.
ROW_NAMES = ("", "index", "unnamed:_0", "row", "id", "#", "no", "no.")


def plain_name(name: Any) -> str:
    return re.sub(r"[\s-]+", "_", str(name).strip().lower())


def role_of(name: Any) -> str | None:
    """One of "time", "site", "member" and "case", or None for a name that does not tell."""
    name = "" if name is None else plain_name(name)
    roles = {"time": TIME_NAMES, "site": SITE_NAMES, "member": MEMBER_NAMES, "case": CASE_NAMES}
    known = next((role for role, names in roles.items() if name in names), None)
    return known or next((role for role in roles if re.search(rf"(^|_){role}(_|\d*$)", name)), None)


def counts_rows(labels: np.ndarray) -> bool:
    """Whether these are 0, 1, 2, ... or 1, 2, 3, ..."""
    if labels.dtype.kind not in "fiu" or not len(labels):
        return False
    return labels[0] in (0, 1) and bool((np.diff(labels) == 1).all())


def site_order(labels: np.ndarray | None) -> np.ndarray | slice:
    """What sorts sites that are numbered out of order. Other labels leave them as they are."""
    if labels is None or labels.dtype.kind not in "fiu" or counts_rows(labels) or not counts_rows(np.sort(labels)):
        return slice(None)
    return np.argsort(labels)


class Axis(NamedTuple):
    name: str
    role: str | None
    labels: np.ndarray | None
    attributes: dict[str, Any]

    @property
    def key(self) -> str:
        """Axes of two arrays meet if this is the same."""
        return self.role or self.name


UNNAMED_AXIS = Axis("", None, None, {})


def is_labelled(value: Any) -> bool:
    kinds = (("xarray", "DataArray"), ("pandas", "Series"), ("pandas", "DataFrame"))
    return any(isinstance(value, getattr(sys.modules.get(module), kind, ())) for module, kind in kinds)


def unlabelled(name: str, value: Any) -> tuple[np.ndarray, list[Axis]]:
    """The values of an xarray or pandas object, with its sites in order, and its axes."""
    values, axes = _from_xarray(name, value) if hasattr(value, "dims") else _from_pandas(value)
    for position, axis in enumerate(axes):
        if axis.role == "site":
            values = values[(slice(None),) * position + (site_order(axis.labels),)]
    return values, axes


def _from_xarray(name: str, array: Any) -> tuple[np.ndarray, list[Axis]]:
    axes = []
    for dimension in array.dims:
        along = [own for key, own in array.coords.items() if own.dims == (dimension,)]
        clocks = [own for own in along if _is_time(own)] if role_of(dimension) in (None, "time") else []
        coordinate = next(iter(clocks or [own for own in along if own.name == dimension]), None)
        labels, attributes = (None, {}) if coordinate is None else (coordinate.values, coordinate.attrs)
        axes.append(Axis(str(dimension), "time" if clocks else role_of(dimension), labels, attributes))
    require_no_marked_values(name, array)
    return np.asarray(array.values), axes


def _is_time(coordinate: Any) -> bool:
    dated = is_calendar(coordinate.values) or " since " in str(coordinate.attrs.get("units", ""))
    return dated or role_of(coordinate.name) == "time"


def require_no_marked_values(name: str, array: Any) -> None:
    """xarray leaves NetCDF's valid range alone, and its markers too if it was told not to decode."""
    attributes = array.attrs
    low, high = attributes.get("valid_range", (attributes.get("valid_min"), attributes.get("valid_max")))
    markers = [mark for key in ("_FillValue", "missing_value") for mark in np.atleast_1d(attributes.get(key, []))]
    if not markers and low is None and high is None:
        return
    values = array.values
    # The range is that of the stored numbers.
    stored = (values - array.encoding.get("add_offset", 0)) / array.encoding.get("scale_factor", 1)
    stored = stored.round() if "scale_factor" in array.encoding else stored
    marked = np.isin(values, markers) | (stored < (-np.inf if low is None else low))
    marked |= stored > (np.inf if high is None else high)
    if marked.any():
        raise ValueError(f"{name} has the value {values[marked][0]:g}, which its attributes mark as missing.")


def _from_pandas(table: Any) -> tuple[np.ndarray, list[Axis]]:
    if table.ndim == 2:
        # A column of times, members or sites labels the rows. The sites of a small system may be called x, y, z.
        labels = [key for key in table.columns if _labels_rows(key, table[key].to_numpy())]
        if labels:
            key = min(labels, key=lambda key: role_of(key) is None)
            table = table.drop(columns=[other for other in labels if other != key]).set_index(key)
    axes = []
    for index in table.axes:
        labels, role = index.to_numpy(), role_of(index.name)
        if role is None and is_calendar(labels):
            role = "time"
        axes.append(Axis(str(index.name or ""), role, labels, {}))
    if table.ndim == 2 and axes[1].role is None:
        families = {role_of(re.sub(r"_?\d+$", "", str(key))) for key in table.columns}
        axes[1] = axes[1]._replace(role="member" if families == {"member"} else None)
    values = table.to_numpy()
    return (table.to_numpy(float, na_value=np.nan) if values.dtype.kind == "O" else values), axes


def _labels_rows(key: Any, values: np.ndarray) -> bool:
    role = role_of(key)
    if role == "time":
        return bool((values[1:] > values[:-1]).all())
    return (role is not None or plain_name(key) in ROW_NAMES) and counts_rows(np.sort(values))


def as_state(name: str, value: Any) -> tuple[np.ndarray, list[Axis]]:
    """A labelled state as (..., member, site), and its axes before the last."""
    values, axes = unlabelled(name, value)
    if not axes:
        return values, []
    roles = [axis.role for axis in axes]
    candidates = [i for i, role in enumerate(roles) if role == "site"] or [i for i, r in enumerate(roles) if not r]
    if not candidates:
        raise ValueError(f"{name} has the axes {tuple(axis.name for axis in axes)}, none of which is the sites.")
    order = [*(i for i in range(len(axes)) if i != candidates[-1]), candidates[-1]]
    return values.transpose(order), [axes[i] for i in order[:-1]]


def members_last(name: str, values: np.ndarray, axes: Sequence[Axis]) -> tuple[np.ndarray, list[Axis]]:
    """The result of `as_state`, with the members just before the sites."""
    members = [i for i, axis in enumerate(axes) if axis.role == "member"]
    if not members and axes and axes[-1].role == "time":
        warn(f"{name} has no axis of members, so its {axes[-1].name!r} axis is taken for them.")
    order = [*(i for i in range(len(axes)) if i not in members), *members]
    return values.transpose(*order, len(axes)), [axes[i] for i in order]
