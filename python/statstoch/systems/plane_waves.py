"""The Fourier modes of a real field on a periodic square."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from ..base.checks import frozen
from ..base.types import SameArray
from ..kernels.arrays import arrays_like
from .basis import Basis


def kept_wavenumber(size: int) -> int:
    """The largest for which a product of two fields has no aliases among those that are kept."""
    return (size - 1) // 3


@dataclass(frozen=True, eq=False)
class PlaneWaves(Basis):
    """One of each pair of wavevectors k and −k that are kept, by kx and then ky. Amplitudes are fft2(u) / n."""

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return PlaneWaves, (self.n,)

    @property
    def side(self) -> int:
        return math.isqrt(self.n)

    @cached_property
    def wavevectors(self) -> np.ndarray:
        """(2, modes): kx and ky."""
        kept = kept_wavenumber(self.side)
        kx, ky = np.mgrid[: kept + 1, -kept : kept + 1].reshape(2, -1)
        return frozen(np.stack([kx, ky])[:, (kx > 0) | (ky > 0)])

    @cached_property
    def label(self) -> str:
        return "plane waves"

    @property
    def size(self) -> int:
        return self.wavevectors.shape[1]

    def multiplicity(self) -> np.ndarray:
        return np.full(self.size, 2)

    def amplitudes(self, field: SameArray) -> SameArray:
        kx, ky = self.wavevectors.copy()
        spectrum = arrays_like(field).library.fft.rfft2(field.reshape(*field.shape[:-1], self.side, self.side))
        return spectrum[..., ky, kx] / self.n

    def field(self, amplitudes: np.ndarray) -> np.ndarray:
        kx, ky = self.wavevectors
        spectrum = np.zeros((*amplitudes.shape[:-1], self.side, self.side // 2 + 1), complex)
        spectrum[..., ky, kx] = amplitudes
        spectrum[..., -ky[kx == 0], 0] = amplitudes[..., kx == 0].conj()
        return self.n * np.fft.irfft2(spectrum, (self.side, self.side)).reshape(*amplitudes.shape[:-1], self.n)

    def variances(self, covariance: SameArray) -> SameArray:
        of_rows = self.amplitudes(np.asarray(covariance)).swapaxes(-1, -2)
        both = self.amplitudes(of_rows.real) - 1j * self.amplitudes(of_rows.imag)
        return cast(SameArray, both.diagonal(0, -2, -1).real)

    def uncorrelated_covariance(self, variances: np.ndarray) -> np.ndarray:
        by_lag = self.field(variances).reshape(self.side, self.side)
        y, x = np.divmod(np.arange(self.n), self.side)
        return by_lag[y[:, None] - y, x[:, None] - x]

    def waves(self, mode: int) -> list[np.ndarray]:
        kx, ky = self.wavevectors[:, mode]
        y, x = np.divmod(np.arange(self.n), self.side)
        angle = 2 * np.pi * (kx * x + ky * y) / self.side
        return [2 * np.cos(angle), -2 * np.sin(angle)]

    @cached_property
    def mirror_images(self) -> np.ndarray:
        """For each mode, the index of that with the opposite kx or, which is the same, the opposite ky."""
        kx, ky = self.wavevectors
        return np.arange(self.size) - 2 * ky * (kx > 0)
