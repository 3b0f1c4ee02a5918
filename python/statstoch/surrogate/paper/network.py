"""Qi and Harlim's closure: residual LSTMs that step the fluxes Θ and Q forward from their history."""

from functools import reduce
from itertools import accumulate, pairwise
from typing import ClassVar

import torch
from torch import Tensor, nn

from ...kernels.torch_state import needs_all_rules
from ...statistics.equilibrium import Equilibrium
from ...statistics.scores import mean_groups
from ..layers import lstm_step, root_mean_square
from ..reduced.closure import ReducedClosure
from ..rollout import Memory
from ..settings import ModelSettings
from ..timeline import Timeline
from .separation import diagnose, flux_width, separate

LstmState = tuple[Tensor, Tensor]


class IncrementNetwork(nn.Module):
    """An LSTM with a linear read-out, which starts at zero."""

    def __init__(self, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(inputs, hidden)
        self.readout = nn.Linear(hidden, outputs)
        nn.init.zeros_(self.readout.weight)
        nn.init.zeros_(self.readout.bias)

    def read(self, sequence: Tensor, gradient_steps: int = 0) -> LstmState:
        if needs_all_rules():
            rest = sequence.new_zeros(sequence.shape[1], self.lstm.hidden_size)
            return reduce(lambda memory, inputs: self.advance(inputs, memory), sequence, (rest, rest))
        state = None
        if 0 < gradient_steps < len(sequence):
            with torch.no_grad():
                state = self.lstm(sequence[:-gradient_steps])[1]
            sequence = sequence[-gradient_steps:]
        hidden, cell = self.lstm(sequence, state)[1]
        return hidden[0], cell[0]

    def advance(self, inputs: Tensor, memory: LstmState) -> LstmState:
        return lstm_step(inputs, memory, *self.lstm.parameters())


class PaperClosure(ReducedClosure):
    """One network for the homogeneous mean's flux, one for the other mean modes' and one for the variances'."""

    centre: Tensor
    scale: Tensor
    increment_scale: Tensor
    usual_training: ClassVar = {"learning_rate": 1e-3, "schedule": "halving", "loss": "information", "members": 500}
    usual_training |= {"rollout": 10, "first_rollout": 0, "validate_every": 1}

    def __init__(self, equilibrium: Equilibrium, settings: ModelSettings) -> None:
        super().__init__(equilibrium, settings)
        equations = self.equations
        basis = equilibrium.system.basis
        groups = mean_groups(basis, settings.mean_modes).values()
        widths = [*(len(basis.coordinates(modes).slots) for modes in groups), flux_width(equations)]
        self.state_width = len(equations.equilibrium_mean) + len(equations.equilibrium_variance)
        self.spans = list(pairwise(accumulate(widths, initial=self.state_width)))
        self.networks = nn.ModuleList(IncrementNetwork(self.state_width + w, settings.hidden, w) for w in widths)
        self.register_buffer("centre", torch.zeros(self.state_width + sum(widths)))
        self.register_buffer("scale", torch.ones(self.state_width + sum(widths)))
        self.register_buffer("increment_scale", torch.ones(sum(widths)))

    def prepare(self, timeline: Timeline) -> Timeline:
        return diagnose(self.equations, timeline)

    @staticmethod
    def _inputs(timeline: Timeline) -> Tensor:
        """Each time's statistics with the flux of the step that led there."""
        assert timeline.flux is not None
        return torch.cat([timeline.mean[1:], timeline.variance[1:], timeline.flux], -1)

    def calibrate(self, runs: Timeline) -> None:
        inputs = self._inputs(runs)
        self.centre.copy_(inputs.mean((0, 1)))
        self.scale.copy_(root_mean_square(inputs - self.centre))
        self.increment_scale.copy_(root_mean_square(inputs[..., self.state_width :].diff(dim=0)))

    def _per_network(self, inputs: Tensor) -> list[Tensor]:
        scaled = (inputs - self.centre) / self.scale
        return [torch.cat([scaled[..., : self.state_width], scaled[..., a:b]], -1) for a, b in self.spans]

    def begin(self, history: Timeline, fields: Tensor, gradient_steps: int = 0) -> Memory:
        return PaperMemory(self, self._inputs(history)[-self.equations.settings.history :], gradient_steps)


class PaperMemory(Memory):
    """One forecast's LSTM states. `fluxes` holds Θ and Q of the last known step and of each step since."""

    def __init__(self, closure: PaperClosure, inputs: Tensor, gradient_steps: int) -> None:
        self.closure = closure
        self.gradient_steps = gradient_steps
        self.networks: list[IncrementNetwork] = list(closure.networks)  # type: ignore[arg-type]
        self.windows = closure._per_network(inputs)
        self.memories = self._read_windows()
        self.fluxes = [inputs[-1, :, closure.state_width :]]

    def _read_windows(self) -> list[LstmState]:
        return [
            network.read(window, self.gradient_steps)
            for network, window in zip(self.networks, self.windows, strict=True)
        ]

    def __call__(self, step: int, observed: Tensor) -> Tensor:
        closure = self.closure
        if step > 0:
            latest = closure._per_network(torch.cat([observed, self.fluxes[-1]], -1))
            if closure.equations.settings.window == "sliding":
                self.windows = [torch.cat([old[1:], new[None]]) for old, new in zip(self.windows, latest, strict=True)]
                self.memories = self._read_windows()
            else:
                parts = zip(self.networks, latest, self.memories, strict=True)
                self.memories = [network.advance(inputs, memory) for network, inputs, memory in parts]
        outputs = [network.readout(memory[0]) for network, memory in zip(self.networks, self.memories, strict=True)]
        self.fluxes.append(torch.addcmul(self.fluxes[-1], torch.cat(outputs, -1), closure.increment_scale))
        return torch.cat([part.flatten(1) for part in separate(closure.equations, self.fluxes[-1])], 1)[None]

    def residuals(self, truth: Timeline) -> dict[str, Tensor]:
        assert truth.flux is not None
        theta, q = (torch.stack(self.fluxes[1:]) - truth.flux).tensor_split([truth.mean.shape[-1]], -1)
        return {"theta": theta, "q": q}
