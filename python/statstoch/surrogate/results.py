"""What a forecast returns when it has gradients."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class TensorForecast:
    """"""

    time: np.ndarray
    wavenumber: Sequence[int]
    mean_field: Tensor
    mode_variance: Tensor
    covariance: Tensor | None = None
    states: Tensor | None = None
    site_variance: Tensor | None = None
    energy: Tensor | None = None
    mean_field_error: Tensor | None = None
    site_variance_error: Tensor | None = None
