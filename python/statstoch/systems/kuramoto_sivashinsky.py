"""The Kuramoto–Sivashinsky equation on a periodic interval."""

import numpy as np

from ..base.checks import positive_number
from ..base.types import Coefficient
from .basis import Basis
from .plane_waves import kept_wavenumber
from .spectral import Multipliers, SpectralSystem, checked_size


class KuramotoSivashinsky(SpectralSystem):
    """The Kuramoto–Sivashinsky equation on a periodic interval, by a pseudo-spectral method with ETDRK4.

        ∂u/∂t + u ∂u/∂x = −∂²u/∂x² − ∂⁴u/∂x⁴ − d u + f

    A state is u on the grid. Wavenumbers up to (n − 1) // 3 are kept.

    Args:
        n: grid points: 2^k or 3 · 2^k, and at least 16.
        length: of the interval.
        damping: d, as for `Barotropic`. Default: 0.0.
        forcing: f, as for `Lorenz96`. Default: 0.0.
        noise: as for `Barotropic`. Default: 0.0.

    Raises:
        ValueError: if n is not a size that works, or the damping varies in space.

    Examples:
        >>> end = ss.integrate(ss.KuramotoSivashinsky(64, length=22.0, forcing=0.5), np.zeros(64), dt=0.1, steps=20)
        >>> np.allclose(end, 1.0)
        True
    """

    kernel = "kuramoto_sivashinsky"
    options = ("length", "noise")
    usual_dt = 0.1

    def __init__(
        self, n: int, *, length: float, damping: Coefficient = 0.0, forcing: Coefficient = 0.0, noise: float = 0.0
    ) -> None:
        self.n = self.size = checked_size("n", n)
        self.grid_shape = (self.n,)
        self.basis = Basis(self.n)
        self.length = positive_number("length", length)
        self._finish(forcing, damping, noise)

    @property
    def is_homogeneous(self) -> bool:
        return not np.ptp(self.fields([0.0]), axis=-1).any()

    @property
    def wavenumbers(self) -> np.ndarray:
        return np.arange(kept_wavenumber(self.n) + 1)[None]

    @property
    def _k(self) -> np.ndarray:
        return 2 * np.pi / self.length * self.wavenumbers[0]

    def amplitudes(self, field: np.ndarray) -> np.ndarray:
        return self.basis.amplitudes(field)[..., : kept_wavenumber(self.n) + 1]

    def field(self, amplitudes: np.ndarray) -> np.ndarray:
        return self.basis.field(amplitudes)

    def shells(self) -> tuple[np.ndarray, np.ndarray]:
        """The energy is ½ Σ u², and each mode is a shell."""
        return self.wavenumbers[0], self.n / 2 * self.basis.multiplicity()[self.wavenumbers[0]]

    def rates(self) -> np.ndarray:
        return self._k**2 - self._k**4 + 0j

    def multipliers(self) -> Multipliers:
        k = np.stack([self._k, -self._k])
        return Multipliers(np.ones(k.shape), -0.5j * k, np.zeros(k.shape))

    def bilinear(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return self.field(-0.5j * self._k * self.amplitudes(self.projected(u) * self.projected(v)))
