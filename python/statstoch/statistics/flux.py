"""The flux ⟨B(z, z) zᵀ⟩ + its transpose, with z = u − ū: what third moments add to the covariance's rate of change."""

import numpy as np

from ..systems.system import System

# So many entries of a state at a time stay in the cache.
_CHUNK_ENTRIES = 1 << 15


def flux_sum(system: System, states: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Σ B(z, z) zᵀ over members. Where there are unresolved variables, it is that of the sites' own terms."""
    total = np.zeros((system.n, system.n))
    rows = max(256, _CHUNK_ENTRIES // system.n)
    for first in range(0, len(states), rows):
        z = states[first : first + rows, : system.n] - mean
        total += system.bilinear(z, z).T @ z
    return total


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
