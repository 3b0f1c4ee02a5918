"""The damping and the noise that a Gaussian's own eddies would give, as in a quasi-normal closure.

Fourth moments feed the flux at the rate 4 (B B C) C + 2 B B C C, and it forgets them in a time θ. The first term is a
damping, and the second a noise. Only θ is learned, as matrices, so both hold far from any training run.
"""

import torch
from torch import Tensor, nn

from ..layers import register_constants
from .equations import MatrixEquations

# They cost n⁴ operations, so they are taken at every so many steps, and not at all for large systems.
STRIDE = 3
MOST_WITH_EDDIES = 32
# In steps.
_LONGEST_MEMORY = 3.0


class Eddies(nn.Module):
    quadratic: Tensor
    identity: Tensor
    upper: Tensor
    lower: Tensor
    halves: Tensor

    def __init__(self, equations: MatrixEquations) -> None:
        super().__init__()
        n = len(equations.identity)
        rates = (2 * equations.quadratic.square().sum((1, 2))).sqrt()
        memory = 1 / (3 * rates + (-equations.operator.diagonal()).relu()).clamp(min=1 / _LONGEST_MEMORY)
        rows, columns = torch.triu_indices(n, n)
        constants = {
            "quadratic": 2 * memory.sqrt()[:, None, None] * equations.quadratic,
            "identity": equations.identity,
        }
        constants |= {"upper": rows * n + columns, "lower": columns * n + rows, "halves": 1 - (rows == columns) / 2}
        register_constants(self, constants)
        # For each of two copies of B, changes of its output and of its inputs.
        self.changes = nn.Parameter(torch.zeros(5, n, n))

    def maps(self) -> tuple[Tensor, Tensor]:
        """The matrix from C's upper triangle to the drift, and the copy of B that makes the noise."""
        output, inputs, drained, first, second = self.identity + self.changes
        stirring = torch.tensordot(output, inputs.T @ self.quadratic @ inputs, 1)
        draining = torch.tensordot(drained, first.T @ self.quadratic @ second, 1)
        whole = torch.einsum("iae,edc->acid", draining, stirring).flatten(2).flatten(0, 1)
        to_drift = (whole.index_select(0, self.upper) + whole.index_select(0, self.lower)) * self.halves[:, None]
        return to_drift, stirring.flatten(0, 1)

    def forward(self, maps: tuple[Tensor, Tensor], covariance: Tensor) -> Tensor:
        """Twice the drift and twice the noise's covariance, (2, batch, n²)."""
        to_drift, stirring = maps
        batch, n, _ = covariance.shape
        carried = (covariance.flatten(0, 1) @ stirring.T).view(batch, n, n, n)
        # tr(B_i C B_j C), where `carried` has C B_i with i in the middle.
        noise = torch.bmm(
            carried.transpose(1, 2).reshape(batch, n, -1), carried.permute(0, 3, 1, 2).reshape(batch, -1, n)
        )
        # Stronger eddies forget sooner.
        size = covariance.diagonal(dim1=1, dim2=2).mean(1, keepdim=True)
        return (8 / (1 + size)).sqrt() * torch.stack(
            [covariance.flatten(1).index_select(1, self.upper) @ to_drift, noise.flatten(1)]
        )
