"""From a spectral system's statistics to the resolved modes, and back to fields and spectra."""

from typing import cast

import numpy as np
from torch import Tensor, nn

from ....systems.spectral import SpectralSystem
from ...layers import register_constants
from ...reduced.closure import ReducedProjection
from ...rollout import Request
from ...timeline import Timeline, tensor_like
from .equations import SpectralEquations


class SpectralProjection(ReducedProjection, nn.Module):
    equations: SpectralEquations  # type: ignore[assignment]
    # The energy of each shell is linear in the squared coordinates of the mean and in the variances.
    mean_to_shells: Tensor
    variance_to_shells: Tensor
    unresolved_spectrum: Tensor

    def __init__(self, equations: SpectralEquations) -> None:
        nn.Module.__init__(self)
        self.equations = equations
        equilibrium = equations.equilibrium
        system = cast(SpectralSystem, equilibrium.system)
        shells, weights = system.shells()
        to_shells = np.zeros((system.basis.size, shells.max() + 1))
        to_shells[np.arange(len(shells)), shells] = weights
        mean_modes = list(equations.settings.mean_modes)
        modes = list(equations.settings.modes)
        of_mean = np.abs(system.basis.amplitudes(equilibrium.mean_field)) ** 2
        of_variance = equilibrium.mode_variance.copy()
        of_mean[mean_modes] = of_variance[modes] = 0
        constants = {
            "mean_to_shells": equations.means.membership @ to_shells[mean_modes],
            "variance_to_shells": to_shells[modes],
            "unresolved_spectrum": (of_mean + of_variance) @ to_shells,
        }
        register_constants(self, constants)

    def variables(self, path: Timeline, request: Request) -> dict[str, Tensor]:
        variables = super().variables(path, request)
        of_mean = path.mean.transpose(0, 1).square() @ self.mean_to_shells
        spectrum = of_mean + variables["mode_variance"] @ self.variance_to_shells + self.unresolved_spectrum
        return variables | {"energy": spectrum.sum(-1), "energy_spectrum": spectrum}

    def _synthesis(self, like: Tensor) -> Tensor:
        """It has nearly n² entries, and so is made only for members."""
        modes = self.equations.settings.modes
        basis = self.equations.equilibrium.system.basis
        coordinates = basis.coordinates(modes)
        synthesis = np.zeros((2 * len(modes), basis.n))
        synthesis[coordinates.slots] = coordinates.synthesis.T
        return tensor_like(synthesis, like)
