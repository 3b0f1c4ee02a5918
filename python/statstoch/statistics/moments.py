"""Moments of one shard of an ensemble, gathered by the kernel, and their merging."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from ..kernels import stepping
from ..kernels.arrays import Array, Arrays, arrays_like, arrays_on, device_of, dtype_name, on_device_of, to_numpy
from ..systems.basis import Basis
from ..systems.integration import longest_segment, segment_starts
from ..systems.noise import step_index
from ..systems.system import System

# "count", and along the samples: "mean"; the centred sums "power" (by mode) and "squares" (by site); on request the
# centred sums "cubes", "fourths" and "products", the "counts" of a histogram, and "states".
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
    # A sweep has neither, and its cached runs go by the plan's repr.
    higher_moments: bool = field(default=False, repr=False)
    edges: tuple[float, ...] = field(default=(), repr=False)

    def sum_layout(self, basis: Basis) -> dict[str, int]:
        """The fields of the kernel's `Moments` that say where a sample's sums lie."""
        n, bins = basis.n, max(0, len(self.edges) - 1)
        with_products = self.covariance or basis.vectors is not None
        sizes = {"higher_at": 2 * n * self.higher_moments, "counts_at": n * bins, "products_at": n * n * with_products}
        layout = {"width": 3 * n, "bins": bins}
        for name, size in sizes.items():
            layout[name] = layout["width"] if size else 0
            layout["width"] += size
        return layout


def arrays_for(u0: Array, device: str | None) -> Arrays:
    place = device_of(u0)
    return arrays_like(u0) if device in (None, place, place.partition(":")[0]) else arrays_on(str(device))


def gather(system: System, u0: Array, plan: Plan, entry: int = 0, first_row: int = 0) -> Moments:
    """Integrate (members, n) states. `entry` and `first_row` place them in the noise stream and in messages."""
    arrays = arrays_for(u0, plan.device)
    u = arrays.convert("u0", u0, dtype_name(u0))
    last = plan.intervals * plan.every
    samples_per_call = max(1, _SUMS_PER_CALL // plan.sum_layout(system.basis)["width"])
    longest = min(longest_segment(system, plan.t0, plan.dt, last), plan.every * samples_per_call)
    state_steps = {index * plan.every for index in plan.state_indices}
    # Each call also samples its start. A call of no steps gets the first sample only where no other call does.
    ends = sorted({*segment_starts(last, plan.every, longest), *state_steps, last} - {0})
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
    result = parts[0] if len(parts) == 1 else {name: np.concatenate([p[name] for p in parts]) for name in parts[0]}
    return {**result, "count": np.array(len(u)), **({"states": np.stack(states)} if states else {})}


@on_device_of(2)
def _segment(
    system: System, arrays: Arrays, u: Array, plan: Plan, begin: int, steps: int, entry: int, first_row: int
) -> tuple[Array, Moments]:
    dtype, t, address = dtype_name(u), plan.t0 + begin * plan.dt, arrays.address
    every = max(1, min(plan.every, steps))
    table = system.table(t, plan.dt, steps, (len(u),), arrays, dtype)
    if table.shape[1] > 1:
        raise ValueError("The members of one ensemble must share their forcing and damping.")
    place = (plan.seed, entry, first_row, step_index(plan.t0, plan.dt) + begin)
    run = system.run(arrays, dtype, plan.dt, steps, t, every, *place)._replace(table=table)
    # Sums are taken about the first member's path: near the mean, however small the spread.
    pivot = arrays.empty(run.result_shape((1, system.n)), dtype)
    stepping.advance(arrays, u[:1], run, trace=address(pivot))
    layout = plan.sum_layout(system.basis)
    sums = arrays.empty((len(pivot), layout["width"]), "float64")
    edges = arrays.convert("bins", np.array(plan.edges), "float64") if plan.edges else None
    end, _ = stepping.advance(arrays, u, run, sums=address(sums), pivot=address(pivot), edges=address(edges), **layout)
    sums = to_numpy(sums)
    n, products_at = system.sites, layout["products_at"]
    if products_at:
        sums[:, 2 * n : 3 * n] = sums[:, products_at :: n + 1]
    # The products are bounded by the squares, and there are many of them.
    if not np.isfinite(sums[:, : products_at or None]).all():
        if np.isfinite(to_numpy(end)).all():
            raise stepping.BlowUpError(
                f"The variances overflowed {dtype} by t = {t + steps * plan.dt:g} with dt = {plan.dt:g}. "
                "The step is probably too large."
            )
        raise stepping.explain_failure(u, end, run)
    return end, _centred(sums, layout, to_numpy(pivot)[:, 0, : system.sites], len(u), system.basis, plan.covariance)


def _centred(
    sums: np.ndarray, layout: dict[str, int], pivot: np.ndarray, count: int, basis: Basis, covariance: bool
) -> Moments:
    n = basis.n

    def part(name: str, *shape: int) -> np.ndarray:
        return sums[:, layout[name] : layout[name] + np.prod(shape)].reshape(-1, *shape)

    offset, squares = sums[:, :n] / count, sums[:, 2 * n : 3 * n]
    moments = {"mean": pivot + offset, "squares": np.maximum(squares - count * offset**2, 0)}
    if layout["higher_at"]:
        cubes, fourths = part("higher_at", 2, n).swapaxes(0, 1)
        moments["cubes"] = cubes - 3 * offset * squares + 2 * count * offset**3
        moments["fourths"] = fourths - 4 * offset * cubes + 6 * offset**2 * squares - 3 * count * offset**4
    if layout["counts_at"]:
        moments["counts"] = part("counts_at", n, layout["bins"]).astype(np.int64)
    if layout["products_at"]:
        scaled = offset * np.sqrt(count)
        products = np.einsum("ti,tj->tij", scaled, scaled)
        np.subtract(part("products_at", n, n), products, out=products)
        if covariance:
            moments["products"] = products
    if basis.vectors is not None:
        power = ((products @ basis.duals) * basis.duals).sum(axis=1)
    elif layout["products_at"]:
        power = np.fft.rfft(_sums_by_lag(products)).real / n**2
    else:
        modes, shift = np.arange(basis.size), np.fft.rfft(offset)
        power = (sums[:, n : n + basis.size] + sums[:, n + -modes % n]) / 2 - count * (shift * shift.conj()).real
        power /= n**2
    return {**moments, "power": np.maximum(power, 0)}


def _sums_by_lag(products: np.ndarray) -> np.ndarray:
    """Of symmetric (samples, n, n) matrices, round the ring."""
    along = np.stack([products.trace(lag, 1, 2) for lag in range(products.shape[-1] + 1)], -1)
    return along[:, :-1] + along[:, :0:-1]


def merge(first: Moments, second: Moments, basis: Basis) -> Moments:
    """The moments of two shards together, without their states: Chan, Golub and LeVeque's update, and Pébay's."""
    count = first["count"] + second["count"]
    gap, a, b = second["mean"] - first["mean"], first["count"] / count, second["count"] / count
    weight, both = count * a * b, first.keys() & second.keys()
    added = {"power": weight * np.abs(basis.amplitudes(gap)) ** 2, "squares": weight * gap**2, "counts": 0}
    if "products" in both:
        added["products"] = weight * (gap[..., None] * gap[..., None, :])
    if "cubes" in both:
        squares, cubes = (first["squares"], second["squares"]), (first["cubes"], second["cubes"])
        added["cubes"] = weight * (a - b) * gap**3 + 3 * gap * (a * squares[1] - b * squares[0])
        added["fourths"] = (
            weight * (a * a - a * b + b * b) * gap**4
            + 6 * gap**2 * (a * a * squares[1] + b * b * squares[0])
            + 4 * gap * (a * cubes[1] - b * cubes[0])
        )
    merged = {name: first[name] + second[name] + extra for name, extra in added.items() if name in both}
    return {"count": count, "mean": first["mean"] + gap * b, **merged}


def statistics(moments: Moments, basis: Basis) -> dict[str, np.ndarray]:
    count, weights = int(moments["count"]), basis.site_weights
    variables = {"mean_field": moments["mean"], "mode_variance": moments["power"] / (count - 1)}
    if "squares" in moments:
        variables["site_variance"], spread = moments["squares"] / (count - 1), moments["squares"] @ weights
    else:
        # A work folder of version 1 has no sums by site, and its checkpoint fits no other runs.
        spread = moments["power"] @ basis.multiplicity() * (basis.n if basis.vectors is None else 1)
    variables["energy"] = (moments["mean"] ** 2 @ weights + spread / count) / 2
    if "products" in moments:
        variables["covariance"] = np.divide(moments["products"], count - 1, out=moments["products"])
    if "cubes" in moments:
        # A site without spread has no shape, and gets a Gaussian's.
        spread_out = moments["squares"] > 0
        variance = np.where(spread_out, moments["squares"] / count, 1)
        variables["skewness"] = spread_out * moments["cubes"] / count / variance**1.5
        variables["kurtosis"] = np.where(spread_out, moments["fourths"] / count / variance**2, 3)
    if "counts" in moments:
        variables["histogram"] = moments["counts"]
    return variables
