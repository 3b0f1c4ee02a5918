"""A user's own system with an energy-conserving quadratic term."""

from typing import Any

import numpy as np

from ..kernels.checks import one_of, real_array, unmasked, whole_number
from ..kernels.stepping import Terms
from .basis import Basis
from .system import System


class QuadraticSystem(System):
    """du/dt = linear u − damping ∘ u + B(u, u) + forcing + noise Ẇ.

    Args:
        quadratic: B, as a pair of (terms, 3) indices i, j, k and their values, or as a dense (n, n, n) array.
            B(u, v)_i = Σ B_ijk u_j v_k, and u · B(u, u) must vanish.
        linear: the (n, n) matrix L + D of dispersion and dissipation.
        forcing, damping: as for `Lorenz96`.
        noise: a number or (n,) amplitudes of independent noise at each site, or an (n, sources) matrix.
        basis: "fourier", or an (n, n) matrix with orthonormal columns, such as `Equilibrium.eofs()`.
    """

    def __init__(
        self,
        n: int,
        quadratic: Any,
        *,
        linear: Any = None,
        forcing: Any = 0.0,
        damping: Any = 0.0,
        noise: Any = 0.0,
        basis: Any = "fourier",
    ) -> None:
        self.n = n = whole_number("n", n, least=2)
        self.indices, self.values = _sparse_tensor(quadratic, n)
        _require_energy_conservation(self.indices, self.values)
        self.linear = np.zeros((n, n)) if linear is None else _square_matrix("linear", linear, n)
        self.noise = _noise_matrix(noise, n)
        self.basis = _basis(basis, n)
        # The kernel takes a linear term as a product with a constant 1, which it keeps at index n.
        rows, columns = np.nonzero(self.linear)
        indices = np.concatenate([self.indices, np.stack([rows, columns, np.full_like(rows, n)], axis=1)])
        order = np.argsort(indices[:, 0], kind="stable")
        self._first_term = np.searchsorted(indices[order, 0], np.arange(n + 1)).astype(np.int64)
        self._factors = np.ascontiguousarray(indices[order, 1:], np.int64)
        self._weights = np.concatenate([self.values, self.linear[rows, columns]])[order]
        self._set_coefficients(forcing, damping)

    def in_basis(self, basis: Any) -> "QuadraticSystem":
        """The same equations with their statistics taken in another basis."""
        parts = {name: getattr(self, name) for name in ("linear", "forcing", "damping", "noise")}
        return QuadraticSystem(self.n, (self.indices, self.values), basis=basis, **parts)

    def bilinear(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        i, j, k = self.indices.T
        products = self.values * u[..., j] * v[..., k]
        result = np.zeros((*products.shape[:-1], self.n))
        np.add.at(result.T, i, products.T)
        return result

    @property
    def operations(self) -> int:
        return 6 * len(self._weights) + 15 * self.n + 50 * self.noise.shape[1]

    def apply_linear(self, u: np.ndarray) -> np.ndarray:
        return u @ self.linear.T

    def noise_amplitudes(self) -> np.ndarray:
        return self.noise

    def terms(self, dtype: str, seed: int, entry: int, first_row: int, first_step: int) -> Terms:
        weights, noise = (np.ascontiguousarray(part, dtype) for part in (self._weights, self.noise))
        place = (seed, entry, first_row, first_step % 2**32)
        return Terms(self._first_term, self._factors, weights, noise, noise.shape[1], *place)

    def structure(self) -> dict[str, np.ndarray]:
        arrays = {"indices": self.indices, "values": self.values, "linear": self.linear, "noise": self.noise}
        return arrays if self.basis.vectors is None else {**arrays, "basis": self.basis.vectors}


def _sparse_tensor(quadratic: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(quadratic, tuple | list) and len(quadratic) == 2 and np.ndim(quadratic[1]) == 1:
        indices, values = unmasked("quadratic", quadratic[0]), real_array("quadratic", quadratic[1])
        if indices.shape != (len(values), 3) or indices.dtype.kind not in "iu":
            raise ValueError(
                f"quadratic needs integer indices of shape ({len(values)}, 3), not {indices.dtype} {indices.shape}."
            )
        outside = ((indices < 0) | (indices >= n)).any(axis=1)
        if outside.any():
            raise ValueError(f"quadratic has the index {indices[outside][0].tolist()}, outside 0 to {n - 1}.")
    else:
        dense = real_array("quadratic", quadratic)
        if dense.shape != (n, n, n):
            raise ValueError(f"quadratic must be (indices, values) or have shape {(n, n, n)}, not {dense.shape}.")
        indices, values = np.argwhere(dense), dense[dense != 0]
    # Only B(u, u) matters, so the two orders of a product are one term.
    return _merge(np.column_stack([indices[:, 0], np.sort(indices[:, 1:], axis=1)]).astype(np.int64), values)


def _merge(indices: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    unique, inverse = np.unique(indices, axis=0, return_inverse=True)
    return unique, np.bincount(inverse.ravel(), values, len(unique)).astype(float)


def _require_energy_conservation(indices: np.ndarray, values: np.ndarray) -> None:
    triads, totals = _merge(np.sort(indices, axis=1), values)
    if len(totals) and np.abs(totals).max() > 1e-9 * np.abs(values).max():
        worst = np.abs(totals).argmax()
        i, j, k = triads[worst]
        raise ValueError(
            f"The quadratic term does not conserve energy: in u · B(u, u), u[{i}] u[{j}] u[{k}] has the coefficient "
            f"{totals[worst]:.3g} instead of 0. Write advection in its skew-symmetric form."
        )


def _square_matrix(name: str, value: Any, n: int) -> np.ndarray:
    matrix = real_array(name, value.toarray() if hasattr(value, "toarray") else value)
    if matrix.shape != (n, n):
        raise ValueError(f"{name} must have shape {(n, n)}, not {matrix.shape}.")
    return matrix


def _noise_matrix(noise: Any, n: int) -> np.ndarray:
    matrix = real_array("noise", noise)
    if matrix.shape in ((), (n,)):
        matrix = matrix * np.eye(n)
    if matrix.ndim != 2 or len(matrix) != n:
        raise ValueError(f"noise must be a number or have shape ({n},) or ({n}, sources), not {matrix.shape}.")
    return matrix[:, matrix.any(axis=0)]


def _basis(basis: Any, n: int) -> Basis:
    if isinstance(basis, str):
        one_of("basis", basis, ["fourier"])
        return Basis(n)
    vectors = _square_matrix("basis", basis, n)
    defect = np.abs(vectors.T @ vectors - np.eye(n)).max()
    if defect > 1e-8:
        raise ValueError(f"The columns of basis are not orthonormal: their products are off by up to {defect:.2g}.")
    return Basis(n, vectors)
