"""The damping and the noise that a Gaussian's own eddies would give, as in a quasi-normal closure.

Fourth moments feed the flux at the rate 2 B B C C + 4 (B B C) C, and it forgets them in a time θ. The first term is a
noise and the second a damping. Only θ is learned, as matrices, so these hold far from any training run.
"""

import torch
from torch import Tensor, nn

from .equations import MatrixEquations

# In steps.
_LONGEST_MEMORY = 3.0


def eddy_terms(stirring: Tensor, draining: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The drift and the noise's covariance, from two copies of B that have θ in them."""
    n = covariance.shape[-1]
    carried = (stirring.view(-1, n) @ covariance).view(-1, n, n, n)
    turned = carried.transpose(2, 3).contiguous()
    return draining.view(n, -1) @ turned.view(-1, n * n, n), torch.bmm(carried.flatten(2), turned.flatten(2).mT)


class Eddies(nn.Module):
    def __init__(self, equations: MatrixEquations) -> None:
        super().__init__()
        rates = (2 * equations.quadratic.square().sum((1, 2))).sqrt()
        memory = 1 / (3 * rates + (-equations.operator.diagonal()).relu()).clamp(min=1 / _LONGEST_MEMORY)
        self.roots = 2 * memory.sqrt()
        # For each copy of B, a change of its output and one of its inputs.
        self.changes = nn.ParameterList(torch.zeros_like(equations.identity) for _ in range(5))

    def tensors(self, equations: MatrixEquations) -> tuple[Tensor, Tensor]:
        output, inputs, drained, first, second = (equations.identity + change for change in self.changes)
        scaled = self.roots.to(output)[:, None, None] * equations.quadratic
        stirring = torch.tensordot(output, inputs.T @ scaled @ inputs, 1)
        return stirring, torch.tensordot(drained, first.T @ scaled @ second, 1)
