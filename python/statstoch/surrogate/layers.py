"""Pieces that the closures share."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from ..kernels.fluctuation_operators import fluctuate
from ..kernels.torch_state import is_plain_call, needs_all_rules


def lstm_step(inputs: Tensor, memory: tuple[Tensor, Tensor], *weights: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.lstm_cell`, which fails under `torch.vmap`, and whose fused form on a GPU has no forward mode."""
    if not needs_all_rules():
        hidden, cell = torch.lstm_cell(inputs, memory, *weights)
        return hidden, cell
    gates = linear(inputs, weights[0], weights[2]) + linear(memory[0], weights[1], weights[3])
    entering, forgetting, candidate, leaving = gates.chunk(4, -1)
    cell = forgetting.sigmoid() * memory[1] + entering.sigmoid() * candidate.tanh()
    return leaving.sigmoid() * cell.tanh(), cell


def large_product(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows @ matrix`. Page faults take most of its time, and NumPy asks for huge pages where torch does not."""
    if not (torch.is_inference_mode_enabled() and is_plain_call(rows) and rows.dtype == torch.float64):
        return rows @ matrix
    return torch.matmul(rows, matrix, out=torch.from_numpy(np.empty((*rows.shape[:-1], matrix.shape[1]))))


def root_mean_square(values: Tensor, least: float | Tensor = 1e-6) -> Tensor:
    """Over time and batch. Where nothing varies it is 1, so that it can always divide."""
    size = values.flatten(0, 1).abs().square().mean(0).sqrt()
    return size.where(size > least, 1.0)


def register_constants(module: nn.Module, constants: Mapping[str, object]) -> None:
    """They follow the module's device and precision, and are not stored with its weights."""
    for name, values in constants.items():
        tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values, float, order="C"))
        module.register_buffer(name, tensor, persistent=False)


def standard_normals(like: Tensor, members: int, seed: int, step: int) -> Tensor:
    """(batch, members, width), where `like` is (batch, ..., width). A Z step of 2 from rest gives each variance 1."""
    batch = len(like)
    width = like.shape[-1]
    zero = torch.zeros(batch, (width + 1) // 2, dtype=like.dtype, device=like.device)
    rate = torch.complex(zero, zero)
    z = rate.new_zeros(batch, members, rate.shape[1])
    drawn = fluctuate(z, rate, zero, zero + 1, None, None, None, 2.0, seed, step)[0]
    return torch.view_as_real(drawn).flatten(2)[..., :width]
