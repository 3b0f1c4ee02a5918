"""What training and forecasting ask of a closure, and the time loop that they share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from ..statistics.equilibrium import Equilibrium
from ..systems.basis import Basis
from ..systems.system import System
from .settings import ModelSettings
from .timeline import Cases, Timeline


@dataclass(frozen=True)
class Request:
    """What a rollout carries and keeps, beside the mean and the variances."""

    members: int | None = None
    seed: int = 0
    member_steps: Sequence[int] = ()
    covariance: bool = False
    # For each batch entry, √(2E) of a ball. A state that a too large step throws out of both that and its
    # starting ball is scaled back.
    radius: Tensor | None = None
    compiled: bool = True


class Memory(ABC):
    """A closure's network during one rollout."""

    @abstractmethod
    def __call__(self, step: int, seen: Tensor) -> Tensor:
        """What closes the equations for the next `stride` steps, from what the stepper shows of the state."""

    def misses(self, truth: Timeline) -> dict[str, Tensor]:
        """Errors of its own that the training log should follow."""
        return {}


class Stepper(Protocol):
    """The equations during one rollout."""

    @property
    def seen(self) -> Tensor: ...

    def advance(self, step: int, closed: Tensor) -> None: ...

    def path(self) -> Timeline:
        """The start and the state after every step."""


class Closure(nn.Module, ABC):
    """A network, with the equations that it closes."""

    # Steps between two evaluations of the network.
    stride = 1
    # The share of its training values, at either end, that does not count as covered.
    rare_share = 0.0
    # Whether its loss needs a rollout's covariance, and whether an ensemble serves only to be returned.
    keeps_covariance = gives_members = False

    def __init__(self, equilibrium: Equilibrium, settings: ModelSettings) -> None:
        super().__init__()
        self.equilibrium, self.settings = equilibrium, settings

    @abstractmethod
    def require_system(self, system: System) -> None:
        """Refuse a system that it cannot serve."""

    def basis_for(self, system: System) -> Basis:
        """That of its variances, when it forecasts this system."""
        return self.equilibrium.system.basis

    def range_advice(self) -> str:
        return ""

    def check_fields(self, fields: np.ndarray) -> None:
        """Refuse, or warn of, a forcing or damping that it cannot see all of."""

    def check_start(self, history: Cases) -> None:
        """Warn of a start that it cannot see all of."""

    def check_forecast(self, mean: np.ndarray, variance: np.ndarray) -> None:
        """Warn of a forecast of a kind that it is known to be poor at."""

    def needed_history(self, history: Cases) -> Cases:
        return history

    @abstractmethod
    def project(self, cases: Cases) -> Timeline:
        """Statistics that are sampled at the model's step, in its own coordinates."""

    def prepare(self, timeline: Timeline) -> Timeline:
        """Add to true statistics whatever else `begin` reads."""
        return timeline

    @abstractmethod
    def calibrate(self, runs: Timeline) -> None:
        """Set the scales of inputs and outputs from the training runs."""

    @abstractmethod
    def begin(self, history: Timeline, fields: Tensor, gradient_steps: int = 0) -> Memory:
        """Read the history, and start a forecast under `fields`.

        If `gradient_steps` is not 0, gradients need not reach further back into the history than that.
        """

    @abstractmethod
    def stepper(self, history: Timeline, fields: Tensor, request: Request) -> Stepper: ...

    def energy_radius(self, fields: Tensor) -> Tensor | None:
        """For each batch entry, the radius √(2E) of a ball that the model cannot leave, if it has one."""
        return None

    @abstractmethod
    def quantities(self, mean: np.ndarray, variance: np.ndarray, fields: np.ndarray) -> dict[str, np.ndarray]:
        """By name, the values whose range in training is recorded. `fields` may be `compact`."""

    @abstractmethod
    def wavenumbers(self, n: int) -> Sequence[int]: ...

    def mean_modes(self, n: int) -> Sequence[int]:
        return self.wavenumbers(n)

    @abstractmethod
    def variables(self, path: Timeline, request: Request) -> dict[str, Tensor]:
        """A forecast as the variables of a dataset, each (case, time, ...)."""

    def penalty(self) -> Tensor | None:
        """What the last epochs of training add to the loss."""
        return None

    def diagnostics(self) -> tuple[dict[str, float], bool]:
        """Figures for the training log, and whether the weights are sound. Sound ones go before any others."""
        return {}, True


def roll_out(closure: Closure, memory: Memory, history: Timeline, fields: Tensor, request: Request) -> Timeline:
    """From the history's last time through each step of `fields`: the paper's Algorithm 1."""
    stepper = closure.stepper(history, fields, request)
    for step in range(0, len(fields), closure.stride):
        stepper.advance(step, memory(step, stepper.seen))
    return stepper.path()


def ceiling_of(radius: Tensor | None, twice_energy: Tensor) -> Tensor | None:
    # An infinite ceiling would turn gradients into NaN.
    return None if radius is None else radius.square().maximum(twice_energy).clamp(1e-150, 1e150).detach()


def lstm_step(inputs: Tensor, memory: tuple[Tensor, Tensor], *weights: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.lstm_cell`, which works in place and so fails under `torch.vmap`."""
    if not torch._C._are_functorch_transforms_active():
        hidden, cell = torch.lstm_cell(inputs, memory, *weights)
        return hidden, cell
    gates = linear(inputs, weights[0], weights[2]) + linear(memory[0], weights[1], weights[3])
    entering, forgetting, candidate, leaving = gates.chunk(4, -1)
    cell = forgetting.sigmoid() * memory[1] + entering.sigmoid() * candidate.tanh()
    return leaving.sigmoid() * cell.tanh(), cell


def root_mean_square(values: Tensor, least: float | Tensor = 1e-6) -> Tensor:
    """Over time and batch. Where nothing varies it is 1, so that it can always divide."""
    size = values.flatten(0, 1).abs().square().mean(0).sqrt()
    return size.where(size > least, 1.0)
