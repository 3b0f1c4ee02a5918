"""The appendix's experiment: does fitting single trajectories overfit?"""

import numpy as np
from matplotlib.figure import Figure

from ...base.text import format_table
from ...experiments.protocols import protocol_scenarios
from ...statistics.equilibrium import Equilibrium
from ...surrogate.settings import ModelSettings
from ..plotting import FORECAST, TRUTH, add_legend, grid
from .baseline import fit_trajectories, forecast_trajectories, sample_trajectories

_LEADS = (0.1, 0.3, 0.5, 1.0, 1.5)


def appendix_figure(equilibrium: Equilibrium, updates: int) -> tuple[Figure, str]:
    """The figure, and a table of the errors, for a small and a larger training set."""
    settings = ModelSettings(closure="paper", hidden=100)
    scenarios = protocol_scenarios("paper-homogeneous", equilibrium.system, 5, 4.0, np.random.default_rng(0), True)
    unseen = sample_trajectories(equilibrium, settings, scenarios, 40, 4.0, seed=1)
    figure, axes = grid(3, 3, "Fitting single trajectories (the appendix's baseline)", 2.0)
    rows = []
    for index, each in enumerate((1, 100)):
        training = sample_trajectories(equilibrium, settings, scenarios, each, 4.0, seed=0)
        model, log = fit_trajectories(settings, training, updates)
        size = f"{training.z.shape[1]} trajectories"
        colour = ("#2e9e4f", "#b0339b")[index]
        for panel, values in zip(axes[0], log.T, strict=False):
            blocks = np.array_split(np.arange(updates), min(updates, 50))
            panel.semilogy([b.mean() for b in blocks], [values[b].mean() for b in blocks], color=colour)
        for column, (label, data) in enumerate((("training", training), ("new", unseen))):
            z, errors = forecast_trajectories(model, data)
            lead = settings.dt * np.arange(1, len(z) + 1)
            axes[0, 2].semilogy(lead, errors, color=colour, linestyle=("-", ":")[column], label=f"{size}: {label}")
            rows.append([size, label, *(f"{100 * errors[round(t / settings.dt) - 1]:.0f} %" for t in _LEADS)])
            for panel, k in zip(axes[1 + column], (7, 8, 9), strict=True) if index == 0 else ():
                part = 2 * settings.modes.index(k)
                panel.plot(lead, data.z[settings.history + 1 :, 0, part], label="truth", **TRUTH)
                panel.plot(lead, z[:, 0, part], label=f"model of {size}", **FORECAST)
                panel.set(ylim=(-2.5, 2.5), xlabel="lead time", ylabel=f"Re $Z_{k}$, {label}")
    axes[0, 0].set(xlabel="update", ylabel="loss $\\sum_k |Z_k - Z_k^M|^2$")
    axes[0, 1].set(xlabel="update", ylabel="squared error of $\\Theta^v$")
    axes[0, 2].set(xlabel="lead time", ylabel="relative error", ylim=(1e-3, 10))
    add_legend(figure, 3)
    return figure, format_table(["trained on", "tested on", *(f"lead {lead:g}" for lead in _LEADS)], rows)
