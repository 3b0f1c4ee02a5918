"""The matrix closure: a recurrent network gives the damping and the noise of a small system as full matrices.

It sees departures from equilibrium and has no bias on any path to its outputs, so the equilibrium is a fixed point.
"""

from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from ...statistics.equilibrium import Equilibrium
from ..closure import Closure, roll_out
from ..matrix_functions import matrix_root
from ..rollout import Memory, Request, Stepper
from ..settings import ModelSettings
from ..timeline import Timeline
from .eddies import Eddies
from .equations import Conserving, MatrixEquations
from .loss import MatrixLoss
from .projection import MatrixProjection
from .stepper import ClosureTerms, MatrixStepper
from .uncertainty import MatrixUncertainty
from .validity import MatrixValidity

# The eddy terms cost n⁴ operations, so they are taken at every so many steps, and not at all for large systems.
_EDDY_STRIDE = 3
MOST_WITH_EDDIES = 32
_SUMMARY = 48
_FEATURES = 128
_GAINS = 3
# From features within ±1 to the outputs.
_MATRIX_GAIN = 0.6
_VECTOR_GAIN = 3.0
_THETA_GAIN = 0.02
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
        self.to_vectors = nn.Parameter(torch.zeros(n + _GAINS, _FEATURES))
        # Logits of the share of the initial flux, and of the eddy terms, that a step keeps.
        self.flux_fading, self.drift_fading = (nn.Parameter(torch.zeros(n, n)) for _ in range(2))
        self.noise_fading = nn.Parameter(torch.zeros(1))
        self.turning, self.noise_root = map(nn.Parameter, self._first_anchor())
        self.register_buffer("state_scale", torch.ones(3))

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

    def begin(self, history: Timeline, fields: Tensor, gradient_steps: int = 0) -> "MatrixMemory":
        return MatrixMemory(self, history, fields)

    def stepper(self, history: Timeline, fields: Tensor, request: Request) -> Stepper:
        return MatrixStepper(self.equations, history, fields, request)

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
    """Matrices are kept flat. What does not change in a forecast is prepared here, as each operation has its price."""

    def __init__(self, closure: MatrixClosure, history: Timeline, fields: Tensor) -> None:
        assert history.covariance is not None
        equations = closure.equations
        mean = history.mean[-1]
        covariance = history.covariance[-1]
        identity = equations.identity
        n = mean.shape[1]
        hidden = closure.settings.hidden
        self.mean_scale = closure.state_scale[0]
        self.summary = closure.summary.weight / closure.state_scale[1]
        self.conserving = Conserving(equations) if equations.system.has_energy else None
        self.summary_bias = -self.summary @ identity.flatten()
        self.dampings = (equations.drives(fields)[1] / closure.state_scale[2]).unbind()
        self.cell = (closure.cell.weight, torch.cat([closure.gate_bias, 0 * closure.gate_bias, closure.rate_bias]))
        self.mixing = closure.mixing.weight
        self.widths = [hidden, _FEATURES]
        self.source = equations.source
        self.to_drift, self.to_root = (closure.to_matrices.T * (_MATRIX_GAIN / n**0.5)).chunk(2, 1)
        self.to_theta, self.to_gains = (closure.to_vectors.T * _VECTOR_GAIN).split([n, _GAINS], 1)
        self.to_theta = self.to_theta * _THETA_GAIN
        self.root = closure.noise_root.flatten()

        flux = closure.projection.unexpected_flux(history)
        along = (flux * equations.equilibrium_flux).sum((1, 2)) / (equations.equilibrium_flux.square().sum() + 1e-12)
        known = [
            *self._inputs(mean, covariance),
            0 * mean,
            closure.flux_summary(flux.flatten(1)) * n**0.5,
            along[:, None],
        ]
        self.memory, kept = closure.first_memory(torch.cat(known, 1)).tanh().split([hidden, 1], 1)
        # As a drift, which keeps the covariance positive. The gains of this and of the eddies are ½ at rest.
        self.flux = (1 + _RIDGE) * torch.linalg.solve(covariance + _RIDGE * identity, flux).mT.flatten(1)
        self.flux_fading = (closure.flux_fading + 0.5).sigmoid().flatten()

        equilibrium_noise = equations.source + closure.noise_root @ closure.noise_root.T
        self.anchor = (closure.turning - closure.turning.T - equilibrium_noise / 2).flatten()
        self.eddies = closure.eddies
        if self.eddies:
            self.maps = self.eddies.maps()
            eddy_drift, eddy_noise = self.eddies(self.maps, identity[None])[:, 0]
            self.anchor = self.anchor - eddy_drift / 2 - eddy_noise / 4
            self.latest = self.eddies(self.maps, covariance)
            self.remembered = (1 + kept / 2) * self.latest
            fading = [closure.drift_fading.flatten(), closure.noise_fading.expand(n * n)]
            self.eddy_rates = (-torch.stack(fading)).sigmoid()[:, None]

    def _inputs(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        return mean / self.mean_scale, linear(covariance.flatten(1), self.summary, self.summary_bias)

    def __call__(self, step: int, observed: tuple[Tensor, Tensor]) -> ClosureTerms:
        known = torch.cat([*self._inputs(*observed), self.dampings[step], self.memory], 1)
        gate, value, rate = linear(known, *self.cell).chunk(3, 1)
        target, features = linear(torch.cat([known, silu(gate) * value], 1), self.mixing).tanh().split(self.widths, 1)
        self.memory = self.memory.lerp(target, rate.sigmoid())
        self.flux = self.flux * self.flux_fading
        of_flux, of_drift, of_noise = (features @ self.to_gains).sigmoid().chunk(_GAINS, 1)
        drift = torch.addmm(self.anchor, features, self.to_drift).addcmul(of_flux, self.flux)
        root = torch.addmm(self.root, features, self.to_root).view_as(observed[1])
        source = torch.baddbmm(self.source, root, root.mT).flatten(1)
        if self.eddies:
            if step and step % _EDDY_STRIDE == 0:
                self.latest = self.eddies(self.maps, observed[1])
            self.remembered = self.remembered.lerp(self.latest, self.eddy_rates)
            eddy_drift, eddy_noise = self.remembered.unbind()
            drift = drift.addcmul(of_drift, eddy_drift)
            source = source.addcmul(of_noise, eddy_noise)
        if self.conserving:
            drift = self.conserving(drift, source, observed[1])
        return ClosureTerms(drift, source.view_as(root), features @ self.to_theta)
