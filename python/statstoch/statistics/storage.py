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
        path: the file to write.
        overwrite: replace a file that exists. Default: False.

    Raises:
        FileExistsError: if the file exists and may not be replaced.

    Examples:
        >>> run = ss.simulate(ss.Lorenz96(), np.ones((2, 40)), 0.1)
        >>> ss.save_statistics(run, "saved.nc")
        >>> ss.load_statistics("saved.nc").equals(run)
        True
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
    """Read statistics from a file, whether this package or another program wrote it.

    Args:
        path: a NetCDF, .npz, .mat or text file.
        n: the number of sites, if the file has one mean for all of them. By default the file tells.
        group: the NetCDF group or MATLAB struct that holds them, if several do. Default: None.
        time_column: as for `load_series`. Default: None.
        time_axis: as for `load_series`. Default: None.
        time_unit: as for `TimeSeries`. Default: None.
        time_origin: as for `TimeSeries`. Default: None.
        allow_gaps: accept a gap in times that are otherwise even. Default: False.

    Returns:
        A dataset that is laid out as those of `simulate` are.

    Raises:
        FileFormatError: if the file is damaged, lacks a variable, or allows two readings.

    Examples:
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
