"""The exact equations of a quadratic system's mean and covariance, whitened and in units of the model's step.

In x = C_eq^(−1/2) (u − m_eq), the equilibrium has the mean 0 and the covariance I, whatever the user's units.
"""

import numpy as np
import scipy.linalg
import torch
from torch import Tensor, nn

from ...statistics.equilibrium import Equilibrium
from ...statistics.flux import equilibrium_flux
from ...systems.system import System
from ..layers import register_constants
from ..timeline import compact

MOST_VARIABLES = 64
# Single precision tells no smaller eigenvalue of the correlations, and no smaller spread beside its mean.
_LEAST_EIGENVALUE = 1e-5
_LEAST_SPREAD = 1e-5
# The discrete step violates the energy equation a little, which must not count as leaving its bound.
_RADIUS_MARGIN = 1.1
# Of the equilibrium's. It keeps the damping finite for an initial condition with no spread.
LEAST_ENERGY = 0.05
# The share of the fluctuations' energy that a closure may make in a step.
MOST_GAIN = 0.05


def require_small(system: System) -> None:
    if system.n != system.sites or system.n > MOST_VARIABLES:
        raise ValueError(
            f"The matrix closure resolves every variable, and up to {MOST_VARIABLES} of them, so it cannot serve "
            f"{system}. Use closure='anchored'."
        )


def roots_of(equilibrium: Equilibrium) -> tuple[np.ndarray, np.ndarray]:
    """The matrix from x to u − m_eq, and its inverse. Each x_i stays as near to u_i as it can."""
    spread = np.sqrt(equilibrium.covariance.diagonal().clip(0))
    spread = np.maximum(spread, _LEAST_SPREAD * np.abs(equilibrium.mean_field))
    # A variable that rests at zero has no size of its own.
    spread = np.where(spread > 1e-15 * spread.max(), spread, _LEAST_SPREAD * spread.max())
    values, vectors = np.linalg.eigh(equilibrium.covariance / np.outer(spread, spread))
    roots = np.sqrt(values.clip(_LEAST_EIGENVALUE))
    return spread[:, None] * (vectors * roots) @ vectors.T, (vectors / roots) @ vectors.T / spread


class MatrixEquations(nn.Module):
    colouring: Tensor
    whitening: Tensor
    equilibrium_mean: Tensor
    equilibrium_fields: Tensor
    equilibrium_variances: Tensor  # of the sites, then of the modes
    to_variances: Tensor  # from a flattened covariance to those, over their equilibrium values
    identity: Tensor
    quadratic: Tensor  # B_ijk, symmetric in j and k
    operator: Tensor  # A(0)
    source: Tensor  # σσᵀ
    equilibrium_flux: Tensor
    driven: Tensor  # A(0), beside a tendency that stays constant
    half_step: Tensor  # from x beside a constant tendency to x half a step later
    whole_step: Tensor
    energy_weights: Tensor
    metric: Tensor  # the same, as a matrix on x

    def __init__(self, equilibrium: Equilibrium, dt: float) -> None:
        super().__init__()
        system = equilibrium.system
        colouring, whitening = roots_of(equilibrium)
        n = equilibrium.system.n
        self.dt = dt
        self.system = system
        products = dt * system.bilinear(colouring.T[:, None], colouring.T[None]) @ whitening.T
        operator = dt * whitening @ system.jacobian(equilibrium.mean_field) @ colouring
        noise = whitening @ system.noise_amplitudes()
        modes = system.basis.coordinates(range(system.basis.size))
        of_sites, of_modes = (np.einsum("ia,ib->abi", rows, rows) for rows in (colouring, modes.analysis @ colouring))
        to_variances = np.concatenate([of_sites, of_modes @ modes.membership], -1)
        variances = to_variances.trace()
        # The exponential of this holds exp(A) beside its integral over the step.
        driven = np.block([[operator, np.eye(n)], [np.zeros((n, 2 * n))]])
        constants = {
            "colouring": colouring,
            "whitening": whitening,
            "equilibrium_mean": equilibrium.mean_field,
            "equilibrium_fields": system.fields([0.0])[0],
            "equilibrium_variances": variances,
            "to_variances": to_variances.reshape(n * n, -1) / variances,
            "identity": np.eye(n),
            "quadratic": (products + products.swapaxes(0, 1)).transpose(2, 0, 1) / 2,
            "operator": operator,
            "source": dt * noise @ noise.T,
            "equilibrium_flux": dt
            * whitening
            @ equilibrium_flux(system, equilibrium.mean_field, equilibrium.covariance)
            @ whitening.T,
            "driven": driven,
            "half_step": scipy.linalg.expm(driven / 2)[:n].T,
            "whole_step": scipy.linalg.expm(driven)[:n].T,
            "energy_weights": system.basis.site_weights,
            "metric": (colouring.T * system.basis.site_weights) @ colouring,
        }
        register_constants(self, constants)

    def feedback(self) -> Tensor:
        """From the flattened second moments to their share of the mean's tendency."""
        return self.quadratic.flatten(1).T

    def to_operator(self) -> Tensor:
        """From x to A(x) − A(0), flattened."""
        return 2 * self.quadratic.flatten(0, 1).T

    def propagators(self, share: float) -> tuple[Tensor, Tensor]:
        """`half_step` and `whole_step`, for this share of a step."""
        if share == 1:
            return self.half_step, self.whole_step
        n = len(self.identity)
        half, whole = (torch.linalg.matrix_exp(part * self.driven)[:n].T for part in (share / 2, share))
        return half, whole

    def whitened(self, matrix: Tensor) -> Tensor:
        return self.whitening @ matrix @ self.whitening.T

    def standardised(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """A timeline's mean and variance as those of the user's variables, each in units of its equilibrium value."""
        return mean @ (self.colouring.T / self.colouring.norm(dim=1)), variance[..., : mean.shape[-1]]

    def drives(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        """What changes of forcing and damping add to the tendency at x = 0, and the change of damping itself."""
        forcing, damping = (self.dt * (compact(fields) - self.equilibrium_fields)).unbind(2)
        forcing_change = (forcing - damping * self.equilibrium_mean) @ self.whitening.T
        return forcing_change.expand(*fields.shape[:2], -1), damping.expand(*fields.shape[:2], -1)

    def energy_radius(self, fields: Tensor) -> Tensor | None:
        """That of the system itself, whose Σ w u² obeys dr²/dt ≤ −2δ r² + 2 |f| r + Σ w σ²."""
        if not self.system.has_energy:
            return None
        forcing, damping = compact(fields).unbind(2)
        roots = self.energy_weights.sqrt()
        noise = (self.system.noise_amplitudes() ** 2).sum(1)
        linear = roots * fields.new_tensor(self.system.apply_linear(np.eye(self.system.n))) / roots[:, None]
        least = torch.diag_embed(damping.amin(0).expand(-1, len(roots))) - (linear + linear.T) / 2
        dissipation = torch.linalg.eigvalsh(least)[:, 0]
        forcing_change = (forcing * roots).norm(dim=-1).amax(0)
        reach = (forcing_change**2 + 2 * dissipation * (self.energy_weights @ fields.new_tensor(noise))).sqrt()
        return (_RADIUS_MARGIN * (forcing_change + reach) / (2 * dissipation)).where(dissipation > 0, torch.inf)


class Conserving:
    """Third moments only move energy. A closure that makes much of it would run away, so it gets a uniform damping."""

    def __init__(self, equations: MatrixEquations) -> None:
        self.metric = equations.metric / equations.metric.trace()
        self.operator = equations.operator.flatten()
        self.identity = equations.identity.flatten()
        # The equilibrium flux's own share is sampling error, and is left, so that the equilibrium stays a fixed point.
        self.at_rest = (self.metric * (equations.source + equations.equilibrium_flux)).sum()

    def __call__(self, drift: Tensor, source: Tensor, covariance: Tensor) -> Tensor:
        weighted = (self.metric @ covariance).flatten(1)
        gain = 2 * torch.linalg.vecdot(drift - self.operator, weighted) + source @ self.metric.flatten() - self.at_rest
        excess = (gain / (weighted @ self.identity + LEAST_ENERGY) - MOST_GAIN).relu()
        return torch.addr(drift, excess, self.identity, alpha=-0.5)
