"""The range that a model was trained on."""

import numpy as np

from ..kernels.checks import warn
from .closure import Closure

Ranges = dict[str, tuple[float, float]]
_MARGIN = 0.05


class RangeWarning(UserWarning):
    """A forecast went outside what its model was trained on."""


def measure_ranges(closure: Closure, mean: np.ndarray, variance: np.ndarray, fields: np.ndarray) -> Ranges:
    """Least and greatest values by name. A shift-symmetric model knows the size of a wave, not its phase."""
    equations = closure.equations
    forcing, damping = np.moveaxis(fields @ equations.means.analysis.T, -2, 0)
    series = {"mean damping": fields[..., 1, :].mean(-1)}
    for kind, values in (("mean", mean), ("forcing", forcing), ("damping", damping)):
        for position, mode in enumerate(equations.settings.mean_modes):
            parts = values[..., np.flatnonzero(equations.means.slots // 2 == position)]
            if parts.shape[-1] == 1:
                series[f"{kind} in mode {mode}"] = parts
            elif closure.shift_symmetric:
                series[f"size of the {kind} in mode {mode}"] = np.append(np.linalg.norm(parts, axis=-1), 0)
            else:
                series[f"real part of the {kind} in mode {mode}"] = parts[..., 0]
                series[f"imaginary part of the {kind} in mode {mode}"] = parts[..., 1]
    for position, mode in enumerate(equations.settings.modes):
        series[f"variance of mode {mode}"] = variance[..., position]
    return {name: (float(values.min()), float(values.max())) for name, values in series.items() if values.size}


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
        warn(f"The forecast leaves the model's training range: {shown}.", RangeWarning)
