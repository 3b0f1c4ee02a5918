"""Initial members as users give them, and their moments."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from ..base.types import Array, ArrayLike
from ..decoding.axes import UNNAMED_AXIS, Axis, as_state, is_labelled, members_last
from ..kernels.arrays import device_of, dtype_name, is_tensor, to_numpy, tracks_gradients
from ..systems.integration import checked_state, users_states
from ..systems.system import System
from .ensembles import SHARD_MEMBERS, Ensemble
from .moments import Moments, gather, merge_shards, stacked
from .plans import Job, Plan
from .step_size import TRIAL_MEMBERS

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, eq=False)
class InitialEnsembles:
    """Checked states of shape (*batch, members, n), or a recipe for one ensemble."""

    source: Array | Ensemble
    batch: tuple[int, ...]
    members: int
    dtype: str
    axes: list[Axis]  # of the batch and the members

    @classmethod
    def read(cls, system: System, u0: ArrayLike | Ensemble) -> "InitialEnsembles":
        axes: list[Axis] = []
        source: Array | Ensemble
        if isinstance(u0, Ensemble):
            if u0.system.n != system.n:
                raise ValueError(f"The ensemble has {u0.system.n} variables, but the system has n = {system.n}.")
            source = u0
            shape: tuple[int, ...] = (u0.members, system.n)
            dtype = u0.dtype
        else:
            u0 = users_states(system, u0)
            if is_labelled(u0):
                u0, axes = members_last("u0", *as_state("u0", u0))
            if is_tensor(u0):
                u0 = u0.detach().numpy() if device_of(u0) == "cpu" else u0.detach()
            source = checked_state(system, u0).u
            shape = tuple(source.shape)
            dtype = dtype_name(source)
        if len(shape) < 2 or shape[-2] < 2 or 0 in shape:
            raise ValueError(f"Statistics need (members, n) states with at least 2 members, but u0 has shape {shape}.")
        batch = shape[:-2]
        unnamed = [UNNAMED_AXIS] * len(batch) + [Axis("member", "member", None, {})]
        return cls(source, batch, shape[-2], dtype, axes or unnamed)

    def few(self, index: tuple[int, ...]) -> np.ndarray:
        """A few members from all over the ensemble at this index of the batch, on the host."""
        if isinstance(self.source, Ensemble):
            return replace(self.source, members=TRIAL_MEMBERS).draw()
        return to_numpy(self.source[index][:: math.ceil(self.members / TRIAL_MEMBERS)])

    def shards(self, jobs: Sequence[Job], index: tuple[int, ...], size: int) -> Iterator["Shard"]:
        """Those of the ensemble at this index of the batch."""
        for first in range(0, self.members, size):
            if isinstance(self.source, Ensemble):
                yield Shard(jobs, self.source, first)
            else:
                yield Shard(jobs, self.source[index][first : first + size], first)


@dataclass(frozen=True, eq=False)
class Shard:
    """The task of integrating the members from `first` on, under each of some jobs with one plan."""

    jobs: Sequence[Job]
    source: Array | Ensemble
    first: int

    def run(self) -> Moments:
        """With a first axis of jobs, if there are several."""
        u0 = self.source
        if isinstance(u0, Ensemble):
            u0 = u0.shard(self.first, self.jobs[0].plan.device)
        runs = [gather(job, u0, self.first) for job in self.jobs]
        return stacked(runs) if len(runs) > 1 else runs[0]

    def identity(self) -> list[object]:
        source = self.source.identity() if isinstance(self.source, Ensemble) else [to_numpy(self.source)]
        plan = self.jobs[0].plan
        jobs = [part for job in self.jobs for part in (*job.identity(), job.run.entry)]
        return [*jobs, *source, plan, *plan.identity(), self.first]


class MemberMoments(NamedTuple):
    """Of the sites. Each has the leading axes of the batch."""

    members: int
    mean: Array
    covariance: Array | None
    flux: Array | None
    # The kernel gives these too. Of tensors, they follow from the covariance.
    site_variance: Array | None = None
    mode_variance: Array | None = None


def member_moments(system: System, u0: ArrayLike | Ensemble) -> MemberMoments:
    """The moments of members as they are, with gradients if they have any."""
    if is_tensor(u0) and tracks_gradients(u0):
        return _differentiable_moments(system, cast("Tensor", system.flattened(u0)))
    ensembles = InitialEnsembles.read(system, u0)
    # The system's own forcing and its batch axes play no part.
    job = Job(system.replace(forcing=0.0, damping=0.0).on_host(), Plan.at_rest(system), entry=0)
    cases = [
        merge_shards((shard.run() for shard in ensembles.shards([job], index, SHARD_MEMBERS)), job)
        for index in np.ndindex(ensembles.batch)
    ]

    def first_sample(name: str) -> np.ndarray | None:
        if name not in cases[0]:
            return None
        values = np.stack([case[name][0] for case in cases])
        return values if ensembles.batch else values[0]

    names = ("covariance", "flux", "site_variance", "mode_variance")
    return MemberMoments(ensembles.members, cast(np.ndarray, first_sample("mean_field")), *map(first_sample, names))


def _differentiable_moments(system: System, states: "Tensor") -> MemberMoments:
    """The kernel's sums have no adjoint, so torch takes them where gradients are wanted."""
    import torch

    if states.ndim not in (2, 3) or states.shape[-2] < 2 or states.shape[-1] != system.n:
        raise ValueError(f"The history has shape {tuple(states.shape)}, but members are (2 or more, {system.n}).")
    states = states[..., : system.sites].double()
    members = states.shape[-2]
    mean = states.mean(-2)
    z = states - mean[..., None, :]
    if system.is_field:
        power = torch.view_as_real(system.basis.amplitudes(z)).square().sum((-3, -1))
        return MemberMoments(members, mean, None, None, states.var(-2), power / (members - 1))

    indices, values = system.resolved.quadratic_terms()
    i, j, k = torch.tensor(indices.T, device=z.device)
    products = z.new_tensor(values) * z[..., j] * z[..., k]
    flux = torch.zeros_like(z).index_add(-1, i, products).mT @ z / members
    return MemberMoments(members, mean, z.mT @ z / (members - 1), flux + flux.mT)
