"""What training and forecasting ask of a closure: its network, and helpers with a job each."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Protocol

import numpy as np
from torch import Tensor, nn

from ..statistics.equilibrium import Equilibrium
from ..systems.basis import Basis
from ..systems.system import System
from .history import History
from .rollout import Memory, Request, Stepper
from .settings import ModelSettings
from .timeline import Timeline


class Projection(ABC):
    """The way from users' statistics to the tensors of the equations, and back."""

    @abstractmethod
    def modes(self, system: System) -> tuple[Basis, Sequence[int], Sequence[int]]:
        """The basis of a forecast of this system, and the modes that it resolves of the variance and of the mean."""

    def needed_history(self, history: History) -> History:
        return history

    @abstractmethod
    def project(self, history: History, like: Tensor) -> Timeline:
        """From statistics that are sampled at the model's step."""

    @abstractmethod
    def variables(self, path: Timeline, request: Request) -> dict[str, Tensor]:
        """A forecast as the variables of a dataset, each (case, time, ...)."""


class Validity(ABC):
    """What a closure can serve. It refuses, or warns of, the rest."""

    # The share of its training values, at either end, that does not count as covered.
    rare_share = 0.0
    # What to do about a forecast that leaves the training range.
    advice = ""

    @abstractmethod
    def require_system(self, system: System) -> None: ...

    def check_fields(self, fields: np.ndarray) -> None:
        """Of a forcing or damping that it cannot see all of."""
        return

    def check_forecast(self, history: History, mean: np.ndarray, variance: np.ndarray) -> None:
        """Of an initial condition that it cannot see all of, or a forecast of a kind that it is poor at."""
        return

    @abstractmethod
    def quantities(self, mean: np.ndarray, variance: np.ndarray, fields: np.ndarray) -> dict[str, np.ndarray]:
        """By name, the values whose range in training is recorded. `fields` may be `compact`."""


class Loss(Protocol):
    """It is made from a closure and its training runs, and has a term for each of `names`."""

    names: list[str]

    def terms(self, forecast: Timeline, truth: Timeline) -> Tensor:
        """(batch, names), averaged over the times after the first."""

    def response(self, truth: Timeline) -> Tensor:
        """The terms of forecasting no response."""

    def __call__(self, kind: str, forecast: Timeline, truth: Timeline) -> Tensor:
        """The loss of each batch entry."""


class Uncertainty(Protocol):
    """What a forecast knows of itself. `members` is the size of the ensemble that the statistics are of."""

    def set_range(self, runs: Timeline) -> None:
        """To that of the training runs."""

    def fit(self, forecast: Callable[[Timeline], Timeline], history: Timeline, truth: Timeline, members: float) -> None:
        """To held-out runs."""

    def __call__(
        self, history: Timeline, path: Timeline, members: Tensor, inherited: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        """Further variables of the forecast's dataset, to which it adds any that it has `inherited` at its first time.

        `members` is (batch,), or (1,) for all.
        """


class Closure(nn.Module, ABC):
    """A network, and the stepper of the equations that it closes."""

    projection: Projection
    validity: Validity
    loss_kind: Callable[[Any, Timeline], Loss]
    # The fields in which its usual `TrainingSettings` differ from the default.
    usual_training: ClassVar[Mapping[str, Any]] = {}
    # Steps between two evaluations of the network.
    stride = 1
    # Updates of the weights between two looks at `growth`.
    updates_per_growth = 1
    # Where a few hard runs would rule the pooled errors of the held-out runs, their loss picks the weights.
    is_picked_by_loss = False
    # Whether it carries the whole covariance. Its loss then needs that, and members serve only to be returned.
    keeps_covariance = False
    # A step that `learn` chose is no round number to its user.
    takes_any_duration = False

    def __init__(self, equilibrium: Equilibrium, settings: ModelSettings) -> None:
        super().__init__()
        self.equilibrium = equilibrium
        self.settings = settings
        self.errors: Uncertainty | None = None

    @classmethod
    def for_system(cls, system: System) -> "type[Closure]":
        """The case of this closure that serves such a system."""
        if system.is_field:
            raise ValueError(f"A {type(system).__name__} has the anchored closure only.")
        return cls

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

    def path(self, memory: Memory, stepper: Stepper, steps: int) -> Timeline:
        """Let the two take turns: the paper's Algorithm 1."""
        for step in range(0, steps, self.stride):
            stepper.advance(step, memory(step, stepper.observed))
        return stepper.path()

    def energy_radius(self, fields: Tensor) -> Tensor | None:
        """For each batch entry, the radius √(2E) of a ball that the model cannot leave, if it has one."""
        return None

    def growth(self) -> Tensor | None:
        """The rate at which small departures from equilibrium grow, if training is to make it negative."""
        return None


def roll_out(closure: Closure, memory: Memory, history: Timeline, fields: Tensor, request: Request) -> Timeline:
    """From the history's last time through each step of `fields`."""
    return closure.path(memory, closure.stepper(history, fields, request), len(fields))
