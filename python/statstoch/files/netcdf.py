"""NetCDF of every kind."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..base.netcdf import opened, stored_values
from ..base.types import Attributes
from ..decoding.packing import unpacked
from .container import Container, Variable

if TYPE_CHECKING:
    import netCDF4


def _all_variables(group: "netCDF4.Dataset") -> Iterator["netCDF4.Variable"]:
    yield from group.variables.values()
    for child in group.groups.values():
        yield from _all_variables(child)


def _path_of(item: "netCDF4.Variable | netCDF4.Dimension") -> str:
    return f"{item.group().path}/{item.name}".lstrip("/")


def _fetch(path: Path, key: str, attributes: Attributes) -> np.ndarray:
    return unpacked(stored_values(path, key), attributes)


def netcdf_container(path: Path) -> Container:
    variables = []
    with opened(path) as file:
        for variable in _all_variables(file):
            attributes = {name: variable.getncattr(name) for name in variable.ncattrs()}
            kind = "numbers" if isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "fiu" else "text"
            axes = tuple(map(_path_of, variable.get_dims()))
            # HDF5 files that are not NetCDF get made-up names for their axes.
            axes = () if any("phony_dim" in axis for axis in axes) else axes
            fetch = partial(_fetch, path, _path_of(variable), attributes)
            variables.append(Variable(_path_of(variable), variable.shape, fetch, axes, attributes, kind))
    return Container(path, "NetCDF", variables)
