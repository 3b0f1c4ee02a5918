"""The response error, and the baseline that any forecast must beat."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..base.aliases import also_named
from ..base.checks import decimal_times, require_finite, time_value, warn
from ..decoding.times import time_tolerance
from ..systems.basis import Basis
from .equilibrium import Equilibrium
from .schema import Statistics, as_cases, columns_of, in_basis_of


def mean_groups(basis: Basis, mean_modes: Sequence[int]) -> dict[str, list[int]]:
    """The modes that each score of the mean pools. Only Fourier mode 0 has a score of its own."""
    if basis.label != "fourier":
        return {"mean": list(mean_modes)}
    groups = {"mean": [k for k in mean_modes if k == 0], "inhomogeneous_mean": [k for k in mean_modes if k != 0]}
    return {name: modes for name, modes in groups.items() if modes}


def relative_error(forecast: np.ndarray, truth: np.ndarray, anchor: np.ndarray, weights: np.ndarray | float) -> float:
    response = (weights * np.abs(truth - anchor) ** 2).sum()
    if response == 0:
        raise ValueError("The truth equals the equilibrium, so there is no response to measure an error against.")
    return float(np.sqrt((weights * np.abs(forecast - truth) ** 2).sum() / response))


@also_named(eq="equilibrium")
def response_error(
    forecast: Statistics,
    truth: Statistics,
    equilibrium: Equilibrium,
    *,
    after: float | None = None,
    modes: Sequence[int] | None = None,
    mean_modes: Sequence[int] | None = None,
    by_site: bool = False,
) -> dict[str, float]:
    """Score a forecast: its RMS error relative to the true response, pooled over all cases and shared times.

    Args:
        forecast: a dataset, or a list of them. A warning tells if some of its times go unscored.
        truth: the same, as a rule from `simulate`.
        equilibrium: what the response is measured from. It may also be given as `eq`.
        after: score later times only. By default all are scored.
        modes: the modes whose variances are scored; by default those that the forecast resolves.
        mean_modes: the same for the mean; by default those that the forecast resolves.
        by_site: score `mean_field` and `site_variance` at each site instead, all with one weight. Default: False.

    Returns:
        Fractions by name, where forecasting no response scores 1: "mean", "variance" and, where other mean modes than 0
        are resolved, "inhomogeneous_mean". By site, they are "mean_field" and "site_variance".

    Raises:
        ValueError: if the two differ in size, share no times, or the truth has no response.

    Examples:
        >>> eq = ss.load_model("homogeneous").equilibrium
        >>> ss.response_error(eq.start(1.9, 1.5), eq.start(2.0, 2.0), eq, by_site=True)["site_variance"]
        0.5
    """
    predicted = as_cases("forecast", forecast)
    true = as_cases("truth", truth)
    basis = equilibrium.system.basis
    for dimension in ("case", "site"):
        if predicted.sizes[dimension] != true.sizes[dimension]:
            sizes = f"{predicted.sizes[dimension]} and the truth has {true.sizes[dimension]}"
            raise ValueError(f"Along {dimension}, the forecast has {sizes}.")
    if true.sizes["site"] != basis.n:
        raise ValueError(f"The truth has {true.sizes['site']} sites, but the equilibrium has {basis.n}.")
    ours, theirs = _shared_times(predicted.time.values, true.time.values, after)
    pair = {"forecast": predicted.isel(time=ours), "truth": true.isel(time=theirs)}
    if by_site:
        return _errors_by_site(pair, equilibrium)
    pair = {name: in_basis_of(f"The {name}", dataset, basis) for name, dataset in pair.items()}
    if modes is None:
        modes = pair["forecast"].wavenumber.values.tolist()
    if mean_modes is None:
        mean_modes = np.atleast_1d(predicted.attrs.get("mean_modes", _excited_modes(true, basis))).tolist()
    basis.require_modes([*modes, *mean_modes])
    for name, dataset in pair.items():
        for variable in ("mean_field", "mode_variance"):
            require_finite(f"The {name}'s {variable}", dataset[variable].values)

    means = [
        basis.amplitudes(field) for field in (*(d.mean_field.values for d in pair.values()), equilibrium.mean_field)
    ]
    mode_variance = equilibrium.mode_variance
    errors = {
        name: relative_error(means[0][..., group], means[1][..., group], means[2][group], 1 / mode_variance[group])
        for name, group in mean_groups(basis, mean_modes).items()
    }
    guess, actual = (
        d.mode_variance.values[..., columns_of(f"The {name}", d.wavenumber.values, modes)] for name, d in pair.items()
    )
    errors["variance"] = relative_error(guess, actual, mode_variance[list(modes)], mode_variance[list(modes)] ** -2.0)
    return {name: errors[name] for name in ("mean", "variance", "inhomogeneous_mean") if name in errors}


def _errors_by_site(pair: dict[str, xr.Dataset], equilibrium: Equilibrium) -> dict[str, float]:
    anchors = {"mean_field": equilibrium.mean_field, "site_variance": equilibrium.site_variance}
    errors = {}
    for variable, anchor in anchors.items():
        for name, dataset in pair.items():
            if variable not in dataset:
                raise ValueError(f"The {name} has no {variable}. `simulate` and the 'lorenz96' model give one.")
            require_finite(f"The {name}'s {variable}", dataset[variable].values)
        errors[variable] = relative_error(
            pair["forecast"][variable].values, pair["truth"][variable].values, anchor, 1.0
        )
    return errors


def sampling_floor(
    truth: xr.Dataset, equilibrium: Equilibrium, modes: Sequence[int], mean_modes: Sequence[int], **options: Any
) -> dict[str, float]:
    """The error that an exact forecast would show, from the truth's own sampling noise (a Gaussian estimate)."""
    basis = equilibrium.system.basis
    members = truth.attrs["members"]
    # A forecast that is off by one standard error everywhere scores just that.
    of_modes = np.sqrt(truth.mode_variance.values / members)
    shift = basis.field(of_modes)
    offset = truth.assign(
        mean_field=truth.mean_field + shift,
        mode_variance=truth.mode_variance * (1 + np.sqrt(2 / basis.multiplicity() / members)),
    )
    if "site_variance" in truth:
        offset["site_variance"] = truth.site_variance * (1 + np.sqrt(2 / members))
    return response_error(offset, truth, equilibrium, modes=modes, mean_modes=mean_modes, **options)


def members_of_equal_error(members: int, error: float, floor: float) -> float:
    """Monte Carlo's error falls as the root of its members, and is `floor` with these."""
    return members * (floor / max(error, 1e-300)) ** 2


def _shared_times(forecast: np.ndarray, truth: np.ndarray, after: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the times that both have. One may be sampled more finely than the other without a warning."""
    order = np.argsort(truth, kind="stable")
    truth = truth[order]
    tolerance = time_tolerance(np.unique(forecast), np.unique(truth))
    wanted = np.flatnonzero(forecast > (-np.inf if after is None else time_value("after", after) + tolerance))
    nearest = np.searchsorted(truth, forecast[wanted] - tolerance).clip(max=len(truth) - 1)
    found = np.abs(truth[nearest] - forecast[wanted]) <= tolerance
    if not found.any():
        raise ValueError(f"The forecast and the truth share no times{'' if after is None else f' after {after:g}'}.")
    first = forecast[wanted].min()
    last = forecast[wanted].max()
    within = int(((truth >= first - tolerance) & (truth <= last + tolerance)).sum())
    reach = np.diff(truth).max(initial=0) - tolerance
    thinned = within == found.sum() and (len(truth) == 1 or (truth[0] < first + reach and truth[-1] > last - reach))
    if not (found.all() or thinned):
        warn(
            f"Only {found.sum()} of the forecast's {len(wanted)} times from {first:g} to {last:g} are scored: the "
            f"truth has {within} in that span, and reaches from {truth[0]:g} to {truth[-1]:g}. Sample both alike, "
            "or select the times to score."
        )
    return wanted[found], order[nearest[found]]


def _excited_modes(truth: xr.Dataset, basis: Basis) -> list[int]:
    if basis.label != "fourier":
        return list(range(basis.size))
    uneven = any(np.ptp(truth[name].values, axis=-1).any() for name in ("forcing", "damping") if name in truth)
    return list(range(min(4, basis.size))) if uneven else [0]


def hold_last_value(truth: xr.Dataset, time: float) -> xr.Dataset:
    """Make the persistence forecast, that nothing changes: a baseline that any model should beat.

    Args:
        truth: statistics over time.
        time: the time whose statistics are held.

    Returns:
        A dataset with the times of `truth` from then on.

    Examples:
        >>> truth = ss.simulate(ss.Lorenz96(), np.zeros((2, 40)), duration=1.0)
        >>> float(ss.hold_last_value(truth, 0.0).mean_field.max())
        0.0
    """
    statistics = truth[[name for name in ("mean_field", "mode_variance", "site_variance") if name in truth]]
    times = decimal_times(statistics.time.values)
    later = statistics.isel(time=times >= time - time_tolerance(times))
    return later.isel(time=np.zeros(later.sizes["time"], int)).assign_coords(time=later.time)
