"""From statistics to the mean and whole covariance of a lattice, and back."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...kernels.arrays import to_numpy
from ..covariance.projection import CovarianceProjection
from ..history import History
from ..timeline import Timeline
from .equations import sums_of, variances_from

_FITS = 12
_TINY = 1e-300
# The memory has forgotten what lies further back than this many steps.
_HISTORY_STEPS = 60
# The flux of fewer members is mostly sampling noise, so they count as a Gaussian with their moments.
_TELLING_MEMBERS = 200


class LocalProjection(CovarianceProjection):
    def __init__(self, dt: float) -> None:
        self.dt = dt

    def needed_history(self, history: History) -> History:
        """The memory follows correlations, so a history without them tells no more than its last time."""
        span = _HISTORY_STEPS * self.dt if history.covariance is not None else 0
        first = np.searchsorted(history.times, history.times[-1] - span, side="right") - 1
        return history.at(slice(max(first, 0), None))

    def project(self, history: History, like: Tensor) -> Timeline:
        covariance = initial_covariance(history, like)
        variance = torch.stack([variances_from(sums_of(at_one_time)) for at_one_time in covariance])
        timeline = Timeline(history.tensor("mean_field", like), variance, history.fields(like), covariance)
        flux, known = history.first_flux(like)
        fewness = _TELLING_MEMBERS / like.new_tensor(history.members)
        flux = flux * (known / (1 + fewness**2))[:, None, None]
        known = known | (fewness > 1) | known.new_tensor(has_low_rank(history, 0))
        return replace(timeline, initial_flux=flux[None], knows_flux=known[None].to(like))


def has_low_rank(history: History, time: int) -> np.ndarray:
    """For each case, whether its covariance is that of no more members than sites."""
    if history.covariance is None:
        return np.zeros(history.cases, bool)
    values = np.linalg.eigvalsh(to_numpy(history.covariance[:, time]))
    return values[:, 0] < 1e-6 * values[:, -1]


def initial_covariance(history: History, like: Tensor) -> Tensor:
    """(time, case, n, n). A forecast by a reduced model holds only a part of its covariance, and is refused."""
    n = history.sites
    sites = None if history.site_variance is None else history.tensor("site_variance", like)
    modes = None if history.mode_variance is None else history.mode_variances(range(n // 2 + 1), like)
    if history.covariance is not None:
        return history.symmetric_covariance(like)
    if modes is None:
        if sites is None:
            raise ValueError(f"{history.name} lacks a covariance, mode_variance or site_variance.")
        return torch.diag_embed(sites)
    covariance = circulant(n * torch.fft.irfft(modes, n))
    if sites is None:
        return covariance
    # Scaling the sites and filtering the modes in turn keeps it positive, and soon fits both.
    # Each case stops when it has converged, whatever the others need.
    is_done = torch.zeros_like(sites[..., :1, None], dtype=torch.bool)
    for _ in range(_FITS):
        scale = _root_ratio(sites, covariance.diagonal(dim1=-2, dim2=-1))
        covariance = scale[..., None] * covariance * scale[..., None, :]
        is_done = is_done | _is_flat(scale)[..., None, None]
        if to_numpy(is_done).all():
            return covariance
        reached = variances_from(sums_of(covariance))[..., n:]
        filtering = circulant(torch.fft.irfft(_root_ratio(modes, reached), n))
        covariance = covariance.where(is_done, filtering @ covariance @ filtering.mT)
    scale = _root_ratio(sites, covariance.diagonal(dim1=-2, dim2=-1))
    return scale[..., None] * covariance * scale[..., None, :]


def _is_flat(scale: Tensor) -> Tensor:
    """A scaling that is this even, as sampling noise is, changes the modes' variances by less than 10⁻⁴."""
    return scale.std(-1, correction=0) <= 0.01 * scale.mean(-1)


def _root_ratio(wanted: Tensor, reached: Tensor) -> Tensor:
    return (wanted.clamp(min=_TINY) / reached.clamp(min=1e-100)).sqrt()


def circulant(by_lag: Tensor) -> Tensor:
    lags = torch.arange(by_lag.shape[-1], device=by_lag.device)
    return by_lag[..., (lags - lags[:, None]) % len(lags)]
