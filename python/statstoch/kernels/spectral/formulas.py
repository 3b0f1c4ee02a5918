"""The pointwise products of the spectral systems, as in cpp/formulas, by the name of each kernel."""

from collections.abc import Callable
from typing import NamedTuple

from ..reference import Operand


class Formula(NamedTuple):
    square: Callable[[Operand], Operand]
    # The derivative of the square at its first argument along its second.
    slope: Callable[[Operand, Operand], Operand]


FORMULAS = {
    "barotropic": Formula(lambda w: w * w, lambda w, x: 2 * w * x),
    "kuramoto_sivashinsky": Formula(
        lambda w: w.real**2 + 1j * w.imag**2, lambda w, x: 2 * w.real * x.real + 2j * (w.imag * x.imag)
    ),
}
