"""What tells the matrix closure of its errors: how far a forecast is from equilibrium, and why."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ..covariance.uncertainty import SiteUncertainty
from ..timeline import Timeline
from ..uncertainty import Predictors
from .projection import MatrixProjection

# For so many steps a forcing or a flux acts, which makes their sizes comparable with an initial perturbation's.
_FORCING_STEPS = 10
_FLUX_STEPS = 3
# Correlations are forgotten in about so many steps, as the model's step follows the system's pace.
_CORRELATION_STEPS = 6


class MatrixUncertainty(SiteUncertainty):
    counts = (6, 5, 5)
    # Most starts have nearly the equilibrium's flux, so a fit may take the others for outliers. An unknown flux, with
    # the middling memory, still counts as about a hundredth of a deviation.
    least_weights = SiteUncertainty.least_weights | {-3: 2e-3}
    push_scale: Tensor  # makes the forcing perturbations of the training runs equally large in every direction

    def __init__(self, projection: MatrixProjection, spin_up_steps: float) -> None:
        super().__init__(projection.equations.system.n, spin_up_steps)
        self.projection = projection
        self.register_buffer("push_scale", torch.eye(projection.equations.system.n))

    def set_range(self, runs: Timeline) -> None:
        """A wide range of one forcing must not vouch for another."""
        forcing_changes = self.projection.equations.drives(runs.fields)[0].flatten(0, 1)
        values, directions = torch.linalg.eigh(forcing_changes.T @ forcing_changes / len(forcing_changes))
        usual = values.median().clamp(min=0) + 1e-6
        self.push_scale.copy_(directions * (2 * usual / (values.clamp(min=0) + usual)).sqrt())
        super().set_range(runs)

    def standardised(self, mean: Tensor, variance: Tensor, path: Timeline) -> tuple[Tensor, Tensor]:
        return self.projection.equations.standardised(mean, variance)

    def unit(self, path: Timeline) -> Tensor:
        return self.projection.equations.equilibrium_variances[: path.mean.shape[-1]]

    def predictors(self, history: Timeline, path: Timeline, members: float | Tensor) -> Predictors:
        assert history.knows_flux is not None
        sizes = self._sizes(history, path, members)
        mean, variance, flux = sizes.unbind(-1)[:3]
        unknown = torch.cat([1 - history.knows_flux, 0 * mean[1:]])
        measures = torch.stack([mean, variance, mean.square(), variance.square(), flux, unknown], -1)
        return Predictors(measures, self._causes(history, path, flux[0], members), sizes)

    def _correlations(self, history: Timeline, path: Timeline, members: float | Tensor) -> Tensor:
        """The mean square of what is left of unusual initial correlations, which the variances do not show."""
        assert history.covariance is not None
        equations = self.projection.equations
        covariance = history.covariance[0]
        n = covariance.shape[-1]
        spread = (history.variance[0, :, :n].clamp(min=0)).sqrt()
        # The equilibrium's correlations with these variances.
        scaling = (equations.whitening * spread[:, None]) @ equations.colouring
        unusual = (covariance - scaling @ scaling.mT).square().sum((1, 2))[:, None] / n
        noise = 2 * (n + 2) / members
        steps = torch.arange(len(path.mean)).to(covariance)[:, None]
        return (unusual - noise).relu()[:, 0] * (-2 / _CORRELATION_STEPS * steps).exp()

    def _sizes(self, history: Timeline, path: Timeline, members: float | Tensor) -> Tensor:
        """Mean squares of the departures of the mean, the variances, the flux, the forcing and the damping."""
        flux = self.projection.unexpected_flux(history).square().sum(-1)[None]
        forcing_change, damping = self.projection.equations.drives(path.fields)
        drives = [pad(part, (0, 0, 0, 0, 1, 0)).square() for part in (forcing_change @ self.push_scale, damping)]
        variance = path.variance[..., : path.mean.shape[-1]] - 1
        second_moments = variance.square() + self._correlations(history, path, members)[..., None]
        squares = (path.mean.square(), second_moments, pad(flux, (0, 0, 0, 0, 0, len(path.fields))), *drives)
        return torch.stack([part.mean(-1) for part in squares], -1)

    def _causes(self, history: Timeline, path: Timeline, flux: Tensor, members: float | Tensor) -> Tensor:
        """So far, the shares of: the system's own forcing, another, a scaled start, another, and the initial flux."""
        assert history.covariance is not None
        equations = self.projection.equations
        covariance = history.covariance[0]
        n = path.mean.shape[-1]

        def split(values: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
            along = (values @ normalize(equations.whitening @ direction, dim=0)).square() / n
            return along, (values.square().mean(-1) - along).relu()

        forcing_changes = torch.stack(
            split(_FORCING_STEPS * equations.drives(path.fields)[0], equations.equilibrium_fields[0]), -1
        )
        scaled, moved = split(history.mean[0], equations.equilibrium_mean)
        size = covariance.diagonal(dim1=1, dim2=2).mean(1)
        anisotropy = covariance.square().sum((1, 2)) / n - size.square()
        # Sampling noise is no cause. Where there is none at all, the causes count alike.
        starts = (
            torch.stack([scaled + (size - 1).square(), moved + anisotropy, _FLUX_STEPS**2 * flux], -1)
            - 2 * (n + 2) / members
        ).relu()
        causes = torch.cat(
            [pad(forcing_changes, (0, 0, 0, 0, 1, 0)).cummax(0)[0], starts.expand(len(path.mean), -1, -1)], -1
        )
        return normalize(causes + 1e-9, p=1, dim=-1)
