"""The anchored closure: bounded offsets from the fluxes that hold the equilibrium still.

The network sees departures from equilibrium and has no bias on any path to its output, so it gives exactly zero
there. Its outputs pass through bounded functions, which gives the energy bound of docs/method.md for any weights.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from ..statistics.equilibrium import is_homogeneous
from .closure import Closure, lstm_step, root_mean_square
from .equations import Flux, ReducedEquations
from .ring import KINDS, RingMemory, RingRun, saturate
from .series import Series, tensor_like

# Θ departs from its anchor by at most this many of its scales; D and Σ² by at most a factor exp(_LOG_LIMIT).
_THETA_LIMIT = 6.0
_LOG_LIMIT = 2.5
_OUTPUT_GAIN = 0.1


class AnchoredClosure(Closure):
    steady_theta: Tensor
    steady_rates: Tensor
    damping_analysis: Tensor
    offsets: Tensor
    bias_mask: Tensor
    state_scale: Tensor
    control_scale: Tensor
    theta_scale: Tensor

    def __init__(self, equations: ReducedEquations) -> None:
        super().__init__(equations)
        settings, system = equations.settings, equations.equilibrium.system
        means, modes, hidden = len(equations.steady_mean), len(equations.steady_variance), settings.hidden
        waves = list(settings.mean_modes[1:])
        symmetric = is_homogeneous(system) and settings.mean_modes[0] == 0 and 0 < 2 * max(waves, default=0) < system.n
        self.ring = RingMemory(waves, settings.channels, hidden) if symmetric else None
        self.shift_symmetric = self.ring is not None
        self.memory_size = 2 * hidden + (2 * self.ring.waves * self.ring.channels if self.ring else 0)
        # The mean coordinates that the LSTM reads and drives directly. The ring memory has the others.
        self.plain = 1 if symmetric else means
        damping_analysis = equations.means.analysis
        if system.basis.vectors is not None or settings.mean_modes[0] != 0:
            damping_analysis = np.vstack([np.full(system.n, 1 / system.n), damping_analysis])
        controls = means + len(damping_analysis)

        inputs = modes + (KINDS + self.ring.products if self.ring else means + controls)
        self.cell = nn.LSTMCell(inputs, hidden, bias=False)
        self.cell_bias = nn.Parameter(torch.zeros(4 * hidden))
        self.layer = nn.Linear(inputs + hidden, hidden)
        self.readout = nn.Linear(inputs + 2 * hidden, 2 * (self.plain + 2 * modes), bias=False)
        with torch.no_grad():
            self.readout.weight.zero_()
            # Forget gates start with memories from one evaluation to about twenty.
            self.cell_bias[hidden : 2 * hidden] = torch.linspace(-1, 3, hidden)
            self.cell_bias[:hidden] = -torch.linspace(-1, 3, hidden) / 2
        self.register_buffer("state_scale", torch.ones(means + modes))
        self.register_buffer("control_scale", torch.ones(controls))
        self.register_buffer("theta_scale", torch.ones(means))
        theta, rates = self._anchor()
        constants = {
            "steady_theta": theta,
            "steady_rates": rates,
            "damping_analysis": tensor_like(damping_analysis.T, theta),
            "offsets": ((torch.arange(settings.stride).double() + 0.5) / settings.stride - 0.5)[:, None, None],
            "bias_mask": torch.tensor([1.0, 1.0, 0.0, 1.0]).repeat_interleave(hidden),
        }
        for name, values in constants.items():
            self.register_buffer(name, values, persistent=False)

    def _anchor(self) -> tuple[Tensor, Tensor]:
        """Θ, and D beside Σ², for which the discrete step leaves the equilibrium where it is."""
        equations, dt = self.equations, self.equations.dt
        drive = equations.drives(equations.steady_fields[None, None])[0]
        mean, variance = equations.steady_mean[None], equations.steady_variance[None]
        growth, turning = equations.rate(drive, mean)[0].chunk(2)
        # Modes that decay by themselves get more noise, so that D is positive for all.
        noise = equations.settings.relaxation + 2 * (-growth).relu()
        kept = 1 - dt * noise - (dt * turning) ** 2
        if kept.min() <= 0:
            mode = equations.settings.modes[int(kept.argmin())]
            raise ValueError(f"dt = {dt:g} is too large for the rate of mode {mode}. Use a smaller dt or fewer modes.")
        damping = growth + (1 - kept.sqrt()) / dt
        return -equations.mean_tendency(drive, mean, variance, None)[0], torch.cat([damping, noise * variance[0]])

    def _state(self, mean: Tensor, variance: Tensor) -> Tensor:
        return torch.cat([mean - self.equations.steady_mean, variance - self.equations.steady_variance], -1)

    def _controls(self, fields: Tensor) -> Tensor:
        forcing, damping = (fields - self.equations.steady_fields).unbind(-2)
        return torch.cat([forcing @ self.equations.mean_analysis, damping @ self.damping_analysis], -1)

    def calibrate(self, runs: Series) -> None:
        self.state_scale.copy_(root_mean_square(self._state(runs.mean, runs.variance)))
        self.control_scale.copy_(root_mean_square(self._controls(runs.fields)))
        # Θ must be able to pull the mean back, and to supply what the resolved terms miss. The second is the
        # larger for a mode whose forcing is mostly cancelled by unresolved feedback.
        equations, means = self.equations, len(self.steady_theta)
        drives = equations.drives(runs.fields[:: equations.settings.stride])
        missed = [
            (runs.mean[time + 1] - runs.mean[time]) / equations.dt
            - equations.mean_tendency(drive, runs.mean[time], runs.variance[time], None)
            for time, drive in zip(range(0, len(runs.fields), equations.settings.stride), drives, strict=True)
        ]
        supply = (torch.stack(missed) - self.steady_theta).square().mean((0, 1)).sqrt()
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
        weights, size = equations.mean_weights, len(self.steady_theta)
        linear = weights.sqrt()[:, None] * equations.mean_linear.view(size, size) / weights.sqrt()
        growth = torch.cat([torch.linalg.eigvalsh((linear + linear.T) / 2), equations.rate_linear.chunk(2)[0]]).max()
        dissipation = fields[:, :, 1].amin((0, 2)) - growth
        forcing = ((fields[:, :, 0] @ equations.mean_analysis).square() @ weights).amax(0).sqrt()
        push = forcing + ((self.steady_theta.abs() + self._theta_limit()).square() @ weights).sqrt()
        noise = np.exp(_LOG_LIMIT) * self.steady_rates.chunk(2)[1] @ equations.variance_weights
        radius = (push + (push**2 + 2 * dissipation * noise).sqrt()) / (2 * dissipation)
        return radius.where(dissipation > 0, torch.inf)

    def begin(self, history: Series, fields: Tensor, gradient_steps: int = 0) -> "AnchoredRun":
        stride = self.equations.settings.stride
        run = AnchoredRun(self, self._controls(fields[::stride]) / self.control_scale)
        for time in range(len(history.fields) % stride, len(history.fields), stride):
            controls = self._controls(history.fields[time]) / self.control_scale
            run.evaluate(history.mean[time], history.variance[time], controls)
        return run


class AnchoredRun:
    """One forecast's memory. Each evaluation gives a value and a slope, and so the fluxes of `stride` steps."""

    def __init__(self, closure: AnchoredClosure, controls: Tensor) -> None:
        self.closure, self.controls = closure, controls.unbind()
        batch = controls.shape[1]
        self.hidden = self.cell = controls.new_zeros(batch, closure.cell.hidden_size)
        self.ring = RingRun(closure.ring, batch) if closure.ring else None
        self.bias = closure.cell_bias * closure.bias_mask
        self.layer_at_rest = silu(closure.layer.bias)
        self.theta_limit = closure._theta_limit()
        self.fluxes: list[Flux] = []

    def memory(self) -> Tensor:
        """All that is carried from one evaluation to the next, (batch, memory_size)."""
        return torch.cat([self.hidden, self.cell, *([self.ring.memory.flatten(0, 2).T] if self.ring else [])], 1)

    def set_memory(self, memory: Tensor) -> None:
        width = self.hidden.shape[1]
        self.hidden, self.cell = memory[:, : 2 * width].chunk(2, 1)
        if self.ring:
            self.ring.memory = memory[:, 2 * width :].T.reshape(self.ring.memory.shape)

    def __call__(self, step: int, mean: Tensor, variance: Tensor) -> Flux:
        block, phase = divmod(step, len(self.closure.offsets))
        if phase == 0:
            self.fluxes = self.evaluate(mean, variance, self.controls[block])
        return self.fluxes[phase]

    def evaluate(self, mean: Tensor, variance: Tensor, controls: Tensor) -> list[Flux]:
        closure, ring, batch = self.closure, self.ring, len(mean)
        state = closure._state(mean, variance) / closure.state_scale
        if ring:
            departure, variances = state.split([mean.shape[1], variance.shape[1]], 1)
            kinds = torch.cat([departure, controls], 1).view(batch, KINDS, -1)
            inputs = torch.cat([kinds[..., 0], variances, ring.multiply(kinds[..., 1:])], 1)
        else:
            inputs = torch.cat([state, controls], 1)
        weights = (closure.cell.weight_ih, closure.cell.weight_hh, self.bias, torch.zeros_like(self.bias))
        self.hidden, self.cell = lstm_step(inputs, (self.hidden, self.cell), *weights)
        seen = torch.cat([inputs, self.hidden], 1)
        features = silu(closure.layer(seen)) - self.layer_at_rest
        value, slope = closure.readout(torch.cat([seen, features], 1)).chunk(2, 1)
        bounded = (torch.addcmul(value, closure.offsets, slope) * _OUTPUT_GAIN).tanh()
        theta, rates = bounded.split([closure.plain, 2 * variance.shape[1]], -1)
        if ring:
            value, slope = ring.update(features)
            waves = saturate(torch.addcmul(value, closure.offsets[:, 0], slope) * _OUTPUT_GAIN, 1.0)
            theta = torch.cat([theta, waves.flatten(0, 1).permute(1, 2, 0)], -1)
        theta = torch.addcmul(closure.steady_theta, theta, self.theta_limit)
        damping, source = (closure.steady_rates * (_LOG_LIMIT * rates).exp()).chunk(2, -1)
        return [Flux(*parts) for parts in zip(theta.unbind(), damping.unbind(), source.unbind(), strict=True)]
