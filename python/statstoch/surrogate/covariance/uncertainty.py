"""The uncertainty of the mean and of the variance at each site."""

from abc import abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from ..timeline import Timeline
from ..uncertainty import FittedUncertainty


class SiteUncertainty(FittedUncertainty):
    @abstractmethod
    def standardised(self, mean: Tensor, variance: Tensor, path: Timeline) -> tuple[Tensor, Tensor]:
        """A timeline's mean and variance as those of the user's variables, in the `unit` of `path`."""

    @abstractmethod
    def unit(self, path: Timeline) -> Tensor:
        """The variance that counts as 1. It broadcasts to (time, batch, n)."""

    def starts(self, history: Timeline) -> list[Timeline]:
        assert history.knows_flux is not None
        return [history, replace(history, knows_flux=0 * history.knows_flux)]

    def squared_residuals(self, path: Timeline, truth: Timeline) -> Tensor:
        return torch.stack(self.standardised(path.mean - truth.mean, path.variance - truth.variance, path), 2).square()

    def sampling_noise(self, statistics: Timeline, path: Timeline) -> Tensor:
        variance = self.standardised(statistics.mean, statistics.variance, path)[1]
        return torch.stack([variance.abs(), 2 * variance.square()], 2)

    def variables(self, mean: Tensor, variance: Tensor, path: Timeline) -> dict[str, Tensor]:
        unit = self.unit(path)
        return {"mean_field_error": mean * unit.sqrt(), "site_variance_error": variance * unit}
