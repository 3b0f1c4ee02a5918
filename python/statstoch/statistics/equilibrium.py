"""The statistical steady state that responses are measured from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
import xarray as xr

from ..kernels.checks import positive_number, require_finite, whole_number
from ..systems.quadratic import QuadraticSystem
from ..systems.storage import system_from_arrays, system_to_arrays
from ..systems.system import System, require_system
from .ensembles import Ensemble, check_start
from .files.access import PathLike, reading
from .files.datasets import load_statistics, save_statistics
from .schema import FORMAT_VERSION, statistics_dataset
from .simulation import simulate


def is_homogeneous(system: System) -> bool:
    """Whether this is Lorenz-96 with the same forcing and damping at every site."""
    return not system.structure() and not np.ptp(system.fields([0.0]), axis=-1).any()


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """`mean_field` is (n,), and `mode_variance` has an entry for each mode of the system's basis."""

    system: System
    mean_field: np.ndarray
    mode_variance: np.ndarray
    site_covariance: np.ndarray | None = None  # None where the Fourier modes are uncorrelated
    dt: float = 0.01
    spin_up: float = 8.0

    def __post_init__(self) -> None:
        _require_steady(self.system)
        for name, size in (("mean_field", self.system.n), ("mode_variance", self.system.basis.size)):
            values = np.array(getattr(self, name), float)
            if values.shape != (size,):
                raise ValueError(f"{name} must have shape ({size},), not {values.shape}.")
            require_finite(name, values)
            object.__setattr__(self, name, values)

    @property
    def mean(self) -> float:
        """The mean over sites."""
        return float(self.mean_field.mean())

    @property
    def covariance(self) -> np.ndarray:
        basis = self.system.basis
        if self.site_covariance is not None:
            return self.site_covariance
        if basis.vectors is not None:
            return (basis.vectors * self.mode_variance) @ basis.vectors.T
        return scipy.linalg.circulant(basis.n * np.fft.irfft(self.mode_variance, basis.n))

    def ensemble(
        self, members: int, alpha: float = 1.0, beta: float = 1.0, seed: int = 0, dtype: Any = "float64"
    ) -> Ensemble:
        """`sample` as a recipe: `simulate` draws it a shard at a time, on whichever worker needs it."""
        spread = np.sqrt(np.maximum(self.covariance.diagonal(), 0))
        recipe = (members, alpha, beta, seed, np.dtype(dtype).name)
        return Ensemble(self.system, self.mean_field, spread, self.dt, self.spin_up, *recipe)

    def sample(
        self, members: int, alpha: float = 1.0, beta: float = 1.0, seed: int = 0, dtype: Any = "float64"
    ) -> np.ndarray:
        """Independent states, (members, n), with the mean scaled by α and the variance by β."""
        return self.ensemble(members, alpha, beta, seed, dtype).draw()

    def start(self, alpha: float = 1.0, beta: float = 1.0, time: float = 0.0) -> xr.Dataset:
        """The exact statistics of `sample`, as a history of one time for a forecast."""
        check_start(alpha, beta)
        variables = {"mean_field": alpha * self.mean_field[None], "mode_variance": beta * self.mode_variance[None]}
        return statistics_dataset(np.array([float(time)]), np.arange(self.system.basis.size), variables, {})

    def eofs(self) -> np.ndarray:
        """Empirical orthogonal functions as columns, by falling variance."""
        return np.linalg.eigh(self.covariance)[1][:, ::-1].copy()

    def in_basis(self, vectors: np.ndarray) -> "Equilibrium":
        """The same equilibrium of a `QuadraticSystem`, with `system` and the variances in another basis."""
        if not isinstance(self.system, QuadraticSystem):
            raise TypeError("Only a QuadraticSystem can change its basis; see Lorenz96.as_quadratic().")
        system, covariance = self.system.in_basis(vectors), self.covariance
        variance = ((covariance @ vectors) * vectors).sum(axis=0)
        return replace(self, system=system, mode_variance=variance, site_covariance=covariance)

    def leading_modes(self, mean_share: float = 0.99, variance_share: float = 0.6) -> tuple[list[int], list[int]]:
        """The fewest modes that hold these shares of the mean's energy and of the variance."""
        basis = self.system.basis

        def leading(energy: np.ndarray, share: float) -> list[int]:
            if not 0 < share <= 1:
                raise ValueError(f"A share must be above 0 and at most 1, not {share}.")
            order = np.argsort(-energy * basis.multiplicity(), kind="stable")
            held = np.cumsum((energy * basis.multiplicity())[order])
            return sorted(order[: np.searchsorted(held, share * held[-1]) + 1].tolist())

        mean_energy = np.abs(basis.amplitudes(self.mean_field)) ** 2
        return leading(mean_energy, mean_share), leading(self.mode_variance, variance_share)

    def to_arrays(self) -> dict[str, np.ndarray]:
        own = {name: np.asarray(value) for name, value in vars(self).items() if name != "system" and value is not None}
        return {**own, **{f"system_{name}": value for name, value in system_to_arrays(self.system).items()}}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Equilibrium":
        system = system_from_arrays(
            {k.removeprefix("system_"): v for k, v in arrays.items() if k.startswith("system_")}
        )
        statistics = (arrays["mean_field"], arrays["mode_variance"], arrays.get("site_covariance"))
        return cls(system, *statistics, arrays["dt"].item(), arrays["spin_up"].item())

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        variables = {
            name: ([f"{name}_{axis}" for axis in range(values.ndim)], values)
            for name, values in self.to_arrays().items()
        }
        save_statistics(xr.Dataset(variables, attrs={"statstoch_format": FORMAT_VERSION}), path, overwrite=overwrite)


def load_equilibrium(path: PathLike) -> Equilibrium:
    """What `Equilibrium.save` wrote."""
    with reading(path, "a saved equilibrium"):
        return Equilibrium.from_arrays({str(name): array.values for name, array in load_statistics(path).items()})


def _require_steady(system: System) -> None:
    require_system(system)
    if system.varies_in_time or system.fields([0.0]).ndim > 3:
        raise ValueError("An equilibrium needs one forcing and one damping, both constant in time.")


def equilibrium(
    system: System,
    seed: int = 0,
    *,
    members: int = 8192,
    dt: float = 0.01,
    spin_up: float = 8.0,
    snapshots: int = 160,
    device: str | None = None,
) -> Equilibrium:
    """Average an ensemble over time, once it has settled.

    `spin_up` is how long the system takes to forget a start. The ensemble settles for twice that, and is then
    sampled `snapshots` times, at intervals of a 32nd of it.
    """
    _require_steady(system)
    dt, spin_up = positive_number("dt", dt), positive_number("spin_up", spin_up)
    spacing = dt * max(1, round(spin_up / 32 / dt))
    homogeneous = is_homogeneous(system)
    system = system.on_host()
    cold = Ensemble(system, np.zeros(system.n), np.ones(system.n), dt, 2 * spin_up, members, seed=seed, dtype="float32")
    duration = spacing * (whole_number("snapshots", snapshots, least=1) - 1)
    run = simulate(system, cold, duration, dt, spacing, covariance=not homogeneous, seed=seed, device=device)
    mean, variance = run.mean_field.values.mean(axis=0), run.mode_variance.values.mean(axis=0)
    if homogeneous:
        return Equilibrium(system, np.full(system.n, mean.mean()), variance, None, dt, spin_up)
    return Equilibrium(system, mean, variance, run.covariance.values.mean(axis=0), dt, spin_up)
