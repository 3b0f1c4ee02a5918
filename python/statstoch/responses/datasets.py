"""The datasets of responses and of Green's functions, whether Monte Carlo or a surrogate made them."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from ..base.types import Attributes
from ..statistics.observables import Observables
from ..statistics.schema import statistics_dataset
from .changes import Impulses

RESPONSE = "response"
GREENS_FUNCTION = "Green's function"


def response_dataset(
    times: np.ndarray,
    wavenumbers: Sequence[int] | np.ndarray,
    variables: Mapping[str, np.ndarray],
    attributes: Attributes,
    observables: Observables | None = None,
    impulses: Impulses | None = None,
) -> xr.Dataset:
    """With `impulses`, each variable has a first axis of them, and is the response to one of size 1."""
    dataset = statistics_dataset(
        times, wavenumbers, variables, {"kind": GREENS_FUNCTION if impulses else RESPONSE, **attributes}
    )
    if observables:
        dataset = observables.added_to(dataset, variables)
    for name, variable in dataset.data_vars.items():
        prefix = "error of the " if str(name).endswith("_error") else ""
        variable.attrs["long_name"] = f"{prefix}response of the {variable.attrs['long_name'].removeprefix(prefix)}"
    return _for_unit_impulses(dataset, impulses) if impulses else dataset


def _for_unit_impulses(dataset: xr.Dataset, impulses: Impulses) -> xr.Dataset:
    with xr.set_options(keep_attrs=True):
        dataset = dataset / xr.DataArray(impulses.lengths, dims="case")
    if impulses.is_shifted:
        if dataset.attrs["basis"] != "fourier":
            # Only Fourier modes keep their variance under a shift.
            dataset = dataset.drop_dims("wavenumber")
        sites = np.arange(dataset.sizes["site"])
        # What has no sites, such as the energy, responds alike to an impulse at any of them.
        shifted = xr.DataArray((sites[:, None] - sites) % len(sites), dims=("shifted_site", "shift"))
        dataset = dataset.isel(case=0).drop_vars("site").isel(site=shifted).rename(shifted_site="site", shift="case")
        dataset = dataset.assign_coords(site=sites).map(_along_cases, keep_attrs=True, count=len(sites))
    dataset = dataset.rename(case=impulses.axis).transpose(..., impulses.axis)
    return dataset.assign_coords({impulses.axis: np.arange(dataset.sizes[impulses.axis])})


def _along_cases(variable: xr.DataArray, count: int) -> xr.DataArray:
    return variable if "case" in variable.dims else variable.expand_dims(case=count).copy()
