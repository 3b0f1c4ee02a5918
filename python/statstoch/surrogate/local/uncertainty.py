"""The local closure's uncertainty. It has no one equilibrium, so a response is unevenness and change."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ..covariance.uncertainty import SiteUncertainty
from ..timeline import Timeline
from ..uncertainty import Predictors
from .equations import ROW_REACH

# An ordinary initial condition has this weight among the causes.
_ORDINARY = 0.25
# The largest variance of a wave over that of a flat spectrum, and d/s, on lattices that are well into chaos.
_CHAOTIC_PEAK = 3.0
_CHAOTIC_DAMPING = 0.27
# The far correlations of so many members have the weight 1.
_FEW_MEMBERS = 40
# A narrow initial condition with less variance than this, over s², is learned worse still.
_TIGHT_SPREAD = 0.04


class LocalUncertainty(SiteUncertainty):
    counts = (5, 7, 4)

    def __init__(self, dt: float, spin_up: float) -> None:
        super().__init__(1, spin_up / dt)
        self.dt = dt

    def unit(self, path: Timeline) -> Tensor:
        """s², the mean square of the whole field."""
        return (path.mean.square() + path.variance[..., : path.mean.shape[-1]]).mean(-1, True) + 1e-12

    def standardised(self, mean: Tensor, variance: Tensor, path: Timeline) -> tuple[Tensor, Tensor]:
        unit = self.unit(path)
        return mean / unit.sqrt(), variance[..., : mean.shape[-1]] / unit

    def predictors(self, history: Timeline, path: Timeline, members: float | Tensor) -> Predictors:
        assert history.covariance is not None and history.knows_flux is not None
        n = path.mean.shape[-1]
        size = self.unit(path)[..., 0].sqrt()
        mean, variance = self.standardised(path.mean, path.variance, path)
        spread = variance.mean(-1) + 1e-12

        def response(values: Tensor) -> Tensor:
            rate = pad(values.diff(dim=0).square().mean(-1), (0, 0, 1, 0)) / (self.dt * size).square()
            return values.var(-1) + rate

        damping = path.fields[:, :, 1].mean(-1)
        weak = (torch.cat([damping, damping[-1:]]) / size - _CHAOTIC_DAMPING).relu() if len(damping) else 0 * size
        peak = n * path.variance[..., n + 1 :].amax(-1) / (spread * size.square())
        on_wave = (peak / _CHAOTIC_PEAK - 1).relu()
        narrow = (mean.var(-1) / spread).clamp(max=10).square()
        far = _FEW_MEMBERS * _far_correlations(history.covariance[-1]).expand_as(size)
        unknown = (1 - history.knows_flux).expand_as(size)
        causes = [0 * size + _ORDINARY, _ORDINARY * unknown, far * (1 - unknown), far * unknown]
        narrow = narrow.cummax(0)[0]
        tight = (-spread[:1] / _TIGHT_SPREAD).exp()
        causes += [on_wave.cummax(0)[0], narrow * tight, narrow * (1 - tight)]
        measures = [
            response(mean),
            response(variance),
            weak.square(),
            (on_wave * weak).square(),
            on_wave.clamp(max=3) * spread / 100,
        ]
        sizes = [response(mean), response(variance), (self.dt * size) ** 8, weak.square()]
        return Predictors(
            torch.stack(measures, -1), normalize(torch.stack(causes, -1), p=1, dim=-1), torch.stack(sizes, -1)
        )


def _far_correlations(covariance: Tensor) -> Tensor:
    """Their mean square, which is about 1/M for M members of a chaotic ring."""
    n = covariance.shape[-1]
    far = covariance.triu(ROW_REACH + 1).tril(n - ROW_REACH - 1)
    entries = n * (n - 2 * ROW_REACH - 1) / 2
    return far.square().sum((1, 2)) / entries / (covariance.diagonal(dim1=1, dim2=2).mean(1).square() + 1e-24)
