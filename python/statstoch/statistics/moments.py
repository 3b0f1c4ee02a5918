"""Moments of one shard of an ensemble, gathered by the kernel, and their merging."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..kernels import stepping
from ..kernels.arrays import Array, Arrays, arrays_like, arrays_on, device_of, dtype_name, on_device_of, to_numpy
from ..systems.basis import Basis
from ..systems.integration import longest_segment
from ..systems.noise import step_index
from ..systems.system import System

# Arrays along the samples: "count", "mean", the centred sums "power" (by mode) and maybe "products", and "states".
Moments = dict[str, np.ndarray]

_SUMS_PER_CALL = 1 << 19


@dataclass(frozen=True)
class Plan:
    """When a run steps and samples, and what it keeps."""

    t0: float
    dt: float
    every: int
    intervals: int
    covariance: bool = False
    state_indices: tuple[int, ...] = ()
    seed: int = 0
    device: str | None = None

    def sums_per_sample(self, basis: Basis) -> int:
        with_products = self.covariance or basis.vectors is not None
        return basis.n * (2 + with_products * basis.n)


def gather(system: System, u0: Array, plan: Plan, entry: int = 0, first_row: int = 0) -> Moments:
    """Integrate (members, n) states. `entry` and `first_row` place them in the noise stream and in messages."""
    place = device_of(u0)
    arrays = arrays_like(u0) if plan.device in (None, place, place.partition(":")[0]) else arrays_on(str(plan.device))
    dtype = dtype_name(u0)
    u = arrays.convert("u0", u0, dtype)
    if arrays.device != "cpu" and system.structure():
        raise ValueError("A QuadraticSystem integrates on the CPU only.")
    last = plan.intervals * plan.every
    longest = min(
        longest_segment(system, plan.t0, plan.dt, last),
        plan.every * max(1, _SUMS_PER_CALL // plan.sums_per_sample(system.basis)),
    )
    # A call covers whole intervals, or else a part of one.
    if longest >= plan.every:
        breaks = set(range(0, last, longest - longest % plan.every))
    else:
        breaks = {start + part for start in range(0, last, plan.every) for part in range(0, plan.every, longest)}
    state_steps = {index * plan.every for index in plan.state_indices}
    # Each call also samples its start. A call of no steps gets the first sample only where no other call does.
    ends = sorted((breaks | state_steps | {last}) - {0})
    if not ends or ends[0] % plan.every:
        ends.insert(0, 0)
    parts: list[Moments] = []
    states = [to_numpy(u)] if 0 in state_steps else []
    for begin, end in pairwise([0, *ends]):
        u, moments = _segment(system, arrays, u, plan, begin, end - begin, entry, first_row)
        if end % plan.every == 0:
            parts.append({name: values[1 if parts else 0 :] for name, values in moments.items()})
        if end and end in state_steps:
            states.append(to_numpy(u))
    result = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return {**result, "count": np.array(len(u)), **({"states": np.stack(states)} if states else {})}


@on_device_of(2)
def _segment(
    system: System, arrays: Arrays, u: Array, plan: Plan, begin: int, steps: int, entry: int, first_row: int
) -> tuple[Array, Moments]:
    dtype, t = dtype_name(u), plan.t0 + begin * plan.dt
    every = max(1, min(plan.every, steps))
    samples = steps // every + 1
    table = system.table(t, plan.dt, steps, (len(u),), arrays, dtype)
    if table.shape[1] > 1:
        raise ValueError("The members of one ensemble must share their forcing and damping.")
    terms = system.terms(dtype, plan.seed, entry, first_row, step_index(plan.t0, plan.dt) + begin)
    # Sums are taken about the first member's path: near the mean, however small the spread.
    pivot = arrays.empty((samples, 1, system.n), dtype)
    stepping.advance(arrays, u[:1], table, plan.dt, steps, terms, stepping.Sampling(every, trace=pivot))
    sums = arrays.empty((samples, plan.sums_per_sample(system.basis)), "float64")
    end, _ = stepping.advance(arrays, u, table, plan.dt, steps, terms, stepping.Sampling(every, None, pivot, sums))
    sums = to_numpy(sums)
    if not np.isfinite(sums).all():
        if np.isfinite(to_numpy(end)).all():
            raise stepping.BlowUpError(
                f"The variances overflowed {dtype} by t = {t + steps * plan.dt:g} with dt = {plan.dt:g}. "
                "The step is probably too large."
            )
        raise stepping.explain_failure(u, end, table, plan.dt, steps, t, terms, first_row)
    return end, _centred(sums, to_numpy(pivot)[:, 0], len(u), system.basis, plan.covariance)


def _centred(sums: np.ndarray, pivot: np.ndarray, count: int, basis: Basis, covariance: bool) -> Moments:
    n = basis.n
    offset = sums[:, :n] / count
    moments = {"mean": pivot + offset}
    if sums.shape[1] > 2 * n:
        lower = np.tril(sums[:, 2 * n :].reshape(-1, n, n))
        products = lower + np.tril(lower, -1).swapaxes(1, 2) - count * offset[:, :, None] * offset[:, None]
        if covariance:
            moments["products"] = products
    if basis.vectors is None:
        modes, shift = np.arange(basis.size), np.fft.rfft(offset)
        power = (sums[:, n : n + basis.size] + sums[:, n + -modes % n]) / 2 - count * (shift * shift.conj()).real
        power /= n**2
    else:
        power = ((products @ basis.vectors) * basis.vectors).sum(axis=1)
    return {**moments, "power": np.maximum(power, 0)}


def merge(first: Moments, second: Moments, basis: Basis) -> Moments:
    """The moments of two shards together (Chan, Golub and LeVeque's update), without their states."""
    count = first["count"] + second["count"]
    gap = second["mean"] - first["mean"]
    weight = first["count"] * second["count"] / count
    merged = {
        "count": count,
        "mean": first["mean"] + gap * (second["count"] / count),
        "power": first["power"] + second["power"] + weight * np.abs(basis.amplitudes(gap)) ** 2,
    }
    if "products" in first:
        merged["products"] = first["products"] + second["products"] + weight * gap[..., None] * gap[..., None, :]
    return merged


def statistics(moments: Moments, basis: Basis) -> dict[str, np.ndarray]:
    count = int(moments["count"])
    spread = moments["power"] @ basis.multiplicity() * (basis.n if basis.vectors is None else 1) / count
    variables = {
        "mean_field": moments["mean"],
        "mode_variance": moments["power"] / (count - 1),
        "energy": ((moments["mean"] ** 2).sum(axis=-1) + spread) / 2,
    }
    if "products" in moments:
        variables["covariance"] = moments["products"] / (count - 1)
    return variables
