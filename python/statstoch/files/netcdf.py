"""NetCDF of every kind. The netCDF4 library applies its rules on fill values, valid ranges and packing."""

import io
import mmap
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .access import FileFormatError, PathLike, reading, require_size, write_atomically
from .container import Container, Variable

_ENDINGS = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf")
_CLASSIC, _HDF5 = (b"CDF\x01", b"CDF\x02", b"CDF\x05"), b"\x89HDF"
# The library reads headers in pieces of a few KiB, which may reach past the end of a small file.
_SMALL_FILE, _PADDING = 1 << 24, 1 << 16
# The library is not safe to call from two threads.
_LOCK = threading.RLock()


def _start(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(4)


def is_netcdf(path: PathLike) -> bool:
    path = Path(path)
    marked = path.suffix.lower() != ".mat" and path.is_file() and _start(path) in (*_CLASSIC, _HDF5)
    return marked or path.suffix.lower() in _ENDINGS


@contextmanager
def _opened(path: Path, memory: Any = None) -> Iterator[Any]:
    with warnings.catch_warnings():
        # NumPy's own filter for this harmless notice may have been replaced by the caller's.
        warnings.filterwarnings("ignore", "numpy.ndarray size changed")
        import netCDF4

    with _LOCK, netCDF4.Dataset(str(path.resolve()), memory=memory) as file:
        yield file


def _read(path: Path, key: str, memory: Any = None) -> np.ndarray:
    with _opened(path, memory) as file:
        variable = file[key]
        values = np.ma.asarray(variable[...])
        if values.dtype.kind in "fiu" and "scale_factor" not in variable.ncattrs():
            # The library skips a marker that is stored in another precision than its variable.
            for marker in np.atleast_1d(getattr(variable, "missing_value", [])):
                values = np.ma.masked_where(np.isclose(values.data, float(marker), rtol=1e-6, atol=0), values)
        return values


def _fetch(path: Path, key: str) -> np.ndarray:
    """From a file, the library reads zeros for what was cut off a classic one. From memory, that shows."""
    if _start(path) not in _CLASSIC:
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
    with _opened(path) as file:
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


def own_dataset(path: PathLike) -> Any:
    """The `xarray.Dataset` of a file that statstoch wrote, or None for any other."""
    import xarray as xr

    with reading(path, "NetCDF") as path:
        with _opened(path) as file:
            if "statstoch_format" not in file.ncattrs():
                return None
        engine = "h5netcdf" if _start(path) == _HDF5 else "netcdf4"
        with _LOCK, xr.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False) as dataset:
            require_size(path, dataset.nbytes)
            return dataset.load()


def write_dataset(dataset: Any, path: PathLike, overwrite: bool) -> None:
    """NetCDF-4, atomically."""
    import h5netcdf
    from xarray.backends import H5NetCDFStore

    # Encoding in memory keeps HDF5, which copes badly with a full disk, away from the file system. Before 2025.8,
    # `to_netcdf` writes NetCDF-3 to a buffer whatever the engine, and closes the buffer.
    buffer = io.BytesIO()
    # Beside a Dask client, xarray would ask the cluster for a lock on the buffer, and fail.
    alone = sys.modules["dask"].config.set(scheduler="synchronous") if "distributed" in sys.modules else nullcontext()
    with alone, h5netcdf.File(buffer, "w") as file:
        dataset.compute().dump_to_store(H5NetCDFStore(file, mode="w"))
    write_atomically(path, buffer.getbuffer(), overwrite)
