"""The local closure's loss. Runs differ in their forcing, so each is measured in units of its own spread."""

import torch
from torch import Tensor

from ..closure import Closure
from ..timeline import Timeline
from .equations import stencils_for
from .frame import circulant

# A response counts as at least this share of the spread, so that sampling noise is not chased.
_RESPONSE_FLOOR = 0.1
# The mean and the sites' variances are what users ask for; the rest keeps their causes right.
_WEIGHTS = {"mean": 1.0, "site_variance": 1.0, "variance": 0.4, "covariance": 0.6}


class LocalLoss:
    def __init__(self, closure: Closure, runs: Timeline) -> None:
        self.names = list(_WEIGHTS)

    def terms(self, forecast: Timeline, truth: Timeline) -> Tensor:
        assert forecast.covariance is not None and truth.covariance is not None
        n = truth.mean.shape[-1]
        spread = truth.variance[-1, :, :n].mean(-1, keepdim=True)
        bands = stencils_for(truth.mean).damping_bands
        sites, modes = ((forecast.variance - truth.variance) / spread).tensor_split([n], -1)
        near = (forecast.covariance - truth.covariance).flatten(2).index_select(2, bands) / spread
        misses = ((forecast.mean - truth.mean) / spread.sqrt(), sites, n * modes, near)
        return torch.stack([miss[1:].square().mean((0, 2)) for miss in misses], -1)

    def response(self, truth: Timeline) -> Tensor:
        """The loss of forecasting where the run ends, averaged round the ring."""
        assert truth.covariance is not None
        n = truth.mean.shape[-1]
        sites, modes = truth.variance[-1].tensor_split([n], -1)
        steady = Timeline(
            truth.mean[-1].mean(-1, keepdim=True),
            torch.cat([sites.mean(-1, keepdim=True).expand_as(sites), modes], -1),
            truth.fields,
            circulant(n * torch.fft.irfft(modes, n)),
        )
        return self.terms(steady, truth)

    def __call__(self, kind: str, forecast: Timeline, truth: Timeline) -> Tensor:
        terms = self.terms(forecast, truth)
        if kind == "relative":
            terms = (terms / (self.response(truth) + _RESPONSE_FLOOR**2) + 1e-6).sqrt()
        return terms @ terms.new_tensor(list(_WEIGHTS.values())) / sum(_WEIGHTS.values())
