"""What every format is read into. Values are fetched on demand, so nothing that is not needed can spoil a file."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ..base.checks import NETCDF_FILL, warn
from ..base.disk import FileFormatError, reading, require_size
from ..base.types import Attributes
from ..decoding.axes import declares_time, plain_name, role_of

UNNAMED = "values"
# The axes of a text table.
ROWS = "row"
COLUMNS = "column"
# Numbers that by custom stand for a missing value, and lie far from any other.
_USUAL_MARKERS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, 999.0, 9999.0, 1e20, -1e20)


@dataclass(frozen=True, eq=False)
class Variable:
    name: str  # with the path of its group or struct, as in input/forcing
    shape: tuple[int, ...]
    fetch: Callable[[], np.ndarray]  # masked where the file marks a value as missing
    axes: tuple[str, ...] = ()  # where the format names them
    attributes: Attributes = field(default_factory=dict)
    kind: str = "numbers"  # or "dates", "text", "blank" or what else it holds
    numbering: Sequence[int] = ()  # of the columns that make up an array, such as R_6, R_7, ...
    is_part: bool = False  # one such column, by itself
    texts: Callable[[], np.ndarray] | None = None  # a table's cells, before they are read as numbers

    @property
    def units(self) -> str:
        return str(self.attributes.get("units", ""))

    @property
    def group(self) -> str:
        """With its closing stroke. The name of a text table's column has no path, whatever strokes it has."""
        return "" if self.axes[:1] == (ROWS,) else self.name[: self.name.rfind("/") + 1]

    @property
    def leaf(self) -> str:
        return self.name.removeprefix(self.group)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_vector(self) -> bool:
        return self.size == max(self.shape, default=1)


@dataclass
class Container:
    path: Path
    format: str
    variables: list[Variable]
    lines: Sequence[int] = ()  # of each row, in a text table

    def error(self, cause: str) -> FileFormatError:
        return FileFormatError(f"{self.path}: {cause}")

    def role(self, name: str) -> str | None:
        """Of a variable or an axis. What the file declares goes before what the name suggests."""
        leaf = name.rpartition("/")[2]
        for variable in self.variables:
            is_along = variable.axes == (name,) and name != ROWS and not role_of(leaf)
            if (variable.name == name or is_along) and len(variable.axes) < 2 and declares_time(variable.attributes):
                return "time"
        return role_of(leaf)

    def find(self, names: Sequence[str], among: Sequence[Variable] | None = None) -> Variable | None:
        """The variable with the first of these names that there is, in any letter case, and in the outermost group."""
        among = [v for v in (self.variables if among is None else among) if not v.is_part]
        for depth in sorted({v.group.count("/") for v in among}):
            for name in map(plain_name, names):
                found = [v for v in among if plain_name(v.leaf) == name and v.group.count("/") == depth]
                if len(found) > 1:
                    both = " and ".join(v.name for v in found)
                    raise self.error(f"two entries are called {name!r}: {both}. Name one exactly, as with variable=.")
                if found:
                    return found[0]
        return None

    def holds(self, name: str) -> bool:
        return any(plain_name(name.lstrip("/")) in map(plain_name, (v.name, v.leaf)) for v in self.variables)

    def named(self, name: str) -> Variable:
        """The one that the user asked for. Its exact spelling or its path settles a tie."""
        for key in (str, plain_name):
            found = [variable for variable in self.variables if key(variable.name) == key(name.lstrip("/"))]
            if len(found) == 1:
                return found[0]
        return self.require([name])

    def around(self, data: Variable) -> "Container":
        """What belongs with a variable: its own group, and what that does not hide of the groups above it."""
        hidden = {axis.rpartition("/")[2] for axis in data.axes}
        nearest: dict[str, str] = {}
        for variable in sorted(self.variables, key=lambda v: -len(v.group)):
            foreign = any(axis not in data.axes and axis.rpartition("/")[2] in hidden for axis in variable.axes)
            if data.group.startswith(variable.group) and not foreign:
                nearest.setdefault(plain_name(variable.leaf), variable.group)
        return replace(self, variables=[v for v in self.variables if nearest.get(plain_name(v.leaf)) == v.group])

    def require(self, names: Sequence[str]) -> Variable:
        if variable := self.find(names):
            return variable
        raise self.error(self.lacks(names))

    def lacks(self, names: Sequence[str]) -> str:
        held = ", ".join(v.name for v in self.variables if v.name and not (v.is_part and len(self.variables) > 12))
        return f"nothing is called {' or '.join(names[:5])}; it holds {held or 'nothing'}."

    def raw(self, variable: Variable) -> np.ndarray:
        require_size(self.path, 8 * variable.size)
        with reading(self.path, self.format):
            return variable.fetch()

    def values(self, variable: Variable) -> np.ndarray:
        """A finite array in native byte order; float32 stays so and all else becomes float64."""
        array = self.raw(variable)
        name = variable.name
        if array.dtype.kind not in "fiu":
            held = array.dtype if variable.kind == "numbers" else variable.kind
            raise self.error(f"{name} holds {held}, not real numbers.")
        values = np.array(np.ma.getdata(array), np.float32 if array.dtype.str[1:] == "f4" else np.float64, order="C")
        marked = np.ma.getmaskarray(array) | (values == NETCDF_FILL)
        for bad, cause in ((marked, "a value that is marked as missing"), (~np.isfinite(values), "a gap")):
            if bad.any():
                index = tuple(int(i) for i in np.argwhere(bad)[0])
                location = self.location(index[0]) if self.lines else f"index {index}"
                raise self.error(f"{name} has {cause} ({values[index]:g}) at {location}. Fill it, or leave it out.")
        self._warn_of_markers(name, values)
        return values

    def _warn_of_markers(self, name: str, values: np.ndarray) -> None:
        suspect = np.isin(values, np.array(_USUAL_MARKERS, values.dtype))
        if suspect.any() and np.abs(values[suspect]).min() > 3 * np.abs(values[~suspect]).max(initial=0):
            warn(f"{self.path}: {name} has the value {values[suspect][0]:g}, which often stands for a missing one.")

    def vector(self, variable: Variable) -> np.ndarray:
        if not variable.is_vector:
            raise self.error(f"{variable.name} should be a row or a column, but has shape {variable.shape}.")
        return self.values(variable).ravel()

    def labels(self, variable: Variable) -> np.ndarray:
        """Numbers, with NaN for missing ones, or texts."""
        values = self.raw(variable)
        if values.dtype.kind in "fiu":
            return np.ma.filled(values.astype(float), np.nan)
        texts = np.ma.getdata(values).astype(str)
        # NetCDF's classic formats store a text as a row of characters.
        return np.array(["".join(row).strip() for row in texts]) if texts.ndim == 2 else texts

    def location(self, row: int) -> str:
        return f"line {self.lines[row]}" if self.lines else f"index {row}"
