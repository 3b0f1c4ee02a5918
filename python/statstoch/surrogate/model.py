"""A trained surrogate: its forecasts and its file."""

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.checks import BlowUpError, count_steps, one_of, require_memory, time_value, whole_number
from ..base.disk import PathLike, reading
from ..kernels.arrays import survive_fork, torch_device, tracks_gradients
from ..statistics.equilibrium import Equilibrium
from ..statistics.schema import sample_indices, sample_times, statistics_dataset
from ..systems.system import System, require_system
from .closure import Closure, roll_out
from .coverage import Ranges, ranges_of, warn_outside
from .initial import start_cases
from .rollout import Request
from .scenarios import history_timeline, scenario_fields
from .settings import ModelSettings, closure_kind
from .tensor_files import read_tensors, write_tensors
from .timeline import Cases, Timeline, compact, on_host

SHIPPED = ("lorenz96", "homogeneous", "inhomogeneous", "two-scale", "paper-homogeneous", "paper-inhomogeneous")


def build_closure(equilibrium: Equilibrium, settings: ModelSettings, seed: int = 0) -> Closure:
    """An untrained closure in float64. Torch's global random state is left as it was."""
    survive_fork()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return closure_kind(settings.closure)(equilibrium, settings).double()


@dataclass(frozen=True)
class TensorForecast:
    """A forecast that keeps its gradients. The tensors are shaped like the dataset's variables."""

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


class Surrogate:
    """Equations for the statistics, with a learned closure. Get one from `load_model`, `learn` or `train`.

    Attributes:
        equilibrium, settings: what it was made with.
        training_range: the least and greatest values that it saw, by name.
        record: the settings and the log of its training.

    Example:
        >>> ss.load_model("homogeneous").settings.modes
        (6, 7, 8, 9, 10, 11, 12)
    """

    def __init__(
        self,
        equilibrium: Equilibrium,
        settings: ModelSettings,
        weights: Mapping[str, Tensor],
        training_range: Ranges | None = None,
        record: Mapping[str, Any] | None = None,
    ) -> None:
        self.equilibrium = equilibrium.read_only()
        self.settings = settings
        self.weights = {name: tensor.detach().cpu().clone() for name, tensor in weights.items()}
        self.training_range = dict(training_range or {})
        self.record = dict(record or {})
        self._closures: dict[torch.device, Closure] = {}
        self._closure(torch.device("cpu"))

    def __repr__(self) -> str:
        return f"Surrogate({self.equilibrium.system}, {self.settings})"

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Surrogate, (self.equilibrium, self.settings, self.weights, self.training_range, self.record)

    def _closure(self, device: torch.device) -> Closure:
        if device not in self._closures:
            closure = build_closure(self.equilibrium, self.settings)
            closure.load_state_dict(self.weights)
            self._closures[device] = closure.requires_grad_(False).to(device)
        return self._closures[device]

    def variant(self, *, coupling: str | None = None, window: str | None = None) -> "Surrogate":
        """The same weights with another coupling or window; see `ModelSettings`."""
        settings = replace(
            self.settings, coupling=coupling or self.settings.coupling, window=window or self.settings.window
        )
        return Surrogate(self.equilibrium, settings, self.weights, self.training_range, self.record)

    def forecast(
        self,
        system: System | Sequence[System],
        history: Any,
        duration: float,
        members: int | None = None,
        seed: int = 0,
        *,
        covariance: bool = False,
        state_times: Any = None,
        device: Any = "cpu",
    ) -> Any:
        """Forecast from the history's last time, which is included, for `duration` more.

        Args:
            system: the scenario. A list of systems, a forcing or damping with batch axes, or a history with a
                `case` dimension make a batch; a single system or history then serves every case.
            history: the start: statistics at one time or more, (members, n) states, `gaussian(...)`, or a list of
                these. States and a Gaussian's moments may require gradients, and so may a dict of tensors:
                `mean_field`, and `covariance`, `mode_variance` or `site_variance`.
            duration: a whole multiple of `settings.dt`. The matrix closure takes any, and interpolates its last step.
            members, seed: the size of the Z ensemble, or None for its exact infinite limit; the key of its noise.
            covariance: also return the resolved modes' part of `covariance(time, site, other_site)`.
            state_times: times at which to return the members as `states(state_time, member, site)`. The local
                and the matrix closure return them at the last time by default.

        Returns:
            An `xarray.Dataset`; or, if any argument requires gradients, a `TensorForecast`.

        Example:
            >>> model = ss.load_model("homogeneous")
            >>> model.forecast(ss.Lorenz96(forcing=9.0), model.equilibrium.start(alpha=0.7), 2.0).mean_field.shape
            (201, 40)
        """
        target = torch_device(device)
        dt = self.settings.dt
        closure = self._closure(target)
        systems = list(system) if isinstance(system, Sequence) else [system]
        n = _common_sites(closure, systems)
        basis, wavenumbers, mean_modes = closure.projection.modes(systems[0])
        cases, batched = start_cases(history, systems[0], basis)
        if cases.shape[2] != n:
            raise ValueError(f"The history has {cases.shape[2]} sites, but the system has n = {n}.")
        t0 = float(cases.times[-1])
        steps, rest = _steps_of(closure, duration)
        _require_room(closure, max(len(systems), cases.shape[0]), steps, n, Request())
        times = sample_times(t0, dt, steps + 1)
        if rest:
            times[-1] = round(t0 + time_value("duration", duration), 12)
            ends = np.isclose(np.atleast_1d([] if state_times is None else state_times), times[-1], rtol=1e-12)
            state_times = np.where(ends, t0 + steps * dt, state_times) if ends.any() else state_times
        seed = whole_number("seed", seed)
        members = None if members is None else whole_number("members", members, 2)
        kept = sample_indices(state_times, t0, dt, steps) or ([steps] if members and closure.keeps_covariance else [])
        if kept and members is None:
            raise ValueError("state_times needs an ensemble: give a number of members.")
        request = Request(members, seed, kept, bool(covariance))

        # Each step sees the forcing and damping of its middle.
        middles = t0 + dt * (np.arange(steps) + 0.5 if steps else np.zeros(1))
        middles[-1] -= rest * dt / 2
        fields, own_axes = scenario_fields(systems, middles, target)
        batch = max(fields.shape[1], cases.shape[0])
        if {fields.shape[1], cases.shape[0]} - {1, batch}:
            raise ValueError(f"There are {fields.shape[1]} scenarios but {cases.shape[0]} histories.")
        _require_room(closure, batch, steps, n, request)
        closure.validity.check_fields(on_host(compact(fields)))
        differentiable = any(map(tracks_gradients, (fields, *cases.arrays.values(), *cases.fluxes.values())))
        with nullcontext() if differentiable else torch.inference_mode():
            past = history_timeline(closure, cases, systems, batch)
            variables = self._run(closure, cases, past, fields.expand(-1, batch, -1, -1), steps, rest, request)

        if not (batched or own_axes or isinstance(system, Sequence)):
            variables = {name: values[0] for name, values in variables.items()}
        if differentiable:
            return TensorForecast(times, wavenumbers, **variables)
        attributes = {"closure": self.settings.closure, "mean_modes": list(mean_modes), "dt": dt, "basis": basis.label}
        attributes |= {"system": type(systems[0]).__name__, "n": n, "members": members or "infinite", "seed": seed}
        arrays = {name: values.numpy(force=True) for name, values in variables.items()}
        return statistics_dataset(times, wavenumbers, arrays, attributes, kept)

    def _run(
        self, closure: Closure, cases: Cases, past: Timeline, fields: Tensor, steps: int, rest: float, request: Request
    ) -> dict[str, Tensor]:
        request = replace(request, radius=closure.energy_radius(fields.detach()))
        path = roll_out(closure, closure.begin(past, fields), past, fields[:steps], request)
        if rest:
            path = path.map(lambda name, part: part if name in ("fields", "members") else _cut_short(part, rest))
        mean = on_host(path.mean)
        variance = on_host(path.variance)
        # A finite ensemble's sampling noise is no sign of unfamiliar ground.
        span = slice(1 if request.members and not closure.keeps_covariance else None)
        if not np.isfinite(mean.sum() + variance[-1].sum()):
            step, case = np.argwhere(~(np.isfinite(mean).all(-1) & np.isfinite(variance).all(-1)))[0]
            raise BlowUpError(
                f"Case {case} of the forecast became non-finite at t = {cases.times[-1] + step * self.settings.dt:g}. "
                "The paper's closure has no bound, and the others have theirs only under positive damping."
            )
        used = ranges_of(closure.validity.quantities(mean[span], variance[span], on_host(compact(fields))))
        warn_outside(self.training_range, used, closure.validity.advice)
        closure.validity.check_forecast(cases, mean, variance)
        errors = closure.errors(past, path, path.mean.new_tensor(cases.members)) if closure.errors else {}
        return closure.projection.variables(path, request) | errors

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a safetensors file, atomically."""
        stored = {name: torch.from_numpy(np.array(array)) for name, array in self.equilibrium.to_arrays().items()}
        contents = {"settings": asdict(self.settings), "training_range": self.training_range, "record": self.record}
        write_tensors(path, "model", {"weights": self.weights, "equilibrium": stored}, contents, overwrite)


def _steps_of(closure: Closure, duration: Any) -> tuple[int, float]:
    """The steps that cover a duration, and the share of the last that lies beyond it."""
    dt = closure.settings.dt
    try:
        return count_steps("duration", duration, "the model's dt", dt), 0.0
    except ValueError:
        if not closure.takes_any_duration or (share := time_value("duration", duration) / dt) < 0:
            raise
        return math.ceil(share), math.ceil(share) - share


def _cut_short(values: Tensor, rest: float) -> Tensor:
    """With the last time moved back by the share `rest` of a step."""
    return torch.cat([values[:-1], values[-1:].lerp(values[-2:-1], rest)])


def _common_sites(closure: Closure, systems: Sequence[System]) -> int:
    if not systems:
        raise ValueError("The list of systems is empty.")
    for system in systems:
        require_system(system)
        closure.validity.require_system(system)
        if system.n != systems[0].n:
            raise ValueError(f"One batch has one size, but these systems have n = {systems[0].n} and {system.n}.")
    return systems[0].sites


def _require_room(closure: Closure, batch: int, steps: int, n: int, request: Request) -> None:
    # A time's fields and statistics, the copies that stacking them makes, and a tensor's own overhead.
    per_time = n * (8 + 3 * request.covariance * n)
    overhead = 512
    carried = n * (4 * closure.keeps_covariance * n + (request.members or 0) * (4 + 2 * len(request.member_steps)))
    require_memory("The forecast", 8 * ((steps + 1) * (batch * per_time + overhead) + batch * carried))


def load_model(source: PathLike) -> Surrogate:
    """A saved model by its path, or a shipped one by name.

    Args:
        source: a path, or "lorenz96", "homogeneous", "inhomogeneous", "two-scale", "paper-homogeneous" or
            "paper-inhomogeneous".

    Example:
        >>> ss.load_model("lorenz96").settings.closure
        'local'
    """
    if isinstance(source, str) and source in SHIPPED:
        source = Path(__file__).parent / "models" / f"{source}.safetensors"
    elif isinstance(source, str) and source == Path(source).stem and not Path(source).exists():
        one_of("model", source, SHIPPED)
    groups, contents = read_tensors(source, "model")
    with reading(source, "a statstoch model"):
        equilibrium = Equilibrium.from_arrays({name: tensor.numpy() for name, tensor in groups["equilibrium"].items()})
        ranges = {name: (low, high) for name, (low, high) in contents["training_range"].items()}
        return Surrogate(
            equilibrium, ModelSettings(**contents["settings"]), groups["weights"], ranges, contents["record"]
        )
