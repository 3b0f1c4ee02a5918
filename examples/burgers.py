"""A system of your own, from its definition to a trained forecast: forced, damped, noisy Burgers, periodic in x."""

import numpy as np
import statstoch as ss

n = 16
j = np.arange(n)
x = 2 * np.pi * j / n

# −(u_{j+1} + u_j + u_{j−1}) (u_{j+1} − u_{j−1}) / 3, the form of −u u_x that conserves energy.
products = [(1, 1, -1), (0, 1, -1), (0, -1, 1), (-1, -1, 1)]
indices = np.concatenate([np.stack([j, j + a, j + b], axis=1) % n for a, b, _ in products])
values = np.repeat([sign / 3 for *_, sign in products], n)
laplacian = np.roll(np.eye(n), 1, 0) - 2 * np.eye(n) + np.roll(np.eye(n), -1, 0)
system = ss.QuadraticSystem(n, (indices, values), linear=0.2 * laplacian, damping=0.7, forcing=2 * np.sin(x), noise=1.0)

eq = ss.equilibrium(system, members=4096, dt=0.02)
mean_modes, modes = eq.leading_modes(mean_share=0.995, variance_share=0.7)
print(f"Resolved: mean modes {mean_modes}, fluctuation modes {modes}")

rng = np.random.default_rng(0)
scenarios = [
    ss.Scenario(system.replace(forcing=rng.uniform(0.5, 3.5) * np.sin(x)), *rng.uniform(0.5, 1.5, 2)) for _ in range(40)
]
runs = ss.sweep(eq, scenarios, members=4096, duration=2.0, dt=0.02)
settings = ss.ModelSettings(mean_modes=mean_modes, modes=modes, dt=0.02, hidden=32, stride=5)
model = ss.train(runs, eq, settings, ss.TrainingSettings(epochs=40, batch=12, learning_rate=1e-2), progress=True)

# Training saw constant forcings only.
unseen = system.replace(forcing=lambda t: (2 + 1.2 * np.sin(1.5 * t)) * np.sin(x))
truth = ss.simulate(unseen, eq.sample(32_768, seed=1), duration=3.0, dt=0.02)
errors = ss.response_error(model.forecast(unseen, truth.isel(time=[0]), duration=3.0), truth, eq)
held = ss.response_error(ss.hold_last_value(truth, 0.0), truth, eq, modes=modes, mean_modes=mean_modes)
for name in errors:
    print(f"{name}: surrogate {errors[name]:.1%}, holding the last value {held[name]:.1%}")
