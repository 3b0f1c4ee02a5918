"""The package's workflows at small sizes. Each is run on a device and on the CPU, and the results are compared."""

import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr

import statstoch as ss

from ..kernels.arrays import NUMPY, Arrays, TorchArrays, device_of, libraries_on, to_numpy
from ..statistics.equilibrium import Equilibrium
from ..surrogate.model import SHIPPED, Surrogate, build_closure
from ..systems.system import System
from .selftest import Check, relative_error

_DT = 0.01
_ROUNDING = 1e-8
# Of results in single precision, and of those from other random members than the CPU's.
_SINGLE = 1e-3
_SAMPLING = 0.25
_STATES = np.random.default_rng(0).normal(size=(16, 256))
_WAVE = np.sin(2 * np.pi * np.arange(40) / 40)


@dataclass(frozen=True)
class Place:
    """Where a workflow runs, and with which library's arrays."""

    arrays: Arrays

    @property
    def device(self) -> str:
        return self.arrays.device

    def __call__(self, values: object, dtype: str = "float64") -> Any:
        return self.arrays.convert("values", values, dtype)

    def states(self, system: System, members: int = 16) -> Any:
        return self(system.projected(_STATES[:members, : system.n]))

    def own(self, result: object) -> object:
        if device_of(result) != self.device:
            raise ValueError(f"A result is on {device_of(result)}, and its input was on {self.device}.")
        return result


class Workflow(NamedTuple):
    name: str
    run: Callable[[Place], Sequence[object]]
    tolerance: float = _ROUNDING
    needs_torch: bool = False


def triad(place: Place) -> System:
    """Its squared term gives its noise a drift."""
    terms = ([[0, 1, 2], [1, 0, 2], [2, 0, 1], [0, 1, 1], [1, 0, 1]], place([2.0, -1.0, -1.0, 0.5, -0.5]))
    return ss.QuadraticSystem(
        3, terms, forcing=1.0, damping=1.0, linear=place(-0.1 * np.eye(3)), noise=place([1, 1, 1])
    )


def _systems(place: Place) -> list[System]:
    """One of each kind, and each way to give a forcing."""
    waves = np.cos(2 * np.pi * np.arange(16) / 16)
    return [
        ss.Lorenz96(),
        ss.Lorenz96(forcing=place(8 + _WAVE), damping=np.ones(40)),
        ss.Lorenz96(forcing=ss.TimeSeries(place([0.0, 1.0]), place([8 + _WAVE, 9 - _WAVE]))),
        ss.Lorenz96(forcing=lambda t: place(8 + _WAVE) + t),
        ss.TwoScaleLorenz96(4, 3, 8.0, c=2.0),
        triad(place),
        ss.Barotropic(16, viscosity=0.1, forcing=place(np.outer(waves, waves)), topography=place(np.tile(waves, 16))),
        ss.KuramotoSivashinsky(16, length=12.0, noise=0.1),
    ]


def _paths(place: Place) -> list[object]:
    results = []
    for system in _systems(place):
        u = place.states(system, 2)
        options: dict[str, Any] = {"dt": _DT, "steps": 2, "seed": 1}
        results += [
            ss.integrate(system, u, **options),
            ss.trajectory(system, u, **options),
            ss.tangent(system, u, place.states(system, 3), **options)[1],
            ss.lyapunov_spectrum(system, u, count=2, **options),
            ss.step_function(system, seed=2)(u, 0.0, _DT),
        ]
    system = ss.Lorenz96()
    results.append(ss.jacobian_function(system)(place.states(system, 1)[0], 0.0, _DT))
    z = place(_STATES[:, :7], "complex128")
    results += ss.fluctuation_step(z, 1j, place(np.ones(7)), 0.5, _DT, coupling=place(np.eye(7)), real_modes=[0])
    return [place.own(result) for result in results]


def _values(*datasets: Any) -> list[object]:
    return [variable.values for dataset in datasets for variable in dataset.data_vars.values()]


def _statistics(place: Place) -> list[object]:
    options: dict[str, Any] = {"covariance": True, "higher_moments": True, "bins": place([-9, 0, 1, 9]), "seed": 1}
    runs = [ss.simulate(system, place.states(system), 2 * _DT, _DT, **options) for system in _systems(place)]
    system = ss.Lorenz96()
    u = place.states(system)
    observables = {"square": lambda u: u**2}
    runs += [
        ss.simulate(system, u, 0.04, errors=True, observables=observables, state_times=place([0.02])),
        ss.simulate(system, u, 0.02, device="cpu"),
        ss.simulate([system, system.replace(forcing=9.0)], to_numpy(u), 0.02, device=place.device),
        ss.simulate(system.replace(forcing=place([[[8.0]], [[9.0]]])), u, 0.02),
    ]
    return _values(*runs)


@cache
def _triad_equilibrium() -> Equilibrium:
    return replace(ss.equilibrium(triad(Place(NUMPY)), members=256, snapshots=32, dt=0.1, spin_up=4.0), spin_up=1.0)


def _ensembles(place: Place) -> list[object]:
    system = triad(place)
    options: dict[str, Any] = {"dt": 0.1, "device": place.device}
    found = ss.equilibrium(system, u0=place.states(system), members=256, snapshots=32, spin_up=4.0, **options)
    eq = _triad_equilibrium()
    case = ss.Scenario(eq.system, 0.5, kick=place([1, 2, 3]), noise=place([0.5, 0.5, 0.5]))
    runs = ss.sweep(eq, [case], 2048, 0.2, covariance=True, **options)
    options |= {"rtol": 0.3, "progress": False}
    response = ss.response(eq, eq.system.replace(forcing=place([1.1, 1.1, 1.1])), 0.2, **options)
    green = ss.linear_response(eq, 0.2, directions=place([[1, 0, 0]]), **options)
    return [found.mean_field, found.covariance, runs.mean_field, runs.covariance, response.mean_field, green.mean_field]


def _gradients(place: Place) -> list[object]:
    results = []
    for system in (ss.Lorenz96(), ss.KuramotoSivashinsky(16, length=12.0)):

        def size(u: Any, forcing: Any, system: System = system) -> Any:
            end: Any = ss.integrate(system.replace(forcing=forcing), u, _DT, 2)
            return end.square().sum()

        u = place.states(system, 2)
        forcing = place.states(system, 1)[0]
        results += [torch.func.grad(size, 1)(u, forcing), torch.vmap(size, (0, None))(u, forcing)]
        results.append(torch.func.jvp(size, (u, forcing), (u, forcing))[1])
        results += torch.autograd.grad(size(u.requires_grad_(), forcing.requires_grad_()), (u, forcing))
    return [place.own(result) for result in results]


def small_settings(closure: str) -> tuple[Equilibrium, "ss.ModelSettings"]:
    if closure == "matrix":
        return _triad_equilibrium(), ss.ModelSettings("matrix", range(3), range(3), dt=0.1, hidden=8)
    if closure == "spectral":
        system = ss.KuramotoSivashinsky(16, length=12.0, damping=1.0, noise=1.0)
        states = system.projected(_STATES[:, :16])
        eq = Equilibrium(system, np.zeros(16), np.full(9, 0.03), None, 0.05, 0.5, states=states)
        return eq, ss.ModelSettings("anchored", [1], range(6), dt=0.05, hidden=8, channels=2)
    own: dict[str, Any] = {
        "anchored": {"mean_modes": (0, 1), "stride": 2},
        "paper": {"history": 2},
        "local": {"dt": 0.05, "reads_flux": True},
    }
    return replace(_shipped("homogeneous").equilibrium, spin_up=0.1), ss.ModelSettings(
        closure, hidden=8, **own[closure]
    )


_shipped = cache(ss.load_model)


@cache
def model_named(name: str) -> Surrogate:
    """A shipped one, or else an untrained one with the matrix closure."""
    if name.startswith("paper"):
        # A hundred steps of history would take most of the time.
        model = _shipped(name)
        return Surrogate(model.equilibrium, replace(model.settings, history=3), model.weights)
    if name in SHIPPED:
        return _shipped(name)
    equilibrium, settings = small_settings(name)
    return Surrogate(equilibrium, settings, build_closure(equilibrium, settings).state_dict())


@cache
def history_for(name: str) -> xr.Dataset:
    model = model_named(name)
    equilibrium = model.equilibrium
    if not (steps := model.settings.history_steps):
        return equilibrium.start(0.9, 1.1)
    return ss.simulate(equilibrium.system, 2 + 3 * _STATES[:, :40], steps * model.settings.dt, covariance=True)


def _forecasts(name: str, place: Place) -> list[object]:
    model = model_named(name)
    system = model.equilibrium.system
    own_forcing = place(system.fields([0.0])[0, 0])
    forecast: Callable[..., Any] = partial(
        model.forecast, history=history_for(name), duration=2 * model.settings.dt, device=place.device
    )

    def variance(scale: Any) -> Any:
        return forecast(system.replace(forcing=scale * own_forcing)).mode_variance.sum()

    scale = place(1.05)
    results = _values(forecast(system), forecast(system.replace(forcing=own_forcing), members=8))
    results.append(torch.func.jvp(variance, (scale,), (scale,))[1])
    return [*results, *torch.autograd.grad(variance(scale.requires_grad_()), scale)]


def _forecasts_from_arrays(place: Place) -> list[object]:
    """The arrays are on the device, and the forecast runs there too if torch can."""
    model = model_named("lorenz96")
    system = ss.Lorenz96(forcing=place(8 + _WAVE))
    moments = {"mean_field": place(2 + _WAVE), "covariance": place(9 * np.eye(40))}
    starts = [place(2 + 3 * _STATES[:, :40]), moments, ss.gaussian(*moments.values())]
    results = []
    for device in ("cpu", place.device if torch.cuda.is_available() else "cpu"):
        results += _values(*(model.forecast(system, start, 0.05, device=device) for start in starts))
    results += _values(model.response(system, 0.05, device=device))
    return results + _values(model.linear_response(0.05, directions=place([1 + _WAVE]), device=device))


@cache
def _training_runs(closure: str) -> xr.Dataset:
    equilibrium, settings = small_settings(closure)
    cases = [ss.Scenario(equilibrium.system, alpha, alpha) for alpha in (0.6, 0.8, 1.2)]
    return ss.sweep(equilibrium, cases, 128, 6 * settings.dt, settings.dt / 5, settings.dt, covariance=True)


def _training(closure: str, place: Place) -> list[object]:
    """The second call opens the first one's checkpoint."""
    equilibrium, settings = small_settings(closure)
    usual = ss.TrainingSettings.usual(settings.closure)
    training = replace(usual, epochs=2, rollout=3, first_rollout=0, stabilize=0.5 * (closure == "anchored"))
    with TemporaryDirectory() as folder:
        for _ in range(2):
            model = ss.train(
                _training_runs(closure), equilibrium, settings, training, checkpoint_dir=folder, device=place.device
            )
    return [np.array(model.record["log"][0]["loss"])]


def _learning(place: Place) -> list[object]:
    options: dict[str, Any] = {"closure": "anchored", "minutes": 0.002, "progress": False, "device": place.device}
    system = triad(place)
    return [ss.learn(system, u0=place.states(system), **options).equilibrium.covariance]


WORKFLOWS = [
    Workflow("trajectories and tangents", _paths),
    Workflow("statistics", _statistics),
    Workflow("equilibrium, sweep and responses", _ensembles, _SAMPLING),
    Workflow("gradients and transforms", _gradients, needs_torch=True),
    Workflow("forecasts from the device's arrays", _forecasts_from_arrays),
    *(Workflow(f"forecasts of {name}", partial(_forecasts, name), 1e-6, True) for name in (*SHIPPED, "matrix")),
    *(
        Workflow(f"training of the {name} closure", partial(_training, name), _SINGLE, True)
        for name in ("anchored", "spectral", "paper", "local", "matrix")
    ),
    Workflow("learn", _learning, _SAMPLING),
]


def workflow_error(workflow: Workflow, arrays: Arrays) -> float:
    on_cpu = TorchArrays(torch.device("cpu")) if workflow.needs_torch else NUMPY
    # Such small cases lie outside the models' ranges.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        pairs = zip(workflow.run(Place(arrays)), workflow.run(Place(on_cpu)), strict=True)
    return float(np.max([relative_error(found, to_numpy(expected)) for found, expected in pairs]))


def run_workflows(device: str) -> Iterator[Check]:
    """With each array library that works on the device. One that raises an exception does not stop the rest."""
    for arrays in libraries_on(device):
        for workflow in WORKFLOWS:
            if workflow.needs_torch and not isinstance(arrays, TorchArrays):
                continue
            name = f"Workflow: {workflow.name}, {arrays.library.__name__}"
            try:
                yield Check(name, workflow_error(workflow, arrays), workflow.tolerance)
            except Exception as error:
                yield Check(name, np.inf, workflow.tolerance, _with_its_place(error))


def _with_its_place(error: Exception) -> str:
    package = Path(ss.__file__).parent
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if package in Path(frame.filename).parents]
    places = " < ".join(f"{Path(frame.filename).relative_to(package)}:{frame.lineno}" for frame in frames[:-4:-1])
    return f"{type(error).__name__}: {' '.join(str(error).split())} (at {places})"
