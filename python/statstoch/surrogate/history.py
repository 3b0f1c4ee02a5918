"""Statistics over time in the user's variables: what a forecast starts from, and what a closure is trained on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self, get_args

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ..base.checks import real_array
from ..base.types import Array
from ..kernels.arrays import is_tensor, to_numpy
from ..statistics.schema import columns_of, ensemble_size

TimedName = Literal[
    "mean_field",
    "mode_variance",
    "site_variance",
    "covariance",
    "forcing",
    "damping",
    "mean_field_error",
    "site_variance_error",
    "mode_variance_error",
]
FluxName = Literal["flux", "flux_variance"]
TIMED_NAMES: tuple[TimedName, ...] = get_args(TimedName)
FLUX_NAMES: tuple[FluxName, ...] = get_args(FluxName)


@dataclass(frozen=True)
class History:
    """The variables are (case, time, ...). They are NumPy arrays, or tensors where they carry gradients."""

    name: str  # what messages call it
    times: np.ndarray
    mean_field: Array
    site_variance: Array | None = None
    covariance: Array | None = None
    mode_variance: Array | None = None
    wavenumbers: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # those of `mode_variance`
    forcing: Array | None = None
    damping: Array | None = None
    mean_field_error: Array | None = None
    site_variance_error: Array | None = None
    mode_variance_error: Array | None = None
    # Of some samples only, as (case, end, ...). The variances tell which sample a flux belongs to.
    flux: Array | None = None
    flux_variance: Array | None = None
    # The size of the ensemble behind each case; infinite where none is known.
    members: Sequence[float] = (np.inf,)
    # A reduced model's forecast holds only the resolved modes' part of its covariance.
    is_forecast: bool = False

    @classmethod
    def from_dataset(cls, name: str, dataset: xr.Dataset) -> Self:
        """From the result of `as_cases`."""
        stored = dataset.variables
        variables = {key: stored[key].values for key in TIMED_NAMES if key in stored}
        if all(key in stored for key in FLUX_NAMES):
            variables |= {key: stored[key].values for key in FLUX_NAMES}  # type: ignore[misc]
        return cls(
            name,
            stored["time"].values,
            wavenumbers=stored["wavenumber"].values if "mode_variance" in stored else np.zeros(0, int),
            members=[ensemble_size(dataset.attrs)] * dataset.sizes["case"],
            is_forecast="closure" in dataset.attrs,
            **variables,  # type: ignore[misc]
        )

    @property
    def cases(self) -> int:
        return self.mean_field.shape[0]

    @property
    def sites(self) -> int:
        return self.mean_field.shape[2]

    def variables(self) -> dict[str, Array]:
        """Those that it has, by name."""
        return {key: values for key in (*TIMED_NAMES, *FLUX_NAMES) if (values := getattr(self, key)) is not None}

    def with_times(self, times: np.ndarray, resample: Callable[[Array], Array]) -> Self:
        """`resample` takes each variable to the new times."""
        changed = {key: resample(values) for key, values in self.variables().items() if key in TIMED_NAMES}
        return replace(self, times=times, **changed)  # type: ignore[arg-type]

    def at(self, indices: slice | Sequence[int] | np.ndarray) -> Self:
        return self.with_times(self.times[indices], lambda values: values[:, indices])

    def tensor(self, key: TimedName | FluxName, like: Tensor, columns: Sequence[int] | None = None) -> Tensor:
        """A checked variable as (time, case, ...). A forcing or damping that is absent is zero."""
        values = getattr(self, key)
        if values is None:
            return like.new_zeros(()).expand(len(self.times), self.cases, self.sites)
        if columns is not None:
            values = values[..., columns]
        checked = real_array(f"{self.name}: {key}", to_numpy(values))
        if key in ("mode_variance", "site_variance") and (checked < 0).any():
            raise ValueError(f"{self.name} has the negative variance {checked.min():g}.")
        if not is_tensor(values):
            values = torch.from_numpy(checked)
        return values.to(like).transpose(0, 1)

    def mode_variances(self, modes: Sequence[int], like: Tensor) -> Tensor:
        return self.tensor("mode_variance", like, columns_of(self.name, self.wavenumbers, modes))

    def symmetric_covariance(self, like: Tensor) -> Tensor:
        covariance = self.tensor("covariance", like)
        return (covariance + covariance.mT) / 2

    def first_flux(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """That of the first time, (case, n, n), and for each case whether it is known."""
        if self.flux is None or self.covariance is None:
            return like.new_zeros(self.cases, self.sites, self.sites), like.new_zeros(self.cases, dtype=torch.bool)
        variance = self.at([0]).tensor("covariance", like).diagonal(dim1=-2, dim2=-1)
        fits = torch.isclose(self.tensor("flux_variance", like), variance, rtol=1e-5, atol=0).all(-1)
        flux = self.tensor("flux", like)
        return flux[0].where(fits[0, :, None, None], flux[-1]), fits.any(0)

    def fields(self, like: Tensor) -> Tensor:
        """The forcing and damping of the steps between the times, (steps, case, 2, n)."""
        fields = torch.stack([self.tensor("forcing", like), self.tensor("damping", like)], 2)
        return (fields[1:] + fields[:-1]) / 2
