"""What every format is read into. Values are fetched on demand, so nothing that is not needed can spoil a file."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..disk.access import FileFormatError, reading, require_size
from ..kernels.checks import NETCDF_FILL, warn
from ..systems.axes import plain_name, role_of

UNNAMED = "values"
# Numbers that by custom stand for a missing value, and lie far from any other.
_USUAL_MARKERS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, 999.0, 9999.0, 1e20, -1e20)


@dataclass(frozen=True)
class Variable:
    name: str
    shape: tuple[int, ...]
    fetch: Callable[[], np.ndarray]  # masked where the file marks a value as missing
    axes: tuple[str, ...] = ()  # where the format names them
    units: str = ""
    calendar: str = "standard"
    kind: str = "numbers"  # or "dates", "text", "blank" or what else it holds
    numbering: Sequence[int] = ()  # of the columns that make up an array, such as R_6, R_7, ...
    is_part: bool = False  # one such column, by itself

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
    roles: dict[str, str] = field(default_factory=dict)  # of axes whose attributes tell more than their names

    def error(self, cause: str) -> FileFormatError:
        return FileFormatError(f"{self.path}: {cause}")

    def role(self, axis: str) -> str | None:
        return self.roles.get(axis) or role_of(axis)

    def find(self, names: Sequence[str], among: Sequence[Variable] | None = None) -> Variable | None:
        """The variable with the first of these names that there is, in any letter case."""
        for name in map(plain_name, names):
            found = [v for v in (self.variables if among is None else among) if plain_name(v.name) == name]
            found = [v for v in found if not v.is_part]
            if len(found) > 1:
                raise self.error(
                    f"two entries are called {name!r} (letter case is ignored). Rename one, or name it exactly."
                )
            if found:
                return found[0]
        return None

    def holds(self, name: str) -> bool:
        return any(plain_name(variable.name) == plain_name(name) for variable in self.variables)

    def named(self, name: str) -> Variable:
        """The one that the user asked for. Its exact spelling settles a tie."""
        for key in (str, plain_name):
            found = [variable for variable in self.variables if key(variable.name) == key(name)]
            if len(found) == 1:
                return found[0]
        return self.require([name])

    def require(self, names: Sequence[str]) -> Variable:
        variable = self.find(names)
        if variable is None:
            held = ", ".join(v.name for v in self.variables if v.name and not (v.is_part and len(self.variables) > 12))
            raise self.error(f"nothing is called {' or '.join(names[:5])}; it holds {held or 'nothing'}.")
        return variable

    def raw(self, variable: Variable) -> np.ndarray:
        require_size(self.path, 8 * variable.size)
        with reading(self.path, self.format):
            return variable.fetch()

    def values(self, variable: Variable) -> np.ndarray:
        """A finite array in native byte order; float32 stays so and all else becomes float64."""
        array, name = self.raw(variable), variable.name
        if array.dtype.kind not in "fiu":
            held = array.dtype if variable.kind == "numbers" else variable.kind
            raise self.error(f"{name} holds {held}, not real numbers.")
        values = np.array(np.ma.getdata(array), np.float32 if array.dtype.str[1:] == "f4" else np.float64, order="C")
        marked = np.ma.getmaskarray(array) | (values == NETCDF_FILL)
        for bad, cause in ((marked, "a value that is marked as missing"), (~np.isfinite(values), "a gap")):
            if bad.any():
                index = tuple(int(i) for i in np.argwhere(bad)[0])
                place = self.place(index[0]) if self.lines else f"index {index}"
                raise self.error(f"{name} has {cause} ({values[index]:g}) at {place}. Fill it, or leave it out.")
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

    def labels(self, axis: str) -> np.ndarray | None:
        """The numbers along an axis, if the file has sound ones."""
        for variable in self.variables:
            if variable.name == axis and variable.axes == (axis,) and variable.kind == "numbers":
                return np.ma.filled(self.raw(variable).astype(float), np.nan)
        return None

    def place(self, row: int) -> str:
        return f"line {self.lines[row]}" if self.lines else f"index {row}"
