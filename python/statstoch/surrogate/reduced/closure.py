"""What the closures of the reduced equations share: the way from statistics to resolved modes, and back."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...statistics.equilibrium import Equilibrium
from ...systems.storage import same_equations
from ...systems.system import System
from ..closure import Closure, Request, Stepper
from ..coverage import extremes
from ..settings import ModelSettings
from ..timeline import Cases, Timeline, tensor_like
from .equations import ReducedEquations
from .scope import check_fields, warn_of_unresolved_start
from .steppers import reduced_stepper


def project(cases: Cases, equations: ReducedEquations) -> Timeline:
    n, like = equations.equilibrium.system.sites, equations.steady_mean
    if cases.shape[2] != n:
        raise ValueError(f"{cases.name} has {cases.shape[2]} sites, but the model was made for n = {n}.")
    variance, covariance = cases.mode_variances(equations.settings.modes, like), None
    if equations.settings.flux == "matrix":
        if "covariance" not in cases.arrays:
            raise ValueError(f"The matrix flux needs the covariance of {cases.name}; simulate with covariance=True.")
        analysis = tensor_like(equations.fluctuations.analysis, like)
        covariance = analysis @ cases.tensor("covariance", like) @ analysis.T
    mean = cases.tensor("mean_field", like) @ equations.mean_analysis
    return Timeline(mean, variance.contiguous(), cases.fields(like), covariance)


class ReducedClosure(Closure):
    # Whether it answers a wave of any phase alike.
    shift_symmetric = False

    def __init__(self, equilibrium: Equilibrium, settings: ModelSettings) -> None:
        super().__init__(equilibrium, settings)
        self.equations = ReducedEquations(equilibrium, settings)

    def _other_model(self, system: System) -> str:
        return " The 'lorenz96' model serves any ring, forcing and start." if system.kernel.name == "lorenz96" else ""

    @property
    def _advice(self) -> str:
        other = self._other_model(self.equilibrium.system)
        return f"Run ss.simulate, or train a model whose modes and mean_modes include it.{other}"

    def require_system(self, system: System) -> None:
        known = self.equilibrium.system
        if system.n != known.n:
            raise ValueError(
                f"The model was trained for n = {known.n} and cannot serve n = {system.n}.{self._other_model(system)}"
            )
        if not same_equations(system, known):
            raise ValueError(
                f"The model was trained on another system, {known}; only forcing and damping may differ."
                + self._other_model(system)
            )

    def check_fields(self, fields: np.ndarray) -> None:
        check_fields(self.equilibrium, self.settings, fields, self._advice)

    def check_start(self, history: Cases) -> None:
        warn_of_unresolved_start(self.equilibrium, self.settings, history, self._advice)

    def range_advice(self) -> str:
        return self._other_model(self.equilibrium.system)

    def project(self, cases: Cases) -> Timeline:
        return project(cases, self.equations)

    def stepper(self, history: Timeline, fields: Tensor, request: Request) -> Stepper:
        return reduced_stepper(self.equations, history, fields, request)

    def quantities(self, mean: np.ndarray, variance: np.ndarray, fields: np.ndarray) -> dict[str, np.ndarray]:
        """A shift-symmetric model knows the size of a wave, not its phase."""
        means = self.equations.means
        analysis = means.analysis.sum(1, keepdims=True) if fields.shape[-1] == 1 else means.analysis
        forcing, damping = np.moveaxis(fields @ analysis.T, -2, 0)
        series = {"mean damping": fields[..., 1, :].mean(-1)}
        for position, mode in enumerate(self.settings.mean_modes):
            first, *others = np.flatnonzero(means.slots // 2 == position)
            for kind, values in (("mean", mean), ("forcing", forcing), ("damping", damping)):
                real, name = values[..., first], f"{kind} in mode {mode}"
                if not others:
                    series[name] = real
                elif self.shift_symmetric:
                    series[f"size of the {name}"] = np.append(np.sqrt(real**2 + values[..., first + 1] ** 2), 0)
                else:
                    series |= {
                        f"real part of the {name}": real,
                        f"imaginary part of the {name}": values[..., first + 1],
                    }
        # Along whole rows first, which is several times as quick.
        ends = extremes(variance)
        return series | {f"variance of mode {mode}": ends[:, place] for place, mode in enumerate(self.settings.modes)}

    def wavenumbers(self, n: int) -> Sequence[int]:
        return self.settings.modes

    def mean_modes(self, n: int) -> Sequence[int]:
        return self.settings.mean_modes

    def variables(self, path: Timeline, request: Request) -> dict[str, Tensor]:
        equations, mean = self.equations, path.mean.transpose(0, 1)
        to_mean, to_sites = (tensor_like(part.synthesis.T, mean) for part in (equations.means, equations.fluctuations))
        # Unresolved modes of the mean stay at equilibrium, and a column of ones adds them in the same pass.
        departure = torch.nn.functional.pad(mean - equations.steady_mean, (0, 1), value=1.0)
        mean_field = departure @ torch.cat([to_mean, tensor_like(self.equilibrium.mean_field[None], mean)])
        variables = {"mean_field": mean_field, "mode_variance": path.variance.transpose(0, 1).contiguous()}
        if request.covariance and path.covariance is not None:
            variables["covariance"] = to_sites.T @ path.covariance.transpose(0, 1) @ to_sites
        if path.members is not None:
            variables["states"] = (
                mean_field[:, list(request.member_steps), None] + path.members.transpose(0, 1) @ to_sites
            )
        return variables
