"""The two that take turns in a rollout: a closure's network, and its equations."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from .timeline import Timeline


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
    # The length of the last step, as a share of the others'. Only a closure that `takes_any_duration` gets less than 1.
    last_share: float = 1.0


class Memory(ABC):
    """A closure's network during one rollout."""

    @abstractmethod
    def __call__(self, step: int, observed: Any) -> Any:
        """What closes the equations for the next `stride` steps, from what the stepper shows of the state."""

    def residuals(self, truth: Timeline) -> dict[str, Tensor]:
        """Errors of its own that the training log should follow."""
        return {}


class Stepper(Protocol):
    """The equations during one rollout."""

    @property
    def observed(self) -> Any: ...

    def advance(self, step: int, closure_terms: Any) -> None: ...

    def path(self) -> Timeline:
        """The start and the state after every step."""


def ceiling_of(radius: Tensor | None, twice_energy: Tensor) -> Tensor | None:
    # An infinite ceiling would turn gradients into NaN.
    return None if radius is None else radius.square().maximum(twice_energy).clamp(1e-150, 1e150).detach()
