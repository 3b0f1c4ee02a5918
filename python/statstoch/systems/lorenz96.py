"""The Lorenz-96 system."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from ..base.checks import whole_number
from ..base.types import Coefficient
from .basis import Basis
from .quadratic import QuadraticSystem
from .system import System


class Lorenz96(System):
    """The Lorenz-96 system on a periodic lattice of n sites.

        du_j/dt = (u_{j+1} − u_{j−2}) u_{j−1} − d_j u_j + f_j

    Args:
        n: the number of sites, at least 4. Default: 40.
        forcing: f, as a number, an array that broadcasts against states of shape (..., n), a `TimeSeries`, or a
            function of time that returns a number or an array. Torch tensors get gradients. Default: 8.0.
        damping: d, in any of the same forms. Default: 1.0.

    Raises:
        ValueError: if a coefficient is not finite, or its last axis is neither n nor 1.

    Examples:
        >>> ss.Lorenz96(n=36, forcing=lambda t: 8 + np.sin(t))
        Lorenz96(n=36, forcing=<function of time>, damping=1.0)
    """

    kernel = "lorenz96"

    def __init__(self, n: int = 40, forcing: Coefficient = 8.0, damping: Coefficient = 1.0) -> None:
        self.n = whole_number("n", n, least=4)
        self.basis = Basis(self.n)
        self._set_coefficients(forcing, damping)

    @classmethod
    def from_structure(
        cls, sites: int, structure: Mapping[str, np.ndarray], forcing: Coefficient, damping: Coefficient
    ) -> Self:
        return cls(sites, forcing, damping)

    @property
    def is_homogeneous(self) -> bool:
        return not np.ptp(self.fields([0.0]), axis=-1).any()

    def bilinear(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return np.roll(u, 1, -1) * (np.roll(v, -1, -1) - np.roll(v, 2, -1))

    def as_quadratic(self) -> QuadraticSystem:
        """Give the same equations as a `QuadraticSystem`, which can take noise and another basis.

        Returns:
            The system, with this one's forcing and damping.

        Examples:
            >>> len(ss.Lorenz96(n=10).as_quadratic().values)
            20
        """
        return QuadraticSystem(self.n, self.quadratic_terms(), forcing=self.forcing, damping=self.damping)

    def quadratic_terms(self) -> tuple[np.ndarray, np.ndarray]:
        offsets = np.array([[0, -1, 1], [0, -1, -2]])
        indices = (np.arange(self.n)[:, None, None] + offsets).reshape(-1, 3) % self.n
        return indices, np.tile([1.0, -1.0], self.n)
