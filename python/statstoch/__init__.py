"""Fast differentiable Lorenz-96 ensembles, and surrogates for their mean and variance."""

from importlib import import_module
from typing import TYPE_CHECKING

from .base.checks import BlowUpError
from .base.disk import FileFormatError
from .kernels.backend import backend_info, set_num_threads
from .kernels.fluctuation import fluctuation_step
from .moved import redirect_former_names
from .systems.barotropic import Barotropic
from .systems.integration import integrate, trajectory
from .systems.kuramoto_sivashinsky import KuramotoSivashinsky
from .systems.linearisation import jacobian_function, tangent
from .systems.lorenz96 import Lorenz96
from .systems.lyapunov import lyapunov_spectrum
from .systems.quadratic import QuadraticSystem
from .systems.series import TimeSeries
from .systems.step_function import step_function
from .systems.storage import load_system
from .systems.two_scale import TwoScaleLorenz96
from .version import __version__

if TYPE_CHECKING:
    from .autolearn.learn import learn
    from .autolearn.report import PoorModelWarning
    from .evaluation.pictures import plot
    from .files.ensembles import load_ensemble
    from .files.forcing import load_series
    from .responses.monte_carlo import AccuracyWarning, linear_response, response
    from .statistics.equilibrium import Equilibrium, UnsettledWarning, equilibrium, load_equilibrium
    from .statistics.schema import model_time
    from .statistics.scores import hold_last_value, response_error
    from .statistics.simulation import simulate
    from .statistics.storage import load_statistics, save_statistics
    from .statistics.sweeps import Scenario, sweep
    from .surrogate.coverage import RangeWarning, UnresolvedWarning
    from .surrogate.initial import gaussian
    from .surrogate.model import Surrogate, load_model
    from .surrogate.results import TensorForecast
    from .surrogate.settings import ModelSettings
    from .training.loop import TrainingDiverged, train
    from .training.settings import TrainingSettings

redirect_former_names()

# These load xarray or torch, so they are imported on first use.
_LAZY = {
    "Equilibrium": "statistics.equilibrium",
    "equilibrium": "statistics.equilibrium",
    "load_equilibrium": "statistics.equilibrium",
    "simulate": "statistics.simulation",
    "response_error": "statistics.scores",
    "hold_last_value": "statistics.scores",
    "load_statistics": "statistics.storage",
    "save_statistics": "statistics.storage",
    "model_time": "statistics.schema",
    "load_ensemble": "files.ensembles",
    "load_series": "files.forcing",
    "ModelSettings": "surrogate.settings",
    "RangeWarning": "surrogate.coverage",
    "UnresolvedWarning": "surrogate.coverage",
    "UnsettledWarning": "statistics.equilibrium",
    "AccuracyWarning": "responses.monte_carlo",
    "response": "responses.monte_carlo",
    "linear_response": "responses.monte_carlo",
    "plot": "evaluation.pictures",
    "Surrogate": "surrogate.model",
    "TensorForecast": "surrogate.results",
    "gaussian": "surrogate.initial",
    "load_model": "surrogate.model",
    "Scenario": "statistics.sweeps",
    "sweep": "statistics.sweeps",
    "TrainingSettings": "training.settings",
    "learn": "autolearn.learn",
    "PoorModelWarning": "autolearn.report",
    "TrainingDiverged": "training.loop",
    "train": "training.loop",
}

__all__ = [
    "AccuracyWarning",
    "Barotropic",
    "BlowUpError",
    "Equilibrium",
    "FileFormatError",
    "KuramotoSivashinsky",
    "Lorenz96",
    "ModelSettings",
    "PoorModelWarning",
    "QuadraticSystem",
    "RangeWarning",
    "Scenario",
    "Surrogate",
    "TensorForecast",
    "TimeSeries",
    "TrainingDiverged",
    "TrainingSettings",
    "TwoScaleLorenz96",
    "UnresolvedWarning",
    "UnsettledWarning",
    "__version__",
    "backend_info",
    "equilibrium",
    "fluctuation_step",
    "gaussian",
    "hold_last_value",
    "integrate",
    "jacobian_function",
    "learn",
    "linear_response",
    "load_ensemble",
    "load_equilibrium",
    "load_model",
    "load_series",
    "load_statistics",
    "load_system",
    "lyapunov_spectrum",
    "model_time",
    "plot",
    "response",
    "response_error",
    "save_statistics",
    "set_num_threads",
    "simulate",
    "step_function",
    "sweep",
    "tangent",
    "train",
    "trajectory",
]


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_LAZY[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
