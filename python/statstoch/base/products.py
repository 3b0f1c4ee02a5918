"""Products that leave the cores to the kernels. After a large one, BLAS's threads spin for a tenth of a second."""

import numpy as np

from .types import Array

# OpenBLAS takes no second thread for so many multiplications.
_ON_ONE_THREAD = 1 << 18
# Pieces of fewer rows would be slower than the spinning threads make the next kernel.
_LEAST_ROWS = 16


def product_on_one_thread(rows: Array, matrix: np.ndarray) -> Array:
    """rows @ matrix, in pieces if `rows` is a NumPy array and the matrix is small."""
    at_once = _ON_ONE_THREAD // max(1, matrix.size)
    if type(rows) is not np.ndarray or rows.ndim < 2 or rows.shape[-2] <= at_once or at_once < _LEAST_ROWS:
        return rows @ matrix
    pieces = [rows[..., first : first + at_once, :] @ matrix for first in range(0, rows.shape[-2], at_once)]
    return np.concatenate(pieces, axis=-2)
