"""What a rollout asks of a closure."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from .equations import Flux, ReducedEquations
from .series import Series

# Called once for each step, in order, with the step's index, mean and variance.
FluxSource = Callable[[int, Tensor, Tensor], Flux]


class Closure(nn.Module):
    # Whether it answers a wave of any phase alike.
    shift_symmetric = False

    def __init__(self, equations: ReducedEquations) -> None:
        super().__init__()
        self.equations = equations

    def prepare(self, series: Series) -> Series:
        """Add to true statistics whatever else `begin` reads."""
        return series

    def calibrate(self, runs: Series) -> None:
        """Set the scales of inputs and outputs from the training runs."""
        raise NotImplementedError

    def begin(self, history: Series, fields: Tensor, gradient_steps: int = 0) -> FluxSource:
        """Read the history, and start a forecast under `fields`.

        If `gradient_steps` is not 0, gradients need not reach further back into the history than that.
        """
        raise NotImplementedError

    def energy_radius(self, fields: Tensor) -> Tensor | None:
        """For each batch entry, the radius √(2E) of a ball that the model cannot leave, if it has one."""
        return None


def lstm_step(inputs: Tensor, memory: tuple[Tensor, Tensor], *weights: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.lstm_cell`, which works in place and so fails under `torch.vmap`."""
    if not torch._C._are_functorch_transforms_active():
        hidden, cell = torch.lstm_cell(inputs, memory, *weights)
        return hidden, cell
    gates = linear(inputs, weights[0], weights[2]) + linear(memory[0], weights[1], weights[3])
    entering, forgetting, candidate, leaving = gates.chunk(4, -1)
    cell = forgetting.sigmoid() * memory[1] + entering.sigmoid() * candidate.tanh()
    return leaving.sigmoid() * cell.tanh(), cell


def root_mean_square(values: Tensor) -> Tensor:
    """Over time and batch. Where nothing varies it is 1, so that it can always divide."""
    size = values.flatten(0, 1).abs().square().mean(0).sqrt()
    return size.where(size > 1e-6, 1.0)
