"""A response and its errors, from independent groups of paired runs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

GROUPS = 16
# Both the amplification and the step have a bias of second order, of which halving them takes away three quarters.
_BIAS_OVER_DIFFERENCE = 4 / 3
# A bias is as large as its estimate and this share of that estimate's standard error, in the square.
_CAUTION = 0.25
# It is beyond chance at so many standard errors.
_SIGNIFICANT = 2


class Bias(NamedTuple):
    squares: np.ndarray  # of each entry
    certain: float  # the weighted mean square if it is beyond chance, and else 0


@dataclass(frozen=True)
class Estimate:
    """Of one statistic. All arrays have its shape; `weights` make its entries comparable in any units."""

    value: np.ndarray
    noise: np.ndarray  # squares, as are the two biases
    amplification_bias: Bias
    step_bias: Bias
    rounding: np.ndarray
    weights: np.ndarray

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(self.noise + self.amplification_bias.squares + self.step_bias.squares + self.rounding**2)

    def mean_square(self, squares: np.ndarray) -> float:
        return float(np.mean(self.weights * squares))

    @property
    def signal(self) -> float:
        """The weighted mean square of the true response."""
        return max(self.mean_square(self.value**2 - self.noise), 1e-300)

    @property
    def relative_error(self) -> float:
        """The errors' RMS over the response's: the worse of that in the user's units, and that with the weights."""
        squares = self.error**2
        plain = np.mean(squares) / max(np.mean(self.value**2 - self.noise), 1e-300)
        return float(np.sqrt(max(plain, self.mean_square(squares) / self.signal)))

    @property
    def is_rounding(self) -> bool:
        """Whether it is zero as far as the precision tells, as a linear system's variance is under a forcing."""
        return self.mean_square(self.value**2 + self.noise) <= 4 * self.mean_square(self.rounding**2)


def mean_and_noise(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return groups.mean(0), groups.var(0, ddof=1) / len(groups)


def bias_from(differences: np.ndarray, weights: np.ndarray) -> Bias:
    """From each group's difference to a run with half the cause. Only their pooled size stands out of the noise."""
    difference, noise = mean_and_noise(differences)
    observed = np.mean(weights * difference**2)
    excess = observed - np.mean(weights * noise)
    of_groups = 2 * (weights * difference * differences).reshape(len(differences), -1).mean(1)
    standard_error = of_groups.std(ddof=1) / np.sqrt(len(differences))
    pooled = _BIAS_OVER_DIFFERENCE**2 * (max(excess, 0) + _CAUTION * standard_error)
    certain = _BIAS_OVER_DIFFERENCE**2 * excess if excess > _SIGNIFICANT * standard_error else 0.0
    return Bias(pooled * difference**2 / max(observed, 1e-300), float(certain))
