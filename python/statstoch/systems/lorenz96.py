"""The Lorenz-96 system."""

from typing import Any

import numpy as np

from ..kernels.checks import whole_number
from .basis import Basis
from .quadratic import QuadraticSystem
from .system import System


class Lorenz96(System):
    """du_j/dt = (u_{j+1} − u_{j−2}) u_{j−1} − d_j u_j + f_j on a ring of n sites.

    Forcing and damping are each a number, an array that broadcasts against the state, or a function of time
    that returns either.
    """

    def __init__(self, n: int = 40, forcing: Any = 8.0, damping: Any = 1.0) -> None:
        self.n = whole_number("n", n, least=4)
        self.basis = Basis(self.n)
        self._set_coefficients(forcing, damping)

    def bilinear(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return np.roll(u, 1, -1) * (np.roll(v, -1, -1) - np.roll(v, 2, -1))

    def as_quadratic(self) -> QuadraticSystem:
        """The same equations in the general form."""
        j = np.arange(self.n)
        indices = np.concatenate([np.stack([j, j - 1, j + shift], axis=1) for shift in (1, -2)]) % self.n
        values = np.repeat([1.0, -1.0], self.n)
        return QuadraticSystem(self.n, (indices, values), forcing=self.forcing, damping=self.damping)
