"""Two-scale Lorenz-96."""

from collections.abc import Mapping
from typing import Self, cast

import numpy as np

from ..base.checks import finite_number, positive_number, unmasked, whole_number
from ..base.types import Array, ArrayLike, Coefficient
from ..decoding.axes import as_state, is_labelled
from ..decoding.times import round_down
from ..kernels.arrays import is_cupy, is_tensor
from .basis import Basis
from .lorenz96 import Lorenz96
from .system import System

# The usual step times c b, the rate of the fast lattice's advection.
_STEP_TIMES_RATE = 0.25


class TwoScaleLorenz96(System):
    """Two-scale Lorenz-96: each slow variable X drives a sector of J fast variables Y. A state is X, then Y.

        dX_k/dt = (X_{k+1} − X_{k−2}) X_{k−1} − d_k X_k + f_k − (hc/b) Σ_{j in k} Y_j
        dY_j/dt = −cb (Y_{j+2} − Y_{j−1}) Y_{j+1} − c Y_j + (hc/b) X_{⌊j/J⌋}

    Its statistics, equilibrium and surrogate are those of X. The defaults are the setting of Wilks (2005).

    Args:
        n_slow: the number of slow variables, at least 4. Default: 8.
        n_fast: J. A state has n = n_slow (1 + n_fast) variables. Default: 32.
        forcing: f, as for `Lorenz96`; its last axis is n_slow or 1. Default: 20.0.
        damping: d, in the same forms. Default: 1.0.
        h: the strength of the coupling. Default: 1.0.
        b: the ratio of the two scales' amplitudes. Default: 10.0.
        c: the ratio of their speeds. Default: 10.0.

    Raises:
        ValueError: if a size is too small, or b or c is not positive.

    Examples:
        >>> ss.TwoScaleLorenz96(forcing=18.0).n
        264
    """

    kernel = "two_scale"

    def __init__(
        self,
        n_slow: int = 8,
        n_fast: int = 32,
        forcing: Coefficient = 20.0,
        damping: Coefficient = 1.0,
        h: float = 1.0,
        b: float = 10.0,
        c: float = 10.0,
    ) -> None:
        self.n_slow = whole_number("n_slow", n_slow, least=4)
        self.n_fast = whole_number("n_fast", n_fast, least=1)
        self.h = finite_number("h", h)
        self.b = positive_number("b", b)
        self.c = positive_number("c", c)
        self.n = self.n_slow * (1 + self.n_fast)
        self.basis = Basis(self.n_slow)
        self.usual_dt = min(System.usual_dt, round_down(_STEP_TIMES_RATE / (self.c * max(self.b, 10))))
        self._parameters = np.array([self._coupling, self.c * self.b, 1 / self.b, self.h / self.b**2])
        self._sectors = np.repeat(np.arange(self.n_slow, dtype=np.int32), self.n_fast)
        self._set_coefficients(forcing, damping)

    def __repr__(self) -> str:
        rest = super().__repr__().partition(", ")[2].removesuffix(")")
        return f"TwoScaleLorenz96({self.n_slow}, {self.n_fast}, {rest}, h={self.h}, b={self.b}, c={self.c})"

    @classmethod
    def from_structure(
        cls, sites: int, structure: Mapping[str, np.ndarray], forcing: Coefficient, damping: Coefficient
    ) -> Self:
        return cls(sites, int(structure["n_fast"].item()), forcing, damping, *structure["scales"].tolist())

    def replace(
        self,
        *,
        forcing: Coefficient | None = None,
        damping: Coefficient | None = None,
        h: float | None = None,
        b: float | None = None,
        c: float | None = None,
    ) -> Self:
        """Give the same system with other coefficients. This one is left unchanged.

        Args:
            forcing: the new forcing. By default it is kept.
            damping: the new damping. By default it is kept.
            h: the new coupling. By default it is kept.
            b: the new ratio of amplitudes. By default it is kept.
            c: the new ratio of speeds. By default it is kept.

        Returns:
            The new system.

        Raises:
            ValueError: as the constructor does.

        Examples:
            >>> ss.TwoScaleLorenz96().replace(h=0.5).h
            0.5
        """
        changed = super().replace(forcing=forcing, damping=damping)
        if h is None and b is None and c is None:
            return changed
        scales = (old if new is None else new for old, new in ((self.h, h), (self.b, b), (self.c, c)))
        return type(self)(self.n_slow, self.n_fast, changed.forcing, changed.damping, *scales)

    def blended(self, other: System, share: float) -> System:
        assert isinstance(other, TwoScaleLorenz96)
        scales = {name: getattr(self, name) + share * (getattr(other, name) - getattr(self, name)) for name in "hbc"}
        return cast(Self, super().blended(other, share)).replace(**scales)

    def structure(self) -> dict[str, np.ndarray]:
        return {"n_fast": np.array([self.n_fast]), "scales": np.array([self.h, self.b, self.c])}

    def kernel_inputs(self) -> tuple[np.ndarray, np.ndarray]:
        return self._parameters, self._sectors

    @property
    def _coupling(self) -> float:
        return self.h * self.c / self.b

    @property
    def resolved(self) -> Lorenz96:
        return Lorenz96(self.n_slow, self.forcing, self.damping)

    @property
    def is_homogeneous(self) -> bool:
        return self.resolved.is_homogeneous

    def mean_damping_rate(self, damping: float) -> float:
        return (damping + self.n_fast * self.c) / (1 + self.n_fast)

    def typical_sizes(self) -> np.ndarray:
        return super().typical_sizes() / np.where(np.arange(self.n) < self.n_slow, 1, self.b)

    def subgrid(self, u: ArrayLike) -> Array:
        """Evaluate the subgrid term (hc/b) Σ Y, which is taken off the tendency of X.

        Args:
            u: (..., n) states; NumPy, CuPy or torch.

        Returns:
            (..., n_slow) values of the same kind.

        Raises:
            ValueError: if the last axis is not n.

        Examples:
            >>> ss.TwoScaleLorenz96(n_slow=4).subgrid(np.ones(132))
            array([32., 32., 32., 32.])
        """
        if not (is_tensor(u) or is_cupy(u)):
            u = as_state("u", u)[0] if is_labelled(u) else unmasked("u", u)
        if u.shape[-1:] != (self.n,):
            raise ValueError(f"u has shape {tuple(u.shape)}, but its last axis must be n = {self.n}.")
        return self._coupling * u[..., self.n_slow :].reshape(*u.shape[:-1], self.n_slow, self.n_fast).sum(-1)

    def bilinear(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        (x, y), (other_x, other_y) = (np.split(part, [self.n_slow], -1) for part in (u, v))
        fast = self.c * self.b * np.roll(y, -1, -1) * (np.roll(other_y, 1, -1) - np.roll(other_y, -2, -1))
        return np.concatenate([self.resolved.bilinear(x, other_x), fast], -1)

    def apply_linear(self, u: np.ndarray) -> np.ndarray:
        fast = self._coupling * u[..., self._sectors] - self.c * u[..., self.n_slow :]
        return np.concatenate([-self.subgrid(u), fast], -1)
