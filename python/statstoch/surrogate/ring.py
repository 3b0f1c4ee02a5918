"""A recurrent memory of waves that commutes exactly with shifts round the ring.

A shift multiplies wave k by a phase. So the memory only mixes channels of one wavenumber, multiplies fields
pointwise on a grid too fine to alias, and scales by gates that see shift-invariant numbers alone.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

KINDS = 3  # the mean, the forcing and the damping
_TERMS = 8  # equivariant terms that the output is a weighted sum of
_MEMORY_LIMIT = 6.0


def saturate(values: Tensor, limit: float) -> Tensor:
    """Complex values with their phase kept and their size held below `limit`."""
    parts = torch.view_as_real(values)
    return torch.view_as_complex(parts * (1 + (parts * parts).sum(-1, keepdim=True) / limit**2).rsqrt())


def _mixing(waves: int, inputs: int, outputs: int, gain: float) -> nn.Parameter:
    return nn.Parameter(torch.randn(waves, inputs, outputs, 2) * gain / math.sqrt(2 * inputs))


class RingMemory(nn.Module):
    """Tensors of waves are complex, (wavenumber − 1, batch, channel)."""

    phases: Tensor
    rows: Tensor

    def __init__(self, wavenumbers: Sequence[int], channels: int, hidden: int) -> None:
        super().__init__()
        # Products of two resolved waves reach twice the highest wavenumber, and act back from there.
        self.waves, self.channels, self.products = 2 * max(wavenumbers), channels, channels + channels // 2
        points = 3 * self.waves + 1
        angles = 2 * math.pi / points * torch.outer(torch.arange(points), torch.arange(self.waves + 1)).double()
        self.register_buffer("phases", torch.stack([angles.cos(), angles.sin()], -1), persistent=False)
        self.register_buffer("rows", torch.tensor(wavenumbers) - 1, persistent=False)
        self.factors = _mixing(self.waves, KINDS + channels, 2 * self.products, 0.7)
        self.drive = _mixing(self.waves, KINDS + channels + self.products, channels, 0.7)
        self.terms = _mixing(len(wavenumbers), KINDS + channels + self.products, _TERMS, 1.0)
        self.gates = nn.Linear(hidden, self.waves * channels * 2)
        self.weights = nn.Linear(hidden, len(wavenumbers) * _TERMS * 4)
        with torch.no_grad():
            self.gates.bias.view(self.waves, 2, channels)[:, 0] = torch.linspace(-2.5, 1, channels)
            self.weights.weight.zero_()
            self.weights.bias.zero_()

    def rest(self, batch: int) -> Tensor:
        return torch.view_as_complex(self.phases.new_zeros(self.waves, batch, self.channels, 2))

    def multiply(self, inputs: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """The ring averages of products of fields, and all waves: inputs, memory and those of the products."""
        state = torch.cat([inputs, memory], -1)
        batch = state.shape[1]
        factors = torch.view_as_real(state @ torch.view_as_complex(self.factors))
        synthesis = self.phases.flatten(1)[:, 2:]
        left, right = (synthesis @ factors.permute(0, 3, 1, 2).reshape(2 * self.waves, -1)).view(
            len(synthesis), batch, -1
        ).chunk(2, -1)
        spectrum = (self.phases.flatten(1).T * (2 / len(synthesis))) @ (left * right).flatten(1)
        spectrum = spectrum.view(self.waves + 1, 2, batch, -1)
        return spectrum[0, 0], torch.cat([state, torch.complex(*spectrum[1:].unbind(1))], -1)

    def update(self, waves: Tensor, memory: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
        """The next memory, and a value and a slope for each resolved wave, (wave, batch, 2)."""
        batch = len(hidden)
        rate, gain = self.gates(hidden).sigmoid().view(batch, self.waves, 2, -1, 1).transpose(0, 1).unbind(2)
        drive = torch.view_as_real(saturate(waves @ torch.view_as_complex(self.drive), _MEMORY_LIMIT))
        memory = torch.view_as_complex(torch.lerp(torch.view_as_real(memory), 2 * gain * drive, rate).contiguous())
        terms = waves[self.rows] @ torch.view_as_complex(self.terms)
        weights = torch.view_as_complex(self.weights(hidden).view(batch, -1, 2, _TERMS, 2)).transpose(0, 1)
        return memory, (weights * terms[:, :, None]).sum(-1)
