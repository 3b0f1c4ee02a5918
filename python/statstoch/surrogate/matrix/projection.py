"""From statistics in the user's variables to whitened ones, and back."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ...base.checks import warn
from ...kernels.arrays import to_numpy
from ...systems.basis import Basis
from ...systems.system import System
from ..covariance.projection import CovarianceProjection
from ..history import History
from ..rollout import Request
from ..timeline import Timeline, tensor_like
from .equations import MatrixEquations


class MatrixProjection(CovarianceProjection):
    def __init__(self, equations: MatrixEquations) -> None:
        self.equations = equations

    def modes(self, system: System) -> tuple[Basis, Sequence[int], Sequence[int]]:
        return super().modes(self.equations.system)

    def weights(self) -> Tensor:
        return self.equations.energy_weights

    def needed_history(self, history: History) -> History:
        """The initial flux stands for all that came before it."""
        return history.at([-1])

    def project(self, history: History, like: Tensor) -> Timeline:
        equations = self.equations
        if history.sites != equations.system.n:
            raise ValueError(f"{history.name} has {history.sites} sites, but the model has n = {equations.system.n}.")
        covariance = equations.whitened(self._covariance(history, like))
        flux, known = history.first_flux(like)
        mean = (history.tensor("mean_field", like) - equations.equilibrium_mean) @ equations.whitening.T
        timeline = Timeline(mean, covariance.flatten(2) @ equations.to_variances, history.fields(like), covariance)
        return replace(
            timeline, initial_flux=equations.dt * equations.whitened(flux)[None], knows_flux=known[None].to(like)
        )

    def _covariance(self, history: History, like: Tensor) -> Tensor:
        """Variances alone get the equilibrium's correlations."""
        basis = self.equations.system.basis
        equilibrium_covariance = self.equations.colouring @ self.equations.colouring.T
        of_sites, of_modes = self.equations.equilibrium_variances.tensor_split([basis.n])
        sites = history.tensor("site_variance", like) if history.site_variance is not None else None
        if history.covariance is not None and (sites is not None or not history.is_forecast):
            covariance = history.symmetric_covariance(like)
            if sites is not None and to_numpy((sites - covariance.diagonal(0, -2, -1)).abs() > 0.01 * sites).any():
                warn(
                    f"{history.name} has a site_variance that is not its covariance's diagonal. The covariance is used."
                )
            return covariance
        if sites is not None:
            scaling = torch.diag_embed(_root(sites / of_sites))
        elif history.mode_variance is not None:
            # Modes that the initial condition leaves out stay at equilibrium.
            given = history.wavenumbers.tolist()
            every = basis.coordinates(range(basis.size))
            ratios = _root(history.mode_variances(given, like) / of_modes[given])
            scales = 1 + (ratios - 1) @ tensor_like(every.membership[:, given].T, like)
            scaling = (tensor_like(every.synthesis, like) * scales[..., None, :]) @ tensor_like(every.analysis, like)
        else:
            raise ValueError(f"{history.name} lacks a covariance, mode_variance or site_variance.")
        return scaling @ equilibrium_covariance @ scaling.mT

    def unexpected_flux(self, history: Timeline) -> Tensor:
        """The initial flux, less that of the equilibrium scaled to its size, which stands in for an unknown one."""
        assert history.covariance is not None and history.initial_flux is not None and history.knows_flux is not None
        size = history.covariance[0].diagonal(dim1=1, dim2=2).mean(1).clamp(min=1e-12)
        expected = size[:, None, None] ** 1.5 * self.equations.equilibrium_flux
        return (history.initial_flux[0] - expected) * history.knows_flux[0, :, None, None]

    def variables(self, path: Timeline, request: Request) -> dict[str, Tensor]:
        equations = self.equations
        colouring = self.equations.colouring
        mean = equations.equilibrium_mean + path.mean @ colouring.T
        variance = path.variance * equations.equilibrium_variances
        covariance = None if path.covariance is None else colouring @ path.covariance @ colouring.T
        members = None if path.members is None else path.members @ colouring.T
        return super().variables(Timeline(mean, variance, path.fields, covariance, members=members), request)


def _root(ratio: Tensor) -> Tensor:
    # The slope at 0 would be infinite.
    return ratio.clamp(min=1e-300).sqrt()
