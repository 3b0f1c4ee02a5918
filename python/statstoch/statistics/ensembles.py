"""Ensembles drawn from equilibrium, shard by shard, wherever they are needed."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..base.checks import BlowUpError, finite_number, one_of, require_memory, whole_number
from ..base.products import product_on_one_thread
from ..base.types import Array
from ..kernels import stepping
from ..kernels.arrays import NUMPY, Arrays, arrays_like, arrays_on, dtype_name, on_device_of, to_numpy
from ..systems.integration import advance
from ..systems.noise import StreamPosition
from ..systems.system import System
from .chains import SNAPSHOTS, TRIAL_CHAINS, Chains

# Fixed, so that a result does not depend on where its shards ran.
SHARD_MEMBERS = 65_536


# Members from one state of the attractor first differ by this share of its spread.
_JITTER = 1e-4
# They stop in so many groups over this further share of the spin-up, so that they differ on a periodic orbit too.
_STOPS = 16
STAGGER = 0.25


def jittered(states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Near copies. A value changes by little of itself too, so that a population or a concentration keeps its sign."""
    sizes = np.minimum(np.abs(states), states[:4096].std(axis=0))
    return states + _JITTER * sizes * rng.standard_normal(states.shape, states.dtype)


def check_scaling(alpha: float, beta: float) -> None:
    finite_number("alpha", alpha)
    if finite_number("beta", beta) < 0:
        raise ValueError(f"beta scales the variance and must not be negative, but is {beta}.")


def _padded(values: np.ndarray, n: int, rest: float = 0.0) -> np.ndarray:
    """Values for the sites, and `rest` for the variables after them."""
    return np.concatenate([values, np.full((n - len(values), *values.shape[1:]), rest)])


def _draw_on_gpu(
    arrays: Arrays, shape: tuple[int, ...], dtype: str, source: Array | None, seed: int, **parts: np.ndarray
) -> Array:
    """scale × source + shift + spread × ξ + noise ξ; see `Draw` in cpp/problems.hpp."""
    states = arrays.empty(shape, dtype)
    kept = {k: arrays.convert(k, v, "float64") for k, v in parts.items()}
    fields = {**kept, "states": states, "source": source}
    sources = parts["noise"].shape[1] if "noise" in parts else 0
    arrays.launch("draw", dtype, fields | {"rows": shape[0], "n": shape[1], "sources": sources, "seed": seed})
    return states


@on_device_of(0)
def perturbed(
    u: Array,
    mean: np.ndarray,
    alpha: float,
    beta: float,
    dtype: str | None = None,
    kick: np.ndarray | None = None,
    noise: np.ndarray | None = None,
    rng: np.random.Generator | None = None,
) -> Array:
    """α ū + √β (u − ū) + kick + noise ξ at the sites, where `u` is. On a GPU, `u` must be in float32."""
    arrays = arrays_like(u)
    dtype = dtype or dtype_name(u)
    n = u.shape[1]
    scale = _padded(np.full(len(mean), beta**0.5), n, 1.0)
    shift = _padded((alpha - beta**0.5) * mean + (0 if kick is None else kick), n)
    if arrays is not NUMPY:
        extra = {} if noise is None else {"noise": _padded(noise, n)}
        seed = 0 if rng is None or noise is None else int(rng.integers(2**62))
        return _draw_on_gpu(arrays, tuple(u.shape), dtype, u, seed, scale=scale, shift=shift, **extra)
    result = np.multiply(u, scale.astype(dtype), dtype=dtype)
    result += shift.astype(dtype)
    if noise is not None and rng is not None:
        draws = rng.standard_normal((len(u), noise.shape[1]), result.dtype)
        result[:, : len(mean)] += product_on_one_thread(draws, noise.T.astype(dtype))
    return result


@dataclass(frozen=True, eq=False)
class Ensemble:
    """A recipe for members of an equilibrium.

    A spin-up starts from `states` of the attractor or, where none are known, from noise about the mean. Each member has
    its own, unless the ensemble `shares_spin_ups`.
    """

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
    states: np.ndarray | None = None
    shares_spin_ups: bool = False

    def __post_init__(self) -> None:
        whole_number("members", self.members, least=1)
        whole_number("seed", self.seed)
        check_scaling(self.alpha, self.beta)
        one_of("dtype", self.dtype, ("float32", "float64"))

    def __repr__(self) -> str:
        return (
            f"Ensemble({self.members:,} members in {self.dtype}, alpha={self.alpha}, beta={self.beta}, "
            f"seed={self.seed},\n         from the equilibrium of {self.system})"
        )

    def snapshots(self, chains: int, gap: float, device: str | None = None) -> Array:
        """Members that are cheaper but not independent: the states of a few chains at times `gap` apart."""
        u = replace(self, members=chains).spun_up(0, device)
        steps = max(1, round(gap / self.dt))
        later = math.ceil(self.members / chains) - 1
        position = StreamPosition(int(np.random.default_rng([self.seed, self.stream, 0, 2]).integers(2**62)))
        path = advance(self.system, u, self.dt, steps * later, 0.0, position, every=steps, is_watched=False)
        return path.reshape(-1, self.system.n)[: self.members]

    def spun_up(self, first: int, device: str | None = None) -> Array:
        """A shard's members, unperturbed. Chaos forgets their rounding too, so most systems get float32."""
        rng = np.random.default_rng([self.seed, self.stream, first])
        # A GPU perturbs members in single precision only.
        arrays = NUMPY if self.states is not None and self.states.itemsize == 8 else arrays_on(device)
        steps = round(self.spin_up / self.dt)

        def run(u: Array, steps: int) -> Array:
            position = StreamPosition(int(rng.integers(2**62)))
            return advance(self.system, u, self.dt, steps, 0.0, position, is_watched=False)

        try:
            u = run(self.first_states(min(SHARD_MEMBERS, self.members - first), arrays, rng), steps)
            if self.states is not None:
                size = math.ceil(len(u) / _STOPS)
                delays = rng.integers(0, 1 + int(STAGGER * steps), _STOPS).tolist()
                u = arrays.join([run(u[row : row + size], delays.pop()) for row in range(0, len(u), size)])
            if arrays is not NUMPY and not _is_finite_on_gpu(self.system, u):
                raise BlowUpError(f"A member became non-finite with dt = {self.dt:g}.")
        except BlowUpError as cause:
            error = BlowUpError(f"The spin-up of the ensemble failed. {cause} The step is the equilibrium's dt.")
            error.advised_dt = cause.advised_dt
            raise error from None
        return u

    def first_states(self, count: int, arrays: Arrays, rng: np.random.Generator) -> Array:
        if self.states is not None:
            chosen = self.states[np.resize(rng.permutation(len(self.states)), count)]
            return arrays.convert("states", jittered(chosen, rng), self.states.dtype.name)
        shape = (count, self.system.n)
        mean, spread = (_padded(part, self.system.n) for part in (self.mean, self.spread))
        if arrays is NUMPY:
            return mean.astype(np.float32) + spread.astype(np.float32) * rng.standard_normal(shape, np.float32)
        return _draw_on_gpu(arrays, shape, "float32", None, int(rng.integers(2**62)), shift=mean, spread=spread)

    def shard(self, first: int, device: str | None = None) -> Array:
        return perturbed(self._unperturbed(first, device), self.mean, self.alpha, self.beta, self.dtype)

    def _unperturbed(self, first: int, device: str | None) -> Array:
        # A few chains would leave a GPU idle.
        u = self._from_chains(first) if self._tries_chains(first) and arrays_on(device) is NUMPY else None
        return self.spun_up(first, device) if u is None else u

    def _tries_chains(self, first: int) -> bool:
        return self.shares_spin_ups and self.members - first >= SNAPSHOTS * TRIAL_CHAINS

    def _from_chains(self, first: int) -> np.ndarray | None:
        count = min(SHARD_MEMBERS, self.members - first)
        states = np.asarray(replace(self, members=first + math.ceil(count / SNAPSHOTS)).spun_up(first))
        rng = np.random.default_rng([self.seed, self.stream, first, 3])
        try:
            members = Chains(self.system, states, self.dt, self.spin_up, rng).members()
        except BlowUpError:
            # Spin-ups of their own may do, or else will tell the cause.
            return None
        return None if members is None else members[:count]

    def draw(self, device: str | None = None) -> np.ndarray:
        require_memory(f"{self.members:,} members", self.members * self.system.n * np.dtype(self.dtype).itemsize)
        u = np.empty((self.members, self.system.n), self.dtype)
        for first in range(0, self.members, SHARD_MEMBERS):
            u[first : first + SHARD_MEMBERS] = to_numpy(self.shard(first, device))
        return u

    def identity(self) -> list[object]:
        unlisted = ("system", "shares_spin_ups")
        recipe = [value for name, value in vars(self).items() if name not in unlisted and value is not None]
        if self._tries_chains(0):
            recipe.append(f"{SNAPSHOTS} snapshots of each chain")
        return [*self.system.fields([0.0])[0], *self.system.identity(), *recipe]


@on_device_of(1)
def _is_finite_on_gpu(system: System, u: Array) -> bool:
    """By the ensemble's sums, so that its members need not be downloaded."""
    arrays = arrays_like(u)
    sites = system.sites
    sums = arrays.empty((1, 3 * sites), "float64")
    table = system.table(0.0, 1.0, 0, (len(u),), arrays, "float32")
    run = system.run(arrays, "float32", 1.0, 0, 0.0, 1)._replace(table=table)
    stepping.advance(arrays, u, run, sums=sums, pivot=u[:1], width=3 * sites)
    return bool(np.isfinite(to_numpy(sums)).all())
