"""The variables of a forecast that has every mean and every variance."""

from collections.abc import Sequence

from torch import Tensor

from ...systems.basis import Basis
from ...systems.system import System
from ..closure import Projection
from ..rollout import Request
from ..timeline import Timeline


class CovarianceProjection(Projection):
    def weights(self) -> Tensor | float:
        """Of the squares in the energy."""
        return 1.0

    def modes(self, system: System) -> tuple[Basis, Sequence[int], Sequence[int]]:
        return system.basis, range(system.basis.size), range(system.basis.size)

    def variables(self, path: Timeline, request: Request) -> dict[str, Tensor]:
        """`path` is in the user's variables."""
        mean = path.mean.transpose(0, 1)
        sites, modes = path.variance.transpose(0, 1).clamp(min=0).tensor_split([mean.shape[-1]], -1)
        variables = {"mean_field": mean, "mode_variance": modes, "site_variance": sites}
        variables["energy"] = ((mean.square() + sites) * self.weights()).sum(-1) / 2
        if path.covariance is not None:
            variables["covariance"] = (path.covariance + path.covariance.mT).transpose(0, 1) / 2
        if path.members is not None:
            variables["states"] = mean[:, list(request.member_steps), None] + path.members.transpose(0, 1)
        return variables
