"""The damping and the noise that a Gaussian's own eddies would give, as in a quasi-normal closure.

Fourth moments feed the flux at the rate 4 (B B C) C + 2 B B C C, and it forgets them in a time θ. The first term is a
damping, linear in C. The second is a noise, and is taken as linear in C², which is right to first order in C − I and
under any scaling of C. Only θ is learned, as matrices, so these hold far from any training run.
"""

import torch
from torch import Tensor, nn

from ..layers import register_constants
from .equations import MatrixEquations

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
        n, rates = len(equations.identity), (2 * equations.quadratic.square().sum((1, 2))).sqrt()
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

    def maps(self) -> Tensor:
        """From the upper triangles of C and of C² to the drift and to the noise's covariance, flattened."""
        output, inputs, drained, first, second = self.identity + self.changes
        stirring = torch.tensordot(output, inputs.T @ self.quadratic @ inputs, 1)
        draining = torch.tensordot(drained, first.T @ self.quadratic @ second, 1)
        both = [torch.einsum("iae,edc->acid", draining, stirring), torch.einsum("iab,jcb->acij", stirring, stirring)]
        whole = torch.stack(both).flatten(3).flatten(1, 2)
        return (whole.index_select(1, self.upper) + whole.index_select(1, self.lower)) * self.halves[:, None]

    def forward(self, maps: Tensor, covariance: Tensor) -> Tensor:
        """The drift and the noise's covariance, (2, batch, n²)."""
        powers = torch.stack([covariance, torch.bmm(covariance, covariance)]).flatten(2)
        return torch.bmm(powers.index_select(2, self.upper), maps)
