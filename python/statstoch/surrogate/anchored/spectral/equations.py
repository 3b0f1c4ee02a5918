"""The paper's equations for a spectral system, with an exponential step, which no stiff mode limits.

    dū/dt = (L − d − E) ū + f + Θ,      dZ_k = (i Im λ_k − d − D_k) Z_k dt + Σ_k dW_k

L is the system's linear operator among the resolved modes of the mean, λ_k its diagonal, and E a constant eddy damping.
"""

from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from ....kernels.fluctuation_operators import fluctuate
from ....statistics.equilibrium import Equilibrium
from ....systems.spectral import SpectralSystem
from ...layers import register_constants
from ...matrix_functions import noise_amplitude
from ...rollout import Request
from ...settings import ModelSettings
from ...timeline import Timeline, compact, map_fields

# A mode with less than this share of the greatest variance does not take part in the turbulence.
LEAST_VARIANCE = 1e-6
# Of the inverse of the step. It keeps a negative damping from dividing by zero.
_LEAST_RATE = 1e-4


class State(NamedTuple):
    departure: Tensor  # of the mean from equilibrium, (batch, coordinates)
    ratio: Tensor  # of each mode's variance to the equilibrium's, (batch, modes)


class Terms(NamedTuple):
    """What the network gives for one step."""

    theta: Tensor  # less its value at equilibrium
    damping: Tensor  # D
    source: Tensor  # Σ² / 2R_eq


class SpectralEquations(nn.Module):
    equilibrium_mean: Tensor
    equilibrium_variance: Tensor
    equilibrium_fields: Tensor
    mean_analysis: Tensor
    linear: Tensor
    # For each coordinate of the mean, 1 if eddies act on it and 0 if it follows its linear terms exactly.
    has_eddies: Tensor
    viscous_damping: Tensor
    turning: Tensor
    real_modes: Tensor
    fields_to_drive: Tensor

    def __init__(self, equilibrium: Equilibrium, settings: ModelSettings) -> None:
        super().__init__()
        self.equilibrium = equilibrium
        self.settings = settings
        self.dt = settings.dt
        system = cast(SpectralSystem, equilibrium.system)
        basis = system.basis
        self.means = means = basis.coordinates(settings.mean_modes)
        modes = list(settings.modes)
        variance = equilibrium.mode_variance
        has_variance = variance > LEAST_VARIANCE * variance.max()
        has_variance[len(system.rates()) :] = False
        if max(modes) >= basis.size or not has_variance[modes].all():
            raise ValueError("Each of `modes` must be a mode that the system keeps, and that has variance.")

        fields = system.fields([0.0])[0] * np.ones(system.n)
        self.own_damping = float(fields[1, 0])
        mean = means.analysis @ equilibrium.mean_field
        linear = means.analysis @ system.apply_linear(means.synthesis.T).T
        has_eddies = means.membership @ has_variance[list(settings.mean_modes)]
        # Eddies cancel a mode's own growth, or it would have no equilibrium.
        linear -= np.diag(linear.diagonal().clip(0) + self.own_damping)
        # To the change of the mean's tendency, beside the change of the damping.
        of_forcing = np.pad(means.analysis.T, ((0, 0), (0, 1)))
        of_damping = np.tile(np.append(-mean, 1), (system.n, 1)) / system.n
        constants = {
            "equilibrium_mean": mean,
            "equilibrium_variance": variance[modes],
            "equilibrium_fields": fields,
            "mean_analysis": means.analysis.T,
            "linear": linear,
            "has_eddies": has_eddies,
            "viscous_damping": (-system.rates().real[modes]).clip(0),
            "turning": system.rates().imag[modes],
            "real_modes": basis.multiplicity()[modes] == 1,
            "fields_to_drive": np.stack([of_forcing, of_damping]),
        }
        register_constants(self, constants)

    def changes(self, fields: Tensor, matrix: Tensor) -> Tensor:
        """A linear function, (2, n, outputs), of the departure of the forcing and damping from the equilibrium's."""
        offset = -self.equilibrium_fields.flatten() @ matrix.flatten(0, 1)
        return map_fields(compact(fields), matrix, offset).expand(*fields.shape[:2], -1)

    def state_at(self, timeline: Timeline, time: int) -> State:
        return State(timeline.mean[time] - self.equilibrium_mean, timeline.variance[time] / self.equilibrium_variance)


class SpectralStepper:
    def __init__(
        self, equations: SpectralEquations, eddy_damping: Tensor, history: Timeline, fields: Tensor, request: Request
    ) -> None:
        self.equations = equations
        self.fields = fields
        self.request = request
        self.states = [equations.state_at(history, -1)]
        drive, damping_change = equations.changes(fields, equations.fields_to_drive).tensor_split([-1], -1)
        self.drives = drive.unbind()
        self.dampings = (damping_change + equations.own_damping).unbind()
        self.shrinkings = (-equations.dt * damping_change).exp().unbind()
        self.operator = (equations.linear - torch.diag(eddy_damping * equations.has_eddies)).T
        self.propagator, self.gain = self._trapezoidal_rule(equations.dt)
        self.members: list[Tensor] = []
        if request.members:
            self.z = self._first_members(request.members, history.variance[-1])
            self._keep_members()

    def _trapezoidal_rule(self, dt: float) -> tuple[Tensor, Tensor]:
        """What a step does to the mean, and to a constant term of its tendency. It is stable at any length."""
        identity = torch.eye(len(self.operator)).to(self.operator)
        implicit = torch.linalg.inv_ex(identity - dt / 2 * self.operator)[0]
        return 2 * implicit - identity, dt * implicit

    @property
    def observed(self) -> State:
        return self.states[-1]

    def advance(self, step: int, closure_terms: Terms) -> None:
        departure, ratio = self.states[-1]
        dt = self.equations.dt
        shrinking = self.shrinkings[step]
        if step + 1 == len(self.fields) and self.request.last_share < 1:
            dt *= self.request.last_share
            shrinking = shrinking**self.request.last_share
            self.propagator, self.gain = self._trapezoidal_rule(dt)
        departure = torch.addmm(departure @ self.propagator, self.drives[step] + closure_terms.theta, self.gain)

        rate = (closure_terms.damping + self.dampings[step]).clamp(min=_LEAST_RATE / self.equations.dt)
        kept = (-2 * dt * rate).exp()
        target = closure_terms.source / rate
        ratio = self._stepped_members(step, dt, kept, target) if self.request.members else target.lerp(ratio, kept)
        self.states.append(State(departure * shrinking, ratio))
        self._keep_members()

    def _first_members(self, count: int, variance: Tensor) -> Tensor:
        """Gaussian, and rescaled so that their variances are exactly these."""
        zero = torch.zeros_like(variance)
        rate = torch.complex(zero, zero)
        z = rate.new_zeros(len(rate), count, rate.shape[1])
        z, drawn = fluctuate(z, rate, zero, zero + 1, None, None, self.equations.real_modes, 1.0, self.request.seed, 0)
        return z * noise_amplitude(variance / drawn, self.equations.equilibrium_variance)[:, None]

    def _stepped_members(self, step: int, dt: float, kept: Tensor, target: Tensor) -> Tensor:
        """Their new `ratio`. The kernel's Euler–Maruyama step of length 1 is given the exact step's coefficients."""
        equations = self.equations
        unit = equations.equilibrium_variance
        change = torch.polar(kept.clamp(min=1e-30).sqrt(), (dt * equations.turning).expand_as(kept)) - 1
        noise = noise_amplitude((1 - kept) * target * unit, unit)
        inputs = (self.z, change, torch.zeros_like(kept), noise, None, None, equations.real_modes)
        self.z, variance = fluctuate(*inputs, 1.0, self.request.seed, step + 1)
        return variance / unit

    def _keep_members(self) -> None:
        if len(self.states) - 1 in self.request.member_steps:
            self.members.append(torch.view_as_real(self.z).flatten(2))

    def path(self) -> Timeline:
        # With the batch first in memory, a dataset needs no copy.
        departure, ratio = (torch.stack(parts, 1).transpose(0, 1) for parts in zip(*self.states, strict=True))
        return Timeline(
            departure + self.equations.equilibrium_mean,
            ratio.mul_(self.equations.equilibrium_variance),
            self.fields,
            members=torch.stack(self.members) if self.members else None,
        )
