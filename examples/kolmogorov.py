"""Kolmogorov flow under a stronger, pulsing forcing: a forecast of its energy spectrum, drawn over Monte Carlo.

The argument is the number of Monte Carlo members, by default 512, which take a minute on two cores.
"""

import sys

import numpy as np
import statstoch as ss

members = int(sys.argv[1]) if sys.argv[1:] else 512
y = np.linspace(0, 2 * np.pi, 64, endpoint=False)
stirring = np.outer(-4 * np.cos(4 * y), np.ones(64))
flow = ss.Barotropic(64, viscosity=0.0025, damping=0.1, forcing=stirring)

# It is what ss.learn(flow, minutes=60) makes.
model = ss.load_model("kolmogorov")
equilibrium = model.equilibrium

changed = flow.replace(forcing=lambda t: (1.18 + 0.1 * np.sin(t)) * stirring, damping=0.08)
forecast = model.forecast(changed, equilibrium.start(beta=0.7), duration=12.0)
ensemble = equilibrium.ensemble(members, beta=0.7, dtype="float32")
truth = ss.simulate(changed, ensemble, duration=12.0, sample_dt=0.25)

print(
    f"The energy goes from {truth.energy[0]:.3f} to {truth.energy[-1]:.3f}; the forecast is {forecast.energy[-1]:.3f}."
)
ss.plot(forecast, truth).savefig("kolmogorov.png")
