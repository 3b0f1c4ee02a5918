"""Three ways to carry the resolved fluctuations through the same Euler–Maruyama step.

`Members` is the ensemble itself. `Covariances` is its exact limit for infinitely many members, and `Variances` is
that limit where the modes are not coupled.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...kernels.fluctuation_operators import fluctuate
from ..layers import standard_normals
from ..matrix_functions import matrix_root, noise_amplitude
from .equations import Drive, Flux, ReducedEquations


@dataclass(frozen=True)
class Variances:
    equations: ReducedEquations
    variance: Tensor

    def covariance(self) -> Tensor:
        return self.equations.spread_evenly(self.variance)

    def scaled(self, factor: Tensor) -> "Variances":
        return Variances(self.equations, self.variance * factor.square()[:, None])

    def step(self, drive: Drive, mean: Tensor, flux: Flux) -> "Variances":
        dt = self.equations.dt
        growth, turning = self.equations.rate(drive, mean).chunk(2, dim=1)
        net = growth - flux.damping
        # |1 + dt λ|² − 1, over dt: the increment keeps its digits in float32.
        gain = torch.addcmul(torch.addcmul(net, net, net, value=dt / 2), turning, turning, value=dt / 2)
        change = torch.addcmul(flux.source, gain, self.variance, value=2)
        return Variances(self.equations, torch.add(self.variance, change, alpha=dt))


@dataclass(frozen=True)
class Covariances:
    equations: ReducedEquations
    matrix: Tensor

    @property
    def variance(self) -> Tensor:
        return self.equations.variance_of(self.matrix)

    def covariance(self) -> Tensor:
        return self.matrix

    def scaled(self, factor: Tensor) -> "Covariances":
        return Covariances(self.equations, self.matrix * factor.square()[:, None, None])

    def step(self, drive: Drive, mean: Tensor, flux: Flux) -> "Covariances":
        equations = self.equations
        damping = flux.damping
        source = flux.source
        if damping.ndim == 2:
            damping = torch.diag_embed(damping @ equations.membership.T)
            source = equations.spread_evenly(source)
        identity = torch.eye(damping.shape[-1], dtype=mean.dtype, device=mean.device)
        transfer = identity + equations.dt * (equations.operator(drive, mean) - damping)
        return Covariances(equations, transfer @ self.matrix @ transfer.mT + equations.dt * source)


@dataclass(frozen=True)
class Members:
    equations: ReducedEquations
    z: Tensor
    variance: Tensor
    seed: int
    steps_taken: int

    @classmethod
    def draw(cls, equations: ReducedEquations, covariance: Tensor, members: int, seed: int) -> "Members":
        """Gaussian members with this covariance, rescaled so that their variances are exactly its own."""
        variance = equations.variance_of(covariance)
        root = matrix_root(covariance, equations.equilibrium_variance.mean())
        z = _as_modes(equations, standard_normals(root, members, seed, 0) @ root)
        drawn = torch.view_as_real(z).square().sum((1, 3)) / (members - 1)
        factor = (variance / drawn.clamp(min=torch.finfo(drawn.dtype).tiny)).sqrt()
        return cls(equations, z * factor[:, None], variance, seed, 1)

    def coordinates(self) -> Tensor:
        return torch.view_as_real(self.z).flatten(2)[..., self.equations.slots]

    def covariance(self) -> Tensor:
        coordinates = self.coordinates()
        return coordinates.mT @ coordinates / (self.z.shape[1] - 1)

    def scaled(self, factor: Tensor) -> "Members":
        return replace(self, z=self.z * factor[:, None, None], variance=self.variance * factor.square()[:, None])

    def step(self, drive: Drive, mean: Tensor, flux: Flux) -> "Members":
        equations = self.equations
        rate = torch.complex(*equations.rate(drive, mean).chunk(2, dim=1))
        coupling = equations.coupling(drive, mean)
        increments = None
        if flux.damping.ndim == 2:
            damping = flux.damping
            noise = noise_amplitude(flux.source, equations.equilibrium_variance)
        else:
            assert coupling is not None
            coupling = coupling - flux.damping
            damping = torch.zeros_like(self.variance)
            noise = torch.ones_like(self.variance)
            root = matrix_root(flux.source, equations.equilibrium_variance.mean()) * equations.dt**0.5
            draws = standard_normals(root, self.z.shape[1], self.seed, self.steps_taken)
            increments = _as_modes(equations, draws @ root)
        if coupling is not None:
            coupling = _in_slots(equations, _in_slots(equations, coupling).mT).mT
        inputs = (self.z, rate, damping, noise, coupling, increments, equations.real_modes)
        z, variance = fluctuate(*inputs, equations.dt, self.seed, self.steps_taken)
        return Members(equations, z, variance, self.seed, self.steps_taken + 1)


Fluctuations = Variances | Covariances | Members


def initial_fluctuations(
    equations: ReducedEquations, variance: Tensor, covariance: Tensor | None, members: int | None, seed: int
) -> Fluctuations:
    if members is None and not equations.coupled:
        return Variances(equations, variance)
    if covariance is None:
        covariance = equations.spread_evenly(variance)
    return Covariances(equations, covariance) if members is None else Members.draw(equations, covariance, members, seed)


def _in_slots(equations: ReducedEquations, coordinates: Tensor) -> Tensor:
    """The last axis as the kernel has it, with a zero for the imaginary part of each real mode."""
    width = 2 * len(equations.equilibrium_variance)
    if coordinates.shape[-1] == width:
        return coordinates
    return coordinates.new_zeros(*coordinates.shape[:-1], width).index_copy(-1, equations.slots, coordinates)


def _as_modes(equations: ReducedEquations, coordinates: Tensor) -> Tensor:
    return torch.view_as_complex(_in_slots(equations, coordinates).unflatten(-1, (-1, 2)))
