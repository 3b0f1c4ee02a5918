"""Two-dimensional flow on a periodic square."""

import math

import numpy as np

from ..base.checks import finite_number, real_array, require_memory
from ..base.types import ArrayLike, Coefficient
from ..decoding.times import round_down
from .plane_waves import PlaneWaves
from .spectral import Multipliers, SpectralSystem, checked_size


class Barotropic(SpectralSystem):
    """Two-dimensional flow on the periodic square [0, 2π)², by a pseudo-spectral method with ETDRK4.

        ∂ω/∂t + J(ψ, ω + h) + β ∂ψ/∂x = ν ∇²ω − d ω + f,      ω = ∇²ψ,   J(a, b) = a_x b_y − a_y b_x

    A state is the vorticity ω on the grid: (size, size) with y first, or flattened to n = size². Wavenumbers up to
    (size − 1) // 3 in each direction are kept, and ω has no mean.

    Args:
        size: grid points in each direction: 2^k or 3 · 2^k, and at least 16.
        viscosity: ν.
        damping: d, the same everywhere; a number, or a function or `TimeSeries` of time. Torch tensors get gradients.
            Default: 0.0.
        forcing: f, as for `Lorenz96`, with fields laid out as a state is. Torch tensors get gradients. Default: 0.0.
        beta: β. Default: 0.0.
        topography: h, laid out as a state is. By default it is flat.
        noise: the amplitude of independent white noise at each grid point, of which the kept modes act. Default: 0.0.

    Raises:
        ValueError: if the size is not one that works, or the damping varies in space.

    Examples:
        >>> x = np.linspace(0, 2 * np.pi, 32, endpoint=False)
        >>> vortices = np.outer(np.cos(x), np.cos(x))
        >>> end = ss.integrate(ss.Barotropic(32, viscosity=0.5), vortices, dt=0.1, steps=10)
        >>> np.allclose(end, vortices / np.e)
        True
    """

    kernel = "barotropic"
    options = ("viscosity", "beta", "topography", "noise")
    basis: PlaneWaves

    def __init__(
        self,
        size: int,
        *,
        viscosity: float,
        damping: Coefficient = 0.0,
        forcing: Coefficient = 0.0,
        beta: float = 0.0,
        topography: ArrayLike | None = None,
        noise: float = 0.0,
    ) -> None:
        self.size = checked_size("size", size)
        self.n = self.size**2
        require_memory(f"A flow of size {self.size}", 200 * self.n)
        self.grid_shape = (self.size, self.size)
        self.basis = PlaneWaves(self.n)
        self.viscosity = finite_number("viscosity", viscosity)
        if self.viscosity < 0:
            raise ValueError(f"viscosity must not be negative, but is {viscosity}.")
        self.beta = finite_number("beta", beta)
        self.topography = None if topography is None else self._checked_topography(topography)
        self.usual_dt = round_down(1 / self.size)
        self._finish(forcing, damping, noise)

    def _checked_topography(self, given: ArrayLike) -> np.ndarray | None:
        height = real_array("topography", self.flattened(given))
        if height.shape not in ((), (self.n,)):
            raise ValueError(f"topography must have shape ({self.n},) or {self.grid_shape}, not {np.shape(given)}.")
        if not np.ptp(height):
            return None
        # Its mean has no effect.
        self.check_resolved("The topography", height - height.mean())
        return self.projected(height)

    size_for = staticmethod(math.isqrt)  # type: ignore[assignment]

    @property
    def wavenumbers(self) -> np.ndarray:
        return self.basis.wavevectors

    def amplitudes(self, field: np.ndarray) -> np.ndarray:
        return self.basis.amplitudes(field)

    def field(self, amplitudes: np.ndarray) -> np.ndarray:
        return self.basis.field(amplitudes)

    def rates(self) -> np.ndarray:
        kx, ky = self.wavenumbers
        return -self.viscosity * (kx**2 + ky**2) + 1j * self.beta * kx / (kx**2 + ky**2)

    def multipliers(self) -> Multipliers:
        """With w = u + iv, J(ψ, ω) is ∂x∂y (v² − u²) + (∂x² − ∂y²) uv, and J(ψ, h) is ∂x (uh) + ∂y (vh)."""
        kx, ky = np.stack([self.wavenumbers, -self.wavenumbers], axis=1)
        return Multipliers((kx + 1j * ky) / (kx**2 + ky**2), -kx * ky + 0.5j * (ky**2 - kx**2), -1j * kx - ky)

    def bilinear(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """−J(ψ, v), where ψ is the stream function of u."""
        kx, ky = self.wavenumbers
        stream = -self.amplitudes(u) / (kx**2 + ky**2)
        carried = self.amplitudes(v)
        psi_x, psi_y, v_x, v_y = (self.field(1j * k * part) for part in (stream, carried) for k in (kx, ky))
        return self.projected(psi_y * v_x - psi_x * v_y)

    def explicit_linear(self, u: np.ndarray) -> np.ndarray:
        return np.zeros_like(u) if self.topography is None else self.bilinear(u, self.topography)

    def shells(self) -> tuple[np.ndarray, np.ndarray]:
        """The energy is the mean of ½ (u² + v²), and a shell has the modes whose |k| rounds to one whole number."""
        squared_length = (self.wavenumbers**2).sum(0)
        return np.sqrt(squared_length).round().astype(int), 1 / squared_length


def kolmogorov_flow() -> Barotropic:
    """That of the shipped model. Its viscosity needs its grid."""
    y = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    return Barotropic(64, viscosity=0.0025, damping=0.1, forcing=np.outer(-4 * np.cos(4 * y), np.ones(64)))
