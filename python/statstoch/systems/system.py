"""What all systems share: du/dt = linear u − damping ∘ u + B(u, u) + forcing + noise Ẇ."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, ClassVar, Self, TypeGuard

import numpy as np

from ..base.checks import frozen, warn
from ..base.netcdf import write_arrays
from ..base.types import Array, ArrayLike, CheckedCoefficient, Coefficient, PathLike
from ..decoding.axes import Axis, is_labelled, unlabelled
from ..kernels.arrays import NUMPY, Arrays, to_numpy
from ..kernels.reference import stage_times
from ..kernels.stepping import Run, converted
from .basis import Basis
from .coefficients import aligned, as_coefficient, average, common_shape, evaluate
from .noise import NoiseWatch, StreamPosition
from .series import TimeSeries, is_series

if TYPE_CHECKING:
    from .quadratic import QuadraticSystem

FORMAT_VERSION = 1
# Threads of one executor may share a function that refills one buffer.
_CALLING = threading.RLock()


# Each kind of system by the name of its kernel, which is how files name it.
KINDS: dict[str, type["System"]] = {}


class System(ABC):
    """An immutable description. `replace` gives the same system under another forcing or damping.

    A state has `n` variables. The first `sites` of them are forced and damped, and are what statistics describe.
    """

    # The name of its formula in cpp/formulas/systems.hpp.
    kernel: ClassVar[str]
    # The step of `simulate` and `sweep`, where none is given.
    usual_dt = 0.01
    # Whether a state is a field on a fine grid. Members are then dear, and no (n, n) matrix is made unless asked for.
    is_field: ClassVar[bool] = False
    n: int
    forcing: CheckedCoefficient
    damping: CheckedCoefficient
    basis: Basis
    _tables: dict[str, Array]

    _batch_axes: dict[str, list[Axis]]
    noise_watch: NoiseWatch

    def __init_subclass__(cls) -> None:
        if hasattr(cls, "kernel"):
            KINDS.setdefault(cls.kernel, cls)

    def _set_coefficients(self, forcing: Coefficient, damping: Coefficient) -> None:
        """Ends a constructor, after which nothing can be changed."""
        axes = dict(getattr(self, "_batch_axes", {}))
        state = {"noise_watch": getattr(self, "noise_watch", None) or NoiseWatch(), "_batch_axes": axes}
        for name, value in (("forcing", forcing), ("damping", damping)):
            state[name] = value
            if name not in axes or value is not getattr(self, name):
                state[name], axes[name] = as_coefficient(name, value, self.sites)
        origins = [getattr(state[name], "origin", None) for name in axes]
        if None not in origins and str(origins[0])[:19] != str(origins[1])[:19]:
            warn(f"The forcing has t = 0 at {origins[0]}, the damping at {origins[1]}. Give both one time_origin.")
        self.__setstate__(state)

    def __setstate__(self, state: Mapping[str, object]) -> None:
        """Copies and unpickled arrays come back writable, and an edit would miss what is derived from them."""
        for name, value in state.items():
            object.__setattr__(self, name, _read_only(value))
        object.__setattr__(self, "_tables", {})

    def __setattr__(self, name: str, value: object) -> None:
        if hasattr(self, "_tables"):
            raise AttributeError(f"A system cannot be changed; use system.replace({name}=...) or make a new one.")
        object.__setattr__(self, name, _read_only(value))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.n}, forcing={brief(self.forcing)}, damping={brief(self.damping)})"

    def replace(self, *, forcing: Coefficient | None = None, damping: Coefficient | None = None) -> Self:
        """Give the same system with other coefficients. This one is left unchanged.

        Args:
            forcing: the new forcing, in any form that the constructor takes. By default it is kept.
            damping: the new damping. By default it is kept.

        Returns:
            A system of the same class.

        Raises:
            ValueError: if a coefficient is not finite, or its last axis is neither n nor 1.

        Examples:
            >>> ss.Lorenz96().replace(forcing=9.0)
            Lorenz96(n=40, forcing=9.0, damping=1.0)
        """
        if all(new is None or new is old for new, old in ((forcing, self.forcing), (damping, self.damping))):
            # This keeps the cached tables.
            return self
        changed = copy(self)
        changed._set_coefficients(
            self.forcing if forcing is None else forcing, self.damping if damping is None else damping
        )
        return changed

    @property
    def sites(self) -> int:
        return self.basis.n

    @property
    def resolved(self) -> "System":
        """The equations of the sites alone, which a surrogate keeps. Its closure stands for the rest."""
        return self

    def as_quadratic(self) -> "QuadraticSystem":
        """The same equations as a `QuadraticSystem`."""
        raise TypeError(f"A {type(self).__name__} has no form as a QuadraticSystem.")

    def quadratic_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """Indices (i, j, k), in the order of i, and values: B(u, u)_i is the sum of value u_j u_k."""
        raise TypeError(f"A {type(self).__name__} has no list of its quadratic terms.")

    @property
    def is_homogeneous(self) -> bool:
        """Whether a shift along the lattice is known to leave the system as it is."""
        return False

    @property
    def has_energy(self) -> bool:
        """Whether the quadratic term conserves Σ w u², with the weights of the basis."""
        return True

    @property
    def varies_in_time(self) -> bool:
        return callable(self.forcing) or callable(self.damping)

    @property
    def is_noisy(self) -> bool:
        return False

    @property
    def operations(self) -> int:
        """About how many one member takes in one step."""
        return 19 * self.n

    def mean_damping_rate(self, damping: float) -> float:
        """Minus the average diagonal entry of the linear terms, under this average damping of the sites."""
        return damping

    def typical_sizes(self) -> np.ndarray:
        """(n,) rough sizes of the variables, from the coefficients alone. Here the terms balance the forcing."""
        forcing, damping = np.abs(self.fields([0.0])).reshape(-1, 2, self.sites).max(axis=(0, 2))
        return np.full(self.n, 2 * forcing / (damping + np.sqrt(damping**2 + 4 * forcing)) if forcing else 1.0)

    def has_equations_of(self, other: "System") -> bool:
        """Whether the two differ in nothing but forcing, damping and the terms in which they are described."""
        if self.n != other.n or self.kernel != other.kernel:
            return False
        theirs = other.structure()
        return all(
            np.array_equal(values, theirs[key]) or np.allclose(values, theirs[key], atol=1e-12 * np.abs(values).max())
            for key, values in self.structure().items()
        )

    def blended(self, other: "System", share: float) -> "System":
        """With each coefficient moved by this share of the way to the other's. Both must be on the host."""
        forcing = _blended(self.forcing, other.forcing, share)
        return self.replace(forcing=forcing, damping=_blended(self.damping, other.damping, share))

    def commutes_with_shifts(self) -> bool:
        """Whether a shift by one site leaves the equations as they are."""
        return self.is_homogeneous

    def held_tensors(self, t: float) -> list[object]:
        """Whatever of it may carry gradients at this time."""
        values = [
            getattr(value, "values", value) if is_series(value) else value for value in (self.forcing, self.damping)
        ]
        return [value(t) if callable(value) else value for value in values]

    def against(self, state_axes: Sequence[Axis]) -> Self:
        """With the named batch axes of its forcing and damping lined up with those of a state."""
        changes = {
            name: aligned(name, getattr(self, name), own, state_axes) for name, own in self._batch_axes.items() if own
        }
        return self.replace(**changes) if changes else self

    def tendency(self, u: np.ndarray) -> np.ndarray:
        """Evaluate du/dt at t = 0, without the noise, in plain NumPy.

        Args:
            u: (..., n) states.

        Returns:
            (..., n) tendencies.

        Examples:
            >>> ss.Lorenz96(n=4).tendency(np.ones(4))
            array([7., 7., 7., 7.])
        """
        forcing, damping = self.fields([0.0])[0]
        slope = self.bilinear(u, u) + self.apply_linear(u)
        slope[..., : self.sites] += forcing - damping * u[..., : self.sites]
        return slope

    def jacobian(self, u: np.ndarray) -> np.ndarray:
        """Of the tendency at one state."""
        identity = np.eye(self.n)
        matrix = (self.bilinear(u, identity) + self.bilinear(identity, u) + self.apply_linear(identity)).T
        return matrix - np.diag(np.pad(self.fields([0.0])[0, 1], (0, self.n - self.sites)))

    @abstractmethod
    def bilinear(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """B(u, v) along the last axis."""

    def apply_linear(self, u: np.ndarray) -> np.ndarray:
        """The linear term other than the damping."""
        return np.zeros_like(u)

    def explicit_linear(self, u: np.ndarray) -> np.ndarray:
        """The part of `apply_linear` that the scheme does not integrate exactly, and which so limits the step."""
        return self.apply_linear(u)

    def random_states(self, rng: np.random.Generator, members: int) -> np.ndarray:
        """Of about size 1."""
        return rng.standard_normal((members, self.n))

    @property
    def degrees_of_freedom(self) -> int:
        return self.n

    def projected(self, u: np.ndarray) -> np.ndarray:
        """The part of these states that the system keeps."""
        return u

    def flattened(self, u: ArrayLike) -> ArrayLike:
        """Fields on a grid as (..., n). Anything else is left as it is."""
        return u

    def check_resolved(self, name: str, u: np.ndarray) -> None:
        """Warn if much of this input is dropped."""
        return

    def check_grid(self, mean: np.ndarray, mode_variance: np.ndarray) -> None:
        """Warn if these statistics show that the grid is too coarse."""
        return

    def energies(self, mean: np.ndarray, mode_variance: np.ndarray) -> dict[str, np.ndarray]:
        """Variables of a dataset, for a system whose energy is not ½ Σ w u²."""
        return {}

    def noise_amplitudes(self) -> np.ndarray:
        """(n, sources)."""
        return np.zeros((self.n, 0))

    def kernel_inputs(self) -> tuple[Array | None, np.ndarray | None]:
        """The parameters and the layout that the kernel's formula reads."""
        return None, None

    def structure(self) -> dict[str, np.ndarray]:
        """Arrays that define the system, apart from its number of sites, forcing and damping."""
        return {}

    def identity(self) -> list[object]:
        """For the names of cached runs. Those that earlier releases made with noise of first order are not reused."""
        scheme = ["noise of second order"] if self.is_noisy else []
        return [*self.structure().values(), *scheme]

    @classmethod
    @abstractmethod
    def from_structure(
        cls, sites: int, structure: Mapping[str, np.ndarray], forcing: Coefficient, damping: Coefficient
    ) -> Self: ...

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a NetCDF file for `load_system` and for the commands' `--system`.

        Args:
            path: the file to write.
            overwrite: replace a file that exists. Default: False.

        Raises:
            FileExistsError: if the file exists and may not be replaced.
            TypeError: if the forcing or damping is a function of time other than a `TimeSeries`.

        Examples:
            >>> ss.Lorenz96(forcing=9.0).save("forced.nc")
            >>> ss.load_system("forced.nc").forcing
            9.0
        """
        write_arrays(self.to_arrays(), FORMAT_VERSION, path, overwrite)

    def to_arrays(self) -> dict[str, np.ndarray]:
        host = self.on_host()
        arrays = {"kind": np.array(list(self.kernel.encode()), np.uint8), **host.structure()}
        for name in ("forcing", "damping"):
            value = getattr(host, name)
            if isinstance(value, TimeSeries):
                arrays |= {f"{name}_times": value.times, f"{name}_holds": np.array(value.interpolation == "previous")}
                value = value.values[:, None] if value.values.ndim == 1 else value.values
            elif callable(value):
                raise TypeError(f"The {name} is a function, which a file cannot hold. Tabulate it as an ss.TimeSeries.")
            arrays[name] = value * np.ones(self.sites)
        return arrays

    def run(
        self,
        arrays: Arrays,
        dtype: str,
        dt: float,
        steps: int,
        t0: float = 0.0,
        every: int = 0,
        position: StreamPosition | None = None,
        table: Array | None = None,
    ) -> Run:
        """What the kernel needs of this system. A run that is yet to be cut into segments has no `table`."""
        amplitudes = self.noise_amplitudes() if self.is_noisy else None
        parameters, layout, noise = converted(arrays, dtype, *self.kernel_inputs(), amplitudes)
        return Run(
            table,
            parameters,
            layout,
            noise,
            self.kernel,
            self.sites,
            self.operations,
            dt,
            steps,
            t0,
            every,
            *position or (),
        )

    def coefficients(self, times: Sequence[float], arrays: Arrays | None = None, dtype: str = "float64") -> Array:
        """Forcing and damping as (times, ..., 2, sites), with length 1 along time or sites where both allow."""
        # torch 2.5 cannot trace an object that is a default value.
        arrays = arrays or NUMPY
        parts = [
            evaluate(name, getattr(self, name), self.sites, times, arrays, dtype) for name in ("forcing", "damping")
        ]
        return self._stacked(parts, arrays)

    def average_coefficients(self, edges: np.ndarray, samples: int, arrays: Arrays) -> Array:
        """`coefficients` in float64, averaged between each two edges. A function is read `samples` times in each."""
        parts = [
            average(name, getattr(self, name), self.sites, edges, samples, arrays) for name in ("forcing", "damping")
        ]
        return self._stacked(parts, arrays)

    def _stacked(self, parts: list[Array], arrays: Arrays) -> Array:
        shape = common_shape("forcing and damping", [tuple(part.shape[1:]) for part in parts])
        if shape[-1] not in (1, self.sites):
            raise ValueError(f"The forcing or damping has {shape[-1]} sites, but the system has {self.sites}.")
        full = (max(len(part) for part in parts), *shape)
        aligned = [part.reshape(len(part), *[1] * (len(full) - part.ndim), *part.shape[1:]) for part in parts]
        return arrays.library.stack([arrays.library.broadcast_to(part, full) for part in aligned], -2)

    def fields(self, times: Sequence[float]) -> np.ndarray:
        """Forcing and damping at every time and site, (times, ..., 2, n)."""
        host = self.on_host()
        uniform = isinstance(host.forcing, float) and isinstance(host.damping, float)
        values = np.array([[[host.forcing], [host.damping]]]) if uniform else host.coefficients(times)
        return np.broadcast_to(values, (len(times), *values.shape[1:-1], self.sites))

    def on_host(self) -> Self:
        forcing, damping = (_on_host(value) for value in (self.forcing, self.damping))
        return self.replace(forcing=forcing, damping=damping)

    def table(self, t0: float, dt: float, steps: int, batch: tuple[int, ...], arrays: Arrays, dtype: str) -> Array:
        """The kernels' coefficient table for `steps` steps of states of shape (*batch, n)."""
        return self.with_noise_drift(self._coefficient_table(t0, dt, steps, batch, arrays, dtype), dt, arrays, dtype)

    def with_noise_drift(self, table: Array, dt: float, arrays: Arrays, dtype: str) -> Array:
        """A (..., 2, sites) table with the constant forcing that makes the noise of second order."""
        return table

    def _coefficient_table(
        self, t0: float, dt: float, steps: int, batch: tuple[int, ...], arrays: Arrays, dtype: str
    ) -> Array:
        # torch.compile makes the arrays that it meets writable again.
        if arrays is NUMPY and dtype in self._tables and not (_is_writable(self.forcing) or _is_writable(self.damping)):
            return self._tables[dtype]
        if (
            arrays.device == "cpu"
            and arrays is not NUMPY
            and self._is_plain()
            and not arrays.library.compiler.is_compiling()
        ):
            return arrays.convert("forcing", self._coefficient_table(t0, dt, steps, batch, NUMPY, dtype), dtype)
        values = self.coefficients(self.table_times(t0, dt, steps), arrays, dtype)
        own = tuple(values.shape[1:-2])
        padded = (1,) * (len(batch) - len(own)) + own
        if len(own) > len(batch) or any(a not in (1, b) for a, b in zip(padded, batch, strict=True)):
            raise ValueError(
                f"The forcing and damping have batch shape {own}, which does not broadcast to the state's {batch}."
            )
        # Trailing axes along which nothing varies become groups of rows that share an entry.
        varying = max([0] + [axis + 1 for axis, length in enumerate(padded) if length != 1])
        values = values.reshape(len(values), *padded[:varying], 2, values.shape[-1])
        values = arrays.library.broadcast_to(values, (len(values), *batch[:varying], 2, values.shape[-1]))
        table = arrays.convert("forcing", values, dtype).reshape(len(values), math.prod(batch[:varying]), 2, -1)
        if arrays is NUMPY and not own and self._is_plain():
            self._tables[dtype] = table
        return table

    def table_times(self, t0: float, dt: float, steps: int) -> list[float]:
        if not (self.varies_in_time and steps):
            return [t0]
        return [time for step in range(steps) for time in stage_times(t0 + step * dt, dt)]

    def _is_plain(self) -> bool:
        """Whether the forcing and damping are constant numbers or NumPy arrays."""
        plain = (float, np.ndarray)
        return not self.varies_in_time and isinstance(self.forcing, plain) and isinstance(self.damping, plain)


@dataclass(frozen=True, eq=False)
class _BlendedFunction:
    constant: float | np.ndarray
    function: Callable[[float], ArrayLike]
    share: float

    def __call__(self, t: float) -> ArrayLike:
        value = self.function(t)
        if is_labelled(value):
            value = unlabelled("A coefficient", value)[0]
        return self.constant + self.share * (np.asarray(value) - self.constant)


def _blended(constant: CheckedCoefficient, other: CheckedCoefficient, share: float) -> Coefficient:
    first = np.asarray(constant)
    if is_series(other):
        values = np.asarray(other.values)
        values = first + share * ((values[:, None] if values.ndim == 1 else values) - first)
        return TimeSeries(other.times, values, other.name, interpolation=other.interpolation)
    return _BlendedFunction(first, other, share) if callable(other) else first + share * (np.asarray(other) - first)


def _is_writable(value: object) -> TypeGuard[np.ndarray]:
    return type(value) is np.ndarray and value.flags.writeable


def _read_only(value: object) -> object:
    return frozen(value) if not callable(value) and _is_writable(value) else value


def _on_host(value: CheckedCoefficient) -> CheckedCoefficient:
    if not callable(value):
        return value if isinstance(value, float) else to_numpy(value)
    if isinstance(value, TimeSeries):
        return value.on_host()
    return value if getattr(value, "func", None) is _call_on_host else partial(_call_on_host, value)


def _call_on_host(function: Callable[[float], ArrayLike], t: float) -> ArrayLike:
    with _CALLING:
        value = function(t)
        if type(value) is float:
            return value
        return value.copy() if is_labelled(value) else to_numpy(value).copy()


def brief(value: object) -> str:
    """A coefficient in a few characters."""
    if isinstance(value, np.ndarray | np.generic) and not value.ndim:
        return repr(value.item())
    if hasattr(value, "shape"):
        return f"<array of shape {tuple(value.shape)}>"
    return "<function of time>" if callable(value) and not isinstance(value, TimeSeries) else repr(value)


def require_system(system: object) -> None:
    if not isinstance(system, System):
        raise TypeError(
            f"system must be a Lorenz96, a QuadraticSystem or another of the package's, not {type(system).__name__}."
        )
