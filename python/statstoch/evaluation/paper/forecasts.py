"""Figures of the paper's two surrogates: their training, errors and forecasts."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ...statistics.runner import Runner
from ...surrogate.hindcasts import hindcast
from ...surrogate.model import Surrogate
from ..plotting import FORECAST, TRUTH, add_legend, compare, grid, mean_modes, summaries
from ..scoring import case_titles, shown_cases, suite_truth
from ..suites import SUITES

_CURVES = {
    "loss": "information loss",
    "mean_mse": "MSE of the mean",
    "total_variance_mse": "MSE of the total variance",
    "theta_mse": "MSE of the flux Θ",
    "q_mse": "MSE of the flux Q",
}


def training_figure(model: Surrogate, title: str) -> Figure:
    log = model.record["log"]
    figure, axes = grid(2, 3, title, sharex=True)
    for panel, (key, label) in zip(axes.flat, _CURVES.items(), strict=False):
        panel.semilogy(np.arange(1, len(log) + 1), [entry[key] for entry in log], **TRUTH)
        panel.set_ylabel(label)
    held_out = axes[1, 2]
    for key in (key for key in log[-1] if key.startswith("validation_")):
        epochs, errors = zip(*((i, 100 * entry[key]) for i, entry in enumerate(log, 1) if key in entry), strict=True)
        held_out.semilogy(epochs, errors, label=key.removeprefix("validation_").replace("_", " "), linewidth=1)
    held_out.axvline(model.record["best_epoch"], color="grey", linestyle=":", label="epoch kept")
    held_out.set_ylabel("held-out long forecasts, %")
    for panel in axes[1]:
        panel.set_xlabel("epoch")
    add_legend(figure)
    return figure


def _error_figure(truth: xr.Dataset, forecasts: dict[str, xr.Dataset], model: Surrogate, title: str) -> Figure:
    modes = model.settings.modes
    waves = model.settings.mean_modes[1:]
    figure, axes = grid(3 if waves else 2, len(forecasts), title, sharex=True, sharey="row")
    for column, (label, forecast) in enumerate(forecasts.items()):
        later = forecast.isel(time=slice(1, None))
        guesses, actual = (summaries(run, modes, waves) for run in (later, truth.sel(time=later.time)))
        for row, name in enumerate(guesses):
            errors = (guesses[name] - actual[name]) ** 2
            panel = axes[row, column]
            panel.semilogy(later.time, errors.T, color="#8fb3de", linewidth=0.5, label="one case")
            panel.semilogy(later.time, errors.mean(0), color="black", linewidth=2, label="mean over cases")
            panel.set_ylim(1e-8, 1)
            axes[row, 0].set_ylabel(f"squared error of the\n{name}", fontsize=9)
        axes[0, column].set_title(label, fontsize=10)
        axes[-1, column].set_xlabel("time")
    add_legend(figure)
    return figure


def _mode_figure(truth: xr.Dataset, forecast: xr.Dataset, model: Surrogate, titles: list[str], title: str) -> Figure:
    waves = model.settings.mean_modes[1:]
    figure, axes = grid(1 + len(waves), len(titles), title, 1.9 if waves else 3.4, sharex=True)
    for column, heading in enumerate(titles):
        for run, line in ((truth, TRUTH), (forecast, FORECAST)):
            case = run.isel(case=column)
            known = run is truth
            style = (
                {**line, "linewidth": 1.1}
                if known
                else {**line, "color": "black", "linewidth": 0.9, "label": "surrogate"}
            )
            for index, k in enumerate(model.settings.modes):
                own = {"color": f"C{index}", "label": f"true $R_{{{k}}}$"} if known else {}
                axes[-1, column].plot(run.time, case.mode_variance.sel(wavenumber=k), **{**style, **own})
            for row, k in enumerate(waves):
                amplitude = mean_modes(case)[:, k]
                for part, values, colour in (
                    ("real", amplitude.real, "navy"),
                    ("imaginary", amplitude.imag, "goldenrod"),
                ):
                    own = {"color": colour, "label": f"true {part} part"} if known else {}
                    axes[row, column].plot(run.time, values, **{**style, **own})
                axes[row, 0].set_ylabel(f"mean mode $\\hat u_{k}$")
        axes[0, column].set_title(heading, fontsize=10)
        axes[-1, column].set_xlabel("time")
    axes[-1, 0].set_ylabel("variance $R_k$")
    add_legend(figure, 5)
    return figure


def suite_figures(model: Surrogate, suite: str, members: int, runner: Runner) -> dict[str, Figure]:
    truth = suite_truth(suite, model.equilibrium, members, runner)
    sizes = (500,) if suite == "new-forcing" else (500, 100, 50)
    forecasts = {f"M = {size}": hindcast(model, SUITES[suite].scenarios, truth, size) for size in sizes}
    shown = shown_cases(suite)
    titles = [case_titles(suite)[case] for case in shown]
    few = {label: forecast.isel(case=shown) for label, forecast in forecasts.items()}
    stem = suite.replace("-", "_")
    heading = f"The paper's closure, {suite} suite"
    figures = {f"{stem}_forecasts": compare(truth.isel(case=shown), few, titles, heading)}
    if suite != "new-forcing":
        figures[f"{stem}_errors"] = _error_figure(truth, forecasts, model, heading)
        figures[f"{stem}_modes"] = _mode_figure(
            truth.isel(case=shown), few["M = 500"], model, titles, f"{heading}, M = 500"
        )
    return figures
