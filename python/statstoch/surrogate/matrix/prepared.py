"""The matrix closure's weights in the form that a step uses."""

from functools import cached_property
from typing import TYPE_CHECKING

import torch

from ...kernels.arrays import Fields
from .compiled import constant_fields
from .equations import Conserving

if TYPE_CHECKING:
    from .network import MatrixClosure

# Of the initial flux, the eddies' drift and their noise.
GAINS = 3
# From features within ±1 to the outputs.
_MATRIX_GAIN = 0.6
_VECTOR_GAIN = 3.0
_THETA_GAIN = 0.02


class PreparedWeights:
    """All that is the same in every forecast. Matrices are kept flat."""

    def __init__(self, closure: "MatrixClosure") -> None:
        self.equations = equations = closure.equations
        identity = equations.identity
        n = len(identity)
        self.mean_scale, covariance_scale, self.damping_scale = closure.state_scale
        self.summary = closure.summary.weight / covariance_scale
        self.summary_bias = -self.summary @ identity.flatten()
        self.cell = closure.cell.weight
        self.cell_bias = torch.cat([closure.gate_bias, 0 * closure.gate_bias, closure.rate_bias])
        self.mixing = closure.mixing.weight
        self.hidden = closure.settings.hidden
        self.features = len(self.mixing) - self.hidden
        self.to_drift, self.to_root = (closure.to_matrices.T * (_MATRIX_GAIN / n**0.5)).chunk(2, 1)
        to_theta, self.to_gains = (closure.to_vectors.T * _VECTOR_GAIN).split([n, GAINS], 1)
        self.to_theta = to_theta * _THETA_GAIN
        self.root = closure.noise_root.flatten()
        self.flux_fading = (closure.flux_fading + 0.5).sigmoid().flatten()
        self.conserving = Conserving(equations) if equations.system.has_energy else None

        equilibrium_noise = equations.source + closure.noise_root @ closure.noise_root.T
        self.anchor = (closure.turning - closure.turning.T - equilibrium_noise / 2).flatten()
        self.eddies = closure.eddies
        if self.eddies:
            self.maps = self.eddies.maps()
            eddy_drift, eddy_noise = self.eddies(self.maps, identity[None])[:, 0]
            self.anchor = self.anchor - eddy_drift / 2 - eddy_noise / 4
            fading = [closure.drift_fading.flatten(), closure.noise_fading.expand(n * n)]
            self.eddy_rates = (-torch.stack(fading)).sigmoid()[:, None]

    @cached_property
    def kernel_fields(self) -> Fields:
        return constant_fields(self)
