"""The reduced equations between two evaluations of a closure: in torch, and in a kernel.

Both take packed tensors. A state is the mean beside the variances or the flattened covariance, and a flux is Θ, D
and ΣΣ* side by side, for each step.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...kernels.registration import Context, arrays_of
from ...kernels.stepping import precision_of
from ...kernels.torch_state import is_plain_call
from ..rollout import Request, Stepper, ceiling_of
from ..timeline import Timeline, compact, map_fields
from .equations import Drive, ReducedEquations
from .fluctuations import Covariances, Fluctuations, Members, Variances, initial_fluctuations

# The drives of so many evaluations are computed at once.
_BLOCKS_PER_PROJECTION = 512


def euler_steps(
    equations: ReducedEquations,
    mean: Tensor,
    state: Fluctuations,
    drives: list[Drive],
    flux: Tensor,
    ceiling: Tensor | None,
) -> Iterator[tuple[Tensor, Fluctuations]]:
    """The reference. It also serves ensembles, other devices, `torch.func` and second derivatives."""
    full = equations.settings.coupling == "full"
    for drive, packed in zip(drives, flux, strict=False):
        closure_terms = equations.unpacked_flux(packed)
        tendency = equations.mean_tendency(drive, mean, state.variance, state.covariance() if full else None)
        state = state.step(drive, mean, closure_terms)
        mean = torch.add(mean, tendency + closure_terms.theta, alpha=equations.dt)
        if ceiling is not None:
            factor = (equations.twice_energy(mean, state.variance) / ceiling).clamp(min=1).rsqrt()
            mean = mean * factor[:, None]
            state = state.scaled(factor)
        yield mean, state


def _packed(mean: Tensor, state: Fluctuations) -> Tensor:
    return torch.cat([mean, state.matrix.flatten(1) if isinstance(state, Covariances) else state.variance], 1)


class TorchStepper:
    def __init__(
        self, equations: ReducedEquations, mean: Tensor, state: Fluctuations, fields: Tensor, request: Request
    ) -> None:
        self.equations = equations
        self.fields = fields
        self.request = request
        self.ceiling = ceiling_of(request.radius, equations.twice_energy(mean, state.variance))
        self.drives: list[Drive] = []
        self.kept: dict[str, list[Tensor]] = {"mean": [], "variance": [], "covariance": [], "members": []}
        self._reach(mean, state)

    @property
    def observed(self) -> Tensor:
        return torch.cat([self.mean, self.state.variance], 1)

    def _reach(self, mean: Tensor, state: Fluctuations) -> None:
        if isinstance(state, Members) and len(self.kept["mean"]) in self.request.member_steps:
            self.kept["members"].append(state.coordinates())
        if self.request.covariance:
            self.kept["covariance"].append(state.covariance())
        self.mean = mean
        self.state = state
        self.kept["mean"].append(mean)
        self.kept["variance"].append(state.variance)

    def advance(self, step: int, closure_terms: Tensor) -> None:
        if not self.drives:
            self.drives = self.equations.drives(self.fields[step : step + _BLOCKS_PER_PROJECTION * len(closure_terms)])
        drives = self.drives[: len(closure_terms)]
        self.drives = self.drives[len(closure_terms) :]
        for mean, state in euler_steps(self.equations, self.mean, self.state, drives, closure_terms, self.ceiling):
            self._reach(mean, state)

    def path(self) -> Timeline:
        return Timeline(fields=self.fields, **{name: torch.stack(parts) for name, parts in self.kept.items() if parts})


class CompiledStepper:
    def __init__(
        self, equations: ReducedEquations, mean: Tensor, state: Fluctuations, fields: Tensor, request: Request
    ) -> None:
        self.equations = equations
        self.fields = fields
        self.request = request
        self.ceiling = ceiling_of(request.radius, equations.twice_energy(mean, state.variance))
        self.state = _packed(mean, state)
        self.drives = compact(fields)
        self.pieces = [self.state[None]]
        self.pending = list[Tensor]()
        self.precision = precision_of(mean)
        self.launch = arrays_of(mean).launch
        self.constants = equations.kernel_fields() | {"batch": len(mean), "ceiling": self.ceiling}

    @property
    def observed(self) -> Tensor:
        return self.state @ self.equations.state_to_seen if self.equations.coupled else self.state

    def _drive(self, step: int, count: int) -> Tensor:
        """Of the `count` steps from `step`, or of one that stands for all."""
        constant = len(self.drives) == 1
        if not self.pending:
            fields = self.drives if constant else self.drives[step : step + _BLOCKS_PER_PROJECTION * count]
            drives = map_fields(fields, self.equations.fields_to_drive, self.equations.drive_offset)
            self.pending = list(drives.expand(-1, len(self.state), -1).contiguous().split(count))[::-1]
        return self.pending[0] if constant else self.pending.pop()

    def advance(self, step: int, closure_terms: Tensor) -> None:
        left = len(self.fields) - step
        flux = (closure_terms if left >= len(closure_terms) else closure_terms[:left]).contiguous()
        inputs = (self.state, flux, self._drive(step, len(closure_terms)))
        self.pieces.append(_Steps.apply(self, *inputs) if torch.is_grad_enabled() else self.run(*inputs))
        self.state = self.pieces[-1][-1]

    def call(self, start: Tensor, flux: Tensor, drive: Tensor, path: Tensor, **cotangents: Tensor | None) -> None:
        fields = {"start": start, "flux": flux, "drive": drive, "path": path, **cotangents}
        sizes = {"steps": flux.shape[0], "drive_steps": drive.shape[0]}
        self.launch("step_reduced", self.precision, self.constants | fields | sizes)

    def run(self, start: Tensor, flux: Tensor, drive: Tensor) -> Tensor:
        path = start.new_empty((flux.shape[0], *start.shape))
        self.call(start, flux, drive, path)
        return path

    def run_in_torch(self, start: Tensor, flux: Tensor, drive: Tensor) -> Tensor:
        equations = self.equations
        mean, rest = start.tensor_split([len(equations.equilibrium_mean)], 1)
        size = len(equations.membership)
        state = Covariances(equations, rest.view(-1, size, size)) if equations.coupled else Variances(equations, rest)
        drives = [equations.unpacked_drive(packed) for packed in drive.expand(len(flux), -1, -1)]
        return torch.stack(
            [_packed(*reached) for reached in euler_steps(equations, mean, state, drives, flux, self.ceiling)]
        )

    def path(self) -> Timeline:
        equations = self.equations
        size = len(self.equations.membership)
        mean, rest = torch.cat(self.pieces).tensor_split([len(equations.equilibrium_mean)], 2)
        # Autograd's nodes refer to this stepper, which must not keep them alive in turn.
        del self.pieces, self.state, self.pending
        if equations.coupled:
            covariance = rest.unflatten(2, (size, size))
            return Timeline(mean, equations.variance_of(covariance), self.fields, covariance)
        return Timeline(mean, rest, self.fields, equations.spread_evenly(rest) if self.request.covariance else None)


class _Steps(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, stepper: CompiledStepper, *inputs: Tensor) -> Tensor:
        path = stepper.run(*inputs)
        ctx.stepper = stepper
        ctx.save_for_backward(*inputs, path)
        return path

    @staticmethod
    def backward(ctx: Context, of_path: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, path = ctx.saved_tensors
        wanted = ctx.needs_input_grad[1:]
        if torch.is_grad_enabled() or not is_plain_call(of_path):
            with torch.enable_grad():
                # Views, so that the gradient stops at them: one input is made from another.
                own = [tensor.view_as(tensor) for tensor in inputs]
                again = ctx.stepper.run_in_torch(*own)
            asked = [tensor for tensor, needed in zip(own, wanted, strict=True) if needed]
            found = iter(torch.autograd.grad(again, asked, of_path, create_graph=torch.is_grad_enabled()))
            return None, *(next(found) if needed else None for needed in wanted)
        of_path = of_path.contiguous()
        start, flux, drive = inputs
        results = (torch.empty_like(start), torch.empty_like(flux), torch.empty_like(drive) if wanted[2] else None)
        ctx.stepper.call(*inputs, path, of_path=of_path, of_start=results[0], of_flux=results[1], of_drive=results[2])
        return None, *results


def reduced_stepper(equations: ReducedEquations, history: Timeline, fields: Tensor, request: Request) -> Stepper:
    mean = history.mean[-1]
    covariance = None if history.covariance is None else history.covariance[-1]
    state = initial_fluctuations(equations, history.variance[-1], covariance, request.members, request.seed)
    compiled = request.members is None and is_plain_call(mean, fields)
    return (CompiledStepper if compiled else TorchStepper)(equations, mean, state, fields, request)
