"""The uncertainty of a spectral system's model: one figure for the mean at all points, and one for all variances."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ...layers import large_product, register_constants
from ...timeline import Timeline
from ...uncertainty import FittedUncertainty, Predictors
from .projection import SpectralProjection

# For so many steps a change of forcing or damping acts, which makes it comparable with an initial perturbation.
_DRIVING_STEPS = 8


class SpectralUncertainty(FittedUncertainty):
    counts = (4, 2, 2)
    # From the squared coordinates of the mean to its mean square on the grid, over the variance there.
    mean_weights: Tensor
    # The mean square that one member's sampling noise gives the resolved mean, in the same unit.
    mean_noise: Tensor
    # Of the response of the mean: the RMS in the modes that are not resolved, over that in those that are.
    unresolved_share: Tensor

    def __init__(self, projection: SpectralProjection) -> None:
        equations = projection.equations
        equilibrium = equations.equilibrium
        super().__init__(1, equilibrium.spin_up / equations.dt)
        self.projection = projection
        self.site_variance = float(equilibrium.site_variance.mean())
        mean_modes = list(equations.settings.mean_modes)
        modes = list(equations.settings.modes)
        of_modes = equilibrium.system.basis.multiplicity() * equilibrium.mode_variance
        constants = {
            "mean_weights": equations.means.energy_weights / equilibrium.system.n / self.site_variance,
            "mean_noise": np.array(of_modes[mean_modes].sum() / self.site_variance),
        }
        register_constants(self, constants)
        self.register_buffer("unresolved_share", torch.zeros(()))
        # The equilibrium's own sampling errors stay in every forecast.
        self.least_errors = (0.0, 0.0)
        if equilibrium.mean_error is not None and equilibrium.variance_error is not None:
            of_variance = equilibrium.variance_error[modes] / equilibrium.mode_variance[modes]
            self.least_errors = (np.mean(equilibrium.mean_error**2) / self.site_variance, np.mean(of_variance**2))

    def _mean_squares(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Of changes of the two, (time, batch, 2, 1). `variance` is overwritten."""
        weights = self.projection.equations.equilibrium_variance**-2 / variance.shape[-1]
        # In place, and along memory, in which the batch comes first.
        of_variance = (variance.transpose(0, 1).square_() @ weights).T
        return torch.stack([mean.square() @ self.mean_weights, of_variance], -1)[..., None]

    def _responses(self, path: Timeline) -> Tensor:
        equations = self.projection.equations
        mean = path.mean - equations.equilibrium_mean
        return self._mean_squares(mean, path.variance - equations.equilibrium_variance)[..., 0]

    def predictors(self, history: Timeline, path: Timeline, members: float | Tensor) -> Predictors:
        equations = self.projection.equations
        response = self._responses(path)
        drive, damping = equations.changes(path.fields, equations.fields_to_drive).tensor_split([-1], -1)
        driving = (drive.square() @ self.mean_weights + damping[..., 0].square()) * (_DRIVING_STEPS * equations.dt) ** 2
        driving = pad(driving, (0, 0, 1, 0)).cummax(0)[0]
        causes = torch.stack([response[0].sum(-1).expand_as(driving), driving], -1)
        measures = torch.cat([response, response.square()], -1)
        return Predictors(measures, normalize(causes + 1e-9, p=1, dim=-1), response)

    def squared_residuals(self, path: Timeline, truth: Timeline) -> Tensor:
        return self._mean_squares(path.mean - truth.mean, path.variance - truth.variance)

    def sampling_noise(self, statistics: Timeline, path: Timeline) -> Tensor:
        variance = statistics.variance
        ratio = (variance.transpose(0, 1) @ (1 / self.projection.equations.equilibrium_variance)).T / variance.shape[-1]
        return torch.stack([self.mean_noise * ratio, ratio.square()], -1)[..., None]

    def variables(self, mean: Tensor, variance: Tensor, path: Timeline) -> dict[str, Tensor]:
        equations = self.projection.equations
        response = (path.mean - equations.equilibrium_mean).square() @ self.mean_weights
        unresolved = self.unresolved_share**2 * response[..., None]
        mean = ((mean.square() + unresolved + self.least_errors[0]) * self.site_variance).sqrt()
        share = (variance.square() + self.least_errors[1]).sqrt().transpose(0, 1).contiguous()
        return {
            "mean_field_error": mean.expand(-1, -1, equations.equilibrium.system.n),
            "mode_variance_error": large_product(share, equations.equilibrium_variance[None]).transpose(0, 1),
        }

    def forward(
        self, history: Timeline, path: Timeline, members: Tensor, inherited: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        """The modes of a shell are taken to err alike, and the shells not."""
        errors = super().forward(history, path, members, inherited)
        of_variance = errors["mode_variance_error"] @ self.projection.variance_to_shells
        # The error of each coordinate, if all have an equal part in that of the field.
        of_coordinates = errors["mean_field_error"][..., :1] / (self.site_variance * self.mean_weights.sum()).sqrt()
        of_mean = 2 * of_coordinates * (path.mean.detach().transpose(0, 1).abs() @ self.projection.mean_to_shells)
        spectrum = of_variance.hypot(of_mean)
        return errors | {"energy_spectrum_error": spectrum, "energy_error": spectrum.norm(dim=-1)}
