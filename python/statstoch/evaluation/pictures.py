"""`plot`: one picture of any result, with its error bands and over a reference."""

import textwrap
from collections.abc import Mapping
from typing import Any, TypeAlias, cast

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..statistics.equilibrium import Equilibrium
from ..statistics.schema import RESERVED_NAMES, as_cases, statistics_dataset
from ..surrogate.results import TensorForecast
from ..systems.plane_waves import PlaneWaves
from .flow_pictures import flow_at_equilibrium, flow_figure
from .plotting import FORECAST, REFERENCE, TRUTH, add_legend, draw_with_band, grid

Result: TypeAlias = xr.Dataset | TensorForecast | Equilibrium

_CURVES = 3
_MOST_CASES = 8
# A Green's function is drawn for its first impulse.
_IMPULSE_AXES = ("forced_site", "direction")
# With more sites or modes than this, a map shows them all.
_FEW = 6


def plot(result: Result, reference: Result | None = None) -> Figure:
    """Draw an equilibrium, a run, a forecast, a response or a Green's function, with bands for any errors that it has.

    Statistics over time get a row each, of the entries that move most and, if there are many, a map of all. Of a
    Green's function it draws the first impulse; select another with `green.sel(forced_site=3)`.

    Args:
        result: an `Equilibrium`, a dataset or a `TensorForecast`.
        reference: another of the same kind, such as the truth, which is drawn in grey beneath. Default: None.

    Returns:
        A matplotlib figure, which no window shows. Save it with `savefig`, or let a notebook display it.

    Raises:
        TypeError: if either is something else.
        ValueError: if the reference has other sites, or none of the result's times.

    Examples:
        >>> figure = ss.plot(ss.load_model("homogeneous").equilibrium)
        >>> [panel.get_ylabel() for panel in figure.axes]
        ['mean', 'variance', 'variance of each mode']
    """
    if reference is not None and isinstance(result, Equilibrium) != isinstance(reference, Equilibrium):
        raise TypeError("An equilibrium can be drawn only over another, and statistics over time only over their like.")
    if isinstance(result, Equilibrium) and isinstance(result.system.basis, PlaneWaves):
        other_flow = None if reference is None else flow_at_equilibrium(cast(Equilibrium, reference))
        return flow_figure(flow_at_equilibrium(result), other_flow, "Equilibrium")
    if isinstance(result, Equilibrium):
        return _equilibrium_figure(result, cast(Equilibrium | None, reference))
    own, title = _as_cases("result", result)
    other = None if reference is None else _as_cases("reference", reference)[0]
    if other is not None:
        span = float(own.time[-1] - own.time[0])
        other = other.sel(time=slice(float(own.time[0]) - 1e-9 * span, float(own.time[-1]) + 1e-9 * span))
        if not other.sizes["time"] or other.sizes["site"] != own.sizes["site"]:
            raise ValueError("The reference has other sites than the result, or none of its times.")
    return (flow_figure if "kx" in own.coords and "energy_spectrum" in own else _figure_over_time)(own, other, title)


def _as_cases(name: str, result: Result) -> tuple[xr.Dataset, str]:
    """With the axes case and time; and what it is."""
    if isinstance(result, TensorForecast):
        variables = {key: values.numpy(force=True) for key, values in result.variables().items() if key != "states"}
        result = statistics_dataset(result.time, result.wavenumber, variables, {})
    if not isinstance(result, xr.Dataset):
        raise TypeError(f"{name} must be an equilibrium, a run, a forecast or a response, not {type(result).__name__}.")
    title = str(result.attrs.get("kind", ""))
    for axis in _IMPULSE_AXES:
        if axis in result.dims:
            result = result.isel({axis: 0})
        if axis in result.coords:
            title += f", for an impulse at {axis.replace('_', ' ')} {result[axis].item()}"
    dataset = as_cases(f"The {name}", result, ("mean_field", "time"))
    if dataset.sizes["case"] > _MOST_CASES:
        title += f" (the first {_MOST_CASES} of {dataset.sizes['case']} cases)"
    return dataset.isel(case=slice(_MOST_CASES)), title[:1].upper() + title[1:]


def _figure_over_time(result: xr.Dataset, reference: xr.Dataset | None, title: str) -> Figure:
    """A row for each statistic: the entries that move most, and a map of all."""
    by_site = "site_variance" in result and (reference is None or "site_variance" in reference)
    names = ["mean_field", "site_variance" if by_site else "mode_variance"]
    names += [str(name) for name in result.data_vars if name not in RESERVED_NAMES and f"{name}_error" in result]
    rows = {name: _flat(result[name]) for name in names if name in result}
    entries = max(values.sizes["entry"] for values in rows.values())
    curves = entries if entries <= _FEW else _CURVES
    figure, axes = grid(len(rows), curves + (entries > _FEW), title, sharex=True)
    for panels, (name, values) in zip(axes, rows.items(), strict=True):
        moving = np.argsort(-values.std("time").max("case").values, kind="stable")
        shown = np.sort(moving[:curves])
        for panel, entry in zip(panels, shown, strict=False):
            label = values.entry.values[entry]
            if reference is not None and name in reference and label in _flat(reference[name]).entry:
                _draw_curves(panel, reference, name, label, "reference", REFERENCE)
            _draw_curves(panel, result, name, label, "result", TRUTH if reference is None else FORECAST)
            panel.set_title(f"{values.attrs['axis']} {label}" if values.attrs["axis"] else "", fontsize=10)
        panels[0].set_ylabel("\n".join(textwrap.wrap(result[name].attrs.get("long_name", name), 24)))
        used = len(shown)
        if values.sizes["entry"] > _FEW:
            _draw_map(figure, panels[used], values.isel(case=0), is_signed="kind" in result.attrs)
            used += 1
        for panel in panels[used:]:
            panel.set_visible(False)
    for column in axes.T:
        lowest = [panel for panel in column if panel.get_visible()][-1]
        lowest.set_xlabel("time")
        lowest.tick_params(labelbottom=True)
    add_legend(figure)
    return figure


def _flat(variable: xr.DataArray) -> xr.DataArray:
    """As (case, time, entry), with the name of its own axis, if any, as an attribute."""
    own = [axis for axis in variable.dims if axis not in ("case", "time")]
    values = variable.transpose("case", "time", *own).values.reshape(variable.sizes["case"], variable.sizes["time"], -1)
    labels = variable[own[0]].values if len(own) == 1 else np.arange(values.shape[-1])
    coordinates = {"time": variable.time.values, "entry": labels}
    return xr.DataArray(values, coordinates, ("case", "time", "entry"), attrs={"axis": ", ".join(map(str, own))})


def _draw_curves(
    panel: Axes, dataset: xr.Dataset, name: str, entry: object, label: str, style: Mapping[str, Any]
) -> None:
    values = _flat(dataset[name]).sel(entry=entry).values
    errors = _flat(dataset[f"{name}_error"]).sel(entry=entry).values if f"{name}_error" in dataset else None
    for case, curve in enumerate(values):
        own = {**style, "label": label}
        if len(values) > 1 and style is not REFERENCE:
            own |= {"color": f"C{case}", "label": f"case {case}"}
        draw_with_band(panel, dataset.time.values, curve, None if errors is None else errors[case], own)


def _draw_map(figure: Figure, panel: Axes, values: xr.DataArray, is_signed: bool) -> None:
    style: dict[str, Any] = {}
    if is_signed:
        reach = float(abs(values).max()) or 1.0
        style = {"vmin": -reach, "vmax": reach, "cmap": "RdBu_r"}
    rows = values.entry if values.entry.dtype.kind in "iuf" else np.arange(values.sizes["entry"])
    mesh = panel.pcolormesh(values.time, rows, values.T, shading="nearest", **style)
    panel.set_ylabel(values.attrs["axis"])
    figure.colorbar(mesh, ax=panel)


def _equilibrium_figure(equilibrium: Equilibrium, reference: Equilibrium | None) -> Figure:
    figure, [panels] = grid(1, 3, "Equilibrium", 2.6)
    layers = [(equilibrium, {**(TRUTH if reference is None else FORECAST), "label": "result"})]
    if reference is not None:
        layers.insert(0, (reference, {**REFERENCE, "label": "reference"}))
    for own, style in layers:
        curves = ((own.mean_field, own.mean_error), (own.site_variance, None), (own.mode_variance, own.variance_error))
        for panel, (values, error) in zip(panels, curves, strict=True):
            draw_with_band(panel, np.arange(len(values)), values, error, style)
    labels = (("site", "mean"), ("site", "variance"), ("mode", "variance of each mode"))
    for panel, (across, up) in zip(panels, labels, strict=True):
        panel.set(xlabel=across, ylabel=up)
        panel.locator_params(axis="x", integer=True)
    add_legend(figure)
    return figure
