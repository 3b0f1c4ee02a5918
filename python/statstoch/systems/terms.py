"""The terms of a quadratic system: reading them, and laying them out for the kernel."""

from collections import Counter
from itertools import chain
from typing import TypeAlias, cast

import numpy as np

from ..base.checks import real_array, unmasked
from ..base.types import Array, ArrayLike
from ..kernels.arrays import is_tensor, require_real, to_numpy, tracks_gradients

# Stands for the missing second variable of a linear term.
LINEAR = -1
# Indices and their values, or a dense array.
QuadraticTerms: TypeAlias = tuple[ArrayLike, ArrayLike] | ArrayLike


def coefficient_values(name: str, value: ArrayLike) -> Array:
    """A tensor that autograd follows is held, so that an optimiser's steps take effect. All else is copied."""
    if not tracks_gradients(value):
        value = value.toarray() if hasattr(value, "toarray") else value
        return real_array(name, to_numpy(value) if is_tensor(value) else value)
    require_real(name, value)
    real_array(name, to_numpy(value))
    return value


def listed_terms(quadratic: QuadraticTerms, n: int) -> tuple[np.ndarray, Array]:
    """(terms, 3) indices, and values that are flat or else the dense tensor itself."""
    if isinstance(quadratic, tuple | list) and len(quadratic) == 2 and _is_pair(*quadratic):
        indices = to_numpy(quadratic[0]) if is_tensor(quadratic[0]) else unmasked("quadratic", quadratic[0])
        values = coefficient_values("quadratic", quadratic[1])
        if values.ndim != 1:
            raise ValueError(
                f"quadratic needs one value for each term, not values of shape {tuple(values.shape)}. "
                "For several sets of values, make a system of each."
            )
        if indices.shape != (len(values), 3) or indices.dtype.kind not in "iu":
            raise ValueError(
                f"quadratic needs integer indices of shape ({len(values)}, 3), not {indices.dtype} {indices.shape}."
            )
        outside = ((indices < 0) | (indices >= n)).any(axis=1)
        if outside.any():
            raise ValueError(f"quadratic has the index {indices[outside][0].tolist()}, outside 0 to {n - 1}.")
        return indices.astype(np.int64), values
    dense = coefficient_values("quadratic", cast(ArrayLike, quadratic))
    if tuple(dense.shape) != (n, n, n):
        raise ValueError(f"quadratic must be (indices, values) or have shape {(n, n, n)}, not {tuple(dense.shape)}.")
    return entries_of(dense)


def _is_pair(first: ArrayLike, second: ArrayLike) -> bool:
    """Whether these are indices and values, and not the two halves of a dense (2, 2, 2) array."""
    return np.ndim(second) == 1 or np.shape(first)[-1:] == (3,)


def balancing_sizes(indices: np.ndarray, values: np.ndarray, n: int, noise: np.ndarray | None = None) -> np.ndarray:
    """Sizes of the variables under which all terms change them about equally fast. They follow any change of units.

    The terms are of any order: the index −1 stands for the constant 1. `noise` is each variable's (σσᵀ)_ii.
    """
    import scipy.sparse

    # A column for each variable, one for the common rate, and the last for the constant 1, which is dropped.
    columns = np.column_stack([indices % (n + 2), np.full(len(values), n)])
    signs = np.tile([1.0, -1.0, -1.0, 1.0], (len(values), 1))
    if noise is not None:
        noisy = np.flatnonzero(noise)
        columns = np.vstack([columns, np.column_stack([noisy, noisy, 0 * noisy + n + 1, 0 * noisy + n])])
        signs = np.vstack([signs, np.ones((len(noisy), 4))])
        values = np.concatenate([values, noise[noisy]])
    rows = np.repeat(np.arange(len(values)), 4)
    matrix = scipy.sparse.csc_array((signs.ravel(), (rows, columns.ravel())), (len(values), n + 2))[:, :-1]
    logs = np.linalg.lstsq((matrix.T @ matrix).toarray(), matrix.T @ np.log2(np.abs(values)), rcond=1e-10)[0]
    return 2.0 ** logs[:n].clip(-100, 100)


def entries_of(dense: Array) -> tuple[np.ndarray, Array]:
    """The indices and values that count. A zero has a gradient too, so of a tensor all do."""
    if is_tensor(dense):
        return np.argwhere(np.ones(dense.shape)), dense
    return np.argwhere(dense), dense[dense != 0]


def merged(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different rows, and which of them each given one is."""
    unique, inverse = np.unique(indices, axis=0, return_inverse=True)
    return unique, inverse.ravel()


def kernel_layout(terms: np.ndarray, n: int) -> np.ndarray:
    """The layout of cpp/formulas/quadratic.hpp. Term t, with parameter t, adds u_j u_k to equation i."""
    equations: list[list[tuple[int, int, int]]] = [[] for _ in range(2 * n)]
    for parameter, (i, j, k) in enumerate(terms.tolist()):
        equations[i].append((k, j, parameter))
        equations[n + j].append((k, i, parameter))
        if k != LINEAR:
            equations[n + k].append((j, i, parameter))
    starts: list[int] = []
    program: list[int] = []
    for index, products in enumerate(equations):
        brackets: dict[int, list[int]] = {LINEAR: []}
        for factor, variable, parameter in _factored(products) if index < n else products:
            brackets.setdefault(factor, []).extend((variable, parameter))
        starts.append(2 * n + len(program))
        linear = brackets.pop(LINEAR)
        lone = [[factor, *bracket] for factor, bracket in brackets.items() if len(bracket) == 2]
        longer = [[factor, len(bracket) // 2, *bracket] for factor, bracket in brackets.items() if len(bracket) > 2]
        program += [len(linear) // 2, *linear, len(lone), *chain(*lone), len(longer), *chain(*longer)]
    return np.array(starts + program, np.int32)


def _factored(products: list[tuple[int, int, int]]) -> list[tuple[int, int, int]]:
    """Either variable of a product may be its factor. The commonest are taken first, which makes few brackets."""
    result = [product for product in products if product[0] == LINEAR]
    rest = [product for product in products if product[0] != LINEAR]
    counts = Counter(variable for product in rest for variable in set(product[:2]))
    while rest:
        factor = max(counts, key=counts.__getitem__)
        taken = [product for product in rest if factor in product[:2]]
        result += [(factor, first + second - factor, parameter) for first, second, parameter in taken]
        counts.subtract(variable for product in taken for variable in set(product[:2]))
        rest = [product for product in rest if factor not in product[:2]]
    return result
