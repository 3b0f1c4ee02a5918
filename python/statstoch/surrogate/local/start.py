"""The covariance that a start's variances tell of."""

import numpy as np
import torch
from torch import Tensor

from ...kernels.arrays import to_numpy
from ..timeline import Cases
from .equations import sums_of, variances_from

_FITS = 12
_TINY = 1e-300


def start_covariance(cases: Cases, like: Tensor) -> Tensor:
    """(time, case, n, n). A forecast by a reduced model holds only a part of its covariance, and is refused."""
    n, known = cases.shape[2], cases.arrays
    sites = cases.tensor("site_variance", like) if "site_variance" in known else None
    modes = cases.mode_variances(range(n // 2 + 1), like) if "mode_variance" in known else None
    if "covariance" in known:
        covariance = cases.tensor("covariance", like)
        _require_positive(cases.name, to_numpy(covariance[-1]))
        return (covariance + covariance.mT) / 2
    if modes is None:
        if sites is None:
            raise ValueError(f"{cases.name} lacks a covariance, mode_variance or site_variance.")
        return torch.diag_embed(sites)
    covariance = circulant(n * torch.fft.irfft(modes, n))
    if sites is None:
        return covariance
    # Scaling the sites and filtering the modes in turn keeps it positive, and soon fits both.
    for _ in range(_FITS):
        scale = _root_ratio(sites, covariance.diagonal(dim1=-2, dim2=-1))
        covariance = scale[..., None] * covariance * scale[..., None, :]
        if _is_flat(scale):
            return covariance
        reached = variances_from(sums_of(covariance))[..., n:]
        filtering = circulant(torch.fft.irfft(_root_ratio(modes, reached), n))
        covariance = filtering @ covariance @ filtering.mT
    scale = _root_ratio(sites, covariance.diagonal(dim1=-2, dim2=-1))
    return scale[..., None] * covariance * scale[..., None, :]


def _require_positive(name: str, covariance: np.ndarray) -> None:
    size, values = np.abs(covariance).max(), np.linalg.eigvalsh(covariance)
    # A covariance in single precision, or of few members, has eigenvalues a little below zero.
    if np.abs(covariance - covariance.swapaxes(-1, -2)).max() > 1e-3 * size or values.min() < -1e-3 * size:
        raise ValueError(f"{name}: the covariance must be symmetric and positive semi-definite.")


def _is_flat(scale: Tensor) -> bool:
    """A scaling that is this even, as sampling noise is, changes the modes' variances by less than 10⁻⁴."""
    values = to_numpy(scale)
    return bool((values.std(-1) <= 0.01 * values.mean(-1)).all())


def _root_ratio(wanted: Tensor, reached: Tensor) -> Tensor:
    return (wanted.clamp(min=_TINY) / reached.clamp(min=1e-100)).sqrt()


def circulant(by_lag: Tensor) -> Tensor:
    lags = torch.arange(by_lag.shape[-1], device=by_lag.device)
    return by_lag[..., (lags - lags[:, None]) % len(lags)]
