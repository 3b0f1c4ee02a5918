"""The matrix closure: a recurrent network gives the damping and the noise of a small system as full matrices.

It sees departures from equilibrium and has no bias on any path to its outputs, so the equilibrium is a fixed point.
"""

from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from ...kernels.torch_state import is_plain_call
from ...statistics.equilibrium import Equilibrium
from ..closure import Closure, roll_out
from ..matrix_functions import matrix_root
from ..rollout import Memory, Request, Stepper
from ..settings import ModelSettings
from ..timeline import Timeline
from .compiled import compiled_path, is_served
from .eddies import MOST_WITH_EDDIES, STRIDE, Eddies
from .equations import MatrixEquations
from .loss import MatrixLoss
from .prepared import GAINS, PreparedWeights
from .projection import MatrixProjection
from .stepper import ClosureTerms, MatrixStepper
from .uncertainty import MatrixUncertainty
from .validity import MatrixValidity

_SUMMARY = 48
_FEATURES = 128
# In a step. The first is added to the damping of an untrained closure.
_FIRST_DAMPING = 0.04
# Keeps the initial flux finite, as a damping, where its covariance has low rank.
_RIDGE = 0.3
_NUDGE = 0.003
_SATURATED = 20
_PROBES = 4
_PROBE_STEPS = 150


class MatrixClosure(Closure):
    projection: MatrixProjection
    errors: MatrixUncertainty
    state_scale: Tensor

    keeps_covariance = takes_any_duration = is_picked_by_loss = True
    loss_kind = MatrixLoss
    updates_per_growth = 6
    usual_training: ClassVar = {"epochs": 40, "optimizer": "soap", "learning_rate": 4e-3, "first_rollout": 8}
    usual_training |= {"late_starts": 0, "validate_every": 2, "stabilize": 0.3}

    def __init__(self, equilibrium: Equilibrium, settings: ModelSettings) -> None:
        super().__init__(equilibrium, settings)
        self.validity = MatrixValidity(equilibrium)
        self.equations = equations = MatrixEquations(equilibrium, settings.dt)
        self.projection = MatrixProjection(equations)
        self.errors = MatrixUncertainty(self.projection, equilibrium.spin_up / settings.dt)
        n = equilibrium.system.n
        hidden = settings.hidden
        self.eddies = Eddies(equations) if n <= MOST_WITH_EDDIES else None
        inputs = 2 * n + _SUMMARY
        self.summary, self.flux_summary = (nn.Linear(n * n, _SUMMARY, bias=False) for _ in range(2))
        self.first_memory = nn.Linear(inputs + _SUMMARY + 1, hidden + 1, bias=False)
        self.cell = nn.Linear(inputs + hidden, 3 * hidden, bias=False)
        self.gate_bias = nn.Parameter(torch.zeros(hidden))
        # Memories start with lengths from one step to about twenty.
        self.rate_bias = nn.Parameter(torch.linspace(-3, 1, hidden))
        self.mixing = nn.Linear(inputs + 2 * hidden, hidden + _FEATURES, bias=False)
        with torch.no_grad():
            self.mixing.weight[hidden:] /= 3
        self.to_matrices = nn.Parameter(torch.zeros(2 * n * n, _FEATURES))
        self.to_vectors = nn.Parameter(torch.zeros(n + GAINS, _FEATURES))
        # Logits of the share of the initial flux, and of the eddy terms, that a step keeps.
        self.flux_fading, self.drift_fading = (nn.Parameter(torch.zeros(n, n)) for _ in range(2))
        self.noise_fading = nn.Parameter(torch.zeros(1))
        self.turning, self.noise_root = map(nn.Parameter, self._first_anchor())
        self.register_buffer("state_scale", torch.ones(3))
        self._prepared: PreparedWeights | None = None

    @torch.no_grad()
    def _first_anchor(self) -> tuple[Tensor, Tensor]:
        """The system's own operator, with as much noise as balances the directions that it damps."""
        equations = self.equations
        drift = equations.operator
        source = equations.source
        if self.eddies:
            of_drift, of_source = self.eddies.double()(self.eddies.maps(), equations.identity[None]).view(
                2, *drift.shape
            )
            drift = drift + of_drift / 2
            source = source + of_source / 2
        root = matrix_root(2 * _FIRST_DAMPING * equations.identity - drift - drift.T - source, drift.new_ones(()))
        return (drift - drift.T) / 4, root + _FIRST_DAMPING**0.5 / 2 * equations.identity

    def calibrate(self, runs: Timeline) -> None:
        assert runs.covariance is not None
        departures = (runs.mean, runs.covariance[::4] - self.equations.identity, self.equations.drives(runs.fields)[1])
        sizes = torch.stack([part.square().mean().sqrt() for part in departures])
        self.state_scale.copy_(sizes.where(sizes > 1e-6, 1.0))

    def prepared(self) -> PreparedWeights:
        """A trained model keeps them for its forecasts without gradients."""
        if self.to_matrices.requires_grad or not torch.is_inference_mode_enabled() or not is_plain_call():
            return PreparedWeights(self)
        self._prepared = self._prepared or PreparedWeights(self)
        return self._prepared

    def begin(self, history: Timeline, fields: Tensor, gradient_steps: int = 0) -> "MatrixMemory":
        return MatrixMemory(self, history, fields)

    def stepper(self, history: Timeline, fields: Tensor, request: Request) -> Stepper:
        return MatrixStepper(self.equations, history, fields, request)

    def path(self, memory: Memory, stepper: Stepper, steps: int) -> Timeline:
        assert isinstance(memory, MatrixMemory) and isinstance(stepper, MatrixStepper)
        return compiled_path(memory, stepper) if is_served(stepper) else super().path(memory, stepper, steps)

    def energy_radius(self, fields: Tensor) -> Tensor | None:
        return self.equations.energy_radius(fields)

    def growth(self) -> Tensor:
        """Of a few small departures, followed until the slowest stands out. A Jacobian would have n⁴ entries."""
        equations = self.equations
        n = len(self.equations.identity)
        nudges = torch.randn(1, _PROBES, n + 1, n, generator=torch.Generator().manual_seed(0)).to(equations.identity)
        mean = _NUDGE * nudges[:, :, 0]
        change = _NUDGE / n**0.5 * nudges[:, :, 1:]
        fields = equations.equilibrium_fields.expand(2 * _PROBE_STEPS, _PROBES, -1, -1)
        start = Timeline(mean, mean, fields[:0], equations.identity + (change + change.mT) / 2)
        start = replace(start, initial_flux=0 * change, knows_flux=0 * mean[..., 0])
        path = roll_out(self, self.begin(start, fields), start, fields, Request())
        sizes = torch.cat([path.mean, path.variance - 1], -1)[::_PROBE_STEPS].flatten(1).norm(dim=1)
        # What has fallen to the level of rounding counts as falling still, and what has saturated as growing still.
        growth = (sizes[2] / (sizes[1] + 0.01 * sizes[0]).minimum(_SATURATED * sizes[0]) + 1e-9).log() / _PROBE_STEPS
        # A slow system's own decay must not count as too slow.
        return growth * max(1, self.equilibrium.spin_up / self.settings.dt / _PROBE_STEPS)


class MatrixMemory(Memory):
    """Matrices are kept flat."""

    def __init__(self, closure: MatrixClosure, history: Timeline, fields: Tensor) -> None:
        assert history.covariance is not None
        equations = closure.equations
        self.weights = weights = closure.prepared()
        mean = history.mean[-1]
        covariance = history.covariance[-1]
        n = mean.shape[1]
        self.dampings = (equations.drives(fields)[1] / weights.damping_scale).unbind()

        flux = closure.projection.unexpected_flux(history)
        along = (flux * equations.equilibrium_flux).sum((1, 2)) / (equations.equilibrium_flux.square().sum() + 1e-12)
        known = [
            *self._inputs(mean, covariance),
            0 * mean,
            closure.flux_summary(flux.flatten(1)) * n**0.5,
            along[:, None],
        ]
        self.memory, kept = closure.first_memory(torch.cat(known, 1)).tanh().split([weights.hidden, 1], 1)
        # As a drift, which keeps the covariance positive. The gains of this and of the eddies are ½ at rest.
        self.flux = (1 + _RIDGE) * torch.linalg.solve(covariance + _RIDGE * equations.identity, flux).mT.flatten(1)
        if weights.eddies:
            self.latest = weights.eddies(weights.maps, covariance)
            self.remembered = (1 + kept / 2) * self.latest

    def _inputs(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        weights = self.weights
        return mean / weights.mean_scale, linear(covariance.flatten(1), weights.summary, weights.summary_bias)

    def __call__(self, step: int, observed: tuple[Tensor, Tensor]) -> ClosureTerms:
        weights = self.weights
        covariance = observed[1]
        known = torch.cat([*self._inputs(*observed), self.dampings[step], self.memory], 1)
        gate, value, rate = linear(known, weights.cell, weights.cell_bias).chunk(3, 1)
        mixed = linear(torch.cat([known, silu(gate) * value], 1), weights.mixing).tanh()
        target, features = mixed.split([weights.hidden, weights.features], 1)
        self.memory = self.memory.lerp(target, rate.sigmoid())
        self.flux = self.flux * weights.flux_fading
        of_flux, of_drift, of_noise = (features @ weights.to_gains).sigmoid().chunk(GAINS, 1)
        drift = torch.addmm(weights.anchor, features, weights.to_drift).addcmul(of_flux, self.flux)
        root = torch.addmm(weights.root, features, weights.to_root).view_as(covariance)
        source = torch.baddbmm(weights.equations.source, root, root.mT).flatten(1)
        if weights.eddies:
            if step and step % STRIDE == 0:
                self.latest = weights.eddies(weights.maps, covariance)
            self.remembered = self.remembered.lerp(self.latest, weights.eddy_rates)
            eddy_drift, eddy_noise = self.remembered.unbind()
            drift = drift.addcmul(of_drift, eddy_drift)
            source = source.addcmul(of_noise, eddy_noise)
        if weights.conserving:
            drift = weights.conserving(drift, source, covariance)
        return ClosureTerms(drift, source.view_as(root), features @ weights.to_theta)
