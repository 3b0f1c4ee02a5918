"""Statistics on disk."""

import xarray as xr

from ..base.disk import FileFormatError, require_version
from ..base.netcdf import is_netcdf, own_dataset, write_dataset
from ..base.types import PathLike, TimeOrigin, TimeUnit
from ..decoding.calendars import Calendar
from ..files.formats import open_container
from ..files.statistics import assemble
from ..files.timing import TimeOptions
from .schema import FORMAT_VERSION, in_model_time, statistics_dataset


def save_statistics(dataset: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a dataset as NetCDF-4. After any failure, `path` is as it was.

    Args:
        dataset: what `simulate`, `sweep` or `forecast` returned.
        overwrite: replace a file that exists.

    Example:
        >>> ss.save_statistics(ss.simulate(ss.Lorenz96(), np.ones((2, 40)), 0.1), "saved.nc")
    """
    if not isinstance(dataset, xr.Dataset):
        raise TypeError(f"dataset must be an xarray.Dataset, not {type(dataset).__name__}.")
    write_dataset(dataset, path, overwrite)


def load_statistics(
    path: PathLike,
    n: int | None = None,
    *,
    group: str | None = None,
    time_column: str | None = None,
    time_axis: int | None = None,
    time_unit: TimeUnit | None = None,
    time_origin: TimeOrigin | None = None,
    allow_gaps: bool = False,
) -> xr.Dataset:
    """Statistics from a file, laid out as `simulate` returns them.

    Args:
        path: a NetCDF, .npz, .mat or text file.
        n: the number of sites, if the file has one mean for all of them.
        group: the NetCDF group or MATLAB struct that holds them, if several do.
        time_column, time_axis, time_unit, time_origin, allow_gaps: as for `load_series`.

    Example:
        >>> np.savez("made.npz", time=[0, 1], mean=[2.0, 2.3], variance=np.ones((2, 21)))
        >>> ss.load_statistics("made.npz", n=40).mean_field.shape
        (2, 40)
    """
    return read_statistics(
        path, n, TimeOptions(time_column, time_axis, allow_gaps, Calendar(time_unit, time_origin)), group
    )


def read_statistics(path: PathLike, n: int | None, options: TimeOptions, group: str | None = None) -> xr.Dataset:
    dataset = own_dataset(path) if is_netcdf(path) and group is None else None
    if dataset is None:
        return statistics_dataset(*assemble(open_container(path), n, options, group), {})
    require_version(path, dataset.attrs["statstoch_format"], FORMAT_VERSION)
    try:
        return in_model_time("it", dataset, options.calendar)
    except ValueError as error:
        raise FileFormatError(f"{path}: {error}") from None
