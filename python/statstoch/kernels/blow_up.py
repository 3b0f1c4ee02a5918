"""Telling a step that is too long from a solution that grows without bound, by trying shorter steps."""

from collections.abc import Callable
from typing import NamedTuple

_MOST_HALVINGS = 60
# A run that had to be cut short still counts if it outlasts the failure of the step before by this factor.
_OUTLASTS = 4


class Attempt(NamedTuple):
    """How a run with shorter steps ended."""

    share: float  # of the whole duration that it covered, or at most, if it failed
    is_finite: bool


def refinement_that_works(attempt: Callable[[int], Attempt], failed_at: float) -> int | None:
    """By what factor the step must be shortened, or None if that does not help.

    `attempt(finer)` repeats the run with steps that are `finer` times as short, as far as it can afford.
    """
    for halvings in range(1, _MOST_HALVINGS):
        share, is_finite = attempt(2**halvings)
        if is_finite:
            return 2**halvings if share == 1 or share > _OUTLASTS * failed_at else None
        failed_at = share
    return None
