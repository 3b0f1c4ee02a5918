"""Bases in which fields are split into modes."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from ..base.checks import frozen, whole_number
from ..base.products import product_on_one_thread
from ..base.types import SameArray
from ..kernels.arrays import arrays_like


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Real coordinates of some modes: two for a complex Fourier mode, one for any other."""

    synthesis: np.ndarray  # (n, coordinates): a field is synthesis @ coordinates
    analysis: np.ndarray  # (coordinates, n)
    slots: np.ndarray  # each coordinate's place among the interleaved real and imaginary parts of the modes
    membership: np.ndarray  # (coordinates, modes): 1 where a coordinate belongs to a mode
    energy_weights: np.ndarray  # twice the energy of each coordinate's field


@dataclass(frozen=True, eq=False)
class Basis:
    """Fourier modes 0 … n/2 with û = fft(u)/n, or the columns of `vectors`. The energy is ½ Σ weights u²."""

    n: int
    vectors: np.ndarray | None = None
    weights: np.ndarray | None = None

    def __post_init__(self) -> None:
        for name in ("vectors", "weights"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, frozen(getattr(self, name)))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Basis, (self.n, self.vectors, self.weights)

    @property
    def site_weights(self) -> np.ndarray:
        return np.ones(self.n) if self.weights is None else self.weights

    @cached_property
    def splits_energy(self) -> bool:
        """Whether the energy is a sum over the modes, which a surrogate needs."""
        if self.vectors is None:
            return self.weights is None or not np.ptp(self.weights)
        products = self.vectors.T @ (self.site_weights[:, None] * self.vectors)
        sizes = np.sqrt(products.diagonal())
        return bool(sizes.all() and np.abs(products / np.outer(sizes, sizes) - np.eye(self.n)).max() <= 1e-8)

    @cached_property
    def duals(self) -> np.ndarray:
        """The columns that take a field to its amplitudes."""
        assert self.vectors is not None
        return frozen(self.vectors if self.weights is None else np.linalg.inv(self.vectors).T)

    @cached_property
    def label(self) -> str:
        """Tells one basis from another in a dataset's attributes."""
        if self.vectors is None:
            return "fourier"
        return hashlib.sha256((self.vectors.round(6) + 0.0).tobytes()).hexdigest()[:12]

    @cached_property
    def mode_weights(self) -> np.ndarray:
        """In proportion to what each mode's squared amplitude adds to the energy."""
        return frozen(self.multiplicity() if self.vectors is None else self.site_weights @ self.vectors**2)

    def leading(self, squares: np.ndarray, share: float) -> list[int]:
        """The fewest modes whose squared amplitudes hold this share of the energy, the greatest first."""
        if not 0 < share <= 1:
            raise ValueError(f"A share must be above 0 and at most 1, not {share}.")
        order = np.argsort(-squares * self.mode_weights, kind="stable")
        held = np.cumsum((squares * self.mode_weights)[order])
        return order[: np.searchsorted(held, share * held[-1]) + 1].tolist()

    def variances(self, covariance: SameArray) -> SameArray:
        """Of each mode, from covariances of the sites. A tensor keeps its gradients."""
        every = self.coordinates(range(self.size))
        convert = getattr(covariance, "new_tensor", np.asarray)
        analysis = convert(every.analysis.T)
        membership = convert(every.membership)
        return cast(SameArray, ((covariance @ analysis) * analysis).sum(-2) @ membership)

    def uncorrelated_covariance(self, variances: np.ndarray) -> np.ndarray:
        """Of the sites, if the modes have these variances and no correlations."""
        if self.vectors is not None:
            return (self.vectors * variances) @ self.vectors.T
        lags = np.arange(self.n)
        return (self.n * np.fft.irfft(variances, self.n))[lags[:, None] - lags]

    def uncorrelated_variances(self, variances: np.ndarray) -> np.ndarray:
        """Its diagonal."""
        return np.full(self.n, variances @ self.multiplicity()) if self.vectors is None else self.vectors**2 @ variances

    @property
    def size(self) -> int:
        return self.n // 2 + 1 if self.vectors is None else self.n

    def amplitudes(self, field: SameArray) -> SameArray:
        """A tensor keeps its gradients, unless the basis has `vectors`."""
        if self.vectors is not None:
            return cast(SameArray, product_on_one_thread(field, self.duals))
        return arrays_like(field).library.fft.rfft(field) / self.n

    def field(self, amplitudes: np.ndarray) -> np.ndarray:
        return self.n * np.fft.irfft(amplitudes, self.n) if self.vectors is None else amplitudes @ self.vectors.T

    def waves(self, mode: int) -> list[np.ndarray]:
        """The fields of a mode's real coordinates."""
        if self.vectors is not None:
            return [self.vectors[:, mode]]
        angle = 2 * np.pi * mode * np.arange(self.n) / self.n
        return [2 * np.cos(angle), -2 * np.sin(angle)] if 0 < 2 * mode < self.n else [np.cos(angle)]

    def multiplicity(self) -> np.ndarray:
        """How often each mode counts in a sum over all of them."""
        modes = np.arange(self.size)
        return np.where((self.vectors is None) & (modes > 0) & (2 * modes < self.n), 2, 1)

    def require_modes(self, modes: Sequence[int]) -> None:
        for mode in modes:
            if whole_number("A mode", mode) >= self.size:
                raise ValueError(f"Mode {mode} is out of range: with n = {self.n} the modes are 0 to {self.size - 1}.")

    def coordinates(self, modes: Sequence[int]) -> Coordinates:
        self.require_modes(modes)
        columns: list[np.ndarray] = []
        slots: list[int] = []
        for position, mode in enumerate(modes):
            parts = self.waves(mode)
            columns += parts
            slots += range(2 * position, 2 * position + len(parts))
        synthesis = np.stack(columns, axis=1)
        places = np.array(slots)
        analysis = (
            synthesis / (synthesis**2).sum(axis=0)
            if self.weights is None or self.vectors is None
            else self.duals[:, list(modes)]
        )
        membership = np.eye(len(modes))[places // 2]
        return Coordinates(synthesis, analysis.T, places, membership, self.site_weights @ synthesis**2)
