"""What the names of axes mean, and xarray and pandas arguments put in order by them."""

import re
import sys
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeGuard

import numpy as np

from ..base.checks import warn
from ..base.types import Attributes, Labelled
from .calendars import is_calendar, is_dated
from .packing import is_encoded, unpacked

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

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
_SUMMARY = re.compile(
    r"(^|[\W_]|^ens)(mean|average|avg|median|spread|stde?v?|sd|stddev|deviation|sigma|var|variance|min|minimum|max|maximum"
    r"|sum|total|count|truth|obs)([\W_]|$)|^\d+_?%$"
)
# What pandas and R call a column that only numbers the rows.
ROW_NAMES = ("", "index", "unnamed:_0", "row", "id", "#", "no", "no.")


def plain_name(name: object) -> str:
    return re.sub(r"[\s-]+", "_", str(name).strip().lower())


def role_of(name: object) -> str | None:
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
    """What sorts sites that are numbered out of order, as 2, 0, 1 or x0, x10, x2. Other labels leave them alone."""
    if labels is None or not len(labels):
        return slice(None)
    if labels.dtype.kind in "fiu":
        return np.argsort(labels) if counts_rows(np.sort(labels)) and not counts_rows(labels) else slice(None)
    stems, numbers = zip(*map(stem_and_number, labels), strict=True)
    is_family = len(set(stems)) == 1 and None not in numbers and len(set(numbers)) == len(numbers)
    return np.argsort(numbers) if is_family else slice(None)


def stem_and_number(label: object) -> tuple[str, int | None]:
    """Of a name such as f_3, in lower case. Of pandas's several levels of names, the last counts."""
    match = re.fullmatch(r"(.*?)[_ -]?(\d+)", str(label[-1] if isinstance(label, tuple) else label).lower())
    # The digits after a decimal point number nothing.
    if match is None or re.search(r"\d[.,]$", match[1]):
        return str(label).lower(), None
    return match[1], int(match[2])


def is_summary(label: object) -> bool:
    """Whether an entry among an ensemble's members is by its name none of them."""
    return bool(_SUMMARY.search(plain_name(label)))


def summaries_among(labels: Sequence[object] | np.ndarray) -> np.ndarray:
    """Which of an ensemble's entries are no members. Where every one has such a name, the names tell nothing."""
    found = np.array([is_summary(label) for label in labels], bool)
    return found if len(found) - found.sum() > 1 else np.zeros(len(found), bool)


class Axis(NamedTuple):
    name: str
    role: str | None
    labels: np.ndarray | None
    attributes: Attributes

    @property
    def key(self) -> str:
        """Axes of two arrays meet if this is the same."""
        return self.role or self.name


UNNAMED_AXIS = Axis("", None, None, {})


def is_labelled(value: object) -> TypeGuard[Labelled]:
    kinds = (("xarray", "DataArray"), ("pandas", "Series"), ("pandas", "DataFrame"))
    return any(isinstance(value, getattr(sys.modules.get(module), kind, ())) for module, kind in kinds)


def unlabelled(name: str, value: Labelled, with_sites: bool = True) -> tuple[np.ndarray, list[Axis]]:
    """The values of an xarray or pandas object, with its sites in order, and its axes."""
    values, axes = _from_xarray(name, value) if hasattr(value, "dims") else _from_pandas(value)
    for position in site_axis(axes) if with_sites else ():
        values = values[(slice(None),) * position + (site_order(axes[position].labels),)]
    return values, axes


def site_axis(axes: Sequence[Axis]) -> list[int]:
    """The last that is named so, or else the last whose name does not tell; in a list that may be empty."""
    named, unnamed = ([index for index, axis in enumerate(axes) if axis.role == role] for role in ("site", None))
    return (named or unnamed)[-1:]


def _from_xarray(name: str, array: "xr.DataArray") -> tuple[np.ndarray, list[Axis]]:
    axes = []
    for dimension in array.dims:
        along = {key: own for key, own in array.coords.variables.items() if own.dims == (dimension,)}
        coordinate = along.get(dimension)
        role = role_along(dimension, coordinate)
        if role is None or (role == "time" and coordinate is None):
            # Beside a coordinate of the axis itself, a T is a temperature.
            clocks = [
                own
                for key, own in along.items()
                if role_along(key, own) == "time" and (key != "T" or dimension not in along)
            ]
            role, coordinate = ("time", clocks[0]) if clocks else (role, coordinate)
        labels, attributes = (None, {}) if coordinate is None else (values_of(name, coordinate), coordinate.attrs)
        axes.append(Axis(str(dimension), role, labels, attributes))
    return values_of(name, array), axes


def declares_time(attributes: Attributes) -> bool:
    marks = (attributes.get("axis") == "T", attributes.get("standard_name") == "time")
    return any(marks) or is_dated(attributes.get("units")) or "timedelta" in str(attributes.get("dtype"))


def role_along(name: Hashable, coordinate: "xr.Variable | None") -> str | None:
    """What a coordinate declares goes before what its name suggests."""
    if coordinate is not None and (declares_time(coordinate.attrs) or is_calendar(coordinate.values)):
        return "time"
    return role_of(name)


def values_of(name: str, array: "Labelled | xr.Variable") -> np.ndarray:
    """Of an xarray array, with what xarray has left of CF's attributes applied."""
    if not hasattr(array, "encoding") or not is_encoded(array.attrs):
        return np.asarray(array)
    values = unpacked(array.values, array.attrs, array.encoding)
    if np.ma.is_masked(values):
        missing = array.values[np.ma.getmaskarray(values)][0]
        raise ValueError(
            f"{name} has the value {missing:g}, which its attributes mark as missing. If its "
            "_FillValue, missing_value or valid_range no longer holds, drop that attribute."
        )
    return np.ma.getdata(values)


def _from_pandas(table: "pd.Series | pd.DataFrame") -> tuple[np.ndarray, list[Axis]]:
    if table.ndim == 2:
        # A column of times, members or sites labels the rows. The sites of a small system may be called x, y, z.
        labels = [key for key in table.columns if _labels_rows(key, table[key].to_numpy())]
        if "T" in labels and (table.index.name or "time" in (role_of(key) for key in labels if key != "T")):
            labels.remove("T")
        if labels:
            key = min(labels, key=lambda key: role_of(key) is None)
            table = table.drop(columns=[other for other in labels if other != key]).set_index(key)
    axes = []
    for index in table.axes:
        labels = index.to_numpy()
        role = role_of(index.name)
        if role is None and is_calendar(labels):
            role = "time"
        axes.append(Axis(str(index.name or ""), role, labels, {}))
    if table.ndim == 2 and axes[1].role is None:
        families = {role_of(stem_and_number(key)[0]) for key in table.columns if not is_summary(key)}
        axes[1] = axes[1]._replace(role="member" if families == {"member"} else None)
    values = table.to_numpy()
    return (table.to_numpy(float, na_value=np.nan) if values.dtype.kind == "O" else values), axes


def _labels_rows(key: Hashable, values: np.ndarray) -> bool:
    role = role_of(key)
    if role == "time":
        return bool((values[1:] > values[:-1]).all())
    return (role is not None or plain_name(key) in ROW_NAMES) and counts_rows(np.sort(values))


def as_state(name: str, value: Labelled) -> tuple[np.ndarray, list[Axis]]:
    """A labelled state as (..., member, site), and its axes before the last."""
    values, axes = unlabelled(name, value)
    if not axes:
        return values, []
    if not (candidates := site_axis(axes)):
        raise ValueError(f"{name} has the axes {tuple(axis.name for axis in axes)}, none of which is the sites.")
    order = [*(i for i in range(len(axes)) if i != candidates[-1]), candidates[-1]]
    return values.transpose(order), [axes[i] for i in order[:-1]]


def members_last(name: str, values: np.ndarray, axes: Sequence[Axis]) -> tuple[np.ndarray, list[Axis]]:
    """The result of `as_state`, with the members just before the sites."""
    members = [i for i, axis in enumerate(axes) if axis.role == "member"]
    if not members and axes and axes[-1].role == "time":
        warn(f"{name} has no axis of members, so its {axes[-1].name!r} axis is taken for them.")
    order = [*(i for i in range(len(axes)) if i not in members), *members]
    values = values.transpose(*order, len(axes))
    axes = [axes[i] for i in order]
    labels = axes[-1].labels if axes else None
    if labels is not None and labels.dtype.kind in "OU" and (extra := summaries_among(labels)).any():
        warn(f"{name} has {', '.join(labels[extra])} among its members, which are left out.")
        values = values[..., ~extra, :]
        axes[-1] = axes[-1]._replace(labels=labels[~extra])
    return values, axes
