"""The information loss, and a term for the energy spectrum, most of which lies in a few modes."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...reduced.loss import InformationLoss
from ...timeline import Timeline

if TYPE_CHECKING:
    from .network import SpectralClosure


# The mean and the large eddies give few independent samples, whose noise the network would learn by heart if they
# counted as much as the variances.
_WEIGHT_OF_FEW_SAMPLES = 0.1


class SpectralLoss(InformationLoss):
    def __init__(self, closure: "SpectralClosure", runs: Timeline) -> None:
        to_shells = closure.projection.variance_to_shells
        energies = closure.equations.equilibrium_variance @ to_shells
        is_filled = energies > 0
        # Between the absolute error, which the largest eddies would rule, and the relative one.
        self.to_shells = to_shells[:, is_filled] / (energies[is_filled] * energies.sum()).sqrt()
        super().__init__(closure, runs)
        self.names.append("spectrum")
        self.shares = runs.mean.new_tensor(
            [1.0 if name == "variance" else _WEIGHT_OF_FEW_SAMPLES for name in self.names]
        )

    def pooled(self, errors: Tensor) -> Tensor:
        return errors @ self.shares

    def terms(self, forecast: Timeline, truth: Timeline) -> Tensor:
        of_spectrum = ((forecast.variance - truth.variance)[1:] @ self.to_shells).square().sum(-1, True).mean(0)
        return torch.cat([super().terms(forecast, truth), of_spectrum], -1)
