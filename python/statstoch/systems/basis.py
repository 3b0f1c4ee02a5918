"""Bases in which fields are split into modes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.checks import frozen, whole_number


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Real coordinates of some modes: two for a complex Fourier mode, one for any other."""

    synthesis: np.ndarray  # (n, coordinates): a field is synthesis @ coordinates
    analysis: np.ndarray  # (coordinates, n)
    slots: np.ndarray  # each coordinate's place among the interleaved real and imaginary parts of the modes
    membership: np.ndarray  # (coordinates, modes): 1 where a coordinate belongs to a mode

    @property
    def energy_weights(self) -> np.ndarray:
        return (self.synthesis**2).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Basis:
    """Fourier modes 0 … n/2 with û = fft(u)/n, or the orthonormal columns of `vectors`."""

    n: int
    vectors: np.ndarray | None = None

    def __post_init__(self) -> None:
        if self.vectors is not None:
            object.__setattr__(self, "vectors", frozen(self.vectors))

    def __reduce__(self) -> tuple[type, tuple[int, np.ndarray | None]]:
        return Basis, (self.n, self.vectors)

    @property
    def size(self) -> int:
        return self.n // 2 + 1 if self.vectors is None else self.n

    def amplitudes(self, field: np.ndarray) -> np.ndarray:
        return np.fft.rfft(field) / self.n if self.vectors is None else field @ self.vectors

    def multiplicity(self) -> np.ndarray:
        """How often each mode counts in a sum over all of them."""
        modes = np.arange(self.size)
        return np.where((self.vectors is None) & (modes > 0) & (2 * modes < self.n), 2, 1)

    def coordinates(self, modes: Sequence[int]) -> Coordinates:
        columns: list[np.ndarray] = []
        slots: list[int] = []
        for position, mode in enumerate(modes):
            if whole_number("A mode", mode) >= self.size:
                raise ValueError(f"Mode {mode} is out of range: with n = {self.n} the modes are 0 to {self.size - 1}.")
            angle = 2 * np.pi * mode * np.arange(self.n) / self.n
            if self.vectors is not None:
                parts = [self.vectors[:, mode]]
            elif 0 < 2 * mode < self.n:
                parts = [2 * np.cos(angle), -2 * np.sin(angle)]
            else:
                parts = [np.cos(angle)]
            columns += parts
            slots += range(2 * position, 2 * position + len(parts))
        synthesis, places = np.stack(columns, axis=1), np.array(slots)
        analysis = (synthesis / (synthesis**2).sum(axis=0)).T
        return Coordinates(synthesis, analysis, places, np.eye(len(modes))[places // 2])
