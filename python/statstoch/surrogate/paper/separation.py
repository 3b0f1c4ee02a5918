"""The paper's split of a flux Q into damping and noise, and its inverse: the flux that a timeline implies."""

from dataclasses import replace

import torch
from torch import Tensor

from ..matrix_functions import positive_part
from ..reduced.equations import Drive, Flux, ReducedEquations
from ..reduced.fluctuations import Covariances
from ..timeline import Timeline

_MATRIX_ITERATIONS = 40


def flux_width(equations: ReducedEquations) -> int:
    size = len(equations.membership)
    return size * (size + 1) // 2 if equations.settings.flux == "matrix" else len(equations.equilibrium_variance)


def _packed(matrix: Tensor) -> Tensor:
    rows, columns = torch.triu_indices(*matrix.shape[-2:], device=matrix.device)
    return matrix[..., rows, columns]


def _unpacked(packed: Tensor, size: int) -> Tensor:
    rows, columns = torch.triu_indices(size, size, device=packed.device)
    index = torch.empty(size, size, dtype=torch.long, device=packed.device)
    index[rows, columns] = index[columns, rows] = torch.arange(len(rows), device=packed.device)
    return packed[..., index]


def separate(equations: ReducedEquations, flux: Tensor) -> Flux:
    """From Θ and Q side by side: D = ½ Q⁻ R_eq⁻¹ and ΣΣ* = Q⁺, to which the system's own noise is added."""
    size = len(equations.equilibrium_mean)
    theta = flux[:, :size]
    q = flux[:, size:]
    if equations.settings.flux == "diagonal":
        gain = q.relu()
        source = gain + equations.variance_of(equations.noise_source)
        return Flux(theta, (gain - q) / (2 * equations.equilibrium_variance), source)
    q = _unpacked(q, len(equations.membership))
    gain = positive_part(q)
    return Flux(
        theta, (gain - q) @ torch.linalg.inv(equations.equilibrium_covariance) / 2, gain + equations.noise_source
    )


def diagnose(equations: ReducedEquations, timeline: Timeline) -> Timeline:
    """Add the flux under which the integrated step leads from each sample to the next, and the covariance.

    Without a covariance in the timeline, its modes start uncorrelated and the model's own coupling is replayed.
    """
    covariance = (
        equations.spread_evenly(timeline.variance[0]) if timeline.covariance is None else timeline.covariance[0]
    )
    covariances = [covariance]
    fluxes: list[Tensor] = []
    for step, drive in enumerate(equations.drives(timeline.fields)):
        mean = timeline.mean[step]
        resolved = equations.mean_tendency(drive, mean, timeline.variance[step], covariance)
        theta = (timeline.mean[step + 1] - mean) / equations.dt - resolved
        state = Covariances(equations, covariance)
        if timeline.covariance is None:
            flux = torch.cat([theta, _diagonal_flux(state, drive, mean, timeline.variance[step + 1])], 1)
            covariance = state.step(drive, mean, separate(equations, flux)).matrix
        else:
            covariance = timeline.covariance[step + 1]
            guess = fluxes[-1][:, mean.shape[1] :] if fluxes else _packed(torch.zeros_like(covariance))
            flux = _matrix_flux(state, drive, mean, theta, guess, covariance)
        fluxes.append(flux)
        covariances.append(covariance)
    return replace(
        timeline, flux=torch.stack(fluxes), covariance=torch.stack(covariances) if equations.coupled else None
    )


def _diagonal_flux(state: Covariances, drive: Drive, mean: Tensor, target: Tensor) -> Tensor:
    equations = state.equations
    dt = state.equations.dt
    operator = equations.operator(drive, mean)
    carried = state.matrix + dt * operator @ state.matrix
    free = equations.variance_of(carried + dt * carried @ operator.mT + dt * equations.noise_source)
    # A damping D changes the next variance by −2 x cross + x² variance, with x = dt D. The small root is taken.
    loss = (free - target).relu()
    cross = equations.variance_of(carried)
    denominator = cross + (cross.square() - state.variance * loss).relu().sqrt()
    damping = loss / denominator.clamp(min=torch.finfo(loss.dtype).tiny) / dt
    return (target - free).relu() / dt - 2 * damping * equations.equilibrium_variance


def _matrix_flux(state: Covariances, drive: Drive, mean: Tensor, theta: Tensor, q: Tensor, target: Tensor) -> Tensor:
    """The split has no inverse in closed form, so the residual is fed back, damped by how far R exceeds R_eq."""
    equations = state.equations
    excess = torch.linalg.eigvals(torch.linalg.solve(equations.equilibrium_covariance, state.matrix)).real.amax(-1)
    relaxation = 1 / excess.clamp(min=1)[:, None] / equations.dt
    for _ in range(_MATRIX_ITERATIONS):
        reached = state.step(drive, mean, separate(equations, torch.cat([theta, q], 1))).matrix
        q = q + relaxation * _packed(target - reached)
    return torch.cat([theta, q], 1)
