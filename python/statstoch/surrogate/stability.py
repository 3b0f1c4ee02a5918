"""How fast small departures from a fixed point can grow.

The anchored closure's equilibrium is a fixed point for any weights, but runs of a few time units do not make it a
stable one: an LSTM unit can latch or drift so slowly that only a long forecast shows it.
"""

from torch import Tensor

_SQUARINGS = 8


def growth_of(jacobian: Tensor) -> Tensor:
    """log ‖J²⁵⁶‖ / 256. It bounds the logarithm of J's spectral radius, so a negative value means stability."""
    growth = jacobian.new_zeros(())
    power = jacobian
    for squaring in range(_SQUARINGS + 1):
        norm = power.norm()
        growth = growth + norm.log() / 2**squaring
        power = power / norm
        if squaring < _SQUARINGS:
            # Denormal entries would slow the product a hundredfold.
            power = power * (power.detach().abs() > 1e-12)
            power = power @ power
    return growth
