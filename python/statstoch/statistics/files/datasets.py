"""Statistics on disk: the package's own NetCDF files, and those made elsewhere."""

import io
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import xarray as xr

from ..schema import FORMAT_VERSION, statistics_dataset
from .access import PathLike, require_version, write_atomically
from .containers import Container, from_dataset, is_netcdf, read_container, read_netcdf
from .inputs import COEFFICIENT_NAMES, TIME_NAMES, checked_times, time_first


def save_statistics(dataset: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write NetCDF-4, atomically."""
    # Encoding in memory keeps HDF5, which copes badly with a full disk, away from the file system.
    buffer = io.BytesIO()
    # Beside a Dask client, xarray would ask the cluster for a lock on the buffer, and fail.
    with sys.modules["dask"].config.set(scheduler="synchronous") if "distributed" in sys.modules else nullcontext():
        dataset.to_netcdf(buffer, engine="h5netcdf")
    write_atomically(path, buffer.getbuffer(), overwrite)


def load_statistics(
    path: PathLike, n: int | None = None, *, time_axis: int | None = None, allow_gaps: bool = False
) -> xr.Dataset:
    """Statistics from NetCDF, .npz, .mat or CSV. `n` is needed if the file has one mean for all sites."""
    if not is_netcdf(path):
        return _assemble(read_container(path), n, time_axis, allow_gaps)
    dataset = read_netcdf(path)
    if "statstoch_format" in dataset.attrs:
        require_version(path, dataset.attrs["statstoch_format"], FORMAT_VERSION)
        return dataset
    return _assemble(from_dataset(Path(path), dataset), n, time_axis, allow_gaps)


def _assemble(container: Container, n: int | None, time_axis: int | None, allow_gaps: bool) -> xr.Dataset:
    time_name = container.require(TIME_NAMES)
    times = checked_times(container, container.vector(time_name), allow_gaps)

    def series(name: str) -> np.ndarray:
        return time_first(container, name, time_name, len(times), time_axis)

    variance_name = container.require(("mode_variance", "variance", "r"))
    mean, variance = series(container.require(("mean_field", "mean"))), series(variance_name)
    if n is None and mean.shape[1] == 1:
        raise container.error("it has one mean for all sites, so the number of sites must be given as n.")
    n = n or mean.shape[1]
    if (variance < 0).any():
        raise container.error(f"at {container.place(int(np.argwhere(variance < 0)[0, 0]))}, a variance is negative.")

    def on_sites(name: str, values: np.ndarray) -> np.ndarray:
        if values.shape[-1] not in (1, n):
            raise container.error(f"{name} has {values.shape[-1]} values at each time; it needs 1 or n = {n}.")
        return np.array(np.broadcast_to(values, (len(times), n)))

    variables = {"mean_field": on_sites("the mean", mean), "mode_variance": variance}
    for kind, names in COEFFICIENT_NAMES.items():
        if name := container.find(names):
            size = container.arrays[name].size
            constant = size in (1, n) and size != len(times)
            variables[kind] = on_sites(name, container.vector(name).astype(float) if constant else series(name))
    return statistics_dataset(times, _wavenumbers(container, variance_name, variance.shape[1], n), variables, {})


def _wavenumbers(container: Container, variance_name: str, count: int, n: int) -> np.ndarray:
    name = container.find((f"{variance_name}_labels", "wavenumber", "wavenumbers", "k"))
    if name is None:
        if count != n // 2 + 1:
            raise container.error(
                f"{variance_name} has {count} modes, not all {n // 2 + 1}, so a variable 'wavenumber' must say which."
            )
        return np.arange(count)
    labels = container.vector(name)
    if len(set(labels)) != count or len(labels) != count or (labels % 1).any() or labels.min() < 0:
        raise container.error(f"{name} must be {count} different whole numbers, none negative, not {labels}.")
    return labels.astype(int)
