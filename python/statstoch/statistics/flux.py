"""The flux ⟨B(z, z) zᵀ⟩ + its transpose, with z = u − ū: what third moments add to the covariance's rate of change."""

import numpy as np

from ..base.types import Array
from ..kernels.arrays import Arrays, to_numpy
from ..kernels.stepping import precision_of
from ..systems.system import System


def flux_sum(system: System, arrays: Arrays, states: Array, mean: np.ndarray) -> np.ndarray:
    """Σ B(z, z) zᵀ over members. Where there are unresolved variables, it is that of the sites' own terms."""
    indices, values = system.quadratic_terms()
    sums = arrays.empty((system.n, system.n), "float64")
    fields = {
        "states": states,
        "mean": arrays.convert("mean", mean, "float64"),
        "term_ends": arrays.convert("terms", np.bincount(indices[:, 0], minlength=system.n).cumsum(), "int32"),
        "factors": arrays.convert("terms", indices[:, 1:], "int32"),
        "values": arrays.convert("terms", values, "float64"),
        "sums": sums,
    }
    sizes = {"rows": states.shape[0], "n": states.shape[1], "sites": system.n, "terms": len(values)}
    arrays.launch("sum_flux", precision_of(states), fields | sizes)
    return to_numpy(sums)


def shifted_flux_sum(
    system: System, total: np.ndarray, products: np.ndarray, count: int, shift: np.ndarray
) -> np.ndarray:
    """`flux_sum` with z + `shift` for z, given Σ z zᵀ. All may have leading axes."""
    row = shift[..., None, :]
    feedback = system.bilinear(np.eye(system.n), products).sum(-2) + count * system.bilinear(shift, shift)
    exchange = system.bilinear(row, products) + system.bilinear(products, row)
    return total + feedback[..., None] * row + exchange.swapaxes(-1, -2)


def equilibrium_flux(system: System, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The flux under which this covariance is stationary."""
    drift = system.jacobian(mean) @ covariance
    noise = system.noise_amplitudes()
    return -(drift + drift.T + noise @ noise.T)
