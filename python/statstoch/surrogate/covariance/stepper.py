"""A rollout of a mean and a whole covariance, with members that ride on it."""

from collections import defaultdict

import torch
from torch import Tensor

from ..layers import standard_normals
from ..matrix_functions import matrix_root
from ..rollout import Request
from ..timeline import Timeline


class CovarianceStepper:
    def __init__(self, history: Timeline, fields: Tensor, request: Request) -> None:
        assert history.covariance is not None
        self.fields = fields
        self.request = request
        self.kept = defaultdict[str, list[Tensor]](list)
        self.mean = history.mean[-1].contiguous()
        self.covariance = history.covariance[-1].contiguous()
        if request.members:
            self.z = self._normals(0) @ matrix_root(self.covariance, self.covariance.diagonal(dim1=1, dim2=2).mean())
            self.keep_members(0)

    def _normals(self, index: int) -> Tensor:
        return standard_normals(self.mean, self.request.members or 0, self.request.seed, index)

    def move_members(self, step: int, transfer: Tensor, *noises: Tensor) -> None:
        """z ← G z + Σ₁ ξ₁ + Σ₂ ξ₂. The members take the coefficients of the infinite limit, and have no say in them."""
        stirred = (self._normals(2 * step + index) @ noise.mT for index, noise in enumerate(noises, 1))
        self.z = sum(stirred, self.z @ transfer.mT)

    def keep_members(self, time: int) -> None:
        if time in self.request.member_steps:
            self.kept["members"].append(self.z)

    def keep(self, summary: Tensor) -> None:
        """Record the state that has been reached, with as much of its covariance as `variances` needs."""
        if self.request.covariance:
            self.kept["covariance"].append(self.covariance)
        self.kept["mean"].append(self.mean)
        self.kept["variance"].append(summary)

    def variances(self, summaries: Tensor) -> Tensor:
        """Those of the sites, then those of the modes."""
        return summaries

    def path(self) -> Timeline:
        parts = {name: torch.stack(kept) for name, kept in self.kept.items()}
        return Timeline(fields=self.fields, **parts | {"variance": self.variances(parts["variance"])})
