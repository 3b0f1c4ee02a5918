"""The statistical equilibrium that responses are measured from."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from ..base.checks import frozen, positive_number, real_array, time_value, warn, whole_number
from ..base.disk import reading
from ..base.netcdf import read_arrays, write_arrays
from ..base.types import ArrayLike, Device, Executor, PathLike
from ..decoding.axes import as_state, is_labelled, unlabelled
from ..decoding.moments import ordered_alike
from ..kernels.arrays import to_numpy
from ..systems.quadratic import QuadraticSystem
from ..systems.storage import system_from_arrays
from ..systems.system import System, require_system
from .convergence import Search
from .ensembles import Ensemble, check_scaling
from .flux import equilibrium_flux
from .schema import statistics_dataset
from .spin_up import is_conservative

FORMAT_VERSION = 3
# Of a variable's mean or, if that is near zero, of this share of its typical size.
_LEAST_SPREAD = 2e-5
_AT_ZERO = 0.01
_MEMBERS = 8192
_MEMBERS_OF_FIELDS = 256
_OPTIONAL = ("variance_by_site", "site_covariance", "mean_error", "variance_error")


class UnsettledWarning(UserWarning):
    """The statistics had not converged when an equilibrium was taken from them.

    Examples:
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     eq = ss.equilibrium(ss.Lorenz96(), members=256, spin_up=0.1)
        >>> caught[0].category.__name__, eq.settled
        ('UnsettledWarning', False)
    """


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """The statistical equilibrium of a system. Get one from `equilibrium`, or give the first three fields yourself.

    Args:
        system: with one forcing and one damping, constant in time.
        mean_field: (n,) the mean of each variable.
        mode_variance: (modes,) the variance of each mode of the system's basis.
        site_covariance: (n, n). By default the modes are uncorrelated.
        dt: the step with which `sample` spins its members up. Default: 0.01.
        spin_up: the time for which it does so. Default: 8.0.
        mean_error: (n,) standard errors of the mean. By default they are not known.
        variance_error: (modes,) standard errors of the variances. By default they are not known.
        settled: whether the statistics had converged. Default: True.
        states: (states, n) on the attractor, from which `sample` spins its members up, in the precision that it uses.
            By default it starts them from a Gaussian.
        variance_by_site: (n,) what `site_variance` is, if the modes are correlated but there is no `site_covariance`.
            By default it follows from the rest.

    Raises:
        ValueError: if a shape is wrong, or the system varies in time.

    Examples:
        >>> eq = ss.load_model("homogeneous").equilibrium
        >>> round(eq.mean, 2), eq.covariance.shape
        (2.34, (40, 40))
    """

    system: System
    mean_field: np.ndarray
    mode_variance: np.ndarray
    site_covariance: np.ndarray | None = None
    dt: float = 0.01
    spin_up: float = 8.0
    mean_error: np.ndarray | None = None
    variance_error: np.ndarray | None = None
    settled: bool = True
    states: np.ndarray | None = None
    variance_by_site: np.ndarray | None = None

    def __post_init__(self) -> None:
        require_autonomous(self.system)
        n = self.system.basis.n
        modes = self.system.basis.size
        shapes = {"mean_field": (n,), "mode_variance": (modes,), "site_covariance": (n, n), "variance_by_site": (n,)}
        vectors = {name: value for name in ("mean_field", "mean_error") if (value := getattr(self, name)) is not None}
        matrices = {} if self.site_covariance is None else {"site_covariance": self.site_covariance}
        by_site = ordered_alike(vectors, matrices)
        for name, shape in (shapes | {"mean_error": (n,), "variance_error": (modes,)}).items():
            given: Any = by_site.get(name, getattr(self, name))
            if given is None and name in _OPTIONAL:
                continue
            if "wavenumber" in getattr(given, "coords", ()):
                given = given.sortby("wavenumber")
            values = real_array(name, unlabelled(name, given)[0] if is_labelled(given) else given)
            if values.shape != shape:
                raise ValueError(f"{name} must have shape {shape}, not {values.shape}.")
            object.__setattr__(self, name, values)
        if self.states is not None:
            precision = "float32" if getattr(self.states, "itemsize", 8) == 4 else "float64"
            object.__setattr__(self, "states", checked_states(self.system, self.states, "states").astype(precision))

    def __repr__(self) -> str:
        return (
            f"Equilibrium of {self.system}\n"
            f"  mean {_range_of(self.mean_field)}, variance {_range_of(self.site_variance)}\n"
            f"  spin-up {self.spin_up:g} at dt = {self.dt:g}, {'converged' if self.settled else 'not converged'}"
        )

    def read_only(self) -> "Equilibrium":
        """A copy for those who keep what they derive from it, and would miss an edit."""
        copy = replace(self)
        vars(copy).update({name: frozen(value) for name, value in vars(copy).items() if isinstance(value, np.ndarray)})
        return copy

    @property
    def mean(self) -> float:
        """The average of `mean_field` over the sites."""
        return float(self.mean_field.mean())

    @property
    def covariance(self) -> np.ndarray:
        """The (n, n) covariance of the variables."""
        if self.site_covariance is not None:
            return self.site_covariance
        if self.variance_by_site is not None:
            raise ValueError(
                "This equilibrium has no covariance, as that has n² entries. "
                "ss.simulate(eq.system, eq.ensemble(members), 0.0, covariance=True) gives one."
            )
        return self.system.basis.uncorrelated_covariance(self.mode_variance)

    @property
    def site_variance(self) -> np.ndarray:
        """The (n,) variance of each variable."""
        if self.variance_by_site is not None:
            return self.variance_by_site
        if self.site_covariance is not None:
            return self.site_covariance.diagonal().copy()
        return self.system.basis.uncorrelated_variances(self.mode_variance)

    @property
    def precision(self) -> str:
        """The least that runs near this equilibrium need."""
        return "float32" if self.states is None else self.states.dtype.name

    def _diagonal(self) -> np.ndarray:
        """`site_variance`, with the rounding on which the members of stored equilibria depend."""
        return self.site_variance if self.system.is_field else self.covariance.diagonal()

    def has_variance(self) -> np.ndarray:
        """For each site, whether it varies by more than a fixed point does that is still being approached."""
        size = np.maximum(np.abs(self.mean_field), _AT_ZERO * self.system.typical_sizes()[: self.system.sites])
        return np.sqrt(self.site_variance.clip(0)) > _LEAST_SPREAD * size

    def ensemble(
        self, members: int, alpha: float = 1.0, beta: float = 1.0, seed: int = 0, dtype: DTypeLike = "float64"
    ) -> Ensemble:
        """Describe the members of `sample` without drawing them.

        `simulate` draws them a shard at a time, on whichever worker needs them, so memory does not grow with their
        number.

        Args:
            members: how many.
            alpha: scales the mean. Default: 1.0.
            beta: scales the variance. Default: 1.0.
            seed: keys the members. Default: 0.
            dtype: "float32" or "float64". Default: "float64".

        Returns:
            A recipe that `simulate` and `forecast` take in place of states.

        Raises:
            ValueError: if `beta` is negative.

        Examples:
            >>> eq = ss.load_model("homogeneous").equilibrium
            >>> ss.simulate(eq.system, eq.ensemble(1000), duration=0.1).attrs["members"]
            1000
        """
        spread = np.sqrt(np.maximum(self._diagonal(), 0))
        recipe = (members, alpha, beta, seed, np.dtype(dtype).name)
        origin = (self.system, self.mean_field, spread, self.dt, self.spin_up)
        return Ensemble(*origin, *recipe, states=self.states, shares_spin_ups=True)

    def sample(
        self, members: int, alpha: float = 1.0, beta: float = 1.0, seed: int = 0, dtype: DTypeLike = "float64"
    ) -> np.ndarray:
        """Draw states u from the equilibrium, and return α ū + √β (u − ū).

        Each has a spin-up of its own. From 16,384 members on, 32 share one, if snapshots of its trajectory prove
        independent enough for standard errors to hold.

        Args:
            members: how many.
            alpha: α, which scales the mean. Default: 1.0.
            beta: β, which scales the variance. Default: 1.0.
            seed: keys the members. Default: 0.
            dtype: "float32" or "float64". Default: "float64".

        Returns:
            (members, n) states.

        Raises:
            BlowUpError: if a member becomes non-finite in its spin-up.
            MemoryError: if they would not fit in memory; see `ensemble`.

        Examples:
            >>> eq = ss.load_model("homogeneous").equilibrium
            >>> round(float(eq.sample(1000, alpha=3.0).mean()))
            7
        """
        return self.ensemble(members, alpha, beta, seed, dtype).draw()

    def start(self, alpha: float = 1.0, beta: float = 1.0, time: float = 0.0) -> xr.Dataset:
        """Give the exact statistics of `sample`, as an initial condition for `forecast`.

        Args:
            alpha: scales the mean. Default: 1.0.
            beta: scales the variance. Default: 1.0.
            time: the time of the statistics. Default: 0.0.

        Returns:
            A dataset with one time.

        Raises:
            ValueError: if `beta` is negative.

        Examples:
            >>> ss.load_model("homogeneous").equilibrium.start(alpha=0.7).mean_field.shape
            (1, 40)
        """
        check_scaling(alpha, beta)
        variables = {"mean_field": alpha * self.mean_field[None], "mode_variance": beta * self.mode_variance[None]}
        variables["site_variance"] = beta * self._diagonal()[None]
        if self.site_covariance is not None and isinstance(self.system, QuadraticSystem):
            flux = beta**1.5 * equilibrium_flux(self.system, self.mean_field, self.covariance)
            variables |= {"covariance": beta * self.covariance[None], "flux": np.stack([flux, flux])}
            variables["flux_variance"] = variables["site_variance"][[0, 0]]
        basis = self.system.basis
        times = np.array([time_value("time", time)])
        return statistics_dataset(times, np.arange(basis.size), variables, {"basis": basis.label})

    def eofs(self) -> np.ndarray:
        """Compute the empirical orthogonal functions (EOFs).

        Returns:
            (n, n) with one in each column, by falling variance. They are orthonormal under the energy's weights.

        Examples:
            >>> vectors = ss.load_model("homogeneous").equilibrium.eofs()
            >>> np.allclose(vectors.T @ vectors, np.eye(40))
            True
        """
        roots = np.sqrt(self.system.basis.site_weights)[:, None]
        return np.linalg.eigh(roots * self.covariance * roots.T)[1][:, ::-1] / roots

    def in_basis(self, vectors: np.ndarray) -> "Equilibrium":
        """Give the same equilibrium of a `QuadraticSystem`, with its modes in another basis.

        Args:
            vectors: (n, n) with orthonormal columns, such as `eofs()`.

        Returns:
            An equilibrium whose `system` and `mode_variance` are in that basis.

        Raises:
            TypeError: if the system is of another class.

        Examples:
            >>> eq = ss.Equilibrium(ss.Lorenz96(4).as_quadratic(), np.zeros(4), np.ones(3), np.diag([1, 4, 2, 3]))
            >>> eq.in_basis(eq.eofs()).mode_variance
            array([4., 3., 2., 1.])
        """
        if not isinstance(self.system, QuadraticSystem):
            raise TypeError("Only a QuadraticSystem can change its basis; see Lorenz96.as_quadratic().")
        system = self.system.in_basis(vectors)
        covariance = self.covariance
        variance = system.basis.variances(covariance)
        error = self.variance_error
        if error is not None:
            # The errors of the new modes were not measured, so each gets the largest relative one of the old.
            error = variance * np.max(error / np.maximum(self.mode_variance, 1e-300))
        return replace(self, system=system, mode_variance=variance, site_covariance=covariance, variance_error=error)

    def leading_modes(self, mean_share: float = 0.99, variance_share: float = 0.6) -> tuple[list[int], list[int]]:
        """Find the fewest modes that hold given shares of the mean's energy and of the variance.

        Args:
            mean_share: of the mean's energy, above 0 and up to 1. Default: 0.99.
            variance_share: of the variance. Default: 0.6.

        Returns:
            Two sorted lists, for `ModelSettings.mean_modes` and `ModelSettings.modes`.

        Raises:
            ValueError: if a share is out of range.

        Examples:
            >>> ss.load_model("homogeneous").equilibrium.leading_modes(variance_share=0.58)
            ([0], [6, 7, 8, 9, 10, 11, 12])
        """
        basis = self.system.basis

        mean_energy = np.abs(basis.amplitudes(self.mean_field)) ** 2
        return sorted(basis.leading(mean_energy, mean_share)), sorted(basis.leading(self.mode_variance, variance_share))

    def to_arrays(self) -> dict[str, np.ndarray]:
        own = {name: np.asarray(value) for name, value in vars(self).items() if name != "system" and value is not None}
        return {**own, **{f"system_{name}": value for name, value in self.system.to_arrays().items()}}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Equilibrium":
        of_system = {k.removeprefix("system_"): v for k, v in arrays.items() if k.startswith("system_")}
        fields: dict[str, Any] = {
            name: arrays.get(name) for name in ("mean_field", "mode_variance", "states", *_OPTIONAL)
        }
        fields |= {name: arrays[name].item() for name in ("dt", "spin_up")}
        return cls(system_from_arrays(of_system), **fields, settled=bool(arrays.get("settled", True)))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a NetCDF file for `load_equilibrium`.

        Args:
            path: the file to write.
            overwrite: replace a file that exists. Default: False.

        Raises:
            FileExistsError: if the file exists and may not be replaced.

        Examples:
            >>> ss.load_model("homogeneous").equilibrium.save("climate.nc")
            >>> ss.load_equilibrium("climate.nc").system.n
            40
        """
        write_arrays(self.to_arrays(), FORMAT_VERSION, path, overwrite)


def _range_of(values: np.ndarray) -> str:
    least, greatest = (f"{value:.4g}" for value in (values.min(), values.max()))
    return least if least == greatest else f"{least} to {greatest}"


def load_equilibrium(path: PathLike) -> Equilibrium:
    """Read a saved equilibrium.

    Args:
        path: a file that `Equilibrium.save` wrote.

    Returns:
        The equilibrium, with its system.

    Raises:
        FileFormatError: if the file holds something else, or is of a newer format.

    Examples:
        >>> ss.load_model("homogeneous").equilibrium.save("climate.nc")
        >>> round(ss.load_equilibrium("climate.nc").mean, 2)
        2.34
    """
    arrays = read_arrays(path, "Equilibrium.save", "system_forcing", FORMAT_VERSION)
    with reading(path, "a saved equilibrium"):
        return Equilibrium.from_arrays(arrays)


def require_autonomous(system: System) -> None:
    require_system(system)
    if system.varies_in_time or system.fields([0.0]).ndim > 3:
        raise ValueError("An equilibrium needs one forcing and one damping, both constant in time.")


def usual_members(system: System) -> int:
    return _MEMBERS_OF_FIELDS if system.is_field else _MEMBERS


def checked_states(system: System, states: ArrayLike, name: str) -> np.ndarray:
    """One state or many, as (states, n) in float64."""
    states = system.flattened(states)
    values = real_array(name, as_state(name, states)[0] if is_labelled(states) else to_numpy(states))
    if values.shape[-1:] != (system.n,) or not values.size:
        raise ValueError(f"{name} has shape {values.shape}, but must be ({system.n},) or (members, {system.n}).")
    return values.reshape(-1, system.n)


@overload
def equilibrium(system: System, seed: int = ..., **options: Any) -> Equilibrium: ...
@overload
def equilibrium(system: Sequence[System], seed: int = ..., **options: Any) -> list[Equilibrium]: ...
def equilibrium(  # type: ignore[misc]
    system: System | Sequence[System],
    seed: int = 0,
    *,
    u0: ArrayLike | None = None,
    members: int | None = None,
    dt: float | None = None,
    spin_up: float | None = None,
    snapshots: int = 160,
    device: Device = None,
    max_spin_up: float | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Equilibrium | list[Equilibrium]:
    """Find a system's statistical equilibrium, by averaging an ensemble over time.

    A small ensemble first finds the attractor and the system's memory. The full one runs for twice `spin_up`, and is
    then sampled at intervals of a 32nd of it. If its statistics still drift, `spin_up` is doubled.

    Args:
        system: with one forcing and one damping, constant in time; or a list of such systems.
        seed: keys the members and their noise. Default: 0.
        u0: (n,) or (members, n) initial states. The result is the attractor that they lead to. By default the members
            start near zero, which suits a system with one attractor that all states lead to.
        members: the size of the ensemble. By default 8,192, or 256 for a spectral system.
        dt: the step. By default 0.01, unless that is too long for the system or needlessly short.
        spin_up: how long the system takes to forget its initial state. By default it is found.
        snapshots: at how many times the ensemble is sampled. Default: 160.
        device: as for `simulate`. Default: None.
        max_spin_up: the longest spin-up that is tried. By default, what one member does in 2 × 10⁸ operations: about
            260,000 steps of Lorenz-96 at n = 40, and always 3,200 to 409,600.
        executor: as for `simulate`. Default: None.
        progress: show a progress bar on a terminal, if it takes more than a few seconds. Default: True.

    Returns:
        The equilibrium, with standard errors and with states of its attractor; or a list, with one for each system.

    Raises:
        BlowUpError: if the system diverges.
        ValueError: if the system varies in time, or has batch axes.

    Warns:
        UnsettledWarning: if the statistics still drift after the longest spin-up, or a few members diverge.

    Examples:
        >>> eq = ss.equilibrium(ss.Lorenz96(), members=256)
        >>> round(eq.mean, 1), eq.spin_up
        (2.3, 8.0)
    """
    systems = list(system) if isinstance(system, Sequence) else [system]
    for own in systems:
        require_autonomous(own)
    seed = whole_number("seed", seed)
    if members is None:
        members = max(map(usual_members, systems), default=_MEMBERS)
    members = whole_number("members", members, least=2)
    snapshots = whole_number("snapshots", snapshots, least=1)
    times = {"dt": dt, "spin_up": spin_up, "max_spin_up": max_spin_up}
    dt, spin_up, max_spin_up = (None if t is None else positive_number(name, t) for name, t in times.items())
    search = Search(None, seed, members, dt, spin_up, max_spin_up, snapshots, device, executor, progress)
    found = [
        _found_by(replace(search, u0=None if u0 is None else checked_states(own, u0, "u0")), own.on_host())
        for own in systems
    ]
    return found if isinstance(system, Sequence) else found[0]


def _found_by(search: Search, system: System) -> Equilibrium:
    u0 = search.u0
    with warnings.catch_warnings():
        # Each group of members would say so.
        warnings.filterwarnings("ignore", "The grid is too coarse")
        recipe, average = search.run(system)
    system.check_grid(average.mean, average.variance)
    if average.drift is not None:
        advice = []
        if average.mean_error is not None:
            advice.append("Give a longer spin_up, or none." if search.spin_up else "Raise max_spin_up.")
        if u0 is None:
            advice.append("A state near the attractor, given as u0, may help.")
        finding = f"The system has not converged after a spin-up of {recipe.spin_up:g}: {average.drift}."
        warn(" ".join([finding, *advice]), UnsettledWarning)
    elif u0 is None and is_conservative(system):
        warn("Nothing drives or damps this system, so its statistics depend on its initial states. Give them as u0.")
    return Equilibrium(
        system,
        average.mean,
        average.variance,
        average.covariance,
        recipe.dt,
        recipe.spin_up,
        average.mean_error,
        average.variance_error,
        settled=average.drift is None,
        states=average.states,
        variance_by_site=average.site_variance,
    )
