"""The lattice's equations over a rollout: in torch, or in a kernel where no gradient is wanted."""

from typing import Any

import torch
from torch import Tensor

from ...kernels.registration import arrays_of
from ...kernels.stepping import precision_of
from ...kernels.torch_state import is_plain_call
from ..covariance.stepper import CovarianceStepper
from ..rollout import Request, ceiling_of
from ..timeline import Timeline
from . import equations


class LocalStepper(CovarianceStepper):
    def __init__(self, dt: float, history: Timeline, fields: Tensor, request: Request) -> None:
        super().__init__(history, fields, request)
        self.dt = dt
        self.ceiling = ceiling_of(request.radius, self._twice_energy())
        self.compiled = not torch.is_grad_enabled() and is_plain_call(self.mean, fields)
        self._reach(0, None)

    def _twice_energy(self) -> Tensor:
        return (self.mean.square() + self.covariance.diagonal(dim1=1, dim2=2)).mean(1)

    def advance(self, step: int, closure_terms: Tensor) -> None:
        if self.request.members:
            transfer, noise = equations.local_step(
                self.mean, self.covariance, closure_terms, self.fields[step], self.dt
            )[2:]
            noise = noise * (self.dt / 2) ** 0.5
            self.move_members(step, transfer, transfer @ noise, noise)
            self.keep_members(step + 1)
        self._reach(step + 1, closure_terms)

    def _reach(self, time: int, closure_terms: Tensor | None) -> None:
        """Step to `time` under `closure_terms`, unless that is None, and observe the state there."""
        steps = self.fields.shape[0]
        fields = None if closure_terms is None else self.fields[time - 1]
        damping = self.fields[min(time, steps - 1), :, 1] if steps else self.mean
        self.keep((self._in_kernel if self.compiled else self._in_torch)(closure_terms, fields, damping))

    def _in_torch(self, closure_terms: Tensor | None, fields: Any, damping: Tensor) -> Tensor:
        if closure_terms is not None:
            self.mean, self.covariance = equations.local_step(
                self.mean, self.covariance, closure_terms, fields, self.dt
            )[:2]
            if self.ceiling is not None:
                share = (self._twice_energy() / self.ceiling).clamp(min=1).reciprocal()[:, None]
                self.mean = self.mean * share.sqrt()
                self.covariance = self.covariance * share[..., None]
        self.observed = equations.local_inputs(self.mean, self.covariance, damping, self.dt)
        return equations.sums_of(self.covariance)

    def _in_kernel(self, closure_terms: Tensor | None, fields: Any, damping: Tensor) -> Tensor:
        batch, n = self.mean.shape
        new = self.mean.new_empty
        self.observed = new((batch, n, equations.INPUTS))
        sums = new((batch, 2 * n))
        tensors = {"mean": self.mean, "covariance": self.covariance, "inputs": self.observed, "variances": sums}
        tensors["next_damping"] = damping.contiguous()
        if closure_terms is not None:
            self.mean = new((batch, n))
            self.covariance = new((batch, n, n))
            tensors |= {"outputs": closure_terms.contiguous(), "fields": fields.contiguous()}
            tensors |= {"next_mean": self.mean, "next_covariance": self.covariance}
            if self.ceiling is not None:
                tensors["ceiling"] = self.ceiling
        arrays_of(sums).launch("step_local", precision_of(sums), {"batch": batch, "n": n, "dt": self.dt, **tensors})
        return sums

    def variances(self, summaries: Tensor) -> Tensor:
        return equations.variances_from(summaries)
