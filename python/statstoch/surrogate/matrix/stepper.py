"""A step of the mean and the covariance. docs/method.md derives it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..covariance.stepper import CovarianceStepper
from ..rollout import Request, ceiling_of
from ..spectral import matrix_root
from ..timeline import Timeline, on_host
from .equations import MatrixEquations

# A state is scaled back where its mean square departure is this many times that of the equilibrium.
CAP = 1e4


class Closed(NamedTuple):
    """What a closure gives for one step: A(0) − D, the covariance of all noise, and Θ."""

    drift: Tensor
    source: Tensor
    theta: Tensor


class MatrixStepper(CovarianceStepper):
    def __init__(self, equations: MatrixEquations, history: Timeline, fields: Tensor, request: Request) -> None:
        super().__init__(history, fields, request)
        self.equations, n = equations, len(equations.identity)
        pushes, dampings = equations.drives(fields)
        self.pushes = (pushes - equations.quadratic.diagonal(dim1=1, dim2=2).sum(1)).unbind()
        # Most forecasts leave the damping as it is.
        self.dampings = dampings.unbind() if dampings.requires_grad or on_host(dampings).any() else None
        self.feedback, self.to_operator = equations.quadratic.view(n, -1).T, 2 * equations.quadratic.view(-1, n).T
        self.origin = equations.whitening @ equations.steady_mean
        self.metric = ((equations.colouring.T * equations.energy_weights) @ equations.colouring).flatten()
        self.ceiling = None
        if request.radius is not None and on_host(request.radius[None].isfinite()).any():
            self.ceiling = ceiling_of(request.radius, self._twice_energy())
        self.keep(self.covariance)

    @property
    def seen(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.covariance

    def _twice_energy(self) -> Tensor:
        return _second_moments(self.mean + self.origin, self.covariance) @ self.metric

    def advance(self, step: int, closed: Closed) -> None:
        equations, mean, before = self.equations, self.mean, self.covariance
        push = self.pushes[step] + closed.theta
        friction = self.dampings and -(equations.whitening * self.dampings[step][:, None]) @ equations.colouring

        def tendency(mean: Tensor, covariance: Tensor) -> Tensor:
            """Beside A(0) x."""
            pushed = torch.addmm(push, _second_moments(mean, covariance), self.feedback)
            return pushed if friction is None else pushed + (friction * mean[:, None]).sum(-1)

        middle = torch.cat([mean, tendency(mean, before)], 1) @ equations.half_step
        drift = torch.addmm(closed.drift.flatten(1), middle, self.to_operator).view_as(before)
        self._step_covariance(step, drift if friction is None else drift + friction, closed.source)
        self.mean = torch.cat([mean, tendency(middle, before.lerp(self.covariance, 0.5))], 1) @ equations.whole_step
        self._bound()
        self.keep(self.covariance)

    def _step_covariance(self, step: int, drift: Tensor, source: Tensor) -> None:
        """With exp M ≈ q⁻¹ p, of fourth order. This C is positive, and stands still exactly where M C + C Mᵀ + N = 0."""
        even = torch.baddbmm(self.equations.identity, drift, drift, alpha=1 / 12)
        forward, inverse = even.add(drift, alpha=0.5), torch.linalg.inv_ex(even.sub(drift, alpha=0.5))[0]
        inner = torch.baddbmm(source, torch.bmm(drift, source), drift.mT, alpha=1 / 12)
        inner = torch.baddbmm(inner, torch.bmm(forward, self.covariance), forward.mT)
        self.covariance = torch.bmm(torch.bmm(inverse, inner), inverse.mT)
        if self.request.members:
            root = matrix_root(source, source.new_tensor(0.1))
            self.move_members(step, inverse @ forward, inverse @ root, inverse @ drift @ root / 12**0.5)

    def _bound(self) -> None:
        size = torch.addcmul(self.covariance.diagonal(dim1=1, dim2=2), self.mean, self.mean).mean(1, keepdim=True)
        self._scale((size / CAP).clamp(min=1).rsqrt(), 0.0)
        if self.ceiling is not None:
            self._scale((self._twice_energy() / self.ceiling).clamp(min=1).rsqrt()[:, None], self.origin)

    def _scale(self, factor: Tensor, origin: Tensor | float) -> None:
        self.mean = self.mean * factor + (factor - 1) * origin
        self.covariance = self.covariance * factor.square()[..., None]
        if self.request.members:
            self.z = self.z * factor[..., None]

    def variances(self, summaries: Tensor) -> Tensor:
        return summaries.flatten(2) @ self.equations.to_variances


def _second_moments(mean: Tensor, covariance: Tensor) -> Tensor:
    return torch.addcmul(covariance, mean[:, None], mean[..., None]).flatten(1)
