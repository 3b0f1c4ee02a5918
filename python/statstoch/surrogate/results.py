"""What a forecast returns when it has gradients."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class TensorForecast:
    """What `forecast` returns if an argument requires gradients: the variables of its dataset, as tensors.

    A batch has a leading axis of cases. What the model or the call does not give is None.

    Attributes:
        time: (times,) in NumPy.
        wavenumber: the modes of `mode_variance`.
        mean_field: (times, n).
        mode_variance: (times, modes).
        covariance: (times, n, n).
        states: (state times, members, n) Gaussian draws, whose tails are not the system's.
        site_variance: (times, n).
        energy: (times,).
        mean_field_error: (times, n) uncertainty estimates, without gradients.
        site_variance_error: the same for the variances.
        energy_spectrum: (times, shells), of a spectral system.
        mode_variance_error: (times, modes) uncertainty estimates of a spectral system's model, without gradients.
        energy_error: the same for the energy.
        energy_spectrum_error: the same for its spectrum.

    Examples:
        >>> model = ss.load_model("homogeneous")
        >>> forcing = torch.tensor(8.0, requires_grad=True)
        >>> forecast = model.forecast(ss.Lorenz96(forcing=forcing), model.equilibrium.start(), 0.01)
        >>> forecast.mean_field[-1].mean().backward()
        >>> round(float(forcing.grad), 3)
        0.01
    """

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
    energy_spectrum: Tensor | None = None
    mode_variance_error: Tensor | None = None
    energy_error: Tensor | None = None
    energy_spectrum_error: Tensor | None = None

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name} {tuple(values.shape)}" for name, values in self.variables().items())
        return f"TensorForecast from t = {self.time[0]:g} to {self.time[-1]:g}, in {len(self.time)} times\n  {shapes}"

    def variables(self) -> dict[str, Tensor]:
        return {name: values for name, values in vars(self).items() if isinstance(values, Tensor)}
