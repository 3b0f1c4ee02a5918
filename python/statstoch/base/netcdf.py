"""Opening NetCDF files, and the package's own as `xarray.Dataset`."""

import io
import mmap
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .disk import FileFormatError, reading, require_size, require_version, write_atomically
from .types import PathLike

if TYPE_CHECKING:
    import netCDF4
    import xarray as xr

_ENDINGS = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf")
_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_HDF5 = b"\x89HDF"
# The library reads headers in pieces of a few KiB, which may reach past the end of a small file.
_SMALL_FILE = 1 << 24
_PADDING = 1 << 16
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
def opened(path: Path, memory: bytes | mmap.mmap | None = None) -> Iterator["netCDF4.Dataset"]:
    with warnings.catch_warnings():
        # NumPy's own filter for this harmless notice may have been replaced by the caller's.
        warnings.filterwarnings("ignore", "numpy.ndarray size changed")
        import netCDF4

    with _LOCK, netCDF4.Dataset(str(path.resolve()), memory=memory) as file:
        yield file


def stored_values(path: Path, key: str) -> np.ndarray:
    """A variable as it lies in the file, with none of its attributes applied."""

    def read(memory: bytes | mmap.mmap | None = None) -> np.ndarray:
        with opened(path, memory) as file:
            file[key].set_auto_maskandscale(False)
            return np.asarray(file[key][...])

    if _start(path) not in _CLASSIC:
        return read()
    # From a file, the library reads zeros for what was cut off a classic one. From memory, that shows.
    if path.stat().st_size > _SMALL_FILE:
        with path.open("rb") as stream:
            return read(mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ))
    first, second = (read(path.read_bytes() + byte * _PADDING) for byte in (b"\x00", b"\x01"))
    if first.tobytes() != second.tobytes():
        raise FileFormatError(f"{path}: the file is truncated; it ends before {key} does.")
    return first


def own_dataset(path: PathLike) -> "xr.Dataset | None":
    """The `xarray.Dataset` of a file that statstoch wrote, or None for any other."""
    import xarray as xr

    with reading(path, "NetCDF") as path:
        with opened(path) as file:
            if "statstoch_format" not in file.ncattrs():
                return None
        engine = "h5netcdf" if _start(path) == _HDF5 else "netcdf4"
        with _LOCK, xr.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False) as dataset:
            require_size(path, dataset.nbytes)
            for key in dataset.variables if engine == "netcdf4" else ():
                stored_values(path, str(key))
            return dataset.load()


def write_dataset(dataset: "xr.Dataset", path: PathLike, overwrite: bool) -> None:
    """NetCDF-4, atomically."""
    import h5netcdf
    from xarray.backends import H5NetCDFStore

    # Encoding in memory keeps HDF5, which copes badly with a full disk, away from the file system. Before 2025.8,
    # `to_netcdf` writes NetCDF-3 to a buffer whatever the engine, and closes the buffer.
    buffer = io.BytesIO()
    computed = dataset.compute()
    # Beside a Dask client, xarray would ask the cluster for a lock on the buffer, and fail.
    alone = sys.modules["dask"].config.set(scheduler="synchronous") if "distributed" in sys.modules else nullcontext()
    with alone, h5netcdf.File(buffer, "w") as file:
        computed.dump_to_store(H5NetCDFStore(file, mode="w"))
    write_atomically(path, buffer.getbuffer(), overwrite)


def write_arrays(arrays: Mapping[str, np.ndarray], version: int, path: PathLike, overwrite: bool) -> None:
    import xarray as xr

    variables = {name: ([f"{name}_{axis}" for axis in range(np.ndim(own))], own) for name, own in arrays.items()}
    write_dataset(xr.Dataset(variables, attrs={"statstoch_format": version}), path, overwrite)


def read_arrays(path: PathLike, writer: str, telltale: str, newest: int) -> dict[str, np.ndarray]:
    """What `write_arrays` wrote for `writer`, whose files all hold the array `telltale`."""
    dataset = own_dataset(path)
    if dataset is None or telltale not in dataset:
        raise FileFormatError(f"{path}: this is not a file that {writer} wrote.")
    require_version(path, dataset.attrs["statstoch_format"], newest)
    return {str(name): array.values for name, array in dataset.items()}
