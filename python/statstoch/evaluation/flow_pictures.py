"""Maps and spectra of a flow on a plane."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..statistics.equilibrium import Equilibrium
from ..statistics.schema import statistics_dataset
from .plotting import FORECAST, REFERENCE, TRUTH, add_legend, draw_with_band, grid


def flow_at_equilibrium(equilibrium: Equilibrium) -> xr.Dataset:
    variables = {"mean_field": equilibrium.mean_field, "site_variance": equilibrium.site_variance}
    variables |= equilibrium.system.energies(equilibrium.mean_field, equilibrium.mode_variance)
    return statistics_dataset(np.zeros(1), [], {name: values[None, None] for name, values in variables.items()}, {})


def flow_figure(result: xr.Dataset, reference: xr.Dataset | None, title: str) -> Figure:
    """Maps and the spectrum of the first case at its last time, and its energy over time."""
    own = result.isel(case=0)
    last = own.isel(time=-1)
    has_times = own.sizes["time"] > 1
    figure, [panels] = grid(
        1, 3 + has_times, f"{title or 'Statistics'} at t = {float(last.time):g}" if has_times else title, 2.8
    )
    side = math.isqrt(last.sizes["site"])
    for panel, name in zip(panels, ("mean_field", "site_variance"), strict=False):
        if name in last:
            values = last[name].values.reshape(side, side)
            figure.colorbar(panel.imshow(values, origin="lower", extent=(0, 2 * np.pi, 0, 2 * np.pi)), ax=panel)
            panel.set(xlabel="x", ylabel="y", title=last[name].attrs.get("long_name", name))
        else:
            _draw_wavevectors(figure, panel, last.mode_variance)
    layers = [(own, {**(TRUTH if reference is None else FORECAST), "label": "result"})]
    if reference is not None:
        layers.insert(0, (reference.isel(case=0), {**REFERENCE, "label": "reference"}))
    for dataset, style in layers:
        by_shell = dataset.sel(time=last.time, method="nearest").isel(shell=slice(1, None))
        shells = 1 + np.arange(by_shell.sizes["shell"])
        draw_with_band(panels[2], shells, by_shell.energy_spectrum.values, by_shell.get("energy_spectrum_error"), style)
        if has_times:
            draw_with_band(panels[3], dataset.time.values, dataset.energy.values, dataset.get("energy_error"), style)
            panels[3].set(xlabel="time", title="energy")
    is_positive = bool((last.energy_spectrum[1:] > 0).all())
    panels[2].set(xlabel="wavenumber", title="energy spectrum", xscale="log", yscale="log" if is_positive else "linear")
    add_legend(figure)
    return figure


def _draw_wavevectors(figure: Figure, panel: Axes, variance: xr.DataArray) -> None:
    """A surrogate has the variances by mode, and not by point."""
    reach = int(max(variance.kx.max(), abs(variance.ky).max()))
    table = np.full((2 * reach + 1, 2 * reach + 1), np.nan)
    for sign in (1, -1):
        table[reach + sign * variance.ky.values, reach + sign * variance.kx.values] = variance.values
    ends = (-reach - 0.5, reach + 0.5)
    scale = "log" if variance.min() > 0 else "linear"
    figure.colorbar(panel.imshow(table, origin="lower", extent=(*ends, *ends), norm=scale), ax=panel)
    panel.set(xlabel="kx", ylabel="ky", title="variance of each mode")
