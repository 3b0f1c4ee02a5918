"""Statistics in the reduced coordinates: the history of a forecast, and the runs of a training set."""

from dataclasses import dataclass

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ..kernels.checks import real_array, require_finite
from ..statistics.schema import variances_of
from .equations import ReducedEquations


@dataclass(frozen=True)
class Series:
    """Tensors are (time, batch, ...). `fields` and `flux` belong to the steps between times, and are one shorter."""

    mean: Tensor
    variance: Tensor
    fields: Tensor
    covariance: Tensor | None = None
    flux: Tensor | None = None

    def window(self, runs: Tensor, starts: Tensor, steps: int) -> "Series":
        """For each of `runs`, the `steps` steps from its entry of `starts`."""
        times = starts + torch.arange(steps + 1, device=starts.device)[:, None]
        return Series(
            self.mean[times, runs],
            self.variance[times, runs],
            self.fields[times[:-1], runs],
            # Only a window's last covariance is ever read.
            None if self.covariance is None else self.covariance[times[-1:], runs],
            None if self.flux is None else self.flux[times[:-1], runs],
        )

    def to(self, dtype: torch.dtype, device: torch.device | None = None) -> "Series":
        return Series(**{name: part.to(device, dtype) for name, part in vars(self).items() if part is not None})


def tensor_like(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(np.array(values, order="C")).to(like)


def project(name: str, cases: xr.Dataset, equations: ReducedEquations) -> Series:
    """A dataset that is sampled at the model's step, as a series. A forcing or damping that it lacks is zero."""
    n = equations.equilibrium.system.n
    if cases.sizes["site"] != n:
        raise ValueError(f"{name} has {cases.sizes['site']} sites, but the model was made for n = {n}.")
    variance = variances_of(name, cases, equations.settings.modes)
    mean = real_array(f"{name}: mean_field", cases.mean_field.values)
    variance = real_array(f"{name}: mode_variance", variance)
    forcing, damping = (
        real_array(f"{name}: {label}", cases[label].values) if label in cases else np.zeros_like(mean)
        for label in ("forcing", "damping")
    )
    if (variance < 0).any():
        raise ValueError(f"{name} has the negative variance {variance.min():g}.")
    fields = np.stack([forcing, damping], axis=2)
    parts = [mean @ equations.means.analysis.T, variance, (fields[:, 1:] + fields[:, :-1]) / 2]
    if equations.settings.flux == "matrix":
        if "covariance" not in cases:
            raise ValueError(f"The matrix flux needs the covariance of {name}; simulate with covariance=True.")
        require_finite(f"{name}: covariance", cases.covariance.values)
        parts.append(equations.fluctuations.analysis @ cases.covariance.values @ equations.fluctuations.analysis.T)
    return Series(*(tensor_like(part.swapaxes(0, 1), equations.steady_mean) for part in parts))
