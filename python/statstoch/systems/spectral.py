"""What pseudo-spectral systems share: a diagonal linear operator, and a quadratic term that is formed on a grid."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, cast

import numpy as np

from ..base.checks import finite_number, unmasked, warn, whole_number
from ..base.types import Array, ArrayLike, Coefficient
from ..kernels.arrays import Arrays, is_cupy, is_tensor, to_numpy, tracks_gradients
from .plane_waves import kept_wavenumber
from .series import TimeSeries, is_series
from .system import System, brief

if TYPE_CHECKING:
    import xarray as xr

_LEAST_SIZE = 16
# A warning tells if this share of an input's mean square lies outside the kept modes.
_DISCARDED_SHARE = 0.01
# A grid is too coarse if the outer sixth of the kept wavenumbers hold this share of the mean square.
_OUTER_WAVENUMBERS = 5 / 6
_OUTER_SHARE = 0.05
# So many members of an input are looked at.
_CHECKED_MEMBERS = 4


class Multipliers(NamedTuple):
    """Functions of the wavevector k, as (2, modes) for k and for −k. See cpp/simd/spectral/grid.hpp."""

    # From the state to the complex field w whose products are formed.
    to_input: np.ndarray
    # The tendency is the real part of these applied to the square of w, and to w times the topography.
    from_square: np.ndarray
    from_topography: np.ndarray


class SpectralSystem(System):
    """Its states are fields on a grid, of which only the modes that a product leaves free of aliases are kept.

    A subclass gives its `rates`, its `multipliers`, and its quadratic term in NumPy.
    """

    # The arguments of its constructor beside its size, forcing and damping.
    options: ClassVar[tuple[str, ...]]
    is_field = True

    size: int
    noise: float
    grid_shape: tuple[int, ...]
    topography: np.ndarray | None = None

    def _finish(self, forcing: Coefficient, damping: Coefficient, noise: float) -> None:
        """Ends a constructor."""
        if np.ndim(noise):
            raise ValueError(
                "A spectral system's noise is one number: the amplitude of white noise at each grid point."
            )
        self.noise = finite_number("noise", noise)
        self._parameters, self._layout = self._kernel_tables()
        self._set_coefficients(forcing, damping)

    def _set_coefficients(self, forcing: Coefficient, damping: Coefficient) -> None:
        is_new = forcing is not getattr(self, "forcing", None)
        super()._set_coefficients(self._flat_coefficient(forcing) if is_new else forcing, damping)
        if not callable(self.damping):
            _require_uniform(self.damping)
        if is_new and isinstance(self.forcing, np.ndarray | float):
            self.check_resolved("The forcing", self.forcing * np.ones(self.n))

    def _flat_coefficient(self, value: Coefficient) -> Coefficient:
        if is_series(value):
            if (flat := self.flattened(value.values)) is value.values:
                return value
            return TimeSeries(value.times, flat, value.name, interpolation=value.interpolation)
        if not callable(value):
            return self.flattened(value)
        is_wrapped = getattr(value, "func", None) is _flat_value
        return value if is_wrapped or len(self.grid_shape) == 1 else partial(_flat_value, value, self.grid_shape)

    def _stacked(self, parts: list[Array], arrays: Arrays) -> Array:
        if callable(self.damping):
            _require_uniform(parts[1])
        return super()._stacked(parts, arrays)

    @property
    @abstractmethod
    def wavenumbers(self) -> np.ndarray:
        """(dimensions, modes) whole numbers, of the kept modes."""

    @abstractmethod
    def rates(self) -> np.ndarray:
        """The linear operator, for each kept mode."""

    @abstractmethod
    def multipliers(self) -> Multipliers: ...

    @abstractmethod
    def amplitudes(self, field: np.ndarray) -> np.ndarray:
        """Of the kept modes."""

    @abstractmethod
    def field(self, amplitudes: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def shells(self) -> tuple[np.ndarray, np.ndarray]:
        """For each kept mode: its shell of the energy spectrum, and the energy of a squared amplitude of 1."""

    def energies(self, mean: np.ndarray, mode_variance: np.ndarray) -> dict[str, np.ndarray]:
        shells, weights = self.shells()
        by_mode = weights * (np.abs(self.amplitudes(mean)) ** 2 + mode_variance[..., : len(weights)])
        spectrum = np.stack([by_mode[..., shells == shell].sum(-1) for shell in range(shells.max() + 1)], -1)
        return {"energy": by_mode.sum(-1), "energy_spectrum": spectrum}

    @property
    def degrees_of_freedom(self) -> int:
        return int((1 + self.wavenumbers.any(axis=0)).sum())

    def projected(self, u: np.ndarray) -> np.ndarray:
        return self.field(self.amplitudes(u))

    def flattened(self, u: ArrayLike) -> ArrayLike:
        return _flattened(u, self.grid_shape)

    def apply_linear(self, u: np.ndarray) -> np.ndarray:
        return self.field(self.rates() * self.amplitudes(u)) + self.explicit_linear(u)

    def explicit_linear(self, u: np.ndarray) -> np.ndarray:
        return np.zeros_like(u)

    def tendency(self, u: np.ndarray) -> np.ndarray:
        return self.projected(super().tendency(np.asarray(self.flattened(u)))).reshape(np.shape(u))

    def mean_damping_rate(self, damping: float) -> float:
        return damping - float(self.rates().real.mean())

    def random_states(self, rng: np.random.Generator, members: int) -> np.ndarray:
        """Without a mean, which would be conserved."""
        u = self.projected(super().random_states(rng, members))
        return u - u.mean(-1, keepdims=True)

    @property
    def is_noisy(self) -> bool:
        return self.noise != 0

    def noise_amplitudes(self) -> np.ndarray:
        """Each point has a source of its own. The kernel knows that, so one column stands for the diagonal."""
        return np.full((self.n, int(self.is_noisy)), self.noise)

    @property
    def operations(self) -> int:
        """Those that take as long in Lorenz-96, whose steps stay in registers."""
        of_transforms = 14 * len(self.grid_shape) ** 1.5 * self.n * (math.log2(self.size) + 2)
        return round(of_transforms) + 50 * self.n * self.is_noisy

    def check_resolved(self, name: str, u: np.ndarray) -> None:
        few = u.reshape(-1, self.n)[:_CHECKED_MEMBERS].astype(float)
        discarded = np.sum((few - self.projected(few)) ** 2)
        if discarded > _DISCARDED_SHARE * np.sum(few**2):
            mean = "a mean, or " if self.wavenumbers.any(axis=0).all() else ""
            warn(
                f"{name} has {discarded / np.sum(few**2):.0%} of its mean square outside the kept modes, which is "
                f"dropped: {mean}wavenumbers above {kept_wavenumber(self.size)}."
            )

    def check_grid(self, mean: np.ndarray, mode_variance: np.ndarray) -> None:
        modes = self.wavenumbers.shape[1]
        squares = (np.abs(self.amplitudes(mean)) ** 2 + mode_variance[..., :modes]).reshape(-1, modes).mean(0)
        is_outer = np.abs(self.wavenumbers).max(0) > _OUTER_WAVENUMBERS * kept_wavenumber(self.size)
        # Noise feeds every mode, and a system without dissipation is meant to fill them all.
        if not self.is_noisy and self.rates().real.any() and squares[is_outer].sum() > _OUTER_SHARE * squares.sum():
            warn(
                f"The grid is too coarse for this system's dissipation: the outer sixth of its wavenumbers hold "
                f"{squares[is_outer].sum() / squares.sum():.0%} of the mean square. Use a finer one."
            )

    def kernel_inputs(self) -> tuple[np.ndarray, np.ndarray]:
        return self._parameters, self._layout

    def _kernel_tables(self) -> tuple[np.ndarray, np.ndarray]:
        """The parameters and the layout of cpp/simd/spectral/grid.hpp."""
        along = self.wavenumbers[-1]
        both_signs = np.stack([along, -along])
        if len(self.grid_shape) == 2:
            length = self.size
            columns = self.wavenumbers[0]
            packing = np.ones(both_signs.shape)
        else:
            # Each odd point is the imaginary part of the even one before it.
            length = self.size // 2
            columns = 0 * along
            packing = 1 + 1j * np.exp(2j * np.pi * both_signs / self.size)
        # The mean is its own mirror image, and would count twice.
        to_grid = packing / np.where(self.wavenumbers.any(axis=0), 1, 2)
        from_grid = packing.conj() / (2 * self.n)
        own = self.multipliers()
        maps = (
            to_grid,
            from_grid,
            to_grid * own.to_input,
            from_grid * own.from_square,
            from_grid * own.from_topography,
        )
        factors = [np.stack([for_k, for_minus_k.conj()], -1).ravel() for for_k, for_minus_k in maps]
        parameters = np.concatenate([self.rates(), *factors], dtype=complex).view(float)
        if self.topography is not None:
            parameters = np.concatenate([parameters, self.topography])
        column_ends = np.cumsum(np.bincount(columns))
        sizes = [length, len(column_ends), len(along), self.topography is not None]
        return parameters, np.concatenate([sizes, column_ends, (both_signs % length).T.ravel()]).astype(np.int32)

    def replace(
        self, *, forcing: Coefficient | None = None, damping: Coefficient | None = None, **options: ArrayLike | None
    ) -> Self:
        """Give the same system with other coefficients. This one is left unchanged.

        Args:
            forcing: the new forcing. By default it is kept.
            damping: the new damping. By default it is kept.
            **options: any other keyword argument of the constructor.

        Returns:
            The new system.

        Raises:
            ValueError: as the constructor does.

        Examples:
            >>> ss.Barotropic(32, viscosity=0.01).replace(beta=5.0).beta
            5.0
        """
        changed = super().replace(forcing=forcing, damping=damping)
        if not options:
            return changed
        arguments = {name: getattr(self, name) for name in self.options} | options
        return type(self)(self.size, forcing=changed.forcing, damping=changed.damping, **arguments)  # type: ignore[call-arg]

    def blended(self, other: System, share: float) -> System:
        options = {}
        for name in self.options:
            ours, theirs = (0.0 if value is None else value for value in (getattr(self, name), getattr(other, name)))
            if np.any(ours != theirs):
                options[name] = ours + share * (theirs - ours)
        return cast(Self, super().blended(other, share)).replace(**options)

    def structure(self) -> dict[str, np.ndarray]:
        return {name: np.atleast_1d(0.0 if (value := getattr(self, name)) is None else value) for name in self.options}

    @classmethod
    def from_structure(
        cls, sites: int, structure: Mapping[str, np.ndarray], forcing: Coefficient, damping: Coefficient
    ) -> Self:
        options = {
            name: structure[name] if structure[name].size > 1 else structure[name].item() for name in cls.options
        }
        return cls(cls.size_for(sites), forcing=forcing, damping=damping, **options)  # type: ignore[call-arg]

    @staticmethod
    def size_for(sites: int) -> int:
        return sites

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={brief(getattr(self, name))}" for name in (*self.options, "forcing", "damping"))
        return f"{type(self).__name__}({self.size}, {shown})"


def checked_size(name: str, value: int) -> int:
    size = whole_number(name, value, least=1, below=2**24)
    allowed = sorted(odd * 2**power for odd in (1, 3) for power in range(26) if odd * 2**power >= _LEAST_SIZE)
    if size not in allowed:
        nearest = [*[s for s in allowed if s < size][-1:], next(s for s in allowed if s > size)]
        raise ValueError(
            f"{name} must be 2^k or 3 · 2^k, and at least {_LEAST_SIZE}, not {size}. "
            f"The nearest that work: {' and '.join(map(str, nearest))}."
        )
    return size


def _flattened(u: ArrayLike, grid_shape: tuple[int, ...]) -> ArrayLike:
    if len(grid_shape) == 1:
        return u
    if {"x", "y"} <= set(getattr(u, "dims", ())):
        return _with_sites(cast("xr.DataArray", u), grid_shape)
    if tuple(np.shape(u)[-2:]) != grid_shape:
        return u
    if hasattr(u, "dims"):
        raise ValueError(f"A field has the axes {u.dims}. Call those of its grid 'y' and 'x'.")
    array = u if is_tensor(u) or is_cupy(u) else unmasked("A field", u)
    return array.reshape(*array.shape[:-2], math.prod(grid_shape))


def _with_sites(field: "xr.DataArray", grid_shape: tuple[int, ...]) -> "xr.DataArray":
    """Its other axes keep their names and labels, which tell times from members."""
    if (field.sizes["y"], field.sizes["x"]) != grid_shape:
        raise ValueError(f"A field has {field.sizes['y']} × {field.sizes['x']} points, but the grid has {grid_shape}.")
    if labelled := [axis for axis in ("y", "x") if axis in field.coords]:
        field = field.sortby(labelled).drop_vars(labelled)
    return field.stack(site=("y", "x"), create_index=False)


def _flat_value(function: Callable[[float], ArrayLike], grid_shape: tuple[int, ...], t: float) -> ArrayLike:
    return _flattened(function(t), grid_shape)


def _require_uniform(damping: float | Array) -> None:
    """A gradient for each site cannot be given either."""
    if np.shape(damping)[-1:] > (1,) and (tracks_gradients(damping) or np.ptp(to_numpy(damping), axis=-1).any()):
        raise ValueError("A spectral system's damping may vary in time, but not in space. Its last axis must be 1.")
