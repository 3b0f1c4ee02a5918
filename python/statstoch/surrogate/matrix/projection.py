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
from ..rollout import Request
from ..timeline import Cases, Timeline, tensor_like
from .equations import MatrixEquations


class MatrixProjection(CovarianceProjection):
    def __init__(self, equations: MatrixEquations) -> None:
        self.equations = equations

    def modes(self, system: System) -> tuple[Basis, Sequence[int], Sequence[int]]:
        return super().modes(self.equations.system)

    def weights(self) -> Tensor:
        return self.equations.energy_weights

    def needed_history(self, history: Cases) -> Cases:
        """The start's flux stands for all that came before it."""
        return history.at([-1])

    def project(self, cases: Cases, like: Tensor) -> Timeline:
        equations = self.equations
        if cases.shape[2] != equations.system.n:
            raise ValueError(f"{cases.name} has {cases.shape[2]} sites, but the model has n = {equations.system.n}.")
        covariance = equations.whitened(self._covariance(cases, like))
        flux, known = cases.first_flux(like)
        mean = (cases.tensor("mean_field", like) - equations.equilibrium_mean) @ equations.whitening.T
        timeline = Timeline(mean, covariance.flatten(2) @ equations.to_variances, cases.fields(like), covariance)
        return replace(
            timeline, initial_flux=equations.dt * equations.whitened(flux)[None], knows_flux=known[None].to(like)
        )

    def _covariance(self, cases: Cases, like: Tensor) -> Tensor:
        """Variances alone get the equilibrium's correlations."""
        basis = self.equations.system.basis
        equilibrium_covariance = self.equations.colouring @ self.equations.colouring.T
        of_sites, of_modes = self.equations.equilibrium_variances.tensor_split([basis.n])
        sites = cases.tensor("site_variance", like) if "site_variance" in cases.arrays else None
        if "covariance" in cases.arrays and (sites is not None or cases.attributes.get("closure") is None):
            covariance = cases.covariance(like)
            if sites is not None and to_numpy((sites - covariance.diagonal(0, -2, -1)).abs() > 0.01 * sites).any():
                warn(f"{cases.name} has a site_variance that is not its covariance's diagonal. The covariance is used.")
            return covariance
        if sites is not None:
            scaling = torch.diag_embed(_root(sites / of_sites))
        elif "mode_variance" in cases.arrays:
            # Modes that the start leaves out stay at equilibrium.
            given = cases.wavenumbers.tolist()
            every = basis.coordinates(range(basis.size))
            ratios = _root(cases.mode_variances(given, like) / of_modes[given])
            scales = 1 + (ratios - 1) @ tensor_like(every.membership[:, given].T, like)
            scaling = (tensor_like(every.synthesis, like) * scales[..., None, :]) @ tensor_like(every.analysis, like)
        else:
            raise ValueError(f"{cases.name} lacks a covariance, mode_variance or site_variance.")
        return scaling @ equilibrium_covariance @ scaling.mT

    def unexpected_flux(self, history: Timeline) -> Tensor:
        """The start's flux, less that of the equilibrium scaled to its size, which stands in for an unknown one."""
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
