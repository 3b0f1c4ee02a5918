"""A loss of several weighted squared errors."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

import torch
from torch import Tensor

from ..closure import Closure
from ..timeline import Timeline


class CovarianceLoss(ABC):
    weights: ClassVar[Mapping[str, float]]
    # A response counts as at least this share of the spread, so that sampling noise is not chased.
    least_response: ClassVar[float]

    def __init__(self, closure: Closure, runs: Timeline) -> None:
        self.closure = closure
        self.names = list(self.weights)

    @abstractmethod
    def residuals(self, forecast: Timeline, truth: Timeline) -> Sequence[Tensor]:
        """In units of the spread, each (time, batch, entries)."""

    @abstractmethod
    def at_rest(self, truth: Timeline) -> Timeline:
        """What the response is measured from."""

    def eased(self, squares: Tensor) -> Tensor:
        """Of relative errors. It keeps a few hard runs from drowning the rest."""
        return (squares + 1e-6).sqrt()

    def terms(self, forecast: Timeline, truth: Timeline) -> Tensor:
        return torch.stack([residual[1:].square().mean((0, 2)) for residual in self.residuals(forecast, truth)], -1)

    def response(self, truth: Timeline) -> Tensor:
        return self.terms(self.at_rest(truth), truth)

    def __call__(self, kind: str, forecast: Timeline, truth: Timeline) -> Tensor:
        terms = self.terms(forecast, truth)
        if kind == "relative":
            terms = self.eased(terms / (self.response(truth) + self.least_response**2))
        return terms @ terms.new_tensor(list(self.weights.values())) / sum(self.weights.values())
