"""The ring's equations over a rollout: in torch, or in a kernel where no gradient is wanted."""

from typing import Any

import torch
from torch import Tensor

from ...kernels.registration import arrays_of
from ...kernels.stepping import precision_of
from ...kernels.torch_state import is_plain_call
from ..layers import standard_normals
from ..rollout import Request, ceiling_of
from ..spectral import matrix_root
from ..timeline import Timeline
from . import equations


class LocalStepper:
    def __init__(self, dt: float, history: Timeline, fields: Tensor, request: Request) -> None:
        assert history.covariance is not None
        self.dt, self.fields, self.request = dt, fields, request
        self.mean, self.covariance = history.mean[-1].contiguous(), history.covariance[-1].contiguous()
        self.ceiling = ceiling_of(request.radius, self._twice_energy())
        self.compiled = not torch.is_grad_enabled() and is_plain_call(self.mean, fields)
        self.kept: dict[str, list[Tensor]] = {"mean": [], "variance": [], "covariance": [], "members": []}
        if request.members:
            scale = self.covariance.diagonal(dim1=1, dim2=2).mean()
            self.z = self._normals(0) @ matrix_root(self.covariance, scale)
        self._reach(0, None)

    def _twice_energy(self) -> Tensor:
        return (self.mean.square() + self.covariance.diagonal(dim1=1, dim2=2)).mean(1)

    def _normals(self, index: int) -> Tensor:
        return standard_normals(self.mean, self.request.members or 0, self.request.seed, index)

    def advance(self, step: int, closed: Tensor) -> None:
        if self.request.members:
            # The members ride on the limit's coefficients, and have no say in them.
            transfer, noise = equations.local_step(self.mean, self.covariance, closed, self.fields[step], self.dt)[2:]
            before, after = (self._normals(2 * step + half) @ noise.mT * (self.dt / 2) ** 0.5 for half in (1, 2))
            self.z = (self.z + before) @ transfer.mT + after
        self._reach(step + 1, closed)

    def _reach(self, time: int, closed: Tensor | None) -> None:
        """Step to `time` under `closed`, unless that is None, and observe the state there."""
        steps = self.fields.shape[0]
        fields = None if closed is None else self.fields[time - 1]
        damping = self.fields[min(time, steps - 1), :, 1] if steps else self.mean
        variances = (self._in_kernel if self.compiled else self._in_torch)(closed, fields, damping)
        self.kept["mean"].append(self.mean)
        self.kept["variance"].append(variances)
        if self.request.covariance:
            self.kept["covariance"].append(self.covariance)
        if time in self.request.member_steps:
            self.kept["members"].append(self.z)

    def _in_torch(self, closed: Tensor | None, fields: Any, damping: Tensor) -> Tensor:
        if closed is not None:
            self.mean, self.covariance = equations.local_step(self.mean, self.covariance, closed, fields, self.dt)[:2]
            if self.ceiling is not None:
                share = (self._twice_energy() / self.ceiling).clamp(min=1).reciprocal()[:, None]
                self.mean, self.covariance = self.mean * share.sqrt(), self.covariance * share[..., None]
        self.seen = equations.local_inputs(self.mean, self.covariance, damping, self.dt)
        return equations.sums_of(self.covariance)

    def _in_kernel(self, closed: Tensor | None, fields: Any, damping: Tensor) -> Tensor:
        (batch, n), new = self.mean.shape, self.mean.new_empty
        self.seen, sums = new((batch, n, equations.INPUTS)), new((batch, 2 * n))
        tensors = {"mean": self.mean, "covariance": self.covariance, "inputs": self.seen, "variances": sums}
        tensors["next_damping"] = damping.contiguous()
        if closed is not None:
            self.mean, self.covariance = new((batch, n)), new((batch, n, n))
            tensors |= {"outputs": closed.contiguous(), "fields": fields.contiguous()}
            tensors |= {"next_mean": self.mean, "next_covariance": self.covariance}
            if self.ceiling is not None:
                tensors["ceiling"] = self.ceiling
        addresses = {name: tensor.data_ptr() for name, tensor in tensors.items()}
        arrays_of(sums).launch("step_local", precision_of(sums), {"batch": batch, "n": n, "dt": self.dt, **addresses})
        return sums

    def path(self) -> Timeline:
        parts = {name: torch.stack(kept) for name, kept in self.kept.items() if kept}
        parts["variance"] = equations.variances_from(parts["variance"])
        return Timeline(fields=self.fields, **parts)
