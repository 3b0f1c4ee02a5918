"""A user's own system with a quadratic term."""

from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, Self, cast

import numpy as np

from ..base.checks import frozen, one_of, real_array, require_memory, whole_number
from ..base.types import Array, ArrayLike, Coefficient
from ..kernels.arrays import Arrays, is_tensor, to_numpy
from .basis import Basis
from .energy import conserves, energy_weights_for
from .probing import terms_of
from .system import System
from .terms import (
    LINEAR,
    QuadraticTerms,
    balancing_sizes,
    coefficient_values,
    entries_of,
    kernel_layout,
    listed_terms,
    merged,
)


class QuadraticSystem(System):
    """A system of your own, with a quadratic nonlinearity and additive white noise.

        du/dt = linear u − damping ∘ u + B(u, u) + forcing + noise Ẇ

    Args:
        n: the number of variables, at least 2.
        quadratic: B, as a pair of (terms, 3) indices i, j, k and their (terms,) values, or as a dense (n, n, n) array.
            B(u, v)_i = Σ B_ijk u_j v_k. Torch values get gradients.
        linear: the (n, n) matrix of dispersion and dissipation, the paper's L + D. A torch tensor gets gradients. By
            default it is zero.
        forcing: as for `Lorenz96`. Default: 0.0.
        damping: as for `Lorenz96`. Default: 0.0.
        noise: a number or (n,) amplitudes of independent noise on each variable, or an (n, sources) matrix. Default:
            0.0.
        basis: the modes of `mode_variance`: "fourier", or an (n, n) matrix with orthonormal columns, such as
            `Equilibrium.eofs()`. By default Fourier modes if all energy weights are 1, and otherwise the variables
            themselves.
        energy_weights: B must conserve Σ w u². Give w as a number or (n,) numbers, or "auto" to have it found; states
            and results stay in your units. With "none" any B is taken, and with "any" w is found if there is one.
            Default: 1.0.

    Raises:
        ValueError: if a shape is wrong, or B does not conserve the energy. The message names the triad at fault.

    Examples:
        >>> terms = ([[0, 1, 2], [1, 0, 2], [2, 0, 1]], [2.0, -1.0, -1.0])
        >>> ss.QuadraticSystem(3, terms, damping=1.0, noise=0.5).tendency(np.array([1.0, 2.0, 3.0]))
        array([11., -5., -5.])
    """

    kernel = "quadratic"
    _noise_products: tuple[list[int], np.ndarray] | None

    def __init__(
        self,
        n: int,
        quadratic: QuadraticTerms,
        *,
        linear: ArrayLike | None = None,
        forcing: Coefficient = 0.0,
        damping: Coefficient = 0.0,
        noise: ArrayLike = 0.0,
        basis: str | ArrayLike | None = None,
        energy_weights: str | ArrayLike | None = 1.0,
    ) -> None:
        self.n = n = whole_number("n", n, least=2)
        require_memory(f"The matrices of a system with n = {n:,}", 4 * 8 * n**2)
        listed, self._given_values = listed_terms(quadratic, n)
        # Only B(u, u) matters, so the two orders of a product are one term.
        self.indices, self._term_of = merged(np.column_stack([listed[:, 0], np.sort(listed[:, 1:], axis=1)]))
        self._pairs, self._given_linear = entries_of(
            _square_matrix("linear", np.zeros((n, n)) if linear is None else linear, n)
        )
        self._layout = kernel_layout(np.vstack([self.indices, np.insert(self._pairs, 2, LINEAR, axis=1)]), n)
        # Only a damping that is known at once has a say in which energy is found.
        friction = damping if isinstance(damping, int | float | np.ndarray) and np.shape(damping) in ((), (n,)) else 0.0
        operator = self.linear - friction * np.eye(n)
        self.energy_weights = energy_weights_for(
            energy_weights, self.indices, self.values, _present(self._given_values), operator
        )
        self.noise = noise_matrix(noise, n)
        self.basis = _basis(basis, n, self.energy_weights)
        self._parameters = None if self._holds_tensors else np.concatenate([self.values, self._given_linear])
        self._set_coefficients(forcing, damping)

    @classmethod
    def from_function(cls, f: Callable[[np.ndarray], ArrayLike], n: int, **options: Any) -> Self:
        """Make the system du/dt = f(u) from a Python function, in its own variables.

        Its `forcing` is f(0), and its energy is found if it has one.

        Args:
            f: takes one (n,) NumPy state, and returns its (n,) tendency. It is called about 3 n² times.
            n: the number of variables, up to 10,000.
            **options: `noise`, `damping`, `basis` or `energy_weights`, as for the constructor.

        Returns:
            The system.

        Raises:
            ValueError: if f is not a polynomial of degree 2 at most. The message names the equation.

        Examples:
            >>> ss.QuadraticSystem.from_function(lambda u: np.array([1 - u[0] - u[1] ** 2, u[0] * u[1]]), 2).forcing
            array([1., 0.])
        """
        if not callable(f):
            raise TypeError(f"f must be a function of one state, not {type(f).__name__}.")
        return cls._from_terms(whole_number("n", n, least=2), *terms_of(f, n), {"energy_weights": "any", **options})

    @classmethod
    def _from_terms(cls, n: int, indices: np.ndarray, values: np.ndarray, options: dict[str, Any]) -> Self:
        """Of any order: the index −1 stands for the constant 1."""
        order = (indices[:, 1:] >= 0).sum(axis=1)
        forcing = np.bincount(indices[order == 0, 0], values[order == 0], n)
        linear = np.zeros((n, n))
        np.add.at(linear, (indices[order == 1, 0], indices[order == 1, 1:].max(axis=1)), values[order == 1])
        options = {"linear": linear, "forcing": forcing, "energy_weights": "auto", "basis": np.eye(n), **options}
        return cls(n, (indices[order == 2], values[order == 2]), **options)

    @classmethod
    def from_qgs(cls, tensor: object, **options: Any) -> Self:
        """Make a quasi-geostrophic model of the package qgs, with its weighted energy and in its own variables.

        Args:
            tensor: the third result of qgs's `create_tendencies(parameters, return_qgtensor=True)`, or the sparse (n +
                1, n + 1, n + 1) array in it, whose index 0 stands for the constant 1.
            **options: `noise`, `damping`, `basis` or `energy_weights`, as for the constructor.

        Returns:
            The system.

        Raises:
            TypeError: if `tensor` is something else.
            ValueError: if the model has terms of a higher order than 2.

        Examples:
            >>> from types import SimpleNamespace
            >>> coords = [[1, 1, 2], [0, 2, 1], [0, 2, 2]]  # du₁/dt = 3 − u₂², du₂/dt = u₁ u₂
            >>> tensor = SimpleNamespace(coords=coords, data=[3.0, -1.0, 1.0], shape=(3, 3, 3))
            >>> ss.QuadraticSystem.from_qgs(tensor).forcing
            array([3., 0.])
        """
        sparse: Any = getattr(tensor, "tensor", tensor)
        if not all(hasattr(sparse, name) for name in ("coords", "data", "shape")):
            raise TypeError(
                f"from_qgs needs the tensor that create_tendencies(parameters, return_qgtensor=True) returns third, "
                f"not a {type(tensor).__name__}."
            )
        if len(sparse.shape) != 3:
            raise ValueError("This model has terms of a higher order than 2, as qgs's dynamic temperatures give.")
        # qgs keeps the constant 1 at index 0.
        n = sparse.shape[0] - 1
        indices = np.asarray(sparse.coords, np.int64).T - 1
        values = np.asarray(sparse.data)
        return cls._from_terms(n, indices[indices[:, 0] >= 0], values[indices[:, 0] >= 0], options)

    @classmethod
    def from_structure(
        cls, sites: int, structure: Mapping[str, np.ndarray], forcing: Coefficient, damping: Coefficient
    ) -> Self:
        stored = structure.get("energy_weights", np.ones(sites))
        # The terms were checked when they were first given, at their own precision.
        parts = {name: structure[name] for name in ("linear", "noise")}
        system = cls(sites, (structure["indices"], structure["values"]), energy_weights=None, **parts)
        weights = stored if stored.any() else None
        system = system._changed(
            energy_weights=weights, basis=_basis(structure.get("basis", "fourier"), sites, weights)
        )
        return system.replace(forcing=forcing, damping=damping)

    def __repr__(self) -> str:
        noise = f"{self.noise.shape[1]} sources of noise" if self.is_noisy else "no noise"
        return f"{super().__repr__().removesuffix(')')}, {len(self.indices)} quadratic terms, {noise})"

    def replace(
        self,
        *,
        forcing: Coefficient | None = None,
        damping: Coefficient | None = None,
        quadratic: QuadraticTerms | None = None,
        linear: ArrayLike | None = None,
        noise: ArrayLike | None = None,
    ) -> Self:
        """Give the same system with other coefficients. Its basis stays, and its energy if the new terms conserve that.

        Args:
            forcing: the new forcing. Each argument is as for the constructor, and by default is kept.
            damping: the new damping. By default it is kept.
            quadratic: the new B. By default it is kept.
            linear: the new (n, n) matrix. By default it is kept.
            noise: the new noise. By default it is kept.

        Returns:
            The new system.

        Raises:
            ValueError: if a shape is wrong, or a value is not finite.

        Examples:
            >>> system = ss.QuadraticSystem.from_function(lambda u: -u, 2)
            >>> system.replace(linear=2 * system.linear).tendency(np.ones(2))
            array([-2., -2.])
        """
        changed = super().replace(forcing=forcing, damping=damping)
        if quadratic is not None or linear is not None:
            changed = changed._with_terms(quadratic, linear)
        if noise is not None:
            changed = changed._with_noise(noise_matrix(noise, self.n))
        return changed

    def _with_terms(self, quadratic: QuadraticTerms | None, linear: ArrayLike | None) -> Self:
        """The basis stays, and so does the energy if the new terms conserve it."""
        weights = self.energy_weights
        if quadratic is None:
            quadratic = (self.indices[self._term_of], self._given_values.reshape(-1))
        if linear is None:
            linear = self._given_linear if is_tensor(self._given_linear) else self.linear
        made = type(self)(self.n, quadratic, linear=linear, noise=self.noise, energy_weights=None)
        if weights is not None and not conserves(made.indices, made.values, weights):
            weights = None
        made = made._changed(energy_weights=weights, basis=self.basis, _batch_axes=self._batch_axes)
        return made._changed(forcing=self.forcing, damping=self.damping)

    def _with_noise(self, matrix: np.ndarray) -> Self:
        return self._changed(noise=matrix, _noise_products=_noise_products(self.indices, matrix))

    def blended(self, other: System, share: float) -> System:
        """Each source of noise keeps its place, and so its draws, also where it is zero."""
        assert isinstance(other, QuadraticSystem)
        blend = cast(Self, super().blended(other, share))
        if not (np.array_equal(self.linear, other.linear) and self._has_terms_of(other)):
            indices, term_of = merged(np.vstack([self.indices, other.indices]))
            values = np.bincount(
                term_of, np.concatenate([(1 - share) * self.values, share * other.values]), len(indices)
            )
            blend = blend._with_terms((indices, values), self.linear + share * (other.linear - self.linear))
        ours, theirs = _with_common_sources(self.noise, other.noise)
        return blend._with_noise(ours + share * (theirs - ours))

    def _has_terms_of(self, other: "QuadraticSystem") -> bool:
        return np.array_equal(self.indices, other.indices) and np.array_equal(self.values, other.values)

    def commutes_with_shifts(self) -> bool:
        u = np.random.default_rng(0).normal(size=self.n)
        covariance = self.noise @ self.noise.T
        pairs = (
            (np.roll(self.tendency(u), 1), self.tendency(np.roll(u, 1))),
            (covariance, np.roll(covariance, (1, 1), (0, 1))),
        )
        return all(np.abs(first - second).max() <= 1e-12 * np.abs(first).max() for first, second in pairs)

    def held_tensors(self, t: float) -> list[object]:
        return [*super().held_tensors(t), self._given_values, self._given_linear]

    def structure(self) -> dict[str, np.ndarray]:
        arrays = {"indices": self.indices, "values": self.values, "linear": self.linear, "noise": self.noise}
        if self.basis.vectors is not None:
            arrays["basis"] = self.basis.vectors
        if self.energy_weights is None or self.basis.weights is not None:
            arrays["energy_weights"] = np.zeros(self.n) if self.energy_weights is None else self.energy_weights
        return arrays

    @property
    def values(self) -> np.ndarray:
        """One for each row of `indices`."""
        return frozen(np.bincount(self._term_of, _present(self._given_values), len(self.indices)).astype(float))

    @property
    def linear(self) -> np.ndarray:
        matrix = np.zeros((self.n, self.n))
        matrix[tuple(self._pairs.T)] = _present(self._given_linear)
        return frozen(matrix)

    @property
    def _holds_tensors(self) -> bool:
        return is_tensor(self._given_values) or is_tensor(self._given_linear)

    def _changed(self, **attributes: object) -> Self:
        changed = copy(self)
        changed.__setstate__(attributes)
        return changed

    def as_quadratic(self) -> Self:
        return self

    def quadratic_terms(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.indices[:, 0], kind="stable")
        return self.indices[order], self.values[order]

    def in_basis(self, basis: str | ArrayLike) -> Self:
        """The same equations with their statistics taken in another basis."""
        return self._changed(basis=_basis(basis, self.n, self.energy_weights))

    def on_host(self) -> Self:
        host = super().on_host()
        if not self._holds_tensors:
            return host
        values = _present(self._given_values)
        linear = _present(self._given_linear)
        return host._changed(
            _given_values=values, _given_linear=linear, _parameters=np.concatenate([self.values, linear])
        )

    def kernel_inputs(self) -> tuple[Array, np.ndarray]:
        if self._parameters is not None:
            return self._parameters, self._layout
        import torch

        device = next(part.device for part in (self._given_values, self._given_linear) if is_tensor(part))
        given, linear, term_of = (
            part.flatten().double() if isinstance(part, torch.Tensor) else torch.tensor(part, device=device)
            for part in (self._given_values, self._given_linear, self._term_of)
        )
        return torch.cat([given.new_zeros(len(self.indices)).index_add(0, term_of, given), linear]), self._layout

    def with_noise_drift(self, table: Array, dt: float, arrays: Arrays, dtype: str) -> Array:
        """dt/6 B : σσᵀ. Noise that is held through a step has the mean square dt²/3, and Brownian motion dt²/2."""
        if self._noise_products is None:
            return table
        parameters = arrays.constant("A coefficient of the system", self.kernel_inputs()[0], dtype)
        terms, weights = self._noise_products
        drift = arrays.constant("noise", weights, dtype) @ parameters[arrays.constant("terms", terms, "int64")]
        no_damping = 0 * drift
        return table + dt / 6 * arrays.library.stack([drift, no_damping])

    def __setstate__(self, state: Mapping[str, object]) -> None:
        super().__setstate__(state)
        # Earlier releases did not keep them.
        if "_noise_products" not in vars(self):
            object.__setattr__(self, "_noise_products", _noise_products(self.indices, self.noise))

    @property
    def has_energy(self) -> bool:
        return self.energy_weights is not None

    @property
    def is_noisy(self) -> bool:
        return self.noise.size > 0

    @property
    def operations(self) -> int:
        return 6 * (len(self.indices) + len(self._pairs)) + 15 * self.n + 50 * self.noise.shape[1]

    def mean_damping_rate(self, damping: float) -> float:
        return damping - float(np.trace(self.linear)) / self.n

    def typical_sizes(self) -> np.ndarray:
        forcing, damping = np.abs(self.fields([0.0])).reshape(-1, 2, self.n).max(axis=0)
        linear = self.linear - np.diag(damping)
        forced = np.flatnonzero(forcing)
        indices = [
            self.indices,
            np.insert(np.argwhere(linear), 2, -1, axis=1),
            np.column_stack([forced, np.full((len(forced), 2), -1)]),
        ]
        values = np.concatenate([self.values, linear[linear != 0], forcing[forced]])
        return balancing_sizes(np.vstack(indices)[values != 0], values[values != 0], self.n, (self.noise**2).sum(1))

    def has_equations_of(self, other: System) -> bool:
        if not isinstance(other, QuadraticSystem) or self.noise.shape != other.noise.shape:
            return False
        if not np.array_equal(self.indices, other.indices):
            return False
        pairs = [(self.values, other.values), (self.linear, other.linear), (self.noise, other.noise)]
        if all(np.array_equal(ours, theirs) or np.allclose(ours, theirs, atol=0) for ours, theirs in pairs):
            return True
        # What is small enough to be rounding can be told only in units where all variables are of one size.
        sizes = self.typical_sizes()
        i, j, k = self.indices.T
        factors = (sizes[j] * sizes[k] / sizes[i], sizes / sizes[:, None], 1 / sizes[:, None])
        scaled = [(ours * factor, theirs * factor) for (ours, theirs), factor in zip(pairs, factors, strict=True)]
        return all(np.allclose(ours, theirs, atol=1e-8 * np.abs(ours).max(initial=0)) for ours, theirs in scaled)

    def bilinear(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        import scipy.sparse

        i, j, k = self.indices.T
        shape = np.broadcast_shapes(u.shape, v.shape)
        left, right = (np.ascontiguousarray(np.broadcast_to(part, shape).reshape(-1, self.n).T) for part in (u, v))
        # Each product is formed once, for all the equations that use it.
        pairs, which = np.unique(j * self.n + k, return_inverse=True)
        weights = scipy.sparse.csr_array((self.values, (i, which)), (self.n, len(pairs)))
        return (weights @ (left[pairs // self.n] * right[pairs % self.n])).T.reshape(shape)

    def apply_linear(self, u: np.ndarray) -> np.ndarray:
        return u @ self.linear.T

    def noise_amplitudes(self) -> np.ndarray:
        return self.noise


def _noise_products(indices: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The terms whose two variables share noise, if any, and the matrix from their values to B : σσᵀ."""
    if not noise.size:
        return None
    equations, first, second = indices.T
    shared = (noise @ noise.T)[first, second]
    terms = np.flatnonzero(shared)
    if not len(terms):
        return None
    weights = np.zeros((len(noise), len(terms)))
    weights[equations[terms], np.arange(len(terms))] = shared[terms]
    return frozen(terms), frozen(weights)


def _with_common_sources(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    """Two matrices of noise with as many columns. Where each variable has a source of its own, those are matched."""
    if first.shape == second.shape and np.array_equal(first != 0, second != 0):
        return [first, second]
    if all(np.count_nonzero(noise, axis=axis).max(initial=0) <= 1 for noise in (first, second) for axis in (0, 1)):
        return [np.diag(noise.sum(1)) for noise in (first, second)]
    sources = max(first.shape[1], second.shape[1])
    return [np.pad(noise, ((0, 0), (0, sources - noise.shape[1]))) for noise in (first, second)]


def _present(values: Array) -> np.ndarray:
    """Flat, and as they are now. Under `torch.vmap` they are the first slice's."""
    return to_numpy(values).astype(float).ravel()[: values.numel()] if is_tensor(values) else np.asarray(values)


def _square_matrix(name: str, value: ArrayLike, n: int) -> Array:
    matrix = coefficient_values(name, value)
    if tuple(matrix.shape) != (n, n):
        raise ValueError(f"{name} must have shape {(n, n)}, not {tuple(matrix.shape)}.")
    return matrix


def noise_matrix(noise: ArrayLike, n: int) -> np.ndarray:
    matrix = real_array("noise", noise)
    if matrix.shape in ((), (n,)):
        matrix = matrix * np.eye(n)
    if matrix.ndim != 2 or len(matrix) != n:
        raise ValueError(f"noise must be a number or have shape ({n},) or ({n}, sources), not {matrix.shape}.")
    return matrix[:, matrix.any(axis=0)]


def _basis(given: str | ArrayLike | None, n: int, weights: np.ndarray | None) -> Basis:
    plain = weights is not None and bool((weights == 1).all())
    weights = None if plain else weights
    if given is None:
        given = "fourier" if plain else np.eye(n)
    if isinstance(given, str):
        one_of("basis", given, ["fourier"])
        return Basis(n, None, weights)
    basis = Basis(n, real_array("basis", _square_matrix("basis", given, n)), weights)
    assert basis.vectors is not None
    defect = np.abs(basis.vectors.T @ basis.vectors - np.eye(n)).max()
    if defect > 1e-8 and (weights is None or not basis.splits_energy):
        raise ValueError(f"The columns of basis are not orthonormal: their products are off by up to {defect:.2g}.")
    return basis
