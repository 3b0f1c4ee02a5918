"""Moments of one shard of an ensemble, gathered by the kernel, and their merging."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..base.checks import BlowUpError
from ..base.types import Array
from ..kernels import stepping
from ..kernels.arrays import Arrays, arrays_like, arrays_on, device_of, dtype_name, on_device_of, to_numpy
from ..kernels.stepping import Run
from ..systems.plane_waves import PlaneWaves
from ..systems.system import System
from .flux import flux_sum, shifted_flux_sum
from .observables import MEAN, SQUARES
from .plans import Job

# "count", and along the samples: "mean"; the centred sums "power" (by mode) and "squares" (by site); on request the
# centred sums "cubes", "fourths" and "products", the "counts" of a histogram, and "states". With the products
# come the sums of the "flux", at the first and the last sample. Each observable has a mean and centred squares.
Moments = dict[str, np.ndarray]
_ENDS = [0, -1]
# It stands for an infinite edge of a histogram, from which the kernel could not guess a bin.
_FAR_EDGE = 1e300


def gather(job: Job, u0: Array, first_row: int) -> Moments:
    """Integrate (members, n) states. `first_row` places them in the noise stream and in messages."""
    arrays = _arrays_for(u0, job.plan.device)
    dtype = dtype_name(u0)
    every = job.plan.every
    whole = job.run.on_device(arrays, dtype)
    u = first = arrays.bring("u0", u0, dtype)
    parts: list[Moments] = []
    states = [to_numpy(u)] if 0 in job.state_steps else []
    observables = job.plan.observables
    observed = [observables.sums(to_numpy(u))] if observables else []
    for begin, end in job.calls:
        steps = end - begin
        run = whole._replace(
            table=arrays.convert("forcing", job.table(begin, steps), dtype),
            steps=steps,
            t0=whole.t0 + begin * whole.dt,
            every=max(1, min(every, steps)),
            first_row=first_row,
            first_step=whole.first_step + begin,
        )
        u, moments = _segment(job, arrays, u, run)
        if end % every == 0:
            # A call samples its start too, which the call before has done.
            new_samples = slice(1 if parts else 0, None)
            parts.append({name: values[new_samples] for name, values in moments.items()})
        if observables and end and end % every == 0:
            observed.append(observables.sums(to_numpy(u)))
        if end and end in job.state_steps:
            states.append(to_numpy(u))
    result = parts[0]
    if len(parts) > 1:
        result = {name: np.concatenate([part[name] for part in parts]) for name in result}
    if observed:
        result |= {name: np.concatenate([sample[name] for sample in observed]) for name in observed[0]}
    # Only the closures that keep a covariance read the flux, and none of them serves a field.
    if job.plan.covariance and not job.system.is_field:
        at_first = flux_sum(job.resolved, arrays, first, result["mean"][0])
        at_last = flux_sum(job.resolved, arrays, u, result["mean"][-1]) if whole.steps else at_first
        result["flux"] = np.stack([at_first, at_last])
    if states:
        result["states"] = np.stack(states)
    return {**result, "count": np.array(len(u))}


def _arrays_for(u0: Array, device: str | None) -> Arrays:
    """States stay in their own library, unless another device is asked for."""
    own = device_of(u0)
    return arrays_like(u0) if device in (None, own, own.partition(":")[0]) else arrays_on(device)


@on_device_of(2)
def _segment(job: Job, arrays: Arrays, u: Array, run: Run) -> tuple[Array, Moments]:
    dtype = dtype_name(u)
    layout = job.layout
    # Sums are taken about the first member's path: near the mean, however small the spread.
    pivot = arrays.empty(run.result_shape((1, u.shape[1])), dtype)
    stepping.advance(arrays, u[:1], run, trace=pivot)
    sums = arrays.empty((len(pivot), layout["width"]), "float64")
    edges = (
        arrays.convert("bins", np.clip(job.plan.edges, -_FAR_EDGE, _FAR_EDGE), "float64") if job.plan.edges else None
    )
    end, _ = stepping.advance(arrays, u, run, sums=sums, pivot=pivot, edges=edges, **layout)
    sums = to_numpy(sums)
    n = run.forced
    products_at = layout["products_at"]
    if products_at:
        sums[:, 2 * n : 3 * n] = sums[:, products_at :: n + 1]
    # The products are bounded by the squares, and there are many of them.
    if not np.isfinite(sums[:, : products_at or None]).all():
        if np.isfinite(to_numpy(end)).all():
            raise BlowUpError(
                f"The variances overflowed {dtype} by t = {run.t0 + run.steps * run.dt:g} with dt = {run.dt:g}. "
                "The step may be too large, the values too large for this precision, or the system may diverge."
            )
        raise stepping.explain_failure(u, end, run)
    return end, _centred(job, sums, to_numpy(pivot)[:, 0, :n], len(u))


def _centred(job: Job, sums: np.ndarray, pivot: np.ndarray, count: int) -> Moments:
    layout = job.layout
    basis = job.basis
    n = job.basis.n

    def part(name: str, *shape: int) -> np.ndarray:
        return sums[:, layout[name] : layout[name] + np.prod(shape)].reshape(-1, *shape)

    offset = sums[:, :n] / count
    squares = sums[:, 2 * n : 3 * n]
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
        if job.plan.covariance:
            moments["products"] = products
    if basis.vectors is not None:
        power = ((products @ basis.duals) * basis.duals).sum(axis=1)
    elif layout["modes_at"]:
        power = part("modes_at", basis.size) - count * np.abs(basis.amplitudes(offset)) ** 2
    elif isinstance(basis, PlaneWaves):
        power = basis.variances(products)
    elif layout["products_at"]:
        power = np.fft.rfft(_sums_by_lag(products)).real / n**2
    else:
        modes = np.arange(basis.size)
        shift = np.fft.rfft(offset)
        power = (sums[:, n : n + basis.size] + sums[:, n + -modes % n]) / 2 - count * (shift * shift.conj()).real
        power /= n**2
    return {**moments, "power": np.maximum(power, 0)}


def _sums_by_lag(products: np.ndarray) -> np.ndarray:
    """Of symmetric (samples, n, n) matrices, along the lattice."""
    along = np.stack([products.trace(lag, 1, 2) for lag in range(products.shape[-1] + 1)], -1)
    return along[:, :-1] + along[:, :0:-1]


def merge(first: Moments, second: Moments, system: System) -> Moments:
    """The moments of two shards together, without their states: Chan, Golub and LeVeque's update, and Pébay's."""
    count = first["count"] + second["count"]
    gap = second["mean"] - first["mean"]
    a = first["count"] / count
    b = second["count"] / count
    weight = count * a * b
    both = first.keys() & second.keys()
    added = {"power": weight * np.abs(system.basis.amplitudes(gap)) ** 2, "squares": weight * gap**2, "counts": 0}
    if "products" in both:
        added["products"] = weight * (gap[..., None] * gap[..., None, :])
    if "cubes" in both:
        squares = (first["squares"], second["squares"])
        cubes = (first["cubes"], second["cubes"])
        added["cubes"] = weight * (a - b) * gap**3 + 3 * gap * (a * squares[1] - b * squares[0])
        added["fourths"] = (
            weight * (a * a - a * b + b * b) * gap**4
            + 6 * gap**2 * (a * a * squares[1] + b * b * squares[0])
            + 4 * gap * (a * cubes[1] - b * cubes[0])
        )
    merged = {name: first[name] + second[name] + extra for name, extra in added.items() if name in both}
    for name in (key.removesuffix(MEAN) for key in first if key.endswith(MEAN)):
        own_gap = second[name + MEAN] - first[name + MEAN]
        merged[name + MEAN] = first[name + MEAN] + own_gap * b
        merged[name + SQUARES] = first[name + SQUARES] + second[name + SQUARES] + weight * own_gap**2
    if "flux" in both:
        merged["flux"] = sum(
            shifted_flux_sum(
                system, part["flux"], part["products"][..., _ENDS, :, :], int(part["count"]), shift[..., _ENDS, :]
            )
            for part, shift in ((first, -b * gap), (second, a * gap))
        )
    return {"count": count, "mean": first["mean"] + gap * b, **merged}


class Total:
    """The shards of one ensemble so far."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.moments: Moments = {}
        self.states: list[np.ndarray] = []

    def add(self, shard: Moments) -> None:
        self.moments = merge(self.moments, shard, self.job.resolved) if self.moments else shard
        if "states" in shard:
            self.states.append(shard["states"])

    def variables(self) -> dict[str, np.ndarray]:
        """Those of a dataset."""
        variables = statistics(self.moments, self.job)
        if self.states:
            variables["states"] = np.concatenate(self.states, axis=-2)
        return variables


def merge_shards(shards: Iterable[Moments], job: Job) -> dict[str, np.ndarray]:
    total = Total(job)
    for shard in shards:
        total.add(shard)
    return total.variables()


def stacked(runs: Sequence[Moments]) -> Moments:
    """The moments of runs of one size, along a first axis of cases."""
    return {name: runs[0][name] if name == "count" else np.stack([run[name] for run in runs]) for name in runs[0]}


def case_of(runs: Moments, index: int) -> Moments:
    return {name: values if name == "count" else values[index] for name, values in runs.items()}


def statistics(moments: Moments, job: Job) -> dict[str, np.ndarray]:
    basis = job.basis
    plan = job.plan
    count = int(moments["count"])
    weights = basis.site_weights
    variables = {"mean_field": moments["mean"], "mode_variance": moments["power"] / (count - 1)}
    if "squares" in moments:
        variables["site_variance"] = moments["squares"] / (count - 1)
        spread = moments["squares"] @ weights
    else:
        # A work folder of version 1 has no sums by site, and its checkpoint fits no other runs.
        spread = moments["power"] @ basis.multiplicity() * (basis.n if basis.vectors is None else 1)
    variables["energy"] = (moments["mean"] ** 2 @ weights + spread / count) / 2
    variables |= job.system.energies(moments["mean"], moments["power"] / count)
    if "products" in moments:
        variables["covariance"] = np.divide(moments["products"], count - 1, out=moments["products"])
    if "flux" in moments:
        variables["flux"] = (moments["flux"] + moments["flux"].swapaxes(-1, -2)) / count
        variables["flux_variance"] = variables["site_variance"][..., _ENDS, :]
    if plan.errors:
        variance = variables["site_variance"]
        variables["mean_field_error"] = np.sqrt(variance / count)
        # The fourth moment makes this true for any tails.
        of_variance = moments["fourths"] / count - variance**2 * (count - 3) / (count - 1)
        variables["site_variance_error"] = np.sqrt(of_variance.clip(0) / count)
    for name in plan.observables.functions if plan.observables else ():
        variables[name] = moments[name + MEAN]
        variables[f"{name}_error"] = np.sqrt(moments[name + SQUARES] / (count - 1) / count)
    if plan.higher_moments:
        # A site without spread has no shape, and gets a Gaussian's.
        spread_out = moments["squares"] > 0
        variance = np.where(spread_out, moments["squares"] / count, 1)
        variables["skewness"] = spread_out * moments["cubes"] / count / variance**1.5
        variables["kurtosis"] = np.where(spread_out, moments["fourths"] / count / variance**2, 3)
    if "counts" in moments:
        variables["histogram"] = moments["counts"]
    return variables
