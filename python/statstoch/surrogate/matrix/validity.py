"""What the matrix closure can serve."""

import numpy as np

from ...base.checks import warn
from ...statistics.equilibrium import Equilibrium
from ...systems.system import System
from ..closure import Validity
from ..coverage import RangeWarning, extremes
from ..history import History
from .equations import require_small, roots_of
from .stepper import CAP


class MatrixValidity(Validity):
    advice = " Its uncertainty estimates are widened; check it with ss.simulate."

    def __init__(self, equilibrium: Equilibrium) -> None:
        self.system = system = equilibrium.system
        require_small(system)
        self.whitening = roots_of(equilibrium)[1]
        self.own_fields = system.fields([0.0])[0]

    def require_system(self, system: System) -> None:
        if not self.system.has_equations_of(system):
            raise ValueError(
                f"The model was trained on another system, {self.system}; only forcing and damping may differ."
            )

    def quantities(self, mean: np.ndarray, variance: np.ndarray, fields: np.ndarray) -> dict[str, np.ndarray]:
        """The closure is told of no direction that is special, so only sizes count."""
        forcing, damping = np.moveaxis(fields - self.own_fields, 2, 0)
        return {
            "change of forcing, in deviations per unit of time,": np.append(_size(forcing @ self.whitening.T), 0),
            "change of damping": np.append(np.abs(damping).max(-1), 0),
            "mean's departure, in deviations,": np.append(extremes(_size(mean)), 0),
            "variance over the equilibrium's": extremes(variance[..., : mean.shape[-1]].mean(-1)),
        }

    def check_forecast(self, history: History, mean: np.ndarray, variance: np.ndarray) -> None:
        # The cap is on the whitened variances, which are not at hand, and is far beyond any sound forecast.
        if ((mean**2).mean(-1) + variance[..., : mean.shape[-1]].mean(-1) > CAP / 20).any():
            warn(
                "The forecast has run far from the equilibrium, where its state is capped. Its numbers are finite, "
                "but mean nothing. The system itself may diverge there; use ss.simulate.",
                RangeWarning,
            )


def _size(values: np.ndarray) -> np.ndarray:
    return np.linalg.norm(values, axis=-1)
