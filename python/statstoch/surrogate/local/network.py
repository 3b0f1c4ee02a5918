"""The local closure: one small recurrent network gives each site's row of D and Σ from what lies near it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from ...kernels.checks import warn
from ...statistics.equilibrium import Equilibrium
from ...systems.basis import Basis
from ...systems.lorenz96 import Lorenz96
from ...systems.system import System
from ..closure import Closure, Memory, Request, Stepper, root_mean_square
from ..coverage import RangeWarning, extremes
from ..settings import ModelSettings
from ..timeline import Cases, Timeline, compact
from .equations import (
    DAMPING_REACH,
    INPUTS,
    LEAST_SITES,
    NOISE_REACH,
    OUTPUT_WIDTHS,
    local_inputs,
    sums_of,
    variances_from,
)
from .start import start_covariance
from .stepper import LocalStepper

_NEIGHBOURS = (-2, -1, 1, 2)
_OUTPUT_LIMIT = 4.0
# Untrained, the closure damps and stirs each site on its own, about as strongly as the third moments do.
_FIRST_DAMPING, _FIRST_NOISE = 0.8, 1.2
_CALIBRATION_STRIDE = 10
# The memory has forgotten what lies further back than this many steps.
_HISTORY_STEPS = 60
# An ensemble is narrow, and far from Gaussian once it has spread, if its variance is less than these shares of
# the whole mean square and of the mean's own variance round the ring.
_NARROW_SHARE, _NARROW_CONTRAST = 0.12, 0.8
# A start whose largest variance is this many times that of a flat spectrum is locked to one wave.
_LOCKED_PEAK = 5.0
# The discrete step misses the energy equation a little, which must not count as leaving its bound.
_RADIUS_MARGIN = 1.1


class LocalClosure(Closure):
    centre: Tensor
    scale: Tensor

    # The training runs are drawn from wide ranges, whose ends are thinly covered.
    rare_share = 0.002
    keeps_covariance = gives_members = True

    def __init__(self, equilibrium: Equilibrium, settings: ModelSettings) -> None:
        super().__init__(equilibrium, settings)
        self.require_system(equilibrium.system)
        self.dt = settings.dt
        hidden, width = settings.hidden, 2 * settings.hidden
        self.channels = min(settings.channels, hidden)
        self.first = nn.Linear(INPUTS + hidden + len(_NEIGHBOURS) * self.channels, 2 * width)
        self.second = nn.Linear(width, width)
        self.memory = nn.Linear(width, 2 * hidden)
        self.readout = nn.Linear(width, sum(OUTPUT_WIDTHS))
        with torch.no_grad():
            # Memories start with rates from a fifth of the field's own to five times that.
            self.memory.bias[:hidden] = torch.linspace(-1.6, 1.6, hidden)[torch.randperm(hidden)]
            self.readout.weight.zero_()
            self.readout.bias.zero_()
            self.readout.bias[DAMPING_REACH] = _FIRST_DAMPING
            self.readout.bias[OUTPUT_WIDTHS[0] + NOISE_REACH] = _FIRST_NOISE
        self.register_buffer("centre", torch.zeros(INPUTS))
        self.register_buffer("scale", torch.ones(INPUTS))

    def require_system(self, system: System) -> None:
        if system.kernel != Lorenz96.kernel:
            raise ValueError(f"The local closure serves Lorenz96 only, not a {type(system).__name__}. See ss.learn.")
        if system.n < LEAST_SITES:
            raise ValueError(f"The local closure needs n >= {LEAST_SITES}, not {system.n}. See ss.learn.")

    def basis_for(self, system: System) -> Basis:
        return system.basis

    def needed_history(self, history: Cases) -> Cases:
        """The memory follows correlations, so a history without them tells no more than its last time."""
        span = _HISTORY_STEPS * self.dt if "covariance" in history.arrays else 0
        first = np.searchsorted(history.times, history.times[-1] - span, side="right") - 1
        return history.at(slice(max(first, 0), None))

    def project(self, cases: Cases) -> Timeline:
        covariance = start_covariance(cases, self.centre)
        variance = torch.stack([variances_from(sums_of(at_one_time)) for at_one_time in covariance])
        return Timeline(cases.tensor("mean_field", self.centre), variance, cases.fields(self.centre), covariance)

    def begin(self, history: Timeline, fields: Tensor, gradient_steps: int = 0) -> "LocalMemory":
        assert history.covariance is not None
        memory = LocalMemory(self, history.mean[-1])
        for mean, covariance, own in zip(history.mean, history.covariance, history.fields, strict=False):
            memory(0, local_inputs(mean, covariance, own[:, 1], self.dt))
        return memory

    def stepper(self, history: Timeline, fields: Tensor, request: Request) -> Stepper:
        return LocalStepper(self.dt, history, fields, request)

    def energy_radius(self, fields: Tensor) -> Tensor:
        """That of Lorenz-96 itself."""
        forcing, damping = compact(fields).unbind(2)
        least = damping.amin((0, 2))
        radius = _RADIUS_MARGIN * forcing.square().mean(2).amax(0).sqrt() / least
        return radius.where(least > 0, torch.inf)

    def quantities(self, mean: np.ndarray, variance: np.ndarray, fields: np.ndarray) -> dict[str, np.ndarray]:
        forcing, damping = np.moveaxis(fields, 2, 0)
        level, friction = forcing.mean(-1), damping.mean(-1)
        size = np.sqrt((mean**2 + variance[..., : mean.shape[-1]]).mean(-1))
        return {
            # By the scaling of Lorenz-96, this alone sets how chaotic a uniform ring is.
            "mean forcing over the squared damping": level / np.maximum(friction**2, 1e-12),
            "mean forcing": level,
            "mean damping": friction,
            "unevenness of the forcing": np.append(np.ptp(forcing, axis=-1) / np.maximum(np.abs(level), 1e-12), 0),
            "unevenness of the damping": np.append(np.ptp(damping, axis=-1) / np.maximum(np.abs(friction), 1e-12), 0),
            "root mean square of the field": extremes(size),
            "mean over that root mean square": extremes(mean.mean(-1) / np.maximum(size, 1e-12)),
        }

    def check_forecast(self, mean: np.ndarray, variance: np.ndarray) -> None:
        n = mean.shape[-1]
        spread = variance[..., :n].mean(-1)
        if (n * variance[0, :, n + 1 :].max(-1) > _LOCKED_PEAK * spread[0]).any():
            warn(
                "One wave holds much of this start's variance, as on a weakly forced ring. The closure then misses "
                "a third of the response in mode_variance, and most of all responses if the ring is not chaotic. "
                "Check it with ss.simulate.",
                RangeWarning,
            )
        if (spread < np.maximum(_NARROW_SHARE * (spread + (mean**2).mean(-1)), _NARROW_CONTRAST * mean.var(-1))).any():
            warn(
                "This ensemble is narrow: its spread is small beside its mean. Such ensembles are far from Gaussian, "
                "and ss.simulate with a thousand members does better than the closure.",
                RangeWarning,
            )

    def wavenumbers(self, n: int) -> Sequence[int]:
        return range(n // 2 + 1)

    def variables(self, path: Timeline, request: Request) -> dict[str, Tensor]:
        mean = path.mean.transpose(0, 1)
        sites, modes = path.variance.transpose(0, 1).clamp(min=0).tensor_split([mean.shape[-1]], -1)
        variables = {"mean_field": mean, "mode_variance": modes, "site_variance": sites}
        variables["energy"] = (mean.square() + sites).sum(-1) / 2
        if path.covariance is not None:
            variables["covariance"] = (path.covariance + path.covariance.mT).transpose(0, 1) / 2
        if path.members is not None:
            variables["states"] = mean[:, list(request.member_steps), None] + path.members.transpose(0, 1)
        return variables

    def calibrate(self, runs: Timeline) -> None:
        assert runs.covariance is not None
        times = range(0, len(runs.fields), _CALIBRATION_STRIDE)
        inputs = torch.cat(
            [local_inputs(runs.mean[t], runs.covariance[t], runs.fields[t, :, 1], self.dt) for t in times]
        )
        self.centre.copy_(inputs.mean((0, 1)))
        self.scale.copy_(root_mean_square(inputs - self.centre))


class LocalMemory(Memory):
    """One forecast's memory, (batch, n, hidden)."""

    def __init__(self, closure: LocalClosure, like: Tensor) -> None:
        batch, n = like.shape
        self.channels, self.memory = closure.channels, like.new_zeros(batch, n, closure.settings.hidden)
        sites = torch.arange(n, device=like.device)
        self.neighbours = ((sites[:, None] + sites.new_tensor(_NEIGHBOURS)) % n).flatten()
        # The inputs' scaling goes into the weights once, rather than into the inputs at every step.
        of_inputs, of_memory = closure.first.weight.tensor_split([INPUTS], 1)
        self.weight = torch.cat([of_inputs / closure.scale, of_memory], 1)
        self.bias = closure.first.bias - self.weight[:, :INPUTS] @ closure.centre
        self.second = (closure.second.weight, closure.second.bias)
        layers = zip(closure.memory.parameters(), closure.readout.parameters(), strict=True)
        self.last = [torch.cat([of_memory, of_outputs / _OUTPUT_LIMIT]) for of_memory, of_outputs in layers]
        self.widths = [closure.settings.hidden, closure.settings.hidden, sum(OUTPUT_WIDTHS)]

    def __call__(self, step: int, seen: Tensor) -> Tensor:
        memory = self.memory
        heard = memory.narrow(2, 0, self.channels).index_select(1, self.neighbours).view(*seen.shape[:2], -1)
        gate, value = linear(torch.cat([seen, memory, heard], -1), self.weight, self.bias).chunk(2, -1)
        features = silu(gate) * value
        features = features + silu(linear(features, *self.second))
        rate, target, outputs = linear(features, *self.last).split(self.widths, -1)
        # An implicit Euler step of a relaxation at the rate s exp(rate). The last input is the step times s.
        self.memory = torch.lerp(memory, target.contiguous().tanh(), (rate + seen[..., -1:].log()).sigmoid())
        return outputs.contiguous().tanh() * _OUTPUT_LIMIT
