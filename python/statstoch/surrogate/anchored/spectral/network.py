"""The anchored closure of a spectral system.

It has hundreds of modes, each with sampling noise of its own. So the recurrent network sees only a few averages of
their variances, and gives log D and log Σ² as sums of a few shapes. One small network makes the averages' weights, the
shapes and the rates at equilibrium from what it is told of a mode.
"""

from itertools import pairwise
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from ....statistics.equilibrium import Equilibrium
from ....systems.plane_waves import PlaneWaves
from ....systems.spectral import SpectralSystem
from ...closure import roll_out
from ...layers import register_constants, root_mean_square
from ...rollout import Request
from ...settings import ModelSettings
from ...timeline import Timeline, compact
from ..core import RecurrentClosure, RecurrentMemory
from .equations import SpectralEquations, SpectralStepper, State, Terms
from .loss import SpectralLoss
from .projection import SpectralProjection
from .uncertainty import SpectralUncertainty
from .validity import SpectralValidity

# Θ departs from its anchor by at most this many of its scales.
_THETA_LIMIT = 6.0
# Rates at equilibrium start at this share of the inverse of the step, and move by a factor of exp(_LOG_LIMIT) at most.
_FIRST_RATE = 0.1
_LOG_LIMIT = 4.0
# Of a standard deviation. A mode that hardly moved in training must not have its noise blown up in a forecast.
_LEAST_MEAN_SCALE = 0.01
_MODE_UNITS = 48
_FIRST_GAIN = 2.5
# An average of variances over the equilibrium's is seen as the logarithm of its sum with this, over a typical change.
_LEAST_RATIO = 0.1
_TYPICAL_LOG_RATIO = 0.25
# The network is told the change of forcing along so many patterns, which are the leading ones of its training.
_PATTERNS = 4
_LEAST_PATTERN = 1e-3
# Growth at equilibrium is that of a few small departures, over so many steps after as many.
_NUDGE = 0.01
_NUDGES = 4
_GROWTH_STEPS = 48


class SpectralClosure(RecurrentClosure):
    loss_kind = SpectralLoss
    takes_any_duration = True
    updates_per_growth = 8
    projection: SpectralProjection
    validity: SpectralValidity
    features: Tensor
    mean_scale: Tensor
    theta_scale: Tensor
    control_matrix: Tensor

    def __init__(self, equilibrium: Equilibrium, settings: ModelSettings) -> None:
        super().__init__(equilibrium, settings)
        self.equations = equations = SpectralEquations(equilibrium, settings)
        self.projection = SpectralProjection(equations)
        self.validity = SpectralValidity(equilibrium, settings, _PATTERNS)
        self.errors = SpectralUncertainty(self.projection)
        means = len(equations.equilibrium_mean)
        shapes = settings.channels
        features = _mode_features(equilibrium, list(settings.modes))
        self.mode_network = _mode_network(features.shape[1], 2 * shapes + 1)
        self.log_eddy_damping = nn.Parameter(torch.zeros(means))
        self._add_network(means + shapes + _PATTERNS + 1, means + 2 * shapes)
        self.register_buffer("mean_scale", torch.ones(means))
        self.register_buffer("theta_scale", torch.ones(means))
        self.register_buffer("control_matrix", torch.zeros(2, equilibrium.system.n, _PATTERNS + 1))
        register_constants(self, {"features": features})

    def rate(self, output: Tensor) -> Tensor:
        return _FIRST_RATE / self.settings.dt * (_LOG_LIMIT * (output / _LOG_LIMIT).tanh()).exp()

    def controls(self, fields: Tensor) -> Tensor:
        return self.equations.changes(fields, self.control_matrix)

    def calibrate(self, runs: Timeline) -> None:
        equations = self.equations
        # The two parts of a mode share a scale, or one that holds only noise would be blown up.
        membership = runs.mean.new_tensor(equations.means.membership)
        squares = (runs.mean - equations.equilibrium_mean).square().mean((0, 1))
        size = (squares @ membership @ membership.T).sqrt()
        self.mean_scale.copy_(size.clamp(min=_LEAST_MEAN_SCALE * self.equilibrium.site_variance.mean() ** 0.5))
        drive = equations.changes(runs.fields, equations.fields_to_drive)[..., :-1].square().mean((0, 1)).sqrt()
        self.theta_scale.copy_((2 * _FIRST_RATE / equations.dt * self.mean_scale).maximum(drive) * equations.has_eddies)

        some_times = compact(runs.fields)[:: max(1, len(runs.fields) // 4)]
        forcing, damping = (some_times - equations.equilibrium_fields).unbind(2)
        forcing = forcing.flatten(0, 1)
        _, sizes, patterns = torch.linalg.svd(forcing, full_matrices=False)
        least = max(_LEAST_PATTERN * float(sizes[0]), 1e-6 * float(equations.equilibrium_fields[0].norm()))
        count = min(_PATTERNS, int((sizes > least).sum()))
        self.validity.set_patterns(patterns[:count])
        self.control_matrix[0, :, :count] = patterns[:count].T / sizes[:count] * len(forcing) ** 0.5
        if damping.abs().max() > 1e-6 * abs(equations.own_damping):
            self.control_matrix[1, :, -1] = 1 / root_mean_square(damping[..., :1], 0.0) / damping.shape[-1]

    def begin(self, history: Timeline, fields: Tensor, gradient_steps: int = 0) -> "SpectralMemory":
        memory = SpectralMemory(self, self.controls(fields))
        for time, controls in enumerate(self.controls(history.fields)):
            memory.evaluate(self.equations.state_at(history, time), controls)
        return memory

    def stepper(self, history: Timeline, fields: Tensor, request: Request) -> SpectralStepper:
        if request.covariance:
            raise ValueError("A spectral system's model has the variances of the modes, and no covariance.")
        return SpectralStepper(self.equations, self.rate(self.log_eddy_damping), history, fields, request)

    def growth(self) -> Tensor:
        """Of the departure that grows fastest, in one step. The Jacobian of all modes would be too dear."""
        equations = self.equations
        rng = np.random.default_rng(0)
        of_mean = self.mean_scale.new_tensor(rng.standard_normal((1, _NUDGES, len(self.mean_scale))))
        of_variance = self.mean_scale.new_tensor(rng.choice([-1.0, 1.0], (1, _NUDGES, 1)))
        fields = equations.equilibrium_fields.expand(2 * _GROWTH_STEPS, _NUDGES, -1, -1)
        start = Timeline(
            equations.equilibrium_mean + _NUDGE * self.mean_scale * of_mean * equations.has_eddies,
            equations.equilibrium_variance * (1 + _NUDGE * of_variance),
            fields[:0],
        )
        path = roll_out(self, self.begin(start, fields), start, fields, Request())
        squares = ((path.mean - equations.equilibrium_mean) / self.mean_scale).square().mean((1, 2))
        squares = squares + (path.variance / equations.equilibrium_variance - 1).square().mean((1, 2))
        # Averages over a span, as a departure may oscillate.
        span = _GROWTH_STEPS // 3
        earlier = squares[_GROWTH_STEPS - span : _GROWTH_STEPS].mean()
        # One that has sunk into the rounding counts as decaying.
        return (squares[-span:].mean() / (earlier + (0.01 * _NUDGE) ** 2) + 1e-6).log() / (2 * _GROWTH_STEPS)


def _mode_network(features: int, outputs: int) -> nn.Module:
    """Its last output is for the rate."""
    first, second, last = (nn.Linear(*sizes) for sizes in pairwise([features, _MODE_UNITS, _MODE_UNITS, outputs]))
    with torch.no_grad():
        # Shapes that start alike would be slow to part.
        for weights in (first.weight, second.weight, last.weight[:-1]):
            weights *= _FIRST_GAIN
    return nn.Sequential(first, nn.SiLU(), second, nn.SiLU(), last)


def _mode_features(equilibrium: Equilibrium, modes: list[int]) -> np.ndarray:
    """(modes, features), each of about size 1: a mode's scale, its direction, and its variance at equilibrium."""
    system = cast(SpectralSystem, equilibrium.system)
    wavevectors = system.wavenumbers[:, modes]
    length = np.linalg.norm(wavevectors, axis=0)
    variance = equilibrium.mode_variance[modes]
    features = [np.log(length + 0.5), length, 1 / (length + 0.5), np.log(variance), np.sqrt(variance)]
    if isinstance(system.basis, PlaneWaves):
        angle = np.arctan2(wavevectors[1], wavevectors[0])
        every = equilibrium.mode_variance
        is_symmetric = np.array_equal(every, every[system.basis.mirror_images])
        features += [np.cos(2 * angle), np.cos(4 * angle), *np.log(1 + np.abs(wavevectors))]
        features.append(np.zeros_like(angle) if is_symmetric else np.sin(2 * angle))
    table = np.stack(features, 1)
    spread = table.std(0)
    return (table - table.mean(0)) / np.where(spread > 0, spread, 1)


class SpectralMemory(RecurrentMemory):
    def __init__(self, closure: SpectralClosure, controls: Tensor) -> None:
        super().__init__(closure, controls.shape[1])
        equations = closure.equations
        self.controls = controls.unbind()
        self.mean_scale = closure.mean_scale
        self.theta_limit = _THETA_LIMIT * closure.theta_scale
        self.sizes = [len(self.mean_scale), closure.settings.channels, closure.settings.channels]
        averaging, shapes, rate = closure.mode_network(closure.features).split([*self.sizes[1:], 1], 1)
        self.averaging = (2 * averaging).softmax(0) / (1 + _LEAST_RATIO)
        self.least_ratio = controls.new_tensor(_LEAST_RATIO / (1 + _LEAST_RATIO))
        self.shapes = shapes.tanh().T.contiguous()
        damping = equations.viscous_damping + closure.rate(rate[:, 0])
        self.log_damping = damping.log()
        self.log_source = (damping + equations.own_damping).log()

    def __call__(self, step: int, observed: State) -> Terms:
        outputs = self.evaluate(observed, self.controls[step])
        theta, of_rate, of_target = outputs.tanh().split_with_sizes(self.sizes, 1)
        # A change of the rate alone leaves the variance that a mode tends to nearly as it is.
        damping = torch.addmm(self.log_damping, of_rate, self.shapes).exp_()
        source = torch.addmm(self.log_source, of_rate + of_target, self.shapes).exp_()
        return Terms(theta * self.theta_limit, damping, source)

    def evaluate(self, state: State, controls: Tensor) -> Tensor:
        averages = torch.addmm(self.least_ratio, state.ratio, self.averaging).log() / _TYPICAL_LOG_RATIO
        return self.read(torch.cat([state.departure / self.mean_scale, averages, controls], 1))[0]
