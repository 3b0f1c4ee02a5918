"""Cox and Matthews's exponential Runge–Kutta scheme for du/dt = L u + N(u), with a diagonal L."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..reference import Operand

# N, or its transpose, from the number of a stage and its argument.
Slope = Callable[[int, Operand], Operand]
_POINTS_ON_THE_CIRCLE = 32


def _phi_functions(z: np.ndarray) -> list[np.ndarray]:
    """exp(z), and then (φ_k − 1 / k!) / z. Near zero that cancels, so they are averaged over a circle round z."""
    circle = np.exp(2j * np.pi * (np.arange(_POINTS_ON_THE_CIRCLE) + 0.5) / _POINTS_ON_THE_CIRCLE)
    points = z[:, None] + 2 * circle * (np.abs(z) < 1)[:, None]
    phi = [np.exp(points)]
    for inverse_factorial in (1, 1, 1 / 2):
        phi.append((phi[-1] - inverse_factorial) / points)
    return [values.mean(1) for values in phi]


class Etdrk4(NamedTuple):
    """The decay over a whole and a half step, the gain of a half step, and the weights of the four stages."""

    whole: Operand
    half: Operand
    gain: Operand
    first: Operand
    middle: Operand
    last: Operand

    @classmethod
    def of(cls, rates: np.ndarray, dt: float, convert: Callable[[np.ndarray], Operand]) -> "Etdrk4":
        half, half_gain, *_ = _phi_functions(rates * dt / 2)
        whole, a, b, c = _phi_functions(rates * dt)
        weights = (whole, half, dt / 2 * half_gain, dt * (a - 3 * b + 4 * c), dt * (2 * b - 4 * c), dt * (4 * c - b))
        return cls(*map(convert, weights))

    def step(self, u: Operand, slope: Slope) -> tuple[Operand, list[Operand]]:
        """The new state, and the arguments of the four stages."""
        n0 = slope(0, u)
        a = self.half * u + self.gain * n0
        n1 = slope(1, a)
        b = self.half * u + self.gain * n1
        n2 = slope(2, b)
        c = self.half * a + self.gain * (2 * n2 - n0)
        n3 = slope(3, c)
        return self.whole * u + self.first * n0 + self.middle * (n1 + n2) + self.last * n3, [u, a, b, c]

    def step_back(self, of_end: Operand, transposed_slope: Slope) -> Operand:
        """The cotangent of a step's start."""
        of_c = transposed_slope(3, self.last * of_end)
        of_b = transposed_slope(2, self.middle * of_end + 2 * self.gain * of_c)
        of_a = transposed_slope(1, self.middle * of_end + self.gain * of_b) + self.half * of_c
        of_u = transposed_slope(0, self.first * of_end + self.gain * (of_a - of_c))
        return of_u + self.whole * of_end + self.half * (of_a + of_b)
