"""The one way from a file to a `Container`, and the readers of NumPy's and MATLAB's formats."""

import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from ..base.disk import FileFormatError, reading, require_size
from ..base.netcdf import is_netcdf
from ..base.types import PathLike
from .columns import read_columns
from .container import UNNAMED, Container, Variable
from .netcdf import netcdf_container

if TYPE_CHECKING:
    import h5py

_MATLAB_NUMBERS = (
    "double",
    "single",
    "logical",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
)
_PACKED = {b"\x1f\x8b": "gzip", b"BZh9": "bzip2", b"\xfd7zXZ": "xz", b"GRIB": "GRIB", b"PAR1": "Parquet"}
_PACKED |= {b"\x0e\x03\x13\x01": "HDF4", b"\xd0\xcf\x11\xe0": "Excel", b"# Created by Octave": "Octave's text"}


def open_container(path: PathLike) -> Container:
    """The first bytes tell the format. Where they do not, the ending does, and any other ending means text."""
    with reading(path, "a file") as path, path.open("rb") as stream:
        start = stream.read(32)
        ending = path.suffix.lower()
    foreign = next((name for mark, name in _PACKED.items() if start.startswith(mark)), None)
    if foreign or ending in (".xlsx", ".ods"):
        raise FileFormatError(
            f"{path}: this is in {foreign or 'a spreadsheet'} format, which statstoch does not read. "
            "Unpack it, or save it as NetCDF, .npz, .mat or CSV."
        )
    reader: Callable[[Path], list[Variable]]
    if start.startswith(b"MATLAB") or ending == ".mat":
        kind = "a MATLAB file"
        reader = _matlab
    elif start.startswith(b"PK\x03\x04") or (ending == ".npz" and not start.startswith(b"\x93NUMPY")):
        kind = "a NumPy archive"
        reader = _npz
    elif ending in (".npy", ".npz") or (start.startswith(b"\x93NUMPY") and ending not in (".csv", ".txt")):
        kind = "a NumPy array"
        reader = _npy
    else:
        with reading(path, "NetCDF" if is_netcdf(path) else "a text table"):
            return netcdf_container(path) if is_netcdf(path) else read_columns(path)
    with reading(path, kind):
        return Container(path, kind, reader(path))


def _described(name: str, stream: IO[bytes], load: Callable[[], np.ndarray]) -> list[Variable]:
    """From the header of an array in NumPy's format. Each field of a record is a variable."""
    major, _ = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)

    def kind(dtype: np.dtype) -> str:
        if dtype.kind in "fiu":
            return "numbers"
        return "dates" if dtype.kind in "mM" else str(dtype)

    def field(key: str) -> np.ndarray:
        return load()[key]

    if not dtype.names:
        return [Variable(name, shape, load, kind=kind(dtype))]
    return [Variable(k, shape + dtype[k].shape, partial(field, k), kind=kind(dtype[k].base)) for k in dtype.names]


def _npy(path: Path) -> list[Variable]:
    with path.open("rb") as stream:
        return _described(UNNAMED, stream, partial(np.load, path, allow_pickle=False))


def _npz(path: Path) -> list[Variable]:
    def load(name: str) -> np.ndarray:
        with np.load(path, allow_pickle=False) as archive:
            # np.savez drops a mask, so people store it beside the values.
            masks = [archive[key] for key in (f"{name}_mask", "mask") if key != name and key in archive]
            values = archive[name]
        fitting = [mask for mask in masks if mask.shape == values.shape and mask.dtype == bool]
        return np.ma.masked_array(values, fitting[0]) if fitting else values

    variables = []
    with zipfile.ZipFile(path) as archive:
        for entry in archive.namelist():
            if entry.endswith(".npy"):
                with archive.open(entry) as stream:
                    variables += _described(entry[:-4], stream, partial(load, entry[:-4]))
    return variables


def _matlab(path: Path) -> list[Variable]:
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
        return _matlab_hdf5(path)
    try:
        require_size(path, max((8 * math.prod(shape) for _, shape, _ in scipy.io.whosmat(path)), default=0))
    except TypeError:
        # SciPy cannot list objects such as a datetime, though it loads what lies beside them.
        require_size(path, 8 * path.stat().st_size)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        contents = scipy.io.loadmat(path)
    return [v for name, value in contents.items() if not name.startswith("__") for v in _matlab_entries(name, value)]


def _matlab_entries(name: str, value: Any) -> list[Variable]:
    """A struct is a group of its fields."""
    if type(value).__name__ == "MatlabOpaque":
        texts = [part.decode() if isinstance(part, bytes) else part for part in value.ravel()[0]]
        own_name, kind = (texts[0], texts[2]) if name == "None" else (name, texts[1])
        return [_object(own_name, f"a MATLAB {kind} object")]
    array = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
    if array.dtype.names and array.size == 1:
        return [v for key in array.dtype.names for v in _matlab_entries(f"{name}/{key}", array[key].item())]
    if array.dtype.kind not in "fiuc":
        return [_object(name, "text" if array.dtype.kind == "U" else "a MATLAB cell or array of structs")]
    return [Variable(name, array.shape, array.view)]


def _object(name: str, kind: str) -> Variable:
    return Variable(name, (), partial(np.array, None), kind=kind)


def _matlab_hdf5(path: Path) -> list[Variable]:
    import h5py

    def load(name: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            # MATLAB stores columns first, so HDF5 shows each array transposed.
            return np.asarray(file[name]).T

    def entries(group: "h5py.Group", prefix: str) -> Iterator[Variable]:
        for key, entry in group.items():
            # Text, objects and the size of an empty array are all stored as integers.
            name = prefix + key
            kind = np.bytes_(entry.attrs.get("MATLAB_class", "double")).decode()
            if key.startswith("#"):
                continue
            if isinstance(entry, h5py.Group):
                is_sparse = "MATLAB_sparse" in entry.attrs
                yield from [_object(name, "a MATLAB sparse matrix")] if is_sparse else entries(entry, f"{name}/")
            elif entry.attrs.get("MATLAB_empty"):
                yield _object(name, "nothing")
            elif kind not in _MATLAB_NUMBERS or entry.dtype.kind == "O":
                yield _object(name, "text" if kind == "char" else f"a MATLAB {kind} object")
            else:
                yield Variable(name, entry.shape[::-1], partial(load, name))

    with h5py.File(path, "r") as file:
        return list(entries(file, ""))
