"""Figures, made without pyplot so that no global state or window is touched."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from ..base.disk import write_atomically
from ..base.types import PathLike

TRUTH = {"color": "#1f5fa8", "linewidth": 1.8}
FORECAST = {"color": "#e8710a", "linewidth": 1.6, "linestyle": "--"}
REFERENCE = {"color": "#9a9a9a", "linewidth": 3.0}
# A curve of no more points than this gets markers.
_FEW_POINTS = 6


def grid(rows: int, columns: int, title: str = "", height: float = 2.3, **shared: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(max(6.0, 3.2 * columns), height * rows + 0.8), layout="constrained")
    if title:
        figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def add_legend(figure: Figure, columns: int = 6) -> None:
    """One legend below all panels, with each label once."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False)


def draw_with_band(
    panel: Axes, x: np.ndarray, y: np.ndarray, error: np.ndarray | xr.DataArray | None, style: Mapping[str, Any]
) -> None:
    panel.plot(x, y, **style, marker="o" if len(x) <= _FEW_POINTS else None)
    if error is not None:
        label = None if style["label"] == "reference" else "± one standard deviation of the error"
        panel.fill_between(x, y - error, y + error, color=style["color"], alpha=0.2, linewidth=0, label=label)


def save_figure(figure: Figure, path: PathLike, overwrite: bool = True) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=str(path).rpartition(".")[2], dpi=100)
    write_atomically(path, buffer.getbuffer(), overwrite)


def mean_modes(statistics: xr.Dataset) -> np.ndarray:
    return np.fft.rfft(statistics.mean_field.values) / statistics.sizes["site"]


def summaries(statistics: xr.Dataset, modes: Sequence[int], waves: Sequence[int]) -> dict[str, np.ndarray]:
    """The curves that sum a run up, by axis label."""
    amplitudes = mean_modes(statistics)
    curves = {"mean $\\hat u_0$": amplitudes[..., 0].real}
    if len(waves):
        curves["inhomogeneous mean\n$(\\sum_k |\\hat u_k|^2)^{1/2}$"] = np.linalg.norm(
            amplitudes[..., list(waves)], axis=-1
        )
    curves["resolved variance\n$\\sum_k R_k$"] = statistics.mode_variance.sel(wavenumber=list(modes)).values.sum(-1)
    return curves


def compare(truth: xr.Dataset, forecasts: dict[str, xr.Dataset], titles: Sequence[str], title: str = "") -> Figure:
    """A column for each case: the truth, and each forecast over it."""
    first = next(iter(forecasts.values()))
    modes = first.wavenumber.values
    waves = [k for k in np.atleast_1d(first.attrs["mean_modes"]) if k]
    figure, axes = grid(3 if waves else 2, len(titles), title, sharex=True)
    colours = (FORECAST["color"], "#2e9e4f", "#b0339b", "#777777")
    styles = [TRUTH, *({**FORECAST, "color": colour} for colour in colours)]
    for (label, run), style in zip({"Monte-Carlo truth": truth, **forecasts}.items(), styles, strict=False):
        for row, (name, values) in zip(axes, summaries(run, modes, waves).items(), strict=True):
            row[0].set_ylabel(name)
            for panel, curve in zip(row, values, strict=True):
                panel.plot(run.time, curve, label=label, **style)
    for column, heading in enumerate(titles):
        axes[0, column].set_title(heading, fontsize=10)
        axes[-1, column].set_xlabel("time")
    add_legend(figure)
    return figure


def space_time(runs: dict[str, xr.Dataset], title: str = "") -> Figure:
    """The mean and the spread over sites and time, a column for each run. Two runs get their difference too."""
    first = next(iter(runs.values()))
    fields = {
        "mean": [run.mean_field for run in runs.values()],
        "spread": [run.site_variance**0.5 for run in runs.values()],
    }
    figure, axes = grid(2, len(runs) + (len(runs) == 2), title, 2.2, sharex=True, sharey=True)
    figure.set_figwidth(10 if len(runs) == 2 else 7)

    def draw(panel: Axes, field: xr.DataArray, **style: Any) -> ScalarMappable:
        return panel.pcolormesh(field.time, field.site, field.transpose("site", "time"), shading="nearest", **style)

    for row, (name, parts), colours in zip(axes, fields.items(), ("viridis", "magma"), strict=True):
        low = min(float(part.min()) for part in parts)
        high = max(float(part.max()) for part in parts)
        meshes = [draw(panel, part, vmin=low, vmax=high, cmap=colours) for panel, part in zip(row, parts, strict=False)]
        figure.colorbar(meshes[0], ax=row[: len(runs)], label="standard deviation" if name == "spread" else name)
        if len(runs) == 2:
            gap = parts[0] - parts[1].interp(time=first.time)
            reach = max(float(abs(gap).max()), (high - low) / 10)
            figure.colorbar(draw(row[2], gap, vmin=-reach, vmax=reach, cmap="RdBu_r"), ax=row[2])
        row[0].set_ylabel("site")
    for column, heading in enumerate([*runs, "difference"][: axes.shape[1]]):
        axes[0, column].set_title(heading, fontsize=10)
        axes[1, column].set_xlabel("time")
    return figure
