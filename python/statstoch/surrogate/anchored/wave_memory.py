"""A recurrent memory of waves that commutes exactly with shifts along the lattice.

A shift multiplies wave k by a phase. So the memory only mixes channels of one wavenumber, multiplies fields
pointwise on a grid too fine to alias, and scales by gates that see shift-invariant numbers alone.

Waves are (wavenumber − 1, real or imaginary part, channel, batch): in this order no product needs a transpose.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

KINDS = 3  # the mean, the forcing and the damping
_TERMS = 8  # equivariant terms that the output is a weighted sum of
_MEMORY_LIMIT = 6.0


def saturate(waves: Tensor, limit: float) -> Tensor:
    """Waves with their phase kept and their size held below `limit`."""
    return waves * ((waves * waves).sum(1, keepdim=True) / limit**2 + 1).rsqrt()


def _mixing(waves: int, inputs: int, outputs: int, gain: float) -> nn.Parameter:
    return nn.Parameter(torch.randn(2, waves, outputs, inputs) * gain / math.sqrt(2 * inputs))


def _real_form(mixing: Tensor) -> Tensor:
    real, imaginary = mixing
    return torch.cat([torch.cat([real, -imaginary], 2), torch.cat([imaginary, real], 2)], 1)


def _mix(matrices: Tensor, waves: Tensor) -> Tensor:
    return torch.bmm(matrices, waves.flatten(1, 2)).unflatten(1, (2, -1))


class WaveMemory(nn.Module):
    synthesis: Tensor
    analysis: Tensor
    rows: Tensor

    def __init__(self, wavenumbers: Sequence[int], channels: int, hidden: int) -> None:
        super().__init__()
        # Products of two resolved waves reach twice the highest wavenumber, and act back from there.
        self.count = 2 * max(wavenumbers)
        self.channels = channels
        self.products = channels + channels // 2
        points = 3 * self.count + 1
        angles = 2 * math.pi / points * torch.outer(torch.arange(points), torch.arange(self.count + 1)).double()
        phases = torch.stack([angles.cos(), -angles.sin()], -1).flatten(1)
        self.register_buffer("synthesis", phases[:, 2:].contiguous(), persistent=False)
        self.register_buffer("analysis", phases.T.contiguous() * (2 / points), persistent=False)
        self.register_buffer("rows", torch.tensor(wavenumbers) - 1, persistent=False)
        self.left = _mixing(self.count, KINDS + channels, self.products, 0.7)
        self.right = _mixing(self.count, KINDS + channels, self.products, 0.7)
        self.drive = _mixing(self.count, KINDS + channels + self.products, channels, 0.7)
        self.terms = _mixing(len(wavenumbers), KINDS + channels + self.products, _TERMS, 1.0)
        self.gates = nn.Linear(hidden, 2 * self.count * channels)
        self.weights = nn.Linear(hidden, 4 * len(wavenumbers) * _TERMS)
        with torch.no_grad():
            self.gates.bias.view(2, self.count, channels)[0] = torch.linspace(-2, 1.5, channels)
            self.weights.weight.zero_()
            self.weights.bias.zero_()


class WaveRun:
    """One forecast's memory. `multiply` and `update` are called in turn, with the LSTM between them."""

    def __init__(self, network: WaveMemory, batch: int) -> None:
        self.network = network
        self.left, self.right, self.drive, self.terms = map(
            _real_form, (network.left, network.right, network.drive, network.terms)
        )
        self.memory = self.waves = network.synthesis.new_zeros(network.count, 2, network.channels, batch)
        self.no_inputs = network.synthesis.new_zeros(network.count, 2, KINDS, batch)

    def multiply(self, inputs: Tensor) -> Tensor:
        """From the resolved waves, (batch, kind, coordinate), the lattice averages of products of fields."""
        network = self.network
        batch = len(inputs)
        resolved = inputs.permute(2, 1, 0).unflatten(0, (-1, 2))
        state = torch.cat([self.no_inputs.index_copy(0, network.rows, resolved), self.memory], 2)
        left, right = (
            network.synthesis @ _mix(side, state).view(2 * network.count, -1) for side in (self.left, self.right)
        )
        mean, waves = (
            (network.analysis @ (left * right)).view(network.count + 1, 2, -1, batch).split([1, network.count])
        )
        self.waves = torch.cat([state, waves], 2)
        return mean[0, 0].T

    def update(self, invariants: Tensor) -> tuple[Tensor, Tensor]:
        """Step the memory, and return a value and a slope for each resolved wave, (wave, 2, 1, batch)."""
        network = self.network
        batch = len(invariants)
        gates, weights = (
            torch.addmm(layer.bias[:, None], layer.weight, invariants.T) for layer in (network.gates, network.weights)
        )
        rate, gain = gates.sigmoid().view(2, network.count, 1, -1, batch)
        target = 2 * gain * saturate(_mix(self.drive, self.waves), _MEMORY_LIMIT)
        self.memory = torch.addcmul(self.memory, rate, target - self.memory)
        terms = _mix(self.terms, self.waves.index_select(0, network.rows))
        # The weights are complex: their real and imaginary parts each act on both parts of the terms.
        direct, turned = (weights.view(2, 2, -1, 1, _TERMS, batch) * terms).sum(-2, keepdim=True)
        real, imaginary = turned.unbind(2)
        value, slope = direct + torch.stack([-imaginary, real], 2)
        return value, slope
