"""What the local closure can serve."""

import numpy as np

from ...base.checks import warn
from ...kernels.arrays import to_numpy
from ...systems.lorenz96 import Lorenz96
from ...systems.system import System
from ..closure import Validity
from ..coverage import RangeWarning, extremes
from ..history import History
from .equations import LEAST_SITES
from .projection import has_low_rank

# An ensemble is narrow, and far from Gaussian once it has spread, if its variance is less than these shares of
# the whole mean square and of the mean's own variance along the lattice.
_NARROW_SHARE = 0.12
_NARROW_CONTRAST = 0.8
# For each site.
_ENOUGH_MEMBERS = 4
# An initial condition whose largest variance is this many times that of a flat spectrum is on a travelling wave.
_WAVE_PEAK = 5.0


class LocalValidity(Validity):
    # The training runs are drawn from wide ranges, whose ends are thinly covered.
    rare_share = 0.002

    def __init__(self, reads_flux: bool) -> None:
        self.reads_flux = reads_flux

    def require_system(self, system: System) -> None:
        if system.kernel != Lorenz96.kernel:
            raise ValueError(f"The local closure serves Lorenz96 only, not a {type(system).__name__}. See ss.learn.")
        if system.n < LEAST_SITES:
            raise ValueError(f"The local closure needs n >= {LEAST_SITES}, not {system.n}. See ss.learn.")

    def quantities(self, mean: np.ndarray, variance: np.ndarray, fields: np.ndarray) -> dict[str, np.ndarray]:
        forcing, damping = np.moveaxis(fields, 2, 0)
        level = forcing.mean(-1)
        friction = damping.mean(-1)
        size = np.sqrt((mean**2 + variance[..., : mean.shape[-1]]).mean(-1))
        return {
            # By the scaling of Lorenz-96, this alone sets how chaotic a uniform lattice is.
            "mean forcing over the squared damping": level / np.maximum(friction**2, 1e-12),
            "mean forcing": level,
            "mean damping": friction,
            "unevenness of the forcing": np.append(np.ptp(forcing, axis=-1) / np.maximum(np.abs(level), 1e-12), 0),
            "unevenness of the damping": np.append(np.ptp(damping, axis=-1) / np.maximum(np.abs(friction), 1e-12), 0),
            "root mean square of the field": extremes(size),
            "mean over that root mean square": extremes(mean.mean(-1) / np.maximum(size, 1e-12)),
        }

    def check_forecast(self, history: History, mean: np.ndarray, variance: np.ndarray) -> None:
        n = mean.shape[-1]
        spread = variance[..., :n].mean(-1)
        if history.covariance is not None and not self.reads_flux:
            is_gaussian = history.flux is not None and not to_numpy(history.flux).any()
            has_few_members = min(history.members) < _ENOUGH_MEMBERS * n
            if is_gaussian or has_few_members or has_low_rank(history, -1).any():
                warn(
                    "This initial condition is a Gaussian, or has the covariance of few members. This model reads no "
                    "third moments, and has a relative RMS error of 25 to 50 % on such cases. "
                    "Use ss.load_model('lorenz96'), or ss.simulate.",
                    RangeWarning,
                )
        if (n * variance[0, :, n + 1 :].max(-1) > _WAVE_PEAK * spread[0]).any():
            warn(
                "One wave holds much of the initial variance, as under weak forcing. The relative RMS error of "
                "mode_variance is then about 30 %. If the system is not chaotic at all, the forecast fails and its "
                "uncertainty estimates are too small. Check it with ss.simulate.",
                RangeWarning,
            )
        if (spread < np.maximum(_NARROW_SHARE * (spread + (mean**2).mean(-1)), _NARROW_CONTRAST * mean.var(-1))).any():
            warn(
                "This ensemble is narrow: its spread is small beside its mean. Such ensembles are far from Gaussian, "
                "and ss.simulate with a thousand members does better than the closure.",
                RangeWarning,
            )
