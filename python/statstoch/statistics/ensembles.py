"""Ensembles drawn from equilibrium, shard by shard, wherever they are needed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels.arrays import arrays_on, to_numpy
from ..kernels.checks import finite_number, one_of, require_memory, whole_number
from ..systems.integration import integrate
from ..systems.storage import system_to_arrays
from ..systems.system import System

# Fixed, so that a result does not depend on where its shards ran.
SHARD_MEMBERS = 65_536


def check_start(alpha: float, beta: float) -> None:
    finite_number("alpha", alpha)
    if finite_number("beta", beta) < 0:
        raise ValueError(f"beta scales the variance and must not be negative, but is {beta}.")


def perturbed(u: np.ndarray, mean: np.ndarray, alpha: float, beta: float) -> np.ndarray:
    """α ū + √β (u − ū), in the precision of u."""
    return u * u.dtype.type(beta**0.5) + ((alpha - beta**0.5) * mean).astype(u.dtype)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """A recipe for independent members. Each starts as noise about the mean and is spun up on its own."""

    system: System
    mean: np.ndarray
    spread: np.ndarray
    dt: float
    spin_up: float
    members: int
    alpha: float = 1.0
    beta: float = 1.0
    seed: int = 0
    dtype: str = "float64"
    stream: int = 0

    def __post_init__(self) -> None:
        whole_number("members", self.members, least=1)
        whole_number("seed", self.seed)
        check_start(self.alpha, self.beta)
        one_of("dtype", self.dtype, ("float32", "float64"))

    def shard(self, first: int, device: str | None = None) -> np.ndarray:
        rng = np.random.default_rng([self.seed, self.stream, first])
        noise = rng.standard_normal((min(SHARD_MEMBERS, self.members - first), self.system.n), np.float32)
        # Chaos forgets the start and its rounding alike, so the spin-up may use the faster precision.
        start = self.mean.astype(np.float32) + self.spread.astype(np.float32) * noise
        start = arrays_on(device or "cpu").convert("start", start, "float32")
        u = integrate(self.system, start, self.dt, round(self.spin_up / self.dt), seed=int(rng.integers(2**62)))
        return perturbed(to_numpy(u).astype(self.dtype), self.mean, self.alpha, self.beta)

    def draw(self) -> np.ndarray:
        require_memory(f"{self.members:,} members", self.members * self.system.n * np.dtype(self.dtype).itemsize)
        u = np.empty((self.members, self.system.n), self.dtype)
        for first in range(0, self.members, SHARD_MEMBERS):
            u[first : first + SHARD_MEMBERS] = self.shard(first)
        return u

    def identity(self) -> list[Any]:
        return [*system_to_arrays(self.system).values(), *(v for k, v in vars(self).items() if k != "system")]
