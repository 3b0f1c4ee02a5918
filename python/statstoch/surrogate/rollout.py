"""The time loop of every surrogate (the paper's Algorithm 1)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .closure import Closure, FluxSource
from .fluctuations import Fluctuations, start_fluctuations
from .series import Series

_STEPS_PER_PROJECTION = 512


def roll_out(
    closure: Closure,
    fluxes: FluxSource,
    history: Series,
    fields: Tensor,
    members: int | None = None,
    seed: int = 0,
    radius: Tensor | None = None,
) -> Iterator[tuple[Tensor, Fluctuations]]:
    """Yield the mean and the fluctuations at the history's last time, and after each step of `fields`.

    A state that a too large step throws out of both the ball of `radius` and its starting ball is scaled back.
    """
    equations, mean = closure.equations, history.mean[-1]
    covariance = None if history.covariance is None else history.covariance[-1]
    state = start_fluctuations(equations, history.variance[-1], covariance, members, seed)
    yield mean, state
    if radius is not None:
        # An infinite ceiling would turn gradients into NaN.
        ceiling = radius.square().maximum(equations.twice_energy(mean, state.variance)).clamp(max=1e150).detach()
    full = equations.settings.coupling == "full"
    for first in range(0, len(fields), _STEPS_PER_PROJECTION):
        for step, drive in enumerate(equations.drives(fields[first : first + _STEPS_PER_PROJECTION]), first):
            variance = state.variance
            flux = fluxes(step, mean, variance)
            tendency = equations.mean_tendency(drive, mean, variance, state.covariance() if full else None)
            state = state.step(drive, mean, flux)
            mean = torch.add(mean, tendency + flux.theta, alpha=equations.dt)
            if radius is not None:
                factor = (equations.twice_energy(mean, state.variance) / ceiling).clamp(min=1).rsqrt()
                mean, state = mean * factor[:, None], state.scaled(factor)
            yield mean, state


def stack_statistics(states: Iterator[tuple[Tensor, Fluctuations]]) -> tuple[Tensor, Tensor]:
    """The means and the variances of a rollout, (time, batch, ...)."""
    means, variances = zip(*((mean, state.variance) for mean, state in states), strict=True)
    return torch.stack(means), torch.stack(variances)
