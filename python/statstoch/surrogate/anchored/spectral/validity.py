"""What a spectral system's model can serve: scaled equilibria, and the changes of forcing that it was trained on."""

import numpy as np
import torch
from torch import Tensor, nn

from ....base.checks import warn
from ....kernels.arrays import to_numpy
from ....statistics.equilibrium import Equilibrium
from ....systems.system import System
from ...closure import Validity
from ...coverage import UnresolvedWarning, extremes
from ...history import History
from ...reduced.unresolved import unlike_a_scaled_equilibrium
from ...settings import ModelSettings

# Of a change of forcing.
_UNSEEN_LIMIT = 0.05


class SpectralValidity(Validity, nn.Module):
    advice = " Check it with ss.simulate."
    # Orthonormal rows, and then zeros, that span the changes of forcing in training.
    patterns: Tensor
    is_trained: Tensor

    def __init__(self, equilibrium: Equilibrium, settings: ModelSettings, patterns: int) -> None:
        nn.Module.__init__(self)
        self.equilibrium = equilibrium
        self.settings = settings
        system = equilibrium.system
        self.own_forcing = system.fields([0.0])[0, 0] * np.ones(system.n)
        self.register_buffer("patterns", torch.zeros(patterns, system.n))
        self.register_buffer("is_trained", torch.tensor(False))

    def set_patterns(self, patterns: Tensor) -> None:
        """The first points the way of the system's own forcing, so that messages about it can be read."""
        signs = torch.where(patterns @ patterns.new_tensor(self.own_forcing) < 0, -1.0, 1.0)
        self.patterns[: len(patterns)] = signs[:, None] * patterns
        self.is_trained.fill_(True)

    def require_system(self, system: System) -> None:
        known = self.equilibrium.system
        if not known.has_equations_of(system):
            raise ValueError(f"The model was trained on another system, {known}; only forcing and damping may differ.")

    def check_fields(self, fields: np.ndarray) -> None:
        if not self.is_trained:
            return
        change = fields[:, :, 0] - self.own_forcing
        whole = np.einsum("tcn,tcn->tc", change, change)
        seen = (np.einsum("tcn,pn->tcp", change, to_numpy(self.patterns)) ** 2).sum(-1)
        least = 1e-10 * self.own_forcing @ self.own_forcing + 1e-300
        share = np.sqrt(((whole - seen).max(0, initial=0) / np.maximum(whole.max(0, initial=0), least)).max())
        if share > _UNSEEN_LIMIT:
            warn(
                f"{share:.0%} of the change of forcing lies outside the patterns that the model was trained on, and "
                "the forecast may be far off. Run ss.simulate, or give `learn` a forcing_range with this pattern.",
                UnresolvedWarning,
            )

    def check_forecast(self, history: History, mean: np.ndarray, variance: np.ndarray) -> None:
        """What grew from a familiar state is what the memory stands for, so only the first time counts."""
        if findings := unlike_a_scaled_equilibrium(self.equilibrium, self.settings, history, 0):
            warn(
                "The model serves the equilibrium with its mean and its variance scaled, but this initial condition "
                f"has {'; and '.join(findings)}. The forecast may be far off. Run ss.simulate; or, to continue a run, "
                "give all of it as the history.",
                UnresolvedWarning,
            )

    def quantities(self, mean: np.ndarray, variance: np.ndarray, fields: np.ndarray) -> dict[str, np.ndarray]:
        patterns = to_numpy(self.patterns)
        along = np.einsum("tcn,pn->tcp", fields[:, :, 0] - self.own_forcing, patterns) / np.sqrt(patterns.shape[1])
        anchor = self.equilibrium.mode_variance[list(self.settings.modes)]
        found = {
            f"RMS change of forcing in pattern {index}": along[..., index]
            for index in np.flatnonzero(patterns.any(axis=1))
        }
        return found | {
            "damping": fields[:, :, 1, 0],
            "variance over the equilibrium's": extremes(np.einsum("tck,k->tc", variance, 1 / anchor) / len(anchor)),
            "size of the mean": extremes(np.linalg.norm(mean, axis=-1)),
        }
