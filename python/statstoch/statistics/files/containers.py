"""Any supported file as named numeric arrays."""

import math
import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import xarray as xr

from .access import FileFormatError, PathLike, reading, require_size
from .tables import Table, read_table

UNNAMED = "values"
_NETCDF_ENDINGS = (".nc", ".nc4", ".cdf", ".netcdf")


@dataclass
class Container:
    """Arrays under lower-case names. A file that names nothing has one array, `UNNAMED`."""

    path: Path
    arrays: dict[str, np.ndarray]
    axes: dict[str, tuple[str, ...]] = field(default_factory=dict)  # where the format names them
    table: Table | None = None

    def error(self, cause: str) -> FileFormatError:
        return FileFormatError(f"{self.path}: {cause}")

    def find(self, names: Sequence[str]) -> str | None:
        return next((name for name in map(plain_name, names) if name in self.arrays), None)

    def require(self, names: Sequence[str]) -> str:
        name = self.find(names)
        if name is None:
            raise self.error(f"nothing is called {' or '.join(names)}; it holds {', '.join(self.arrays) or 'nothing'}.")
        return name

    def values(self, name: str) -> np.ndarray:
        """A finite array in native byte order; float32 stays so and all else becomes float64."""
        array = self.arrays[name]
        if array.dtype.kind not in "fiu":
            raise self.error(f"{name} holds {array.dtype}, not real numbers.")
        finite = np.isfinite(array)
        if not finite.all():
            index = tuple(int(i) for i in np.argwhere(~finite)[0])
            raise self.error(f"{name} has a gap or non-finite value ({array[index]}) at index {index}.")
        return np.array(array, np.float32 if array.dtype.str[1:] == "f4" else np.float64, order="C")

    def vector(self, name: str) -> np.ndarray:
        values = self.values(name)
        if values.size != max(values.shape, default=1):
            raise self.error(f"{name} should be a row or a column, but has shape {values.shape}.")
        return values.ravel()

    def place(self, row: int) -> str:
        return f"line {self.table.lines[row]}" if self.table else f"index {row}"


def plain_name(name: Any) -> str:
    return re.sub(r"[\s-]+", "_", str(name).strip().lower())


def is_netcdf(path: PathLike) -> bool:
    return Path(path).suffix.lower() in _NETCDF_ENDINGS


def read_netcdf(path: PathLike) -> xr.Dataset:
    with reading(path, "NetCDF") as path:
        with path.open("rb") as stream:
            engine = "scipy" if stream.read(3) == b"CDF" else "h5netcdf"
        with xr.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False) as dataset:
            require_size(path, dataset.nbytes)
            return dataset.load()


def from_dataset(path: Path, dataset: xr.Dataset) -> Container:
    container = _named(path, {name: variable.values for name, variable in dataset.variables.items()})
    container.axes = {plain_name(name): tuple(map(plain_name, v.dims)) for name, v in dataset.variables.items()}
    return container


def read_container(path: PathLike) -> Container:
    if is_netcdf(path):
        return from_dataset(Path(path), read_netcdf(path))
    readers = {".npy": ("a NumPy array", _npy), ".npz": ("a NumPy archive", _npz), ".mat": ("a MATLAB file", _mat)}
    kind, reader = readers.get(Path(path).suffix.lower(), ("a text table", _text))
    with reading(path, kind) as path:
        return reader(path)


def _named(path: Path, arrays: dict[Any, np.ndarray]) -> Container:
    names = [plain_name(name) for name in arrays]
    _require_distinct(path, names)
    return Container(path, dict(zip(names, arrays.values(), strict=True)))


def _require_distinct(path: Path, names: list[str]) -> None:
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise FileFormatError(f"{path}: two entries are called {twice!r} (letter case is ignored). Rename one.")


def _npy(path: Path) -> Container:
    require_size(path, path.stat().st_size)
    return Container(path, {UNNAMED: np.array(np.load(path, mmap_mode="r", allow_pickle=False))})


def _npz(path: Path) -> Container:
    with zipfile.ZipFile(path) as archive:
        require_size(path, sum(entry.file_size for entry in archive.infolist()))
    with np.load(path, allow_pickle=False) as archive:
        return _named(path, dict(archive))


def _mat(path: Path) -> Container:
    if not h5py.is_hdf5(path):
        require_size(path, sum(8 * math.prod(shape) for _, shape, _ in scipy.io.whosmat(path)))
        contents = scipy.io.loadmat(path)
        return _named(path, {name: value for name, value in contents.items() if not name.startswith("__")})
    with h5py.File(path, "r") as file:
        entries = {name: entry for name, entry in file.items() if isinstance(entry, h5py.Dataset)}
        require_size(path, sum(entry.nbytes for entry in entries.values()))
        # MATLAB stores columns first, so HDF5 shows each array transposed. Its text is stored as integers.
        numeric = {name: e for name, e in entries.items() if e.attrs.get("MATLAB_class") not in (b"char", "char")}
        return _named(path, {name: np.asarray(entry).T for name, entry in numeric.items()})


def _text(path: Path) -> Container:
    table = read_table(path)
    if not table.names:
        return Container(path, {UNNAMED: table.values}, table=table)
    # An unnamed column is the row index that pandas and R write.
    columns = [(plain_name(name), values) for name, values in zip(table.names, table.values.T, strict=True) if name]
    _require_distinct(path, [name for name, _ in columns])
    container = Container(path, {}, table=table)
    # Columns such as f_0, f_1, ... make one array, in the order of their numbers.
    families: dict[str, dict[int, np.ndarray]] = {}
    for name, values in columns:
        if match := re.fullmatch(r"(.*?)_?(\d+)", name):
            families.setdefault(match[1] or UNNAMED, {})[int(match[2])] = values
        else:
            container.arrays[name] = values
    for name, members in families.items():
        container.arrays[name] = np.stack([members[number] for number in sorted(members)], axis=1)
        container.arrays[f"{name}_labels"] = np.array(sorted(members))
        container.axes[name] = ("row", "column")
    return container
