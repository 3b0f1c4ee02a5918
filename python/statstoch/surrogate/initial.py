"""The door of `forecast`: whatever a user starts from becomes one `InitialCondition`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import numpy as np
import torch
import xarray as xr

from ..base.checks import distinct_digits, real_array, require_finite, time_value
from ..base.types import Array, ArrayLike
from ..decoding.axes import is_labelled
from ..decoding.calendars import Calendar
from ..decoding.moments import ordered_alike
from ..decoding.times import require_increasing, same_times
from ..kernels.arrays import is_tensor, to_numpy, tracks_gradients
from ..statistics.ensembles import Ensemble
from ..statistics.members import member_moments
from ..statistics.schema import as_cases, in_basis_of, require_modes_of
from ..systems.basis import Basis
from ..systems.system import System
from .history import FLUX_NAMES, History
from .results import TensorForecast

_NAME = "The history"
# The axes of each moment at one time.
_AXES = {
    "mean_field": ("site",),
    "mode_variance": ("wavenumber",),
    "site_variance": ("site",),
    "covariance": ("site", "other_site"),
    "flux": ("site", "other_site"),
    "flux_variance": ("site",),
    "mean_field_error": ("site",),
    "site_variance_error": ("site",),
    "mode_variance_error": ("wavenumber",),
}
# How far below zero rounding may take a variance, over its usual value, and an eigenvalue of correlations.
_VARIANCE_ROUNDING = 1e-6
_CORRELATION_ROUNDING = 0.01


@dataclass(frozen=True)
class InitialCondition(History):
    """The statistics up to the time at which a forecast starts, with the variances in the model's basis."""

    is_batch: bool = False  # whether the forecast has a `case` dimension, even for one case
    positions: Sequence[int] = ()  # of its cases, among all that were given


OneInitial: TypeAlias = xr.Dataset | Mapping[str, ArrayLike] | TensorForecast | Ensemble | ArrayLike | InitialCondition
Initial: TypeAlias = OneInitial | Sequence[OneInitial]


def gaussian(mean: ArrayLike, covariance: ArrayLike, time: float = 0.0) -> dict[str, ArrayLike]:
    """Describe a Gaussian initial distribution for `forecast`. Unlike other statistics, it has no third moments.

    Args:
        mean: (n,), or (cases, n). A torch tensor keeps its gradients.
        covariance: (n, n) of any rank, or (cases, n, n); or (n,) variances of independent variables.
        time: the time of the distribution. Default: 0.0.

    Returns:
        A dict of its moments.

    Raises:
        ValueError: if the shapes do not fit, or a value is not finite.

    Examples:
        >>> initial = ss.gaussian(np.full(40, 2.0), np.full(40, 9.0))
        >>> forecast = ss.load_model("lorenz96").forecast(ss.Lorenz96(), initial, duration=0.5)
        >>> round(float(forecast.site_variance[0, 0]), 6)
        9.0
    """
    if np.ndim(covariance) == 1:
        moments = ordered_alike({"mean": mean, "covariance": covariance}, {})
    else:
        moments = ordered_alike({"mean": mean}, {"covariance": covariance})
    centre = _checked("mean", moments["mean"])
    matrix = _checked("covariance", moments["covariance"])
    n = centre.shape[-1] if centre.ndim else 0
    if matrix.ndim == 1:
        matrix = torch.diag(matrix) if is_tensor(matrix) else np.diag(to_numpy(matrix))
    if centre.ndim not in (1, 2) or matrix.ndim > 3 or matrix.shape[-2:] != (n, n):
        raise ValueError(
            f"A Gaussian needs a mean of shape (n,) and a covariance of (n, n), each with or without a leading axis of "
            f"cases; not {tuple(centre.shape)} and {tuple(matrix.shape)}."
        )
    return {"mean_field": centre, "covariance": matrix, "flux": np.zeros((n, n)), "time": time_value("time", time)}


def _checked(name: str, value: ArrayLike) -> Array:
    if not is_tensor(value):
        return real_array(name, value)
    return value if tracks_gradients(value) else real_array(name, to_numpy(value))


def read_initial_conditions(
    given: Initial, system: System, basis: Basis, usual_variance: np.ndarray
) -> list[InitialCondition]:
    """In groups of cases that tell the same about themselves, so that none has to give up anything for another.

    `usual_variance` is that of each site, or one for all. It tells rounding from a negative variance.
    """
    is_list = (
        isinstance(given, Sequence) and len(given) > 0 and not isinstance(given, str) and not _is_one_state(given[0])
    )
    groups: dict[object, list[InitialCondition]] = {}
    cases = 0
    for entry in cast(Sequence[OneInitial], given if is_list else [given]):
        part = _read_one(entry, system, basis)
        _require_sound(part, system, basis)
        part = replace(part, positions=range(cases, cases + part.cases), is_batch=is_list or part.is_batch)
        cases += part.cases
        kind = (*part.variables(), part.times.tobytes(), part.wavenumbers.tobytes(), part.is_forecast, part.members[0])
        groups.setdefault(kind, []).append(part)
    initials = [_without_rounding(_joined(parts), basis, usual_variance) for parts in groups.values()]
    for initial in initials:
        if not same_times(initial.times[-1:], initials[0].times[-1:]):
            ends = distinct_digits(initials[0].times[-1], initial.times[-1])
            raise ValueError(f"{_NAME} is a list whose entries end at different times, {' and '.join(ends)}.")
    return initials


def _require_sound(initial: InitialCondition, system: System, basis: Basis) -> None:
    require_finite(f"{_NAME}'s time", initial.times)
    require_increasing(_NAME, initial.times)
    if initial.sites != system.sites:
        raise ValueError(f"{_NAME} has {initial.sites} sites, but the system has n = {system.sites}.")
    if initial.mode_variance is not None:
        require_modes_of(_NAME, initial.wavenumbers, to_numpy(initial.mode_variance), basis)


def _without_rounding(initial: InitialCondition, basis: Basis, usual_variance: np.ndarray) -> InitialCondition:
    """An exact observation leaves variances a little below zero. Anything more negative is refused."""
    if initial.covariance is not None:
        _require_covariance(real_array(f"{_NAME}: covariance", to_numpy(initial.covariance[:, -1])), usual_variance)
    changes = {}
    for key, usual in (("site_variance", usual_variance), ("mode_variance", usual_variance.min() / basis.n)):
        if (values := getattr(initial, key)) is not None and ((host := to_numpy(values)) < 0).any():
            if (host < -_VARIANCE_ROUNDING * usual).any():
                raise ValueError(f"{_NAME} has the negative variance {host.min():g}.")
            changes[key] = values.clip(0)
    return replace(initial, **changes) if changes else initial


def _require_covariance(values: np.ndarray, usual_variance: np.ndarray) -> None:
    variance = np.abs(values.diagonal(0, -2, -1))
    usual = np.maximum(usual_variance, 1e-300)
    overall = np.maximum(np.median(variance / usual, axis=-1, keepdims=True), 1)
    spread = np.sqrt(np.maximum(variance, _VARIANCE_ROUNDING / _CORRELATION_ROUNDING * overall * usual))
    scaled = values / spread[..., None] / spread[..., None, :]
    asymmetry = np.abs(scaled - scaled.swapaxes(-1, -2)).max()
    if asymmetry > _CORRELATION_ROUNDING or np.linalg.eigvalsh(scaled).min() < -_CORRELATION_ROUNDING:
        raise ValueError(f"{_NAME}: the covariance must be symmetric and positive semi-definite.")


def _is_one_state(entry: object) -> bool:
    return isinstance(entry, Sequence | np.ndarray) and np.ndim(entry) == 1


def _read_one(given: OneInitial, system: System, basis: Basis) -> InitialCondition:
    if isinstance(given, InitialCondition):
        return given
    if isinstance(given, xr.Dataset):
        dataset = in_basis_of(_NAME, as_cases(_NAME, given, ("mean_field", "time")), basis)
        return replace(InitialCondition.from_dataset(_NAME, dataset), is_batch="case" in given.dims)
    if isinstance(given, Mapping):
        moments = cast(Mapping[str, ArrayLike], given)
        fields = {key: system.flattened(moments[key]) for key in moments if _AXES.get(key) == ("site",)}
        return _from_moments({**moments, **fields}, basis)
    if hasattr(given, "mean_field") and not is_labelled(given):
        return _from_moments(vars(given), basis)
    if isinstance(given, str | bytes) or not (isinstance(given, Ensemble) or hasattr(given, "__len__")):
        raise TypeError(f"{_NAME} must be an xarray.Dataset, an array of members or ss.gaussian(...), not {given!r}.")
    return _from_members(cast(ArrayLike | Ensemble, given), system, basis)


def _from_members(u0: ArrayLike | Ensemble, system: System, basis: Basis) -> InitialCondition:
    moments = member_moments(system, u0)
    initial = _from_moments(
        {
            "mean_field": moments.mean,
            "covariance": moments.covariance,
            "flux": moments.flux,
            "site_variance": moments.site_variance,
            "mode_variance": moments.mode_variance if system.basis.label == basis.label else None,
        },
        basis,
    )
    return replace(initial, members=[moments.members] * initial.cases)


def _from_moments(given: Mapping[str, ArrayLike | None], basis: Basis) -> InitialCondition:
    """Each is (n,) or (n, n) for one case, with a leading axis of times if `time` has one, and of cases before it."""
    found = {key: value for key in _AXES if (value := given.get(key)) is not None}
    vectors, matrices = (
        {key: value for key, value in found.items() if _AXES[key] == axes} for axes in (("site",), _AXES["covariance"])
    )
    moments = {key: _as_array(value) for key, value in (found | ordered_alike(vectors, matrices)).items()}
    if "mean_field" not in moments:
        raise ValueError(f"{_NAME} lacks mean_field.")
    covariance = moments.get("covariance")
    if covariance is not None and covariance.shape[-2:] == (basis.n, basis.n):
        if "mode_variance" not in moments:
            # Rounding may take a variance of a covariance of low rank below zero.
            moments["mode_variance"] = basis.variances(covariance).clip(0)
        moments["flux_variance"] = covariance.diagonal(0, -2, -1)
    if not all(key in moments for key in FLUX_NAMES):
        moments = {key: values for key, values in moments.items() if key not in FLUX_NAMES}

    time = given.get("time")
    times = Calendar().model_times(_NAME, 0.0 if time is None else time)
    sizes = {"time": times.size}
    if given.get("wavenumber") is not None:
        sizes["wavenumber"] = len(to_numpy(given["wavenumber"]))
    for key, values in moments.items():
        _record_sizes(sizes, key, values, has_times=times.ndim > 0)
    wavenumbers = np.arange(sizes.get("wavenumber", 0))
    if given.get("wavenumber") is not None:
        wavenumbers = to_numpy(given["wavenumber"])
    cases = sizes.get("case", 1)
    return InitialCondition(
        _NAME,
        times.reshape(-1),
        wavenumbers=wavenumbers,
        members=[np.inf] * cases,
        is_batch="case" in sizes,
        **{key: _by_case_and_time(key, values, cases, times.ndim > 0) for key, values in moments.items()},  # type: ignore[arg-type]
    )


def _as_array(value: ArrayLike) -> Array:
    return value if is_tensor(value) and tracks_gradients(value) else to_numpy(value)


def _record_sizes(sizes: dict[str, int], key: str, values: Array, has_times: bool) -> None:
    """The lengths of its axes must agree with those in `sizes`, which gains any new ones."""
    axes = _AXES[key]
    if has_times:
        axes = ("end" if key in FLUX_NAMES else "time", *axes)
    if values.ndim - len(axes) not in (0, 1):
        raise ValueError(f"{_NAME}: {key} has shape {tuple(values.shape)}, but should have the axes {axes}.")
    for axis, length in zip(("case", *axes)[-values.ndim :], values.shape, strict=True):
        expected = sizes.setdefault(axis.removeprefix("other_"), length)
        if length != expected:
            raise ValueError(f"{_NAME}: {key} has {length} entries along {axis}, where the rest has {expected}.")


def _by_case_and_time(key: str, values: Array, cases: int, has_times: bool) -> Array:
    own_shape = values.shape[-len(_AXES[key]) :]
    samples = values.shape[-len(own_shape) - 1] if has_times else 1
    values = values.reshape(-1, samples, *own_shape)
    shape = (cases, samples, *own_shape)
    return values.expand(shape) if is_tensor(values) else np.broadcast_to(to_numpy(values), shape)


def _joined(parts: Sequence[InitialCondition]) -> InitialCondition:
    first = parts[0]
    if len(parts) == 1:
        return first

    def join(key: str) -> Array:
        arrays = [getattr(part, key) for part in parts]
        if key in FLUX_NAMES:
            arrays = [values[:, [0, -1]] for values in arrays]
        like = next(filter(is_tensor, arrays), None)
        if like is None:
            return np.concatenate(arrays)
        return torch.cat([values if is_tensor(values) else like.new_tensor(values) for values in arrays])

    return replace(
        first,
        members=[size for part in parts for size in part.members],
        positions=[position for part in parts for position in part.positions],
        **{key: join(key) for key in first.variables()},  # type: ignore[arg-type]
    )
