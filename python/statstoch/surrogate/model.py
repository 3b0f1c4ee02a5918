"""A trained surrogate: its forecasts and its file."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ..base.aliases import also_named
from ..base.checks import one_of, whole_number
from ..base.disk import reading
from ..base.text import brief_list
from ..base.types import ArrayLike, Device, PathLike
from ..kernels.arrays import survive_fork, torch_device, tracks_gradients
from ..responses.changes import Impulses, Scales
from ..statistics.equilibrium import Equilibrium
from ..statistics.schema import statistics_dataset, with_wavevectors
from ..statistics.sweeps import Scenario
from ..systems.basis import Basis
from ..systems.system import System
from .closure import Closure
from .coverage import Ranges
from .forecasting import Schedule, require_alike, require_room, run_forecasts
from .initial import Initial, InitialCondition, read_initial_conditions
from .responses import surrogate_greens_function, surrogate_response
from .results import TensorForecast
from .rollout import Request
from .scenarios import scenario_fields
from .settings import ModelSettings, closure_kind
from .tensor_files import read_tensors, write_tensors
from .timeline import compact, on_host

SHIPPED = (
    "lorenz96",
    "homogeneous",
    "inhomogeneous",
    "two-scale",
    "kolmogorov",
    "paper-homogeneous",
    "paper-inhomogeneous",
)


_ON_MEMBERS = "Gaussian draws with the forecast's mean and covariance. For tails and extremes, use ss.simulate."


def build_closure(equilibrium: Equilibrium, settings: ModelSettings, seed: int = 0) -> Closure:
    """An untrained closure in float64. Torch's global random state is left as it was."""
    survive_fork()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return closure_kind(settings.closure).for_system(equilibrium.system)(equilibrium, settings).double()


class Surrogate:
    """Equations for a system's statistics, with a learned closure. Get one from `load_model`, `learn` or `train`.

    Each argument is kept as an attribute of the same name.

    Args:
        equilibrium: the equilibrium that it was trained about.
        settings: its equations and the shape of its network.
        weights: the network's tensors by name.
        training_range: the least and greatest values that it saw, by name. By default none are known.
        record: the settings and the log of its training. By default it is empty.

    Examples:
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
        closure = self._closure(torch.device("cpu"))
        settings = self.settings
        resolved = (
            f"mean modes {brief_list(settings.mean_modes)} and the variances of modes {brief_list(settings.modes)}"
        )
        return (
            f"Surrogate with the {settings.closure} closure, trained about {self.equilibrium.system}\n"
            f"  resolves {'every mean and the whole covariance' if closure.keeps_covariance else resolved}\n"
            f"  dt = {settings.dt:g}, {'with' if closure.errors else 'without'} uncertainty estimates"
        )

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Surrogate, (self.equilibrium, self.settings, self.weights, self.training_range, self.record)

    def _closure(self, device: torch.device) -> Closure:
        if device not in self._closures:
            closure = build_closure(self.equilibrium, self.settings)
            closure.load_state_dict(self.weights)
            self._closures[device] = closure.requires_grad_(False).to(device)
        return self._closures[device]

    def variant(self, *, coupling: str | None = None, window: str | None = None) -> "Surrogate":
        """Give the paper's closure with the same weights under other equations; see `ModelSettings`.

        Args:
            coupling: "none", "damping" or "full". By default it is kept.
            window: "carried" or "sliding". By default it is kept.

        Returns:
            A new model.

        Raises:
            ValueError: if the closure has no such variant.

        Examples:
            >>> ss.load_model("paper-homogeneous").variant(window="sliding").settings.window
            'sliding'
        """
        settings = replace(
            self.settings, coupling=coupling or self.settings.coupling, window=window or self.settings.window
        )
        return Surrogate(self.equilibrium, settings, self.weights, self.training_range, self.record)

    def forecast(
        self,
        system: System | Sequence[System],
        history: Initial,
        duration: float,
        members: int | None = None,
        seed: int = 0,
        *,
        covariance: bool = False,
        state_times: ArrayLike | None = None,
        device: Device = "cpu",
    ) -> xr.Dataset | TensorForecast:
        """Forecast the statistics from an initial condition, whose time is included, for `duration` more.

        Args:
            system: the model's system under the forcing and damping of interest. A list of systems, a forcing or
                damping with batch axes, or a history with a `case` dimension make a batch; a single system or history
                then serves every case.
            history: the initial condition: (members, n) states, `gaussian(...)`, a dataset of statistics at one time or
                more, or a list of these. It may also be a dict of `mean_field`, and `covariance`, `mode_variance` or
                `site_variance`. States, a Gaussian's moments and the dict's values may require gradients.
            duration: a whole multiple of `settings.dt`. The matrix closure and a spectral system's model take any, and
                shorten their last step.
            members: the size of the stochastic ensemble Z. By default its exact infinite limit is taken.
                Its members are Gaussian draws, whatever the initial members were, so their tails are not the system's.
            seed: keys the noise of that ensemble. Default: 0.
            covariance: also return the resolved modes' part of `covariance(time, site, other_site)`. Default: False.
            state_times: (times,) at which to return the members as `states(state_time, member, site)`. By default the
                local and the matrix closure return them at the last time, and the others not at all.
            device: where torch runs it. Default: "cpu".

        Returns:
            A dataset like that of `simulate`; or, if any argument requires gradients, a `TensorForecast`. The local and
            the matrix closure add the uncertainty estimates `mean_field_error` and `site_variance_error`, and a
            spectral system's model has one for each of its statistics. These include those of a forecast that this one
            continues.

        Raises:
            BlowUpError: if the forecast becomes non-finite, as that of the paper's closure can.
            ValueError: if the model cannot serve the system, or the history is too short for it.

        Warns:
            RangeWarning: if the forecast leaves the range of the training.
            UnresolvedWarning: if the model cannot see a part of the initial condition or the forcing that matters.

        Examples:
            >>> model = ss.load_model("homogeneous")
            >>> forecast = model.forecast(ss.Lorenz96(forcing=9.0), model.equilibrium.start(alpha=0.7), 2.0)
            >>> forecast.mean_field.shape, round(float(forecast.mean_field[-1].mean()), 1)
            ((201, 40), 2.5)
        """
        target = torch_device(device)
        closure = self._closure(target)
        systems = list(system) if isinstance(system, Sequence) else [system]
        require_alike(closure, systems)
        basis, wavenumbers, mean_modes = closure.projection.modes(systems[0])
        initials = self._initial_conditions(history, systems[0], basis)
        cases = sum(initial.cases for initial in initials)
        schedule = Schedule.covering(closure, float(initials[0].times[-1]), duration)
        # This first look comes before anything is made that grows with the steps.
        require_room(closure, max(len(systems), cases), schedule.steps, basis.n, Request())
        request = _request(closure, schedule, members, seed, state_times, covariance)

        fields, has_batch_axes = scenario_fields(closure, systems, schedule.edges, target)
        batch = max(fields.shape[1], cases)
        if {fields.shape[1], cases} - {1, batch}:
            raise ValueError(f"There are {fields.shape[1]} scenarios but {cases} histories.")
        require_room(closure, batch, schedule.steps, basis.n, request)
        closure.validity.check_fields(on_host(compact(fields)))

        moments = [values for initial in initials for values in initial.variables().values()]
        is_differentiable = any(map(tracks_gradients, (fields, *moments)))
        with nullcontext() if is_differentiable else torch.inference_mode():
            fields = fields.expand(-1, batch, -1, -1)
            variables = run_forecasts(closure, self.training_range, initials, systems, fields, schedule, request)
        if not (initials[0].is_batch or has_batch_axes or isinstance(system, Sequence)):
            variables = {name: values[0] for name, values in variables.items()}
        if is_differentiable:
            return TensorForecast(schedule.times, wavenumbers, **variables)

        attributes = {
            "closure": self.settings.closure,
            "mean_modes": list(mean_modes),
            "dt": self.settings.dt,
            "basis": basis.label,
            "system": type(systems[0]).__name__,
            "n": basis.n,
            "members": request.members or "infinite",
            "seed": request.seed,
        }
        arrays = {name: values.numpy(force=True) for name, values in variables.items()}
        for values in arrays.values():
            if not values.strides[-1]:
                # An edit of one value that stands for all sites would change them all.
                values.flags.writeable = False
        dataset = statistics_dataset(schedule.times, wavenumbers, arrays, attributes, request.member_steps)
        dataset = with_wavevectors(dataset, basis)
        if "states" in dataset:
            dataset.attrs["states"] = dataset.variables["states"].attrs["comment"] = _ON_MEMBERS
        return dataset

    def response(
        self,
        changed: System | Scenario,
        duration: float,
        *,
        equilibrium: Equilibrium | None = None,
        device: Device = "cpu",
    ) -> xr.Dataset | TensorForecast:
        """Forecast the response to a change at t = 0: a forecast with it, less one without, in which the model's drift
        cancels.

        Args:
            changed: the system with another forcing or damping, or a `Scenario`, as for `statstoch.response`.
            duration: as for `forecast`.
            equilibrium: the unperturbed state; by default the model's own. `lorenz96` takes that of any size and
                forcing.
            device: where torch runs it. Default: "cpu".

        Returns:
            The dataset of `statstoch.response`, with the statistics and the uncertainty estimates that `forecast` gives
            for this model. The estimates shrink with the change. If the change requires gradients, it is a
            `TensorForecast`.

        Raises:
            ValueError: if the model cannot serve the change, or needs a history.

        Examples:
            >>> result = ss.load_model("lorenz96").response(ss.Lorenz96(forcing=8.08), duration=2.0)
            >>> round(float(result.mean_field[-1].mean()), 2)
            0.01
        """
        equilibrium = equilibrium or self.equilibrium
        return surrogate_response(
            partial(self.forecast, duration=duration, device=device), equilibrium, changed, duration
        )

    def linear_response(
        self,
        duration: float,
        *,
        directions: ArrayLike | None = None,
        equilibrium: Equilibrium | None = None,
        device: Device = "cpu",
    ) -> xr.Dataset:
        """Give the model's Green's function: the derivative of its forecast with respect to an impulse of forcing at t
        = 0.

        Args:
            duration: the longest lag, as for `forecast`.
            directions: (directions, n) patterns of forcing. By default there is an impulse on each variable in turn. A
                reduced model takes only patterns within its `mean_modes`.
            equilibrium: as for `response`. Default: None.
            device: where torch runs it. Default: "cpu".

        Returns:
            The dataset of `statstoch.linear_response`, with what `forecast` gives for this model.

        Raises:
            ValueError: if the model cannot see a direction, or needs a history.

        Examples:
            >>> green = ss.load_model("lorenz96").linear_response(duration=1.0)
            >>> green.mean_field.shape, np.allclose(green.mean_field[0], np.eye(40))
            ((21, 40, 40), True)
        """
        equilibrium = equilibrium or self.equilibrium
        impulses = Impulses.along(directions, equilibrium, Scales.of(equilibrium))
        # The model must be able to see these as changes of the forcing.
        fields = equilibrium.system.fields([0.0]) + impulses.directions[:, None] * np.array([[1.0], [0.0]])
        self._closure(torch.device("cpu")).validity.check_fields(fields[None])
        return surrogate_greens_function(
            partial(self.forecast, duration=duration, device=device), equilibrium, impulses
        )

    def _initial_conditions(self, history: Initial, system: System, basis: Basis) -> list[InitialCondition]:
        variance = self.equilibrium.site_variance
        if len(variance) != system.sites:
            variance = variance.mean(keepdims=True)
        return read_initial_conditions(history, system, basis, variance)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a safetensors file for `load_model`. After any failure, `path` is as it was.

        Args:
            path: the file to write.
            overwrite: replace a file that exists. Default: False.

        Raises:
            FileExistsError: if the file exists and may not be replaced.

        Examples:
            >>> ss.load_model("homogeneous").save("copy.safetensors")
            >>> ss.load_model("copy.safetensors").settings.closure
            'anchored'
        """
        stored = {name: torch.from_numpy(np.array(array)) for name, array in self.equilibrium.to_arrays().items()}
        contents = {"settings": asdict(self.settings), "training_range": self.training_range, "record": self.record}
        write_tensors(path, "model", {"weights": self.weights, "equilibrium": stored}, contents, overwrite)


def _request(
    closure: Closure,
    schedule: Schedule,
    members: int | None,
    seed: int,
    state_times: ArrayLike | None,
    covariance: bool,
) -> Request:
    seed = whole_number("seed", seed)
    member_steps = schedule.indices_of(state_times)
    if members is None:
        if member_steps:
            raise ValueError("state_times needs an ensemble: give a number of members.")
        return Request(seed=seed, covariance=bool(covariance))
    if closure.keeps_covariance and not member_steps:
        # Its members serve only to be returned.
        member_steps = [schedule.steps]
    return Request(whole_number("members", members, least=2), seed, member_steps, bool(covariance))


@also_named(name_or_path="source")
def load_model(source: PathLike) -> Surrogate:
    """Read a saved model, or get a shipped one by name.

    Args:
        source: a path, or "lorenz96", "homogeneous", "inhomogeneous", "two-scale", "kolmogorov",
            "paper-homogeneous" or "paper-inhomogeneous". It may also be given as `name_or_path`.

    Returns:
        The model.

    Raises:
        FileFormatError: if the file holds something else, or is of a newer format.
        ValueError: if no shipped model has that name.

    Examples:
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
