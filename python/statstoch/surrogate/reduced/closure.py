"""What the closures of the reduced equations share: the way from statistics to resolved modes, and back."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...statistics.equilibrium import Equilibrium
from ...systems.basis import Basis
from ...systems.system import System
from ..closure import Closure, Projection
from ..history import History
from ..layers import large_product
from ..rollout import Request, Stepper
from ..settings import ModelSettings
from ..timeline import Timeline, tensor_like
from .equations import ReducedEquations
from .loss import InformationLoss
from .steppers import reduced_stepper
from .validity import ReducedValidity


class ReducedClosure(Closure):
    validity: ReducedValidity
    loss_kind = InformationLoss

    def __init__(self, equilibrium: Equilibrium, settings: ModelSettings) -> None:
        super().__init__(equilibrium, settings)
        self.equations = ReducedEquations(equilibrium, settings)
        self.projection = ReducedProjection(self.equations)
        self.validity = ReducedValidity(equilibrium, settings)

    def stepper(self, history: Timeline, fields: Tensor, request: Request) -> Stepper:
        return reduced_stepper(self.equations, history, fields, request)


class ReducedProjection(Projection):
    def __init__(self, equations: ReducedEquations) -> None:
        self.equations = equations

    def modes(self, system: System) -> tuple[Basis, Sequence[int], Sequence[int]]:
        settings = self.equations.settings
        return self.equations.equilibrium.system.basis, settings.modes, settings.mean_modes

    def project(self, history: History, like: Tensor) -> Timeline:
        equations = self.equations
        n = self.equations.equilibrium.system.sites
        if history.sites != n:
            raise ValueError(f"{history.name} has {history.sites} sites, but the model was made for n = {n}.")
        variance = history.mode_variances(equations.settings.modes, like)
        covariance = None
        if equations.settings.flux == "matrix":
            if history.covariance is None:
                raise ValueError(f"The matrix flux needs the covariance of {history.name}; pass covariance=True.")
            analysis = tensor_like(equations.fluctuations.analysis, like)
            covariance = analysis @ history.tensor("covariance", like) @ analysis.T
        mean = history.tensor("mean_field", like) @ equations.mean_analysis
        return Timeline(mean, variance.contiguous(), history.fields(like), covariance)

    def variables(self, path: Timeline, request: Request) -> dict[str, Tensor]:
        equations = self.equations
        mean = path.mean.transpose(0, 1)
        to_mean = tensor_like(equations.means.synthesis.T, mean)
        # Unresolved modes of the mean stay at equilibrium, and a column of ones adds them in the same pass.
        departure = torch.nn.functional.pad(mean - equations.equilibrium_mean, (0, 1), value=1.0)
        to_field = torch.cat([to_mean, tensor_like(equations.equilibrium.mean_field[None], mean)])
        mean_field = large_product(departure, to_field)
        variables = {"mean_field": mean_field, "mode_variance": path.variance.transpose(0, 1).contiguous()}
        if request.covariance and path.covariance is not None:
            to_sites = self._synthesis(mean)
            variables["covariance"] = to_sites.T @ path.covariance.transpose(0, 1) @ to_sites
        if path.members is not None:
            fluctuations = path.members.transpose(0, 1) @ self._synthesis(mean)
            variables["states"] = mean_field[:, list(request.member_steps), None] + fluctuations
        return variables

    def _synthesis(self, like: Tensor) -> Tensor:
        """From the coordinates of the fluctuations to the sites."""
        return tensor_like(self.equations.fluctuations.synthesis.T, like)
