"""One sample's sums over the members, as `Moments` in cpp/problems.hpp lays them out."""

from types import SimpleNamespace

from ..reference import Operand
from .grid import Grid


def fill_sums(grid: Grid, layout: SimpleNamespace, states: Operand, pivot: Operand, sums: Operand) -> None:
    arrays = grid.arrays
    n = states.shape[1]
    departures = states - pivot
    x: Operand = arrays.convert("states", departures, "float64")

    def put(first: int, values: Operand) -> None:
        flat = values.reshape(-1)
        sums[first : first + len(flat)] = flat

    def power(amplitudes: Operand) -> Operand:
        parts: Operand = arrays.convert("amplitudes", amplitudes.real**2 + amplitudes.imag**2, "float64")
        return parts.sum(0)

    sums[...] = 0
    put(0, x.sum(0))
    if not grid.is_planar:
        put(n, power(arrays.library.fft.fft(x)))
    put(2 * n, (x**2).sum(0))
    if first := getattr(layout, "higher_at", 0):
        put(first, (x**3).sum(0))
        put(first + n, (x**4).sum(0))
    if first := getattr(layout, "products_at", 0):
        put(first, x.T @ x)
    if first := getattr(layout, "modes_at", 0):
        put(first, power(grid.modes_of(departures)))
    if first := getattr(layout, "counts_at", 0):
        values: Operand = arrays.convert("states", states, "float64")
        # As in NumPy's histogram, the last bin has both its edges.
        below = [(values < edge).sum(0) for edge in layout.edges[:-1]] + [(values <= layout.edges[-1]).sum(0)]
        cumulative = arrays.library.stack(below, -1)
        put(first, cumulative[:, 1:] - cumulative[:, :-1])
