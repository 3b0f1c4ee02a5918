"""NetCDF of every kind. The netCDF4 library applies its rules on fill values, valid ranges and packing."""

import mmap
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..disk.access import FileFormatError
from ..disk.netcdf import is_classic, opened
from .container import Container, Variable

# The library reads headers in pieces of a few KiB, which may reach past the end of a small file.
_SMALL_FILE, _PADDING = 1 << 24, 1 << 16


def _read(path: Path, key: str, memory: Any = None) -> np.ndarray:
    with opened(path, memory) as file:
        variable = file[key]
        values = np.ma.asarray(variable[...])
        if values.dtype.kind in "fiu" and "scale_factor" not in variable.ncattrs():
            # The library skips a marker that is stored in another precision than its variable.
            for marker in np.atleast_1d(getattr(variable, "missing_value", [])):
                values = np.ma.masked_where(np.isclose(values.data, float(marker), rtol=1e-6, atol=0), values)
        return values


def _fetch(path: Path, key: str) -> np.ndarray:
    """From a file, the library reads zeros for what was cut off a classic one. From memory, that shows."""
    if not is_classic(path):
        return _read(path, key)
    if path.stat().st_size > _SMALL_FILE:
        with path.open("rb") as stream:
            return _read(path, key, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ))
    first, second = (_read(path, key, path.read_bytes() + byte * _PADDING) for byte in (b"\x00", b"\x01"))
    if first.data.tobytes() != second.data.tobytes():
        raise FileFormatError(f"{path}: the file is truncated; it ends before {key} does.")
    return first


def _all_variables(group: Any) -> Iterator[tuple[str, Any]]:
    yield from ((f"{group.path}/{name}".lstrip("/"), variable) for name, variable in group.variables.items())
    for child in group.groups.values():
        yield from _all_variables(child)


def netcdf_container(path: Path) -> Container:
    container = Container(path, "NetCDF", [])
    with opened(path) as file:
        for key, variable in _all_variables(file):
            attributes = {name: variable.getncattr(name) for name in variable.ncattrs()}
            units, axes = str(attributes.get("units", "")), variable.dimensions
            if "timedelta" in str(attributes.get("dtype", "")):
                units += " as a span"
            timed = " since " in units.lower() or attributes.get("axis") == "T"
            if len(axes) == 1 and (timed or attributes.get("standard_name") == "time"):
                container.roles[key] = "time"
                container.roles.setdefault(axes[0], container.role(axes[0]) or "time")
            numeric = isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "fiu"
            calendar, kind = str(attributes.get("calendar", "standard")), "numbers" if numeric else "text"
            # HDF5 files that are not NetCDF get made-up names for their axes.
            axes = () if any(axis.startswith("phony_dim") for axis in axes) else axes
            name = key if variable.name in file.variables else variable.name
            fetch = partial(_fetch, path, key)
            container.variables.append(Variable(name, variable.shape, fetch, axes, units, calendar, kind))
    return container
