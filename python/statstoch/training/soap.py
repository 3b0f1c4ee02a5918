"""SOAP: Adam in the eigenvectors of each weight matrix's gradients (Vyas and others, arXiv:2409.11321).

On these small networks an update costs little beside its rollout, so the better conditioning is nearly free.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.9, 0.99
_UPDATES_PER_BASIS = 10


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
    products = {"rows": gradient @ gradient.T, "columns": gradient.T @ gradient}
    if not state:
        state |= {name: torch.zeros_like(product) for name, product in products.items()}
        state |= {"step": torch.zeros(()), "mean": torch.zeros_like(gradient), "square": torch.zeros_like(gradient)}
    count = int(state["step"].add_(1))
    for name, product in products.items():
        state[name].lerp_(product, 1 - _MEMORY)
        if count % _UPDATES_PER_BASIS == 1:
            # Sorted by eigenvalue, the vectors stay in step with the squares that were gathered along them.
            state[f"{name}_basis"] = torch.linalg.eigh(state[name].double())[1].to(gradient.dtype).contiguous()
    left, right = state["rows_basis"], state["columns_basis"]
    mean = left.T @ state["mean"].lerp_(gradient, 1 - _MOMENTUM) @ right / (1 - _MOMENTUM**count)
    square = state["square"].lerp_((left.T @ gradient @ right).square(), 1 - _MEMORY) / (1 - _MEMORY**count)
    # After a change of basis the mean can exceed the squares' root, which Adam's never does by much.
    return left @ (mean / (square.sqrt() + 1e-12)).clamp(-1, 1) @ right.T
