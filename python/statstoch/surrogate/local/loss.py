"""The local closure's loss. Runs differ in their forcing, so each is measured in units of its own spread."""

from typing import ClassVar

import torch
from torch import Tensor

from ..covariance.loss import CovarianceLoss
from ..timeline import Timeline
from .equations import stencils_for
from .projection import circulant


class LocalLoss(CovarianceLoss):
    # The mean and the sites' variances are what users ask for; the rest keeps their causes right.
    weights: ClassVar = {"mean": 1.0, "site_variance": 1.0, "variance": 0.4, "covariance": 0.6}
    least_response = 0.1

    def residuals(self, forecast: Timeline, truth: Timeline) -> tuple[Tensor, ...]:
        assert forecast.covariance is not None and truth.covariance is not None
        n = truth.mean.shape[-1]
        spread = truth.variance[-1, :, :n].mean(-1, keepdim=True)
        bands = stencils_for(truth.mean).damping_bands
        sites, modes = ((forecast.variance - truth.variance) / spread).tensor_split([n], -1)
        near = (forecast.covariance - truth.covariance).flatten(2).index_select(2, bands) / spread
        return (forecast.mean - truth.mean) / spread.sqrt(), sites, n * modes, near

    def at_rest(self, truth: Timeline) -> Timeline:
        """Where the run ends, averaged along the lattice."""
        assert truth.covariance is not None
        n = truth.mean.shape[-1]
        sites, modes = truth.variance[-1].tensor_split([n], -1)
        return Timeline(
            truth.mean[-1].mean(-1, keepdim=True),
            torch.cat([sites.mean(-1, keepdim=True).expand_as(sites), modes], -1),
            truth.fields,
            circulant(n * torch.fft.irfft(modes, n)),
        )
