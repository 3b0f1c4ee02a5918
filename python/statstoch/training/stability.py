"""How fast small departures from the anchored closure's equilibrium can grow.

The equilibrium is a fixed point for any weights, but runs of a few time units do not make it a stable one: an
LSTM unit can latch or drift so slowly that only a long forecast shows it.
"""

import torch
from torch import Tensor

from ..surrogate.anchored import AnchoredClosure
from ..surrogate.rollout import roll_out
from ..surrogate.series import Series

_NUDGE = 3e-3
_SQUARINGS = 8


def growth_per_evaluation(closure: AnchoredClosure) -> Tensor:
    """log ‖J²⁵⁶‖ / 256, where J is the Jacobian of the steps from one evaluation of the network to the next.

    It bounds the logarithm of J's spectral radius, so a negative value means stability.
    """
    equations = closure.equations
    means, modes = len(equations.steady_mean), len(equations.steady_variance)
    size = means + modes + closure.memory_size
    scale = torch.cat([closure.state_scale, closure.state_scale.new_ones(closure.memory_size)]) * _NUDGE
    mean, variance, memory = torch.diag(scale).split([means, modes, closure.memory_size], 1)
    fields = equations.steady_fields.expand(equations.settings.stride, size, -1, -1)
    start = Series((equations.steady_mean + mean)[None], (equations.steady_variance + variance)[None], fields[:0])
    run = closure.begin(start, fields)
    run.set_memory(memory)
    *_, (mean, state) = roll_out(closure, run, start, fields)
    power = (
        torch.cat([mean - equations.steady_mean, state.variance - equations.steady_variance, run.memory()], 1) / scale
    )

    growth = power.new_zeros(())
    for squaring in range(_SQUARINGS + 1):
        norm = power.norm()
        growth, power = growth + norm.log() / 2**squaring, power / norm
        if squaring < _SQUARINGS:
            # Denormal entries would slow the product a hundredfold.
            power = power * (power.detach().abs() > 1e-12)
            power = power @ power
    return growth
