"""The matrix closure's loss, in units of the equilibrium's spread."""

from typing import TYPE_CHECKING, ClassVar

from torch import Tensor

from ..covariance.loss import CovarianceLoss
from ..timeline import Timeline

if TYPE_CHECKING:
    from .network import MatrixClosure

# In deviations, and as a factor on a variance.
_LOST = 1.5
_LEAST_ERROR = 0.015


class MatrixLoss(CovarianceLoss):
    closure: "MatrixClosure"
    # The variables' own means and variances are what users ask for; the covariance keeps their causes right.
    weights: ClassVar = {"mean": 1.0, "site_variance": 1.0, "covariance": 0.7}
    least_response = 0.05

    def residuals(self, forecast: Timeline, truth: Timeline) -> tuple[Tensor, ...]:
        assert forecast.covariance is not None and truth.covariance is not None
        mean, variance = self.closure.equations.standardised(
            forecast.mean - truth.mean, forecast.variance - truth.variance
        )
        covariance = (forecast.covariance - truth.covariance).flatten(2)
        if not forecast.mean.requires_grad:
            return mean, variance, covariance
        # Once a forecast has run away, its gradients are noise, and would drown those of the times before.
        lost = (variance.abs() > _LOST * truth.variance[..., : mean.shape[-1]].clamp(min=1)) | (mean.abs() > _LOST)
        kept = ~lost.any(-1, keepdim=True).cummax(0)[0]
        return tuple(residual * kept for residual in (mean, variance, covariance))

    def eased(self, squares: Tensor) -> Tensor:
        """Halving any run's error counts alike, so that easy cases become accurate even where others cannot."""
        return (squares / _LEAST_ERROR**2).log1p() / 20

    def at_rest(self, truth: Timeline) -> Timeline:
        return Timeline(
            truth.mean.new_zeros(()), truth.mean.new_ones(()), truth.fields, self.closure.equations.identity
        )
