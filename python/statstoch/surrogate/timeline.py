"""Statistics in a model's own coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..kernels.arrays import to_numpy


@dataclass(frozen=True)
class Timeline:
    """Tensors are (time, batch, ...). `fields` and `flux` belong to the steps between times, and are one shorter."""

    mean: Tensor
    variance: Tensor
    fields: Tensor
    covariance: Tensor | None = None
    flux: Tensor | None = None
    members: Tensor | None = None  # a forecast's fluctuations, at the times that were asked for
    # Of the first time alone: the flux of third moments, and 1 where that is known or 0 where it is a guess.
    initial_flux: Tensor | None = None
    knows_flux: Tensor | None = None

    def window(self, runs: Tensor, starts: Tensor, steps: int) -> "Timeline":
        """For each of `runs`, the `steps` steps from its entry of `starts`."""
        times = starts + torch.arange(steps + 1, device=starts.device)[:, None]
        rows = {"fields": times[:-1], "flux": times[:-1], "initial_flux": 0 * times[:1], "knows_flux": 0 * times[:1]}
        window = self.map(lambda name, part: part[rows.get(name, times), runs])
        return window if window.knows_flux is None else replace(window, knows_flux=window.knows_flux * (starts == 0))

    def to(self, dtype: torch.dtype, device: torch.device | None = None) -> "Timeline":
        return self.map(lambda _, part: part.to(device, dtype))

    def map(self, change: Callable[[str, Tensor], Tensor]) -> "Timeline":
        return Timeline(**{name: change(name, part) for name, part in vars(self).items() if part is not None})


def tensor_like(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(np.array(values, order="C")).to(like)


def compact(fields: Tensor) -> Tensor:
    """Forcing and damping, (steps, batch, 2, n), with length 1 along the axes where they were only expanded."""
    for axis in (0, 1, 3):
        if fields.shape[axis] > 1 and fields.stride(axis) == 0:
            fields = fields.narrow(axis, 0, 1)
    return fields


def map_fields(fields: Tensor, matrix: Tensor, offset: Tensor) -> Tensor:
    """An affine function of `compact` fields, whose `matrix` is (2, n, outputs)."""
    weights = matrix.sum(1) if fields.shape[-1] == 1 else matrix.flatten(0, 1)
    return torch.nn.functional.linear(fields.flatten(2), weights.T, offset)


def on_host(tensor: Tensor) -> np.ndarray:
    """A (time, batch, ...) tensor's values. Whatever `torch.vmap` maps over joins the batch."""
    values = to_numpy(tensor)
    if values.ndim == tensor.ndim:
        return values
    values = np.moveaxis(values, values.ndim - tensor.ndim, 0)
    return values.reshape(len(values), -1, *tensor.shape[2:])
