"""What a model can serve, and the range that it was trained on."""

import warnings

import numpy as np
import torch
from torch import Tensor

from .closure import Closure
from .equations import ReducedEquations
from .series import tensor_like

Ranges = dict[str, tuple[float, float]]
_MARGIN = 0.05


class RangeWarning(UserWarning):
    """A forecast went outside what its model was trained on."""


def require_servable(equations: ReducedEquations, fields: Tensor) -> None:
    """Refuse a forcing or damping with Fourier modes that the model has no equation for."""
    basis, resolved = equations.equilibrium.system.basis, equations.settings.mean_modes
    if basis.vectors is not None or not fields.numel():
        return
    for index, (name, modes) in enumerate((("forcing", resolved), ("damping", sorted({0, *resolved})))):
        values = fields[..., index, :].detach()
        coordinates = basis.coordinates(modes)
        departure = values - equations.steady_fields[index]
        rest = departure - departure @ tensor_like((coordinates.synthesis @ coordinates.analysis).T, values)
        if rest.abs().max() > 1e-5 * max(1.0, float(values.abs().max())):
            amplitudes = torch.fft.rfft(rest).abs().flatten(0, -2).amax(0)
            advice = "Use the 'inhomogeneous' model, or train" if resolved == (0,) else "Train"
            raise ValueError(
                f"The {name} is inhomogeneous at wavenumber {int(amplitudes.argmax())}, but the model resolves mean "
                f"modes {list(resolved)} only. {advice} one whose mean_modes include it."
            )


def measure_ranges(closure: Closure, mean: Tensor, variance: Tensor, fields: Tensor) -> Ranges:
    """Least and greatest values by name. A shift-symmetric model knows the size of a wave, not its phase."""
    equations = closure.equations
    forcing, damping = (fields @ equations.mean_analysis).unbind(-2)
    series = {"mean damping": fields[..., 1, :].mean(-1)}
    for kind, values in (("mean", mean), ("forcing", forcing), ("damping", damping)):
        for position, mode in enumerate(equations.settings.mean_modes):
            parts = values[..., np.flatnonzero(equations.means.slots // 2 == position)]
            if parts.shape[-1] == 1:
                series[f"{kind} in mode {mode}"] = parts
            elif closure.shift_symmetric:
                series[f"size of the {kind} in mode {mode}"] = torch.cat([parts.norm(dim=-1), 0 * parts[..., 0]])
            else:
                series[f"real part of the {kind} in mode {mode}"] = parts[..., 0]
                series[f"imaginary part of the {kind} in mode {mode}"] = parts[..., 1]
    for position, mode in enumerate(equations.settings.modes):
        series[f"variance of mode {mode}"] = variance[..., position]
    return {name: (float(values.min()), float(values.max())) for name, values in series.items() if values.numel()}


def warn_outside(trained: Ranges, used: Ranges) -> None:
    findings = []
    for name in used.keys() & trained.keys():
        (low, high), (least, greatest) = trained[name], used[name]
        margin = _MARGIN * (high - low) + 1e-5 * max(1.0, abs(high))
        if least < low - margin or greatest > high + margin:
            value = least if low - least > greatest - high else greatest
            # Causes come before their effects on the statistics.
            rank = 0 if "forcing" in name or "damping" in name else 1
            findings.append((rank, f"the {name} reaches {value:.3g}, against {low:.3g} to {high:.3g} in training"))
    if findings:
        shown = "; ".join(text for _, text in sorted(findings)[:2]) + ("; and more" if len(findings) > 2 else "")
        warnings.warn(f"The forecast leaves the model's training range: {shown}.", RangeWarning, stacklevel=4)
