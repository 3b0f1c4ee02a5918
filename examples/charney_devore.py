"""The noisy Charney–DeVore model, from its function to a forecast with its error band over Monte Carlo.

Parameters and test are those of Falasca and Zanna, arXiv:2602.13847: a step in the forcing of the second variable.
The argument is the budget of `learn` in minutes, by default 5.
"""

import sys

import numpy as np
import statstoch as ss
from matplotlib.figure import Figure


def charney_devore(width=1.6, relaxation=0.1, beta=1.25, orography=0.2, zonal=(0.95, -0.76095)):
    """Two zonal flows in a channel, each with a wave over the orography."""
    k = np.array([1, 2])
    total, share = width**2 + k**2, 4 * np.sqrt(2) / np.pi * k / (4 * k**2 - 1)
    advection, rossby = 2 * k * share * (total - 1) / total, beta * width**2 / total
    form_drag, lift = orography * width * share, orography * width * share * k**2 / total
    exchange = 64 * np.sqrt(2) / (15 * np.pi) * (width**2 + 1 - k**2) / total

    def tendency(u):
        flows, waves = u[[0, 3]], u[[1, 4]] + 1j * u[[2, 5]]
        of_flows = form_drag * waves.imag - relaxation * (flows - zonal)
        of_flows[1] += 16 * np.sqrt(2) / (5 * np.pi) * (waves[0].conj() * waves[1]).imag
        turning = (advection * flows[0] - rossby) * waves + exchange * flows[1] * waves[::-1] - lift * flows
        of_waves = 1j * turning - relaxation * waves
        return np.column_stack([of_flows, of_waves.real, of_waves.imag]).ravel()

    return tendency, 6


if __name__ == "__main__":
    system = ss.QuadraticSystem.from_function(*charney_devore(), noise=0.05)
    # The step is five times as large as the forcing perturbations that `learn` trains on unasked.
    step, minutes = 0.266 * np.eye(6)[1], float(sys.argv[1]) if sys.argv[1:] else 5
    model = ss.learn(system, forcing_range=(system.forcing, system.forcing + 1.1 * step), minutes=minutes)

    forced = system.replace(forcing=system.forcing + step)
    members = model.equilibrium.sample(131_072, dtype="float32")
    forecast = model.forecast(forced, members, duration=40.0)
    truth = ss.simulate(forced, members, duration=40.0, dt=0.1, sample_dt=0.5)
    print(ss.response_error(forecast, truth, model.equilibrium, by_site=True))

    figure = Figure(figsize=(13, 4.5), layout="constrained")
    for row, name in zip(figure.subplots(2, 6, sharex=True), ("mean_field", "site_variance"), strict=True):
        for site, panel in enumerate(row):
            centre, error = forecast[name][:, site], forecast[f"{name}_error"][:, site]
            panel.plot(truth.time, truth[name][:, site], color="grey", linewidth=3)
            panel.plot(forecast.time, centre, "--", color="C1")
            panel.fill_between(forecast.time, centre - error, centre + error, color="C1", alpha=0.3, linewidth=0)
            panel.set_title(f"{name.removeprefix('site_').removesuffix('_field')} of $x_{site + 1}$")
    figure.suptitle("A step of 0.266 in the forcing of $x_2$: forecast and its uncertainty, over Monte Carlo (grey)")
    figure.savefig("charney_devore.png")
