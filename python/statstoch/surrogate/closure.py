"""What a rollout asks of a closure."""

from collections.abc import Callable

from torch import Tensor, nn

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


def root_mean_square(values: Tensor) -> Tensor:
    """Over time and batch. Where nothing varies it is 1, so that it can always divide."""
    size = values.flatten(0, 1).abs().square().mean(0).sqrt()
    return size.where(size > 1e-6, 1.0)
