"""SOAP: Adam in the eigenvectors of each weight matrix's gradients (Vyas and others, arXiv:2409.11321).

On these small networks an update costs little beside its rollout, so the better conditioning is nearly free.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.9
_MEMORY = 0.99
_UPDATES_PER_BASIS = 10
# The eigenvectors of a longer side would cost more than the rollout, so it stays as it is.
_LONGEST_SIDE = 450


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Tensor]) -> None:
        super().__init__(parameters, {"lr": 1e-3})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    gradient = parameter.grad.reshape(-1, parameter.shape[-1])
                    parameter.sub_(_direction(gradient, self.state[parameter]).view_as(parameter), alpha=group["lr"])


def _direction(gradient: Tensor, state: dict[str, Tensor]) -> Tensor:
    sides = {"rows": gradient, "columns": gradient.T}
    if not state:
        state |= {
            name: side.new_zeros(len(side), len(side)) for name, side in sides.items() if len(side) <= _LONGEST_SIDE
        }
        state |= {"step": torch.zeros(()), "mean": torch.zeros_like(gradient), "square": torch.zeros_like(gradient)}
    count = int(state["step"].add_(1))
    for name in sides.keys() & state.keys():
        state[name].lerp_(sides[name] @ sides[name].T, 1 - _MEMORY)
        if count % _UPDATES_PER_BASIS == 1:
            # Sorted by eigenvalue, the vectors stay in step with the squares that were gathered along them.
            state[f"{name}_basis"] = torch.linalg.eigh(state[name].double())[1].to(gradient.dtype).contiguous()

    def turned(matrix: Tensor, back: bool = False) -> Tensor:
        if (left := state.get("rows_basis")) is not None:
            matrix = (left if back else left.T) @ matrix
        if (right := state.get("columns_basis")) is not None:
            matrix = matrix @ (right.T if back else right)
        return matrix

    mean = turned(state["mean"].lerp_(gradient, 1 - _MOMENTUM)) / (1 - _MOMENTUM**count)
    square = state["square"].lerp_(turned(gradient).square(), 1 - _MEMORY) / (1 - _MEMORY**count)
    # After a change of basis the mean can exceed the squares' root, which Adam's never does by much.
    return turned((mean / (square.sqrt() + 1e-12)).clamp(-1, 1), back=True)
