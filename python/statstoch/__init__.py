"""Fast differentiable Lorenz-96 ensembles, and surrogates for their mean and variance."""

from importlib import import_module
from typing import Any

from .base.checks import BlowUpError
from .kernels.backend import backend_info, set_num_threads
from .kernels.fluctuation import fluctuation_step
from .moved import redirect_former_names
from .systems.integration import integrate, trajectory
from .systems.linearisation import jacobian_function, tangent
from .systems.lorenz96 import Lorenz96
from .systems.lyapunov import lyapunov_spectrum
from .systems.quadratic import QuadraticSystem
from .systems.series import TimeSeries
from .systems.step_function import step_function
from .systems.storage import load_system
from .systems.two_scale import TwoScaleLorenz96
from .version import __version__

redirect_former_names()

# These load xarray or torch, so they are imported on first use.
_LAZY = {
    "Equilibrium": "statistics.equilibrium",
    "equilibrium": "statistics.equilibrium",
    "load_equilibrium": "statistics.equilibrium",
    "simulate": "statistics.simulation",
    "response_error": "statistics.scores",
    "load_statistics": "statistics.storage",
    "save_statistics": "statistics.storage",
    "model_time": "statistics.schema",
    "load_ensemble": "files.ensembles",
    "load_series": "files.forcing",
    "ModelSettings": "surrogate.settings",
    "RangeWarning": "surrogate.coverage",
    "UnresolvedWarning": "surrogate.coverage",
    "UnsettledWarning": "statistics.equilibrium",
    "Surrogate": "surrogate.model",
    "gaussian": "surrogate.initial",
    "load_model": "surrogate.model",
    "Scenario": "statistics.sweeps",
    "sweep": "statistics.sweeps",
    "TrainingSettings": "training.settings",
    "learn": "autolearn.learn",
    "PoorModelWarning": "autolearn.learn",
    "train": "training.loop",
}

__all__ = [
    "BlowUpError",
    "Lorenz96",
    "QuadraticSystem",
    "TimeSeries",
    "TwoScaleLorenz96",
    "__version__",
    "backend_info",
    "fluctuation_step",
    "integrate",
    "jacobian_function",
    "load_system",
    "lyapunov_spectrum",
    "set_num_threads",
    "step_function",
    "tangent",
    "trajectory",
]
__all__ += list(_LAZY)


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_LAZY[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
