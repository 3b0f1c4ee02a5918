"""A trained surrogate: its forecasts and its file."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..files.access import PathLike, reading
from ..kernels.arrays import survive_fork, to_numpy, torch_device, tracks_gradients
from ..kernels.checks import BlowUpError, count_steps, one_of, require_memory, whole_number
from ..statistics.equilibrium import Equilibrium
from ..statistics.schema import Statistics, as_cases, sample_indices, sample_times, statistics_dataset
from ..systems.system import System
from .anchored import AnchoredClosure
from .closure import Closure
from .coverage import Ranges, measure_ranges, warn_outside
from .equations import ReducedEquations
from .fluctuations import Members
from .paper import PaperClosure
from .rollout import roll_out
from .scenarios import history_series, require_known_systems, scenario_fields
from .series import Series, tensor_like
from .settings import ModelSettings
from .tensor_files import read_tensors, write_tensors
from .unresolved import check_fields, warn_of_unresolved_start

SHIPPED = ("homogeneous", "inhomogeneous", "paper-homogeneous", "paper-inhomogeneous")


def build_closure(equilibrium: Equilibrium, settings: ModelSettings, seed: int = 0) -> Closure:
    """An untrained closure in float64. Torch's global random state is left as it was."""
    survive_fork()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        kind = PaperClosure if settings.closure == "paper" else AnchoredClosure
        return kind(ReducedEquations(equilibrium, settings)).double()


@dataclass(frozen=True)
class TensorForecast:
    """A forecast that keeps its gradients. The tensors are shaped like the dataset's variables."""

    time: np.ndarray
    wavenumber: Sequence[int]
    mean_field: Tensor
    mode_variance: Tensor
    covariance: Tensor | None = None
    states: Tensor | None = None


class Surrogate:
    """Reduced equations with a learned closure. Get one from `train` or `load_model`."""

    def __init__(
        self,
        equilibrium: Equilibrium,
        settings: ModelSettings,
        weights: Mapping[str, Tensor],
        training_range: Ranges | None = None,
        record: Mapping[str, Any] | None = None,
    ) -> None:
        self.equilibrium, self.settings = equilibrium.read_only(), settings
        self.weights = {name: tensor.detach().cpu().clone() for name, tensor in weights.items()}
        self.training_range, self.record = dict(training_range or {}), dict(record or {})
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
        history: Statistics,
        duration: float,
        members: int | None = None,
        seed: int = 0,
        *,
        covariance: bool = False,
        state_times: Any = None,
        device: str = "cpu",
    ) -> Any:
        """Forecast from the history's last time, which is included, for `duration` more.

        Args:
            system: the scenario. A list of systems, a forcing or damping with batch axes, or a history with a
                `case` dimension make a batch; a single system or history then serves every case.
            members: the size of the Z ensemble, or None for its exact infinite limit.
            covariance: also return the resolved modes' part of `covariance(time, site, other_site)`.
            state_times: times at which to return the members as `states(state_time, member, site)`.

        Returns:
            An `xarray.Dataset`; or, if the forcing or damping requires gradients, a `TensorForecast`.
        """
        place = torch_device(device)
        closure, dt = self._closure(place), self.settings.dt
        equations = closure.equations
        systems = list(system) if isinstance(system, Sequence) else [system]
        require_known_systems(equations, systems)
        cases = as_cases("The history", history)
        if cases.sizes["site"] != systems[0].n:
            raise ValueError(f"The history has {cases.sizes['site']} sites, but the model is for n = {systems[0].n}.")
        steps, t0 = count_steps("duration", duration, "the model's dt", dt), float(cases.time[-1])
        seed, members = whole_number("seed", seed), None if members is None else whole_number("members", members, 2)
        kept = sample_indices(state_times, t0, dt, steps)
        if kept and members is None:
            raise ValueError("state_times needs an ensemble: give a number of members.")

        probe, batched = scenario_fields(systems, np.array([t0]), place)
        batch = max(probe.shape[1], cases.sizes["case"])
        if {probe.shape[1], cases.sizes["case"]} - {1, batch}:
            raise ValueError(f"There are {probe.shape[1]} scenarios but {cases.sizes['case']} histories.")
        n = systems[0].n
        per_case = (steps + 1) * (n * (8 + 2 * covariance * n) + 512 / batch) + (members or 0) * n * (4 + 2 * len(kept))
        require_memory("The forecast", 8 * batch * per_case)
        batched |= isinstance(system, Sequence) or isinstance(history, Sequence) or "case" in history.dims

        # Each step sees the forcing and damping of its middle.
        fields = scenario_fields(systems, t0 + dt * (np.arange(steps) + 0.5), place)[0] if steps else probe
        advice = _advice(self.equilibrium, self.settings)
        check_fields(self.equilibrium, self.settings, _on_host(fields), advice)
        past = history_series(equations, cases, systems)
        past = Series(**{k: v.expand(-1, batch, *v.shape[2:]) for k, v in vars(past).items() if v is not None})
        past = closure.prepare(past)
        warn_of_unresolved_start(self.equilibrium, self.settings, cases, advice)
        differentiable = tracks_gradients(fields)
        fields = fields.expand(-1, batch, -1, -1)
        with torch.inference_mode(not differentiable):
            variables = self._run(closure, past, fields, steps, members, seed, covariance, kept, t0)
        if not batched:
            variables = {name: values[0] for name, values in variables.items()}
        times = sample_times(t0, dt, steps + 1)
        if differentiable:
            return TensorForecast(times, self.settings.modes, **variables)
        attributes = {"closure": self.settings.closure, "mean_modes": list(self.settings.mean_modes), "dt": dt}
        attributes |= {"system": type(systems[0]).__name__, "n": n, "members": members or "infinite", "seed": seed}
        arrays = {name: values.numpy(force=True) for name, values in variables.items()}
        return statistics_dataset(times, self.settings.modes, arrays, attributes, kept)

    def _run(
        self,
        closure: Closure,
        past: Series,
        fields: Tensor,
        steps: int,
        members: int | None,
        seed: int,
        with_covariance: bool,
        kept: Sequence[int],
        t0: float,
    ) -> dict[str, Tensor]:
        equations = closure.equations
        radius = closure.energy_radius(fields.detach())
        means, variances, covariances, ensembles = [], [], [], []
        states = roll_out(closure, closure.begin(past, fields), past, fields[:steps], members, seed, radius)
        for step, (mean, state) in enumerate(states):
            means.append(mean)
            variances.append(state.variance)
            if with_covariance:
                covariances.append(state.covariance())
            if step in kept and isinstance(state, Members):
                ensembles.append(state.coordinates())
        mean, variance = torch.stack(means, 1), torch.stack(variances, 1)
        seen = [_on_host(part) for part in (mean.transpose(0, 1), variance.transpose(0, 1), fields)]
        finite = np.isfinite(seen[0]).all(-1) & np.isfinite(seen[1]).all(-1)
        if not finite.all():
            step, case = np.argwhere(~finite)[0]
            raise BlowUpError(
                f"Case {case} of the forecast became non-finite at t = {t0 + step * equations.dt:g}. "
                "Only the anchored closure is bounded, and only under positive damping."
            )
        # A finite ensemble's sampling noise is no sign of unfamiliar ground.
        span = slice(None if members is None else 1)
        used = measure_ranges(closure, seen[0][span], seen[1][span], seen[2])
        warn_outside(self.training_range, used)

        to_mean, to_sites = (tensor_like(part.synthesis.T, mean) for part in (equations.means, equations.fluctuations))
        # Unresolved modes of the mean stay at equilibrium.
        mean_field = (mean - equations.steady_mean) @ to_mean + tensor_like(self.equilibrium.mean_field, mean)
        variables = {"mean_field": mean_field, "mode_variance": variance}
        if with_covariance:
            variables["covariance"] = to_sites.T @ torch.stack(covariances, 1) @ to_sites
        if ensembles:
            variables["states"] = mean_field[:, list(kept), None] + torch.stack(ensembles, 1) @ to_sites
        return variables

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a safetensors file, atomically."""
        steady = {name: torch.from_numpy(np.array(array)) for name, array in self.equilibrium.to_arrays().items()}
        contents = {"settings": asdict(self.settings), "training_range": self.training_range, "record": self.record}
        write_tensors(path, "model", {"weights": self.weights, "equilibrium": steady}, contents, overwrite)


def _on_host(tensor: Tensor) -> np.ndarray:
    """A (time, batch, ...) tensor's values. Whatever `torch.vmap` maps over joins the batch."""
    values = to_numpy(tensor)
    values = np.moveaxis(values, values.ndim - tensor.ndim, 0)
    return values.reshape(len(values), -1, *tensor.shape[2:])


def _advice(steady: Equilibrium, settings: ModelSettings) -> str:
    other = "Use the 'inhomogeneous' model for waves 1 to 3, or run" if settings.mean_modes == (0,) else "Run"
    return f"{other} ss.simulate, or train a model whose modes and mean_modes include it."


def load_model(source: PathLike) -> Surrogate:
    """A shipped model by name, or a saved one by path."""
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
