"""What a reduced model discards of an initial condition, and whether that matters.

The models are trained on the equilibrium with its mean and its variance scaled. So the unresolved part of an
initial condition is measured from the nearest such one, less what the sampling noise of its ensemble explains.
"""

from collections.abc import Sequence

import numpy as np
import scipy.special

from ...base.types import Array
from ...kernels.arrays import to_numpy
from ...statistics.equilibrium import Equilibrium
from ...statistics.schema import columns_of
from ..history import TIMED_NAMES, History
from ..settings import ModelSettings

# An initial condition that does not tell its size gets the allowance of an ordinary one.
_ORDINARY_MEMBERS = 500
# How seldom sampling noise alone may cause a warning.
_CHANCE = 1e-6
# From these sizes on, what is left out costs the shipped models about a tenth of the response to a forcing of 8.5.
_MEAN_LIMIT = 0.07
_VARIANCE_LIMIT = 0.015
_CORRELATION_LIMIT = 0.12
_SHAPE_LIMIT = 0.1
_INTERMITTENCY = 3.0


def _others(size: int, modes: Sequence[int]) -> np.ndarray:
    return np.array(sorted(set(range(size)) - set(modes)), int)


def _beyond_noise(squares: np.ndarray, noise: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Squared departures less their noise. They are all zero unless one of them, or their sum, is beyond chance."""
    if not (squares > noise).any():
        return 0 * squares
    scores = freedom * squares / np.maximum(noise, 1e-300)
    one = (scores > scipy.special.chdtri(freedom, _CHANCE / scores.shape[-1])).any(-1)
    # Half as many degrees of freedom allow for departures that are correlated.
    together = scores.sum(-1) > 2 * scipy.special.chdtri(freedom.sum() / 2, _CHANCE)
    return (squares - noise) * (one | together)[..., None]


def _unresolved_mean(
    equilibrium: Equilibrium, settings: ModelSettings, mean: np.ndarray, noise: np.ndarray
) -> str | None:
    basis = equilibrium.system.basis
    kept = list(settings.mean_modes)
    rest = _others(basis.size, kept)
    counts = basis.mode_weights
    if not len(rest):
        return None
    anchor = basis.amplitudes(equilibrium.mean_field)
    given = basis.amplitudes(mean)
    weights = counts[kept] * anchor[kept].conj()
    held = (weights @ anchor[kept]).real
    alpha = (
        (given[:, kept] @ weights).real / held if held > 1e-4 * equilibrium.mode_variance.max() else np.ones(len(given))
    )
    # Either family of initial conditions will do: a change of forcing leaves the rest at equilibrium, and α scales it.
    departures = [given[:, rest] - scale * anchor[rest] for scale in (1, alpha[:, None])]
    excess = [
        _beyond_noise(np.abs(part) ** 2, noise[:, rest], basis.multiplicity()[rest]) * counts[rest]
        for part in departures
    ]
    sizes = np.sqrt(np.minimum(*(part.sum(1) for part in excess)).clip(0) / (equilibrium.mode_variance @ counts))
    if sizes.max() <= _MEAN_LIMIT:
        return None
    mode = rest[excess[1][sizes.argmax()].argmax()]
    return f"a mean of {sizes.max():.2g} standard deviations in unresolved modes, most of it in mode {mode}"


def _unresolved_variance(
    equilibrium: Equilibrium, settings: ModelSettings, variance: np.ndarray, members: float
) -> tuple[np.ndarray, str | None]:
    """`variance` is (cases, modes), with NaN where the initial condition has none. Also returns the nearest β."""
    parts = equilibrium.system.basis.multiplicity()
    counts = equilibrium.system.basis.mode_weights
    kept = list(settings.modes)
    anchor = equilibrium.mode_variance
    beta = variance[:, kept] @ counts[kept] / (anchor[kept] @ counts[kept])
    rest = _others(len(anchor), [*kept, *np.flatnonzero(np.isnan(variance[0]))])
    if not len(rest):
        return beta, None
    expected = beta[:, None] * anchor[rest]
    # β has noise of its own.
    noise = expected**2 * 2 / members * (1 / parts[rest] + 1 / parts[kept].sum())
    if equilibrium.variance_error is not None:
        noise += (beta[:, None] * equilibrium.variance_error[rest]) ** 2
    excess = _beyond_noise((variance[:, rest] - expected) ** 2, noise, np.ones(len(rest))).clip(0)
    total = np.maximum(beta, 1) * (anchor @ counts)
    shares = np.sqrt(excess) @ counts[rest] / total
    if shares.max() <= _VARIANCE_LIMIT:
        return beta, None
    return beta, f"unresolved variances that differ from the equilibrium's shape by {shares.max():.1%} of the total"


def _correlations(
    equilibrium: Equilibrium, settings: ModelSettings, covariance: np.ndarray, members: float
) -> str | None:
    basis = equilibrium.system.basis
    coordinates = basis.coordinates(range(basis.size))
    given, anchor = (
        coordinates.analysis @ part @ coordinates.analysis.T for part in (covariance, equilibrium.covariance)
    )
    sizes = [np.sqrt(part.diagonal(axis1=-2, axis2=-1).clip(1e-300)) for part in (given, anchor)]
    given, anchor = (part / s[..., None] / s[..., None, :] for part, s in zip((given, anchor), sizes, strict=True))
    rows, columns = np.triu_indices(basis.n, 1)
    if settings.flux == "matrix":
        resolved = np.isin(coordinates.slots // 2, settings.modes)
        dropped = ~(resolved[rows] & resolved[columns])
        rows = rows[dropped]
        columns = columns[dropped]
    if not len(rows):
        return None
    squares = (given[:, rows, columns] - anchor[rows, columns]) ** 2
    excess = _beyond_noise(squares, np.full(len(rows), 1 / members), np.ones(len(rows)))
    # Weighted by variance, this is the root of a typical coordinate's squared correlations with all the others.
    weights = sizes[0] ** 2 * coordinates.energy_weights
    size = np.sqrt(((excess * (weights[:, rows] + weights[:, columns])).sum(1) / weights.sum(1)).clip(0)).max()
    return f"correlations of {size:.2g} between modes" if size > _CORRELATION_LIMIT else None


def _uneven_variance(equilibrium: Equilibrium, sites: np.ndarray, members: float) -> str | None:
    """Variances that differ from site to site are correlations between modes, and tell of them without a covariance."""
    anchor = equilibrium.covariance.diagonal()
    if equilibrium.system.basis.vectors is not None or anchor.min() <= 0:
        return None
    ratios = sites / anchor
    squares = (ratios / np.maximum(ratios.mean(1, keepdims=True), 1e-300) - 1) ** 2
    size = np.sqrt(
        _beyond_noise(squares, np.full(len(anchor), 2 / members), np.ones(len(anchor))).mean(1).clip(0)
    ).max()
    return f"correlations of {size:.2g} between modes" if size > _CORRELATION_LIMIT else None


def _first_slice(values: Array) -> np.ndarray:
    """Under `torch.vmap`, the first slice stands for all."""
    plain = to_numpy(values)
    return plain[(0,) * (plain.ndim - values.ndim)]


def unlike_a_scaled_equilibrium(
    equilibrium: Equilibrium, settings: ModelSettings, history: History, time: int
) -> list[str]:
    """How the mean and the variances depart from α ū and β R, in any mode. Nothing of size n² is made."""
    members = min(history.members) if np.isfinite(history.members).all() else _ORDINARY_MEMBERS
    basis = equilibrium.system.basis
    assert history.mode_variance is not None
    modes = list(settings.modes)
    variance = _first_slice(history.mode_variance[:, time])[:, columns_of(history.name, history.wavenumbers, modes)]
    ratios = variance / equilibrium.mode_variance[modes]
    beta = ratios.mean(1, keepdims=True)
    # Small eddies are intermittent, which adds to their sampling noise.
    noise = _INTERMITTENCY * beta**2 / members * np.ones(len(modes))
    squares = _beyond_noise((ratios - beta) ** 2, noise, np.ones(len(modes))).clip(0) / np.maximum(beta, 0.1) ** 2
    weights = equilibrium.mode_variance[modes] / equilibrium.mode_variance[modes].sum()
    unevenness = np.sqrt(max(squares.mean(1).max(), (squares * weights).sum(1).max()))

    anchor = basis.amplitudes(equilibrium.mean_field)
    given = basis.amplitudes(_first_slice(history.mean_field[:, time]))
    alpha = (given * anchor.conj()).real.sum(1, keepdims=True) / max(np.sum(np.abs(anchor) ** 2), 1e-300)
    noise = beta * equilibrium.mode_variance / members
    if equilibrium.mean_error is not None:
        noise = (
            noise + equilibrium.mode_variance * np.mean(equilibrium.mean_error**2) / equilibrium.site_variance.mean()
        )
    squares = _beyond_noise(np.abs(given - alpha * anchor) ** 2, noise, basis.multiplicity())
    shift = np.sqrt((squares * basis.multiplicity()).sum(1).clip(0).max() / equilibrium.site_variance.mean())

    findings = []
    if shift > _MEAN_LIMIT:
        findings.append(f"a mean that departs from any such by {shift:.2g} standard deviations")
    if unevenness > _SHAPE_LIMIT:
        findings.append(f"variances whose shape differs by {unevenness:.0%}")
    return findings


def left_out(equilibrium: Equilibrium, settings: ModelSettings, history: History, time: int) -> list[str | None]:
    members = min(history.members) if np.isfinite(history.members).all() else _ORDINARY_MEMBERS
    initial = {key: _first_slice(values[:, time]) for key, values in history.variables().items() if key in TIMED_NAMES}
    variance = np.full((history.cases, equilibrium.system.basis.size), np.nan)
    known = history.wavenumbers < variance.shape[1]
    variance[:, history.wavenumbers[known].astype(int)] = initial["mode_variance"][:, known]
    beta, of_variance = _unresolved_variance(equilibrium, settings, variance, members)
    noise = np.where(np.isfinite(variance), variance, beta[:, None] * equilibrium.mode_variance) / members
    if equilibrium.mean_error is not None:
        noise += equilibrium.mode_variance * (equilibrium.mean_error**2).sum() / equilibrium.covariance.trace()
    findings = [_unresolved_mean(equilibrium, settings, initial["mean_field"], noise), of_variance, None]
    # A forecast's own covariance holds the resolved modes alone.
    if "covariance" in initial and np.isfinite(variance).all():
        findings[2] = _correlations(equilibrium, settings, initial["covariance"], members)
    elif "site_variance" in initial:
        findings[2] = _uneven_variance(equilibrium, initial["site_variance"], members)
    return findings
