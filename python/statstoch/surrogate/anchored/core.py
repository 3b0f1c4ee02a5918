"""The recurrent network of the anchored closure. No path to its output has a bias, so zero inputs give exactly zero."""

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from ..closure import Closure
from ..layers import lstm_step, register_constants
from ..rollout import Memory

OUTPUT_GAIN = 0.1


class RecurrentClosure(Closure):
    bias_mask: Tensor

    def _add_network(self, inputs: int, outputs: int) -> None:
        hidden = self.settings.hidden
        self.cell = nn.LSTMCell(inputs, hidden, bias=False)
        self.cell_bias = nn.Parameter(torch.zeros(4 * hidden))
        self.layer = nn.Linear(inputs + hidden, hidden)
        self.readout = nn.Linear(inputs + 2 * hidden, outputs, bias=False)
        with torch.no_grad():
            self.readout.weight.zero_()
            # Forget gates start with memories from one evaluation to about twenty.
            self.cell_bias[hidden : 2 * hidden] = torch.linspace(-1, 3, hidden)
            self.cell_bias[:hidden] = -torch.linspace(-1, 3, hidden) / 2
        register_constants(self, {"bias_mask": torch.tensor([1.0, 1.0, 0.0, 1.0]).repeat_interleave(hidden)})


class RecurrentMemory(Memory):
    """Whatever does not change during a forecast is prepared here, as an operation costs more than its arithmetic."""

    def __init__(self, closure: RecurrentClosure, batch: int) -> None:
        self.hidden = self.cell = closure.cell_bias.new_zeros(batch, closure.cell.hidden_size)
        bias = closure.cell_bias * closure.bias_mask
        self.cell_weights = (closure.cell.weight_ih, closure.cell.weight_hh, bias, torch.zeros_like(bias))
        self.layer = (closure.layer.weight, closure.layer.bias)
        self.layer_at_rest = silu(closure.layer.bias)
        self.readout = closure.readout.weight * OUTPUT_GAIN

    def read(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Step the memory, and return the outputs and the features behind them."""
        self.hidden, self.cell = lstm_step(inputs, (self.hidden, self.cell), *self.cell_weights)
        known = torch.cat([inputs, self.hidden], 1)
        features = silu(linear(known, *self.layer)) - self.layer_at_rest
        return linear(torch.cat([known, features], 1), self.readout), features
