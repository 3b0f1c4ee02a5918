"""The cases of a Monte Carlo run: which system goes with which ensemble."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.checks import warn
from ..base.types import ArrayLike, Coefficient
from ..kernels.arrays import tracks_gradients
from ..systems.coefficients import common_shape
from ..systems.system import System, require_system
from .members import InitialEnsembles
from .plans import Plan


class Case(NamedTuple):
    system: System  # on the host, without batch axes
    ensemble: tuple[int, ...]  # its index in the batch of ensembles


def checked_systems(given: System | Sequence[System]) -> list[System]:
    systems = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    if not systems:
        raise ValueError("The list of systems is empty.")
    for system in systems:
        require_system(system)
        if (system.n, system.sites) != (systems[0].n, systems[0].sites):
            raise ValueError(f"One batch has one size, but these systems have n = {systems[0].n} and {system.n}.")
        if system.basis.label != systems[0].basis.label:
            raise ValueError("The systems have their modes in different bases. Make them with one `basis`.")
    return systems


def warn_if_detached(systems: Sequence[System], u0: object, t: float) -> None:
    if "torch" not in sys.modules or not sys.modules["torch"].is_grad_enabled():
        return
    if tracks_gradients(u0) or any(tracks_gradients(value) for system in systems for value in system.held_tensors(t)):
        warn(
            "An argument requires gradients, but Monte Carlo statistics have none, so it is detached. For gradients "
            "use ss.integrate or a surrogate, and for sensitivities over long times ss.response."
        )


def cases_of(
    systems: Sequence[System], is_list: bool, ensembles: InitialEnsembles, plan: Plan
) -> tuple[tuple[int, ...], list[Case]]:
    """The shape of the batch, and its cases in order. The systems and the ensembles broadcast against each other."""
    hosts = [system.against(ensembles.axes).on_host() for system in systems]
    if is_list:
        own_batch: tuple[int, ...] = (len(hosts),)
    else:
        # The last of a coefficient's batch axes meets the members.
        own_batch = hosts[0].fields([plan.t0 + (plan.dt / 2 if plan.intervals else 0)]).shape[1:-3]
    batch = common_shape("the systems' cases and the ensembles", [own_batch, ensembles.batch])
    numbers = np.broadcast_to(np.arange(len(hosts)), batch or (1,)).ravel()
    cases = []
    for number, index in zip(numbers, np.ndindex(batch), strict=True):
        system = hosts[number]
        system = system.replace(
            forcing=_select(system.forcing, batch, index), damping=_select(system.damping, batch, index)
        )
        own_index = index[len(index) - len(ensembles.batch) :]
        cases.append(Case(system, tuple(i % length for i, length in zip(own_index, ensembles.batch, strict=True))))
    return batch, cases


@dataclass(frozen=True, eq=False)
class _CaseOf:
    """One batch entry of a forcing or damping that is a function of time."""

    function: Callable[[float], ArrayLike]
    shape: tuple[int, ...]
    index: tuple[int, ...]

    def __call__(self, t: float) -> ArrayLike:
        return _entry(self.function(t), self.shape, self.index)


def _select(value: Coefficient, shape: tuple[int, ...], index: tuple[int, ...]) -> Coefficient:
    if callable(value):
        return _CaseOf(value, shape, index) if shape else value
    return _entry(value, shape, index)


def _entry(value: ArrayLike, shape: tuple[int, ...], index: tuple[int, ...]) -> ArrayLike:
    if np.ndim(value) < 2 or not shape:
        return value
    value = np.asanyarray(value)
    try:
        return np.broadcast_to(value, (*shape, 1, value.shape[-1]))[index][0]
    except ValueError:
        raise ValueError(
            f"A forcing or damping of shape {value.shape} does not broadcast to {(*shape, 1, value.shape[-1])}: "
            "the members of one ensemble share theirs."
        ) from None
