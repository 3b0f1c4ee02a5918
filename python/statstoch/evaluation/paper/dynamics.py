"""Figures of Lorenz-96 itself."""

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ...experiments.protocols import PAPER_SCALES, wave
from ...statistics.equilibrium import Equilibrium, equilibrium
from ...statistics.runner import Runner
from ...statistics.sweeps import Scenario
from ..plotting import add_legend, grid

_ALPHA_COLOURS = ScalarMappable(Normalize(0.5, 1.5), colormaps["viridis"])


def transient_figures(eq: Equilibrium, members: int, runner: Runner) -> dict[str, Figure]:
    n = eq.system.n
    betas = (0.5, 1.5)
    scenarios = [Scenario(eq.system, alpha, beta) for beta in betas for alpha in PAPER_SCALES]
    runs = runner.sweep(eq, scenarios, members, 3.0, 3001)
    mean = runs.mean_field.mean("site").values
    total = runs.mode_variance.values @ eq.system.basis.multiplicity()

    responses, axes = grid(2, 2, "Responses to perturbed starts", sharex=True, sharey="row")
    rates, panels = grid(
        3, 4, "Quasilinear growth rates $-(d + \\bar u\\,\\mathrm{Re}\\,\\gamma_k)$", 1.8, sharex=True, sharey=True
    )
    rates.set_figwidth(10)
    for case, scenario in enumerate(scenarios):
        colour = _ALPHA_COLOURS.to_rgba(np.array(scenario.alpha))
        column = betas.index(scenario.beta)
        axes[0, column].plot(runs.time, mean[case] ** 2, color=colour)
        axes[1, column].plot(runs.time, total[case], color=colour)
        for k, panel in enumerate(panels.flat, 2):
            angle = 2 * np.pi * k / n
            growth = -1 - mean[case] * (np.cos(2 * angle) - np.cos(angle))
            panel.plot(
                runs.time,
                growth,
                color=colour,
                linewidth=0.9,
                linestyle=("-", "--")[column],
                label=f"β = {scenario.beta}",
            )
    for k, panel in enumerate(panels.flat, 2):
        panel.axhline(0, color="grey", linewidth=0.6)
        panel.set_title(f"k = {k}", fontsize=10)
    for column, beta in enumerate(betas):
        axes[0, column].set_title(f"β = {beta}")
        axes[1, column].set_xlabel("time")
    axes[0, 0].set_ylabel("energy in the mean $\\bar u^2$")
    axes[1, 0].set_ylabel("total variance $\\sum_k R_k$")
    for panel in panels[-1]:
        panel.set_xlabel("time")
    for panel in panels[:, 0]:
        panel.set_ylabel("growth rate")
    add_legend(rates)
    for figure in (responses, rates):
        figure.colorbar(_ALPHA_COLOURS, ax=figure.axes, label="α")
    return {"growth_rates": rates, "responses": responses}


def inhomogeneous_figures(eq: Equilibrium, members: int, runner: Runner) -> dict[str, Figure]:
    n = eq.system.n
    shapes, [[forcing, damping]] = grid(1, 2, "Inhomogeneous forcing and damping")
    spectra, [[energy, variance]] = grid(1, 2, "Equilibrium spectra", 2.8)
    covariances, [panels] = grid(1, 3, "Equilibrium covariance of the modes, $|R_{kl}|$", 2.6, sharey=True)
    fourier = np.fft.rfft(np.eye(n), axis=0) / n
    for k in range(4):
        system = eq.system.replace(forcing=8 + 1.5 * wave(n, k), damping=1 + 0.5 * wave(n, k))
        own = equilibrium(system, k, members=max(2, members // 16), device=runner.device) if k else eq
        style = {"label": f"wave k = {k}"} if k else {"label": "unperturbed", "color": "black", "linestyle": "--"}
        forcing.plot(system.forcing, **style)
        damping.plot(system.damping, **style)
        energy.semilogy(np.maximum(np.abs(fourier @ own.mean_field) ** 2, 1e-7), marker=".", **style)
        variance.plot(own.mode_variance, marker=".", **style)
        if k:
            sizes = np.abs(fourier @ own.covariance @ fourier.conj().T)
            image = panels[k - 1].imshow(sizes, norm="log", vmin=1e-3, vmax=1, origin="lower")
            panels[k - 1].set(title=f"wave k = {k}", xlabel="wavenumber l")
    panels[0].set_ylabel("wavenumber k")
    covariances.colorbar(image, ax=panels, label="$|R_{kl}|$")
    forcing.set(xlabel="site j", ylabel="forcing $f_j$")
    damping.set(xlabel="site j", ylabel="damping $d_j$")
    energy.set(xlabel="wavenumber k", ylabel="mean energy $|\\hat u_k|^2$", xticks=range(0, 21, 5))
    variance.set(xlabel="wavenumber k", ylabel="variance $R_k$", xticks=range(0, 21, 5))
    for figure in (shapes, spectra):
        figure.set_figwidth(9)
        add_legend(figure)
    return {"forcing_shapes": shapes, "equilibrium_spectra": spectra, "equilibrium_covariances": covariances}
