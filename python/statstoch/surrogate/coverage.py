"""The range that a model was trained on."""

from collections.abc import Mapping

import numpy as np

from ..base.checks import warn

Ranges = dict[str, tuple[float, float]]
_MARGIN = 0.05


class RangeWarning(UserWarning):
    """A forecast went outside the range that its model was trained on.

    Examples:
        >>> model = ss.load_model("homogeneous")
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     forecast = model.forecast(ss.Lorenz96(forcing=14.0), model.equilibrium.start(), 0.1)
        >>> caught[0].category.__name__
        'RangeWarning'
    """


class UnresolvedWarning(RangeWarning):
    """A forecast left out a part of its initial condition or forcing that is large enough to matter.

    Examples:
        >>> model = ss.load_model("homogeneous")
        >>> uneven = model.equilibrium.sample(2000) + 2 * np.cos(np.pi * np.arange(40) / 4)
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     forecast = model.forecast(ss.Lorenz96(), uneven, 0.1)
        >>> caught[-1].category.__name__
        'UnresolvedWarning'
    """


def extremes(values: np.ndarray) -> np.ndarray:
    """Each run's least and greatest over time, along one axis. A value that is soon left is no rarer for that."""
    return np.concatenate([values.min(0), values.max(0)])


def ranges_of(quantities: Mapping[str, np.ndarray], rare: float = 0.0) -> Ranges:
    """The least and greatest of each, apart from the share `rare` at either end."""
    ends = {
        name: np.quantile(values, [rare, 1 - rare]) if rare else (values.min(), values.max())
        for name, values in quantities.items()
        if values.size
    }
    return {name: (float(low), float(high)) for name, (low, high) in ends.items()}


def warn_outside(trained: Ranges, used: Ranges, advice: str) -> None:
    findings = []
    for name in used.keys() & trained.keys():
        low, high = trained[name]
        least, greatest = used[name]
        margin = _MARGIN * (high - low) + 1e-5 * max(
            abs(high), min(1.0, max(abs(end) for r in trained.values() for end in r))
        )
        if least < low - margin or greatest > high + margin:
            value = least if low - least > greatest - high else greatest
            digits = next(d for d in range(3, 18) if f"{value:.{d}g}" not in (f"{low:.{d}g}", f"{high:.{d}g}"))
            # Causes come before their effects on the statistics.
            rank = 0 if "forcing" in name or "damping" in name else 1
            span = f"{low:.{digits}g} to {high:.{digits}g}"
            findings.append((rank, f"the {name} reaches {value:.{digits}g}, against {span} in training"))
    if findings:
        shown = "; ".join(text for _, text in sorted(findings)[:2]) + ("; and more" if len(findings) > 2 else "")
        warn(f"The forecast leaves the model's training range: {shown}.{advice}", RangeWarning)
