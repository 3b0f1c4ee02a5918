"""The anchored closure: bounded offsets from the fluxes that hold the equilibrium still.

The network sees departures from equilibrium and has no bias on any path to its output, so it gives exactly zero
there. Its outputs pass through bounded functions, which gives the energy bound of docs/method.md for any weights.
"""

import numpy as np
import torch
from torch import Tensor

from ...statistics.equilibrium import Equilibrium
from ...systems.spectral import SpectralSystem
from ...systems.system import System
from ..closure import Closure, roll_out
from ..layers import register_constants, root_mean_square
from ..reduced.closure import ReducedClosure
from ..rollout import Request
from ..settings import ModelSettings
from ..stability import growth_of
from ..timeline import Timeline, compact, map_fields, tensor_like
from .core import OUTPUT_GAIN, RecurrentClosure, RecurrentMemory
from .spectral.network import SpectralClosure
from .wave_memory import KINDS, WaveMemory, WaveRun, saturate

# Θ departs from its anchor by at most this many of its scales; D and Σ² by at most a factor exp(_LOG_LIMIT).
_THETA_LIMIT = 6.0
_LOG_LIMIT = 2.5
# Growth at equilibrium is measured by departures of this size, in the scales of the inputs.
_NUDGE = 3e-3


class AnchoredClosure(ReducedClosure, RecurrentClosure):
    equilibrium_theta: Tensor
    equilibrium_rates: Tensor
    control_matrix: Tensor
    offsets: Tensor
    state_scale: Tensor
    control_scale: Tensor
    theta_scale: Tensor

    def __init__(self, equilibrium: Equilibrium, settings: ModelSettings) -> None:
        super().__init__(equilibrium, settings)
        equations = self.equations
        system = equilibrium.system.resolved
        self.stride = settings.stride
        means = len(equations.equilibrium_mean)
        modes = len(equations.equilibrium_variance)
        hidden = settings.hidden
        waves = list(settings.mean_modes[1:])
        symmetric = system.is_homogeneous and settings.mean_modes[0] == 0 and 0 < 2 * max(waves, default=0) < system.n
        # Stored weights go by this name.
        self.ring = WaveMemory(waves, settings.channels, hidden) if symmetric else None
        self.validity.shift_symmetric = self.ring is not None
        self.memory_size = 2 * hidden + (2 * self.ring.count * self.ring.channels if self.ring else 0)
        # The mean coordinates that the LSTM reads and drives directly. The wave memory has the others.
        self.plain = 1 if symmetric else means
        damping_analysis = equations.means.analysis
        if system.basis.vectors is not None or settings.mean_modes[0] != 0:
            damping_analysis = np.vstack([np.full(system.n, 1 / system.n), damping_analysis])
        controls = means + len(damping_analysis)

        inputs = modes + (KINDS + self.ring.products if self.ring else means + controls)
        self._add_network(inputs, 2 * (self.plain + 2 * modes))
        self.register_buffer("state_scale", torch.ones(means + modes))
        self.register_buffer("control_scale", torch.ones(controls))
        self.register_buffer("theta_scale", torch.ones(means))
        theta, rates = self._anchor()
        constants = {
            "equilibrium_theta": theta,
            "equilibrium_rates": rates,
            "control_matrix": torch.block_diag(equations.mean_analysis, tensor_like(damping_analysis.T, theta)),
            "offsets": ((torch.arange(settings.stride).double() + 0.5) / settings.stride - 0.5)[:, None, None],
        }
        register_constants(self, constants)

    @classmethod
    def for_system(cls, system: System) -> type[Closure]:
        return SpectralClosure if isinstance(system, SpectralSystem) else cls

    def _anchor(self) -> tuple[Tensor, Tensor]:
        """Θ, and D beside Σ², for which the discrete step leaves the equilibrium where it is."""
        equations = self.equations
        dt = self.equations.dt
        drive = equations.drives(equations.equilibrium_fields[None, None])[0]
        mean = equations.equilibrium_mean[None]
        variance = equations.equilibrium_variance[None]
        growth, turning = equations.rate(drive, mean)[0].chunk(2)
        # Modes that decay by themselves get more noise, so that D is positive for all.
        noise = equations.settings.relaxation + 2 * (-growth).relu()
        kept = 1 - dt * noise - (dt * turning) ** 2
        if kept.min() <= 0:
            mode = equations.settings.modes[int(kept.argmin())]
            raise ValueError(f"dt = {dt:g} is too large for the rate of mode {mode}. Use a smaller dt or fewer modes.")
        damping = growth + (1 - kept.sqrt()) / dt
        return -equations.mean_tendency(drive, mean, variance, None)[0], torch.cat([damping, noise * variance[0]])

    def _equilibrium_state(self) -> Tensor:
        return torch.cat([self.equations.equilibrium_mean, self.equations.equilibrium_variance])

    def _controls(self, fields: Tensor) -> Tensor:
        """Departures of the forcing and the damping in the resolved modes, (steps, batch, controls)."""
        controls = (compact(fields) - self.equations.equilibrium_fields).flatten(2) @ self.control_matrix
        return controls.expand(*fields.shape[:2], -1)

    def calibrate(self, runs: Timeline) -> None:
        # What counts as no variation depends on the system's units.
        anchor_state = self._equilibrium_state()
        fields = self.equations.equilibrium_fields.abs().max()
        self.state_scale.copy_(
            root_mean_square(torch.cat([runs.mean, runs.variance], -1) - anchor_state, 1e-9 * anchor_state.abs())
        )
        self.control_scale.copy_(root_mean_square(self._controls(runs.fields), 1e-7 * fields))
        # Θ must be able to pull the mean back, and to supply what the resolved terms miss. The second is the
        # larger for a mode whose forcing is mostly cancelled by unresolved feedback.
        equations = self.equations
        means = len(self.equilibrium_theta)
        drives = equations.drives(runs.fields[:: equations.settings.stride])
        missed = [
            (runs.mean[time + 1] - runs.mean[time]) / equations.dt
            - equations.mean_tendency(drive, runs.mean[time], runs.variance[time], None)
            for time, drive in zip(range(0, len(runs.fields), equations.settings.stride), drives, strict=True)
        ]
        supply = (torch.stack(missed) - self.equilibrium_theta).square().mean((0, 1)).sqrt()
        self.theta_scale.copy_((equations.settings.relaxation * self.state_scale[:means]).maximum(1.25 * supply))
        if self.ring:
            # The two parts of a wave share a scale, or a shift would not be a rotation.
            for scale in (self.state_scale[:means], self.theta_scale, *self.control_scale.chunk(2)):
                pairs = scale[1:].view(-1, 2)
                pairs.copy_(pairs.norm(dim=1, keepdim=True).expand(-1, 2))

    def _theta_limit(self) -> Tensor:
        return _THETA_LIMIT * self.theta_scale

    def energy_radius(self, fields: Tensor) -> Tensor:
        equations = self.equations
        weights = equations.mean_weights
        size = len(self.equilibrium_theta)
        operator = weights.sqrt()[:, None] * equations.mean_linear.view(size, size) / weights.sqrt()
        growth = torch.cat(
            [torch.linalg.eigvalsh((operator + operator.T) / 2), equations.rate_linear.chunk(2)[0]]
        ).max()
        fields = compact(fields)
        dissipation = fields[:, :, 1].amin((0, 2)) - growth
        resolved = map_fields(fields, equations.fields_to_drive[..., :size], torch.zeros_like(weights))
        forcing = (resolved.square() @ weights).amax(0).sqrt()
        total_forcing = forcing + ((self.equilibrium_theta.abs() + self._theta_limit()).square() @ weights).sqrt()
        noise = np.exp(_LOG_LIMIT) * self.equilibrium_rates.chunk(2)[1] @ equations.variance_weights
        radius = (total_forcing + (total_forcing**2 + 2 * dissipation * noise).sqrt()) / (2 * dissipation)
        return radius.where(dissipation > 0, torch.inf)

    def begin(self, history: Timeline, fields: Tensor, gradient_steps: int = 0) -> "AnchoredMemory":
        memory = AnchoredMemory(self, self._controls(fields[:: self.stride]) / self.control_scale)
        times = range(len(history.fields) % self.stride, len(history.fields), self.stride)
        if times:
            controls = self._controls(history.fields[times.start :: self.stride]) / self.control_scale
            for time, own in zip(times, controls, strict=True):
                memory.evaluate(torch.cat([history.mean[time], history.variance[time]], 1), own)
        return memory

    def growth(self) -> Tensor:
        """At equilibrium, from one evaluation of the network to the next; negative if that is stable."""
        anchor_state = self._equilibrium_state()
        means = len(self.equilibrium_theta)
        scale = torch.cat([self.state_scale, self.state_scale.new_ones(self.memory_size)]) * _NUDGE
        nudges, remembered = torch.diag(scale).tensor_split([len(anchor_state)], 1)
        fields = self.equations.equilibrium_fields.expand(self.stride, len(scale), -1, -1)
        mean, variance = (anchor_state + nudges)[None].tensor_split([means], 2)
        start = Timeline(mean, variance, fields[:0])
        memory = self.begin(start, fields)
        memory.restore(remembered)
        path = roll_out(self, memory, start, fields, Request())
        moved = torch.cat([path.mean[-1], path.variance[-1]], 1) - anchor_state
        return growth_of(torch.cat([moved, memory.contents()], 1) / scale)


class AnchoredMemory(RecurrentMemory):
    """Each evaluation gives a value and a slope, and so the fluxes of `stride` steps."""

    def __init__(self, closure: AnchoredClosure, controls: Tensor) -> None:
        self.controls = controls.unbind()
        self.stride = closure.stride
        batch = controls.shape[1]
        super().__init__(closure, batch)
        self.waves = WaveRun(closure.ring, batch) if closure.ring else None
        self.anchor_state = closure._equilibrium_state()
        self.state_scale = closure.state_scale
        self.means = len(closure.equilibrium_theta)
        self.offsets = closure.offsets
        # Θ is linear in the bounded outputs and the rates exponential, so each has zeros in the other's factors.
        theta = closure.equilibrium_theta
        rates = closure.equilibrium_rates
        pad = torch.nn.functional.pad
        self.anchor = pad(theta, (0, len(rates)))
        self.limit = pad(closure._theta_limit(), (0, len(rates)))
        self.rates = pad(rates, (len(theta), 0))
        self.log_limit = pad(torch.full_like(rates, _LOG_LIMIT), (len(theta), 0))

    def contents(self) -> Tensor:
        """All that is carried from one evaluation to the next, (batch, memory_size)."""
        return torch.cat([self.hidden, self.cell, *([self.waves.memory.flatten(0, 2).T] if self.waves else [])], 1)

    def restore(self, contents: Tensor) -> None:
        width = self.hidden.shape[1]
        self.hidden, self.cell = contents[:, : 2 * width].chunk(2, 1)
        if self.waves:
            self.waves.memory = contents[:, 2 * width :].T.reshape(self.waves.memory.shape)

    def __call__(self, step: int, observed: Tensor) -> Tensor:
        return self.evaluate(observed, self.controls[step // self.stride])

    def evaluate(self, observed: Tensor, controls: Tensor) -> Tensor:
        memory = self.waves
        state = (observed - self.anchor_state) / self.state_scale
        if memory:
            departure, variances = state.tensor_split([self.means], 1)
            kinds = torch.cat([departure, controls], 1).view(state.shape[0], KINDS, -1)
            inputs = torch.cat([kinds[..., 0], variances, memory.multiply(kinds[..., 1:])], 1)
        else:
            inputs = torch.cat([state, controls], 1)
        outputs, features = self.read(inputs)
        value, slope = outputs.chunk(2, 1)
        bounded = torch.addcmul(value, self.offsets, slope).tanh()
        if memory:
            value, slope = memory.update(features)
            waves = saturate(torch.addcmul(value, self.offsets[:, 0], slope) * OUTPUT_GAIN, 1.0)
            theta, rates = bounded.tensor_split([1], -1)
            bounded = torch.cat([theta, waves.flatten(0, 1).permute(1, 2, 0), rates], -1)
        return torch.addcmul(
            torch.addcmul(self.anchor, bounded, self.limit), (bounded * self.log_limit).exp(), self.rates
        )
