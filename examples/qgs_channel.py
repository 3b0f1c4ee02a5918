"""qgs's Reinhold–Pierrehumbert channel, from its parameters to a forecast over its truth. Needs the `qgs` extra."""

import numpy as np
import statstoch as ss
from matplotlib.figure import Figure
from qgs.functions.tendencies import create_tendencies
from qgs.params.params import QgParams

parameters = QgParams({"phi0_npi": 50 / 180, "hd": 0.1})
parameters.set_atmospheric_channel_fourier_modes(2, 2)
parameters.ground_params.set_orography(0.2, 1)
parameters.atemperature_params.set_thetas(0.2, 0)
channel = ss.QuadraticSystem.from_qgs(create_tendencies(parameters, return_qgtensor=True)[2])

model = ss.learn(channel, work_dir="qgs-channel")  # it resumes from that folder
eq = model.equilibrium
dt = model.settings.dt

scenarios = [ss.Scenario(channel.replace(forcing=factor * channel.forcing)) for factor in (1.15, 0.87)]
truth = ss.sweep(eq, scenarios, members=131_072, duration=75.0, dt=dt / 2, sample_dt=dt)
forecast = model.forecast([scenario.system for scenario in scenarios], eq.start(), duration=75.0)
print(ss.response_error(forecast, truth, eq))

figure = Figure(figsize=(9, 5), layout="constrained")
sites, modes = np.argsort(-truth.mean_field.var(("case", "time")).values)[:3], forecast.wavenumber.values[:3]
panels = [("mean_field", "site", site) for site in sites] + [("mode_variance", "wavenumber", mode) for mode in modes]
for axis, (name, label, index) in zip(figure.subplots(2, 3, sharex=True).flat, panels, strict=True):
    axis.plot(truth.time, truth[name].sel({label: index}).T, color="grey", linewidth=3)
    axis.plot(forecast.time, forecast[name].sel({label: index}).T, "--")
    axis.set_title(f"{name} {index}")
figure.suptitle("Heating × 1.15 and × 0.87: forecasts (dashed) over Monte Carlo (grey)")
figure.savefig("qgs-channel/forecast.png")
