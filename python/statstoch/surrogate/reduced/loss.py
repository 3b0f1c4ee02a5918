"""The information loss: the second-order Kullback–Leibler divergence between Gaussian responses."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ...statistics.scores import mean_groups
from ..timeline import Timeline, tensor_like

if TYPE_CHECKING:
    from ..anchored.spectral.network import SpectralClosure
    from .closure import ReducedClosure

# A response counts as at least this share of the typical one, so that sampling noise is not chased.
_RESPONSE_FLOOR = 0.2


class InformationLoss:
    """½ Σ |δû|² / R_eq + ¼ Σ δR² / R_eq² over modes of both signs, split into the response error's groups."""

    def __init__(self, closure: "ReducedClosure | SpectralClosure", runs: Timeline) -> None:
        self.equations = equations = closure.equations
        settings = equations.settings
        basis = equations.equilibrium.system.basis
        mode_variance = equations.equilibrium.mode_variance
        # A conserved mean has no variance.
        mode_variance = np.maximum(mode_variance, 1e-16 * mode_variance.max())
        multiplicity = basis.multiplicity()
        groups = mean_groups(basis, settings.mean_modes)
        self.names = [*groups, "variance"]
        of_mean = np.array(settings.mean_modes)[equations.means.slots // 2]
        of_variance = list(settings.modes)
        weights = np.zeros((len(of_mean) + len(of_variance), len(self.names)))
        for column, modes in enumerate(groups.values()):
            weights[: len(of_mean), column] = (
                np.isin(of_mean, modes) * multiplicity[of_mean] / mode_variance[of_mean] / 2
            )
        weights[len(of_mean) :, -1] = multiplicity[of_variance] / mode_variance[of_variance] ** 2 / 4
        self.weights = tensor_like(weights, equations.equilibrium_mean)
        self.floor = _RESPONSE_FLOOR * self.response(runs).mean(0) + 1e-12

    def terms(self, forecast: Timeline, truth: Timeline) -> Tensor:
        residual = torch.cat([forecast.mean - truth.mean, forecast.variance - truth.variance], -1)[1:]
        return residual.square().mean(0) @ self.weights

    def response(self, truth: Timeline) -> Tensor:
        return self.terms(
            Timeline(self.equations.equilibrium_mean, self.equations.equilibrium_variance, truth.fields), truth
        )

    def __call__(self, kind: str, forecast: Timeline, truth: Timeline) -> Tensor:
        terms = self.terms(forecast, truth)
        if kind == "information":
            return terms.sum(-1) * len(truth.fields)
        # The root keeps a few hard runs from drowning the rest, and the gradient from fading as errors fall.
        return self.pooled((terms / (self.response(truth) + self.floor) + 1e-6).sqrt())

    def pooled(self, errors: Tensor) -> Tensor:
        return errors.mean(-1)
