"""Statistics as the surrogate holds them: as they were given, and in a model's own coordinates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ..base.checks import real_array
from ..kernels.arrays import Array, is_tensor, to_numpy
from ..statistics.schema import columns_of, ensemble_size

_VARIABLES = ("mean_field", "mode_variance", "site_variance", "covariance", "forcing", "damping")
_FLUXES = ("flux", "flux_variance")


@dataclass(frozen=True)
class Cases:
    """A dataset's variables as (case, time, ...) arrays, or as tensors where they carry gradients."""

    name: str
    times: np.ndarray
    wavenumbers: np.ndarray
    arrays: Mapping[str, Array]
    attributes: Mapping[str, Any]
    # The `flux` and `flux_variance` of some samples, if there are any, as (case, end, ...).
    fluxes: Mapping[str, Array]
    # Of the ensemble behind each case, or behind all; infinite where none is known.
    members: Sequence[float]

    @classmethod
    def of(cls, name: str, dataset: xr.Dataset) -> "Cases":
        """From the result of `as_cases`."""
        variables = dataset.variables
        wavenumbers = variables["wavenumber"].values if "mode_variance" in variables else np.zeros(0, int)
        arrays = {key: variables[key].values for key in _VARIABLES if key in variables}
        fluxes = {key: variables[key].values for key in _FLUXES} if all(key in variables for key in _FLUXES) else {}
        members = [ensemble_size(dataset.attrs)]
        return cls(name, variables["time"].values, wavenumbers, arrays, dataset.attrs, fluxes, members)

    @property
    def shape(self) -> tuple[int, ...]:
        """Cases, times and sites."""
        return tuple(self.arrays["mean_field"].shape)

    def at(self, indices: Any) -> "Cases":
        arrays = {key: values[:, indices] for key, values in self.arrays.items()}
        return replace(self, times=self.times[indices], arrays=arrays)

    def tensor(self, key: str, like: Tensor, columns: Sequence[int] | None = None) -> Tensor:
        """A checked variable as (time, case, ...). A forcing or damping that is absent is zero."""
        if key not in self.arrays:
            return like.new_zeros(()).expand(self.shape[1], self.shape[0], self.shape[2])
        values = self.arrays[key] if columns is None else self.arrays[key][..., columns]
        checked = real_array(f"{self.name}: {key}", to_numpy(values))
        if key in ("mode_variance", "site_variance") and (checked < 0).any():
            raise ValueError(f"{self.name} has the negative variance {checked.min():g}.")
        return (values if is_tensor(values) else torch.from_numpy(checked)).to(like).transpose(0, 1)

    def mode_variances(self, modes: Sequence[int], like: Tensor) -> Tensor:
        return self.tensor("mode_variance", like, columns_of(self.name, self.wavenumbers, modes))

    def covariance(self, like: Tensor) -> Tensor:
        covariance = self.tensor("covariance", like)
        require_covariance(self.name, to_numpy(covariance[-1]))
        return (covariance + covariance.mT) / 2

    def first_flux(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """That of the first time, (case, n, n), and for each case whether it is known."""
        cases, _, n = self.shape
        if not self.fluxes or "covariance" not in self.arrays:
            return like.new_zeros(cases, n, n), like.new_zeros(cases, dtype=torch.bool)
        ends = replace(self, arrays=self.fluxes)
        variance = self.at([0]).tensor("covariance", like).diagonal(dim1=-2, dim2=-1)
        fits = torch.isclose(ends.tensor("flux_variance", like), variance, rtol=1e-5, atol=0).all(-1)
        flux = ends.tensor("flux", like)
        return flux[0].where(fits[0, :, None, None], flux[-1]), fits.any(0)

    def fields(self, like: Tensor) -> Tensor:
        """The forcing and damping of the steps between the times, (steps, case, 2, n)."""
        fields = torch.stack([self.tensor(key, like) for key in ("forcing", "damping")], 2)
        return (fields[1:] + fields[:-1]) / 2


@dataclass(frozen=True)
class Timeline:
    """Tensors are (time, batch, ...). `fields` and `flux` belong to the steps between times, and are one shorter."""

    mean: Tensor
    variance: Tensor
    fields: Tensor
    covariance: Tensor | None = None
    flux: Tensor | None = None
    members: Tensor | None = None  # a forecast's fluctuations, at the times that were asked for
    # Of the first time alone: the flux of third moments, and 1 where that is known or 0 where it is a guess.
    initial_flux: Tensor | None = None
    knows_flux: Tensor | None = None

    def window(self, runs: Tensor, starts: Tensor, steps: int) -> "Timeline":
        """For each of `runs`, the `steps` steps from its entry of `starts`."""
        times = starts + torch.arange(steps + 1, device=starts.device)[:, None]
        rows = {"fields": times[:-1], "flux": times[:-1], "initial_flux": 0 * times[:1], "knows_flux": 0 * times[:1]}
        window = self.map(lambda name, part: part[rows.get(name, times), runs])
        return window if window.knows_flux is None else replace(window, knows_flux=window.knows_flux * (starts == 0))

    def to(self, dtype: torch.dtype, device: torch.device | None = None) -> "Timeline":
        return self.map(lambda _, part: part.to(device, dtype))

    def map(self, change: Callable[[str, Tensor], Tensor]) -> "Timeline":
        return Timeline(**{name: change(name, part) for name, part in vars(self).items() if part is not None})


def require_covariance(name: str, values: np.ndarray) -> None:
    """One in single precision, or of few members, may have eigenvalues a little below zero."""
    spread = np.sqrt(np.abs(real_array(f"{name}: covariance", values).diagonal(0, -2, -1)))
    spread = np.maximum(spread, 1e-12 * spread.max() + 1e-150)
    scaled = values / spread[..., None] / spread[..., None, :]
    if np.abs(scaled - scaled.swapaxes(-1, -2)).max() > 0.01 or np.linalg.eigvalsh(scaled).min() < -0.01:
        raise ValueError(f"{name}: the covariance must be symmetric and positive semi-definite.")


def tensor_like(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(np.array(values, order="C")).to(like)


def compact(fields: Tensor) -> Tensor:
    """Forcing and damping, (steps, batch, 2, n), with length 1 along the axes where they were only expanded."""
    for axis in (0, 1, 3):
        if fields.shape[axis] > 1 and fields.stride(axis) == 0:
            fields = fields.narrow(axis, 0, 1)
    return fields


def map_fields(fields: Tensor, matrix: Tensor, offset: Tensor) -> Tensor:
    """An affine function of `compact` fields, whose `matrix` is (2, n, outputs)."""
    weights = matrix.sum(1) if fields.shape[-1] == 1 else matrix.flatten(0, 1)
    return torch.nn.functional.linear(fields.flatten(2), weights.T, offset)


def on_host(tensor: Tensor) -> np.ndarray:
    """A (time, batch, ...) tensor's values. Whatever `torch.vmap` maps over joins the batch."""
    values = to_numpy(tensor)
    if values.ndim == tensor.ndim:
        return values
    values = np.moveaxis(values, values.ndim - tensor.ndim, 0)
    return values.reshape(len(values), -1, *tensor.shape[2:])
