"""The local closure: one small recurrent network gives each site's row of D and Σ from what lies near it."""

from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from ...statistics.equilibrium import Equilibrium
from ..closure import Closure
from ..layers import root_mean_square
from ..rollout import Memory, Request, Stepper
from ..settings import ModelSettings
from ..timeline import Timeline, compact
from .equations import DAMPING_REACH, FLUX_INPUTS, INPUTS, NOISE_REACH, OUTPUT_WIDTHS, flux_inputs, local_inputs
from .loss import LocalLoss
from .projection import LocalProjection
from .stepper import LocalStepper
from .uncertainty import LocalUncertainty
from .validity import LocalValidity

_NEIGHBOURS = (-2, -1, 1, 2)
_OUTPUT_LIMIT = 4.0
# Untrained, the closure damps and stirs each site on its own, about as strongly as the third moments do.
_FIRST_DAMPING = 0.8
_FIRST_NOISE = 1.2
_CALIBRATION_STRIDE = 10
# In units of σ³.
_USUAL_FLUX = 0.2
# The discrete step violates the energy equation a little, which must not count as leaving its bound.
_RADIUS_MARGIN = 1.1


class LocalClosure(Closure):
    centre: Tensor
    scale: Tensor

    keeps_covariance = True
    loss_kind = LocalLoss
    usual_training: ClassVar = {"epochs": 32, "batch": 12, "optimizer": "soap", "learning_rate": 3e-3, "stabilize": 0}
    usual_training |= {"first_rollout": 10, "late_starts": 0.1, "validate_every": 1}

    def __init__(self, equilibrium: Equilibrium, settings: ModelSettings) -> None:
        super().__init__(equilibrium, settings)
        self.projection = LocalProjection(settings.dt)
        self.validity = LocalValidity(settings.reads_flux)
        self.validity.require_system(equilibrium.system)
        self.dt = settings.dt
        hidden = settings.hidden
        width = 2 * settings.hidden
        self.channels = min(settings.channels, hidden)
        self.first = nn.Linear(INPUTS + hidden + len(_NEIGHBOURS) * self.channels, 2 * width)
        self.second = nn.Linear(width, width)
        self.memory = nn.Linear(width, 2 * hidden)
        self.readout = nn.Linear(width, sum(OUTPUT_WIDTHS))
        with torch.no_grad():
            # Memories start with rates from a fifth of the field's own to five times that.
            self.memory.bias[:hidden] = torch.linspace(-1.6, 1.6, hidden)[torch.randperm(hidden)]
            self.readout.weight.zero_()
            self.readout.bias.zero_()
            self.readout.bias[DAMPING_REACH] = _FIRST_DAMPING
            self.readout.bias[OUTPUT_WIDTHS[0] + NOISE_REACH] = _FIRST_NOISE
        if settings.reads_flux:
            layers = nn.Linear(INPUTS + FLUX_INPUTS, width), nn.SiLU(), nn.Linear(width, hidden), nn.Tanh()
            self.first_memory = nn.Sequential(*layers)
            self.errors = LocalUncertainty(settings.dt, equilibrium.spin_up)
        self.register_buffer("centre", torch.zeros(INPUTS))
        self.register_buffer("scale", torch.ones(INPUTS))

    def begin(self, history: Timeline, fields: Tensor, gradient_steps: int = 0) -> "LocalMemory":
        assert history.covariance is not None
        memory = LocalMemory(self, self._recall(history, fields))
        for mean, covariance, own in zip(history.mean, history.covariance, history.fields, strict=False):
            memory(0, local_inputs(mean, covariance, own[:, 1], self.dt))
        return memory

    def _recall(self, history: Timeline, fields: Tensor) -> Tensor:
        """The first memory. The initial flux stands for all that came before it; where that is unknown it is blank."""
        assert history.covariance is not None and history.initial_flux is not None and history.knows_flux is not None
        mean = history.mean[0]
        covariance = history.covariance[0]
        if not self.settings.reads_flux:
            return mean.new_zeros(*mean.shape, self.settings.hidden)
        damping = (history.fields if len(history.fields) else fields)[0, :, 1]
        observed = (local_inputs(mean, covariance, damping, self.dt) - self.centre) / self.scale
        flux = flux_inputs(mean, covariance, history.initial_flux[0]) / _USUAL_FLUX
        return self.first_memory(torch.cat([observed, flux], -1)) * history.knows_flux[0, :, None, None]

    def stepper(self, history: Timeline, fields: Tensor, request: Request) -> Stepper:
        return LocalStepper(self.dt, history, fields, request)

    def energy_radius(self, fields: Tensor) -> Tensor:
        """That of Lorenz-96 itself."""
        forcing, damping = compact(fields).unbind(2)
        least = damping.amin((0, 2))
        radius = _RADIUS_MARGIN * forcing.square().mean(2).amax(0).sqrt() / least
        return radius.where(least > 0, torch.inf)

    def calibrate(self, runs: Timeline) -> None:
        assert runs.covariance is not None
        times = range(0, len(runs.fields), _CALIBRATION_STRIDE)
        inputs = torch.cat(
            [local_inputs(runs.mean[t], runs.covariance[t], runs.fields[t, :, 1], self.dt) for t in times]
        )
        self.centre.copy_(inputs.mean((0, 1)))
        self.scale.copy_(root_mean_square(inputs - self.centre))


class LocalMemory(Memory):
    """One forecast's memory, (batch, n, hidden)."""

    def __init__(self, closure: LocalClosure, first: Tensor) -> None:
        self.channels = closure.channels
        self.memory = first
        n = first.shape[1]
        sites = torch.arange(n, device=first.device)
        self.neighbours = ((sites[:, None] + sites.new_tensor(_NEIGHBOURS)) % n).flatten()
        # The inputs' scaling goes into the weights once, rather than into the inputs at every step.
        of_inputs, of_memory = closure.first.weight.tensor_split([INPUTS], 1)
        self.weight = torch.cat([of_inputs / closure.scale, of_memory], 1)
        self.bias = closure.first.bias - self.weight[:, :INPUTS] @ closure.centre
        self.second = (closure.second.weight, closure.second.bias)
        layers = zip(closure.memory.parameters(), closure.readout.parameters(), strict=True)
        self.last = [torch.cat([of_memory, of_outputs / _OUTPUT_LIMIT]) for of_memory, of_outputs in layers]
        self.widths = [closure.settings.hidden, closure.settings.hidden, sum(OUTPUT_WIDTHS)]

    def __call__(self, step: int, observed: Tensor) -> Tensor:
        memory = self.memory
        heard = memory.narrow(2, 0, self.channels).index_select(1, self.neighbours).view(*observed.shape[:2], -1)
        gate, value = linear(torch.cat([observed, memory, heard], -1), self.weight, self.bias).chunk(2, -1)
        features = silu(gate) * value
        features = features + silu(linear(features, *self.second))
        rate, target, outputs = linear(features, *self.last).split(self.widths, -1)
        # An implicit Euler step of a relaxation at the rate s exp(rate). The last input is the step times s.
        self.memory = torch.lerp(memory, target.contiguous().tanh(), (rate + observed[..., -1:].log()).sigmoid())
        return outputs.contiguous().tanh() * _OUTPUT_LIMIT
