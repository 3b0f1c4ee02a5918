"""The symmetries of a spectral system, which take sampling noise out of its equilibrium."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ..statistics.equilibrium import Equilibrium
from ..systems.plane_waves import PlaneWaves
from ..systems.spectral import SpectralSystem

# Statistics have a symmetry if their mean square departure from it is less than this many squared standard errors.
_WITHIN_NOISE = 3.0


def possible_mean_modes(equilibrium: Equilibrium, forcings: Sequence[np.ndarray]) -> np.ndarray:
    """For each mode, whether the mean can have it, from a scaled equilibrium and under these forcings."""
    return _invariant_modes(cast(SpectralSystem, equilibrium.system), [equilibrium.mean_field, *forcings])


def _invariant_modes(system: SpectralSystem, fields: Sequence[np.ndarray] = ()) -> np.ndarray:
    """For each mode, whether it is left unchanged by all the shifts that leave the system and these fields so."""
    patterns = [system.fields([0.0])[0, 0] * np.ones(system.n), *fields]
    if system.topography is not None:
        patterns.append(system.topography)
    is_symmetry = np.ones(system.grid_shape, bool)
    for pattern in patterns:
        overlaps = np.fft.ifftn(np.abs(np.fft.fftn(pattern.reshape(system.grid_shape))) ** 2).real
        is_symmetry &= overlaps >= (1 - 1e-9) * overlaps.flat[0]
    # Over the shifts, the phases of any other mode cancel.
    return np.abs(system.basis.amplitudes(is_symmetry.ravel() / is_symmetry.mean())) > 0.5


def symmetrised(equilibrium: Equilibrium) -> Equilibrium:
    """Averaged over the shifts of the system, and over a mirror image; each only if the statistics bear it out."""
    system = cast(SpectralSystem, equilibrium.system)
    basis = system.basis
    mean = equilibrium.mean_field
    variance = equilibrium.mode_variance
    if equilibrium.mean_error is None or equilibrium.variance_error is None:
        return equilibrium

    mean_error = equilibrium.mean_error
    is_invariant = _invariant_modes(system)
    shifted = basis.field(basis.amplitudes(mean) * is_invariant)
    if _is_noise(shifted - mean, mean_error):
        mean = shifted
        mean_error = mean_error * np.sqrt(variance @ is_invariant / variance.sum())
    if isinstance(basis, PlaneWaves):
        mirrored = variance[basis.mirror_images]
        if _is_noise((mirrored - variance) / variance, np.sqrt(2) * equilibrium.variance_error / variance):
            variance = (variance + mirrored) / 2
    return replace(equilibrium, mean_field=mean, mode_variance=variance, mean_error=mean_error)


def _is_noise(departure: np.ndarray, error: np.ndarray) -> bool:
    return bool(np.sum(departure**2) <= _WITHIN_NOISE * np.sum(error**2))
