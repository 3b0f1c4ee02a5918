"""A step of the mean and the covariance. docs/method.md derives it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.arrays import to_numpy, tracks_gradients
from ..covariance.stepper import CovarianceStepper
from ..matrix_functions import matrix_root
from ..rollout import Request, ceiling_of
from ..timeline import Timeline, on_host
from .equations import MatrixEquations

# A state is scaled back where its mean square departure is this many times that of the equilibrium.
CAP = 1e4
FARTHEST = 300.0
# Members are moved once the steps that they lag behind hold so many entries of a matrix.
_MOST_LAGGING = 1 << 23


class ClosureTerms(NamedTuple):
    """What a closure gives for one step: A(0) − D flattened, the covariance of all noise, and Θ."""

    drift: Tensor
    source: Tensor
    theta: Tensor


@dataclass
class _Move:
    """What one step does to the members. The roots of its noise would wait for a GPU, so many are taken at once."""

    step: int
    transfer: Tensor
    inverse: Tensor
    drift: Tensor
    source: Tensor
    # By which they are then scaled, (batch, 1, 1), or 0 if they are lost.
    factor: Tensor | None = None


class MatrixStepper(CovarianceStepper):
    def __init__(self, equations: MatrixEquations, history: Timeline, fields: Tensor, request: Request) -> None:
        super().__init__(history, fields, request)
        self.equations = equations
        self.identity = equations.identity
        self.moves: list[_Move] = []
        n = self.mean.shape[1]
        forcing_changes, dampings = equations.drives(fields)
        forcing_changes = forcing_changes - equations.quadratic.diagonal(dim1=1, dim2=2).sum(1)
        self.drives = (forcing_changes, dampings)
        self.forcing_changes = forcing_changes.unbind()
        # Most forecasts leave the damping as it is.
        self.dampings = dampings.unbind() if tracks_gradients(dampings) or on_host(dampings).any() else None
        self.feedback = equations.feedback()
        self.to_operator = equations.to_operator()
        self.half_step = equations.half_step
        self.whole_step = equations.whole_step
        self.to_variances = equations.to_variances
        # The mean square of x, and twice the energy, from the second moments and the mean.
        metric = equations.metric
        self.origin = equations.whitening @ equations.equilibrium_mean
        self.of_moments = torch.stack([self.identity.flatten() / n, metric.flatten()], 1)
        self.of_mean = torch.stack([0 * self.origin, 2 * metric @ self.origin], 1)
        self.at_rest = self.origin @ self.of_mean / 2
        energy = self._sizes()[:, 1]
        ceiling = ceiling_of(request.radius, energy)
        self.bounds = torch.stack([0 * energy + CAP, energy + torch.inf if ceiling is None else ceiling], 1).detach()
        self.keep(self.covariance.flatten(1) @ self.to_variances)

    @property
    def observed(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.covariance

    def advance(self, step: int, closure_terms: ClosureTerms) -> None:
        mean = self.mean
        before = self.covariance
        forcing_change = self.forcing_changes[step] + closure_terms.theta
        share = self.request.last_share if step == len(self.forcing_changes) - 1 else 1
        if share < 1:
            self.half_step, self.whole_step = self.equations.propagators(share)
        friction = None
        if self.dampings:
            friction = -(self.equations.whitening * self.dampings[step][:, None]) @ self.equations.colouring

        def tendency(mean: Tensor, moments: Tensor) -> Tensor:
            """Beside A(0) x."""
            forced = torch.addmm(forcing_change, moments, self.feedback)
            return forced if friction is None else forced + (friction * mean[:, None]).sum(-1)

        # Unbounded, the powers of the drift could overflow before the state is capped.
        middle = (torch.cat([mean, tendency(mean, self.moments)], 1) @ self.half_step).clamp(-FARTHEST, FARTHEST)
        drift = torch.addmm(closure_terms.drift, middle, self.to_operator).view_as(before)
        source = closure_terms.source
        if friction is not None:
            drift = drift + friction
        if share < 1:
            drift = share * drift
            source = share * source
        self._step_covariance(step, drift, source)
        moments = _second_moments(middle, before.lerp(self.covariance, 0.5))
        self.mean = torch.cat([mean, tendency(middle, moments)], 1) @ self.whole_step
        # The bound leaves most states as they are. Finding that out is quicker on a CPU, and would wait for a GPU.
        if not (self.mean.is_cpu and to_numpy(self._sizes() < self.bounds).all()):
            self._bound()
        self.keep(self.covariance.flatten(1) @ self.to_variances)
        if len(self.moves) * self.covariance.numel() > _MOST_LAGGING:
            self._catch_members_up()

    def _catch_members_up(self) -> None:
        sources = torch.stack([move.source for move in self.moves])
        for move, root in zip(self.moves, matrix_root(sources, sources.new_tensor(0.1)), strict=True):
            self.move_members(move.step, move.transfer, move.inverse @ root, move.inverse @ move.drift @ root / 12**0.5)
            if move.factor is not None:
                self.z = (self.z * move.factor).where(move.factor > 0, 0.0)
            self.keep_members(move.step + 1)
        self.moves = []

    def path(self) -> Timeline:
        if self.moves:
            self._catch_members_up()
        return super().path()

    def _bound(self) -> None:
        """A state that has overflowed in one step is put at the cap, like any other that has run away."""
        finite = self._sizes().isfinite().all(1, keepdim=True)
        self.mean = self.mean.where(finite, 0.0)
        self.covariance = self.covariance.where(finite[..., None], CAP * self.identity)
        overall = finite
        for column, origin in enumerate((0 * self.origin, self.origin)):
            factor = (self._sizes()[:, column] / self.bounds[:, column]).clamp(min=1).rsqrt()[:, None]
            self.mean = self.mean * factor + (factor - 1) * origin
            self.covariance = self.covariance * factor.square()[..., None]
            overall = overall * factor
        if self.moves:
            self.moves[-1].factor = overall[..., None]
        self._sizes()

    def _step_covariance(self, step: int, drift: Tensor, source: Tensor) -> None:
        """With exp M ≈ q⁻¹ p, of fourth order. C stays positive, and is stationary exactly where M C + C Mᵀ + N = 0."""
        even = torch.baddbmm(self.identity, drift, drift, alpha=1 / 12)
        forward = even.add(drift, alpha=0.5)
        inverse = torch.linalg.inv_ex(even.sub(drift, alpha=0.5))[0]
        inner = torch.baddbmm(source, torch.bmm(drift, source), drift.mT, alpha=1 / 12)
        inner = torch.baddbmm(inner, torch.bmm(forward, self.covariance), forward.mT)
        self.covariance = torch.bmm(torch.bmm(inverse, inner), inverse.mT)
        if self.request.members:
            self.moves.append(_Move(step, inverse @ forward, inverse, drift, source))

    def _sizes(self) -> Tensor:
        """Those that are bounded, (batch, 2). The second moments are kept for the next step."""
        self.moments = _second_moments(self.mean, self.covariance)
        return torch.addmm(torch.addmm(self.at_rest, self.mean, self.of_mean), self.moments, self.of_moments)


def _second_moments(mean: Tensor, covariance: Tensor) -> Tensor:
    return torch.addcmul(covariance, mean[:, None], mean[..., None]).flatten(1)
