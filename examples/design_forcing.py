"""Find the forcing under which the mean follows a wanted path, and confirm it by Monte Carlo."""

import numpy as np
import statstoch as ss
import torch

model = ss.load_model("homogeneous")
eq = model.equilibrium
times = np.linspace(0, 2, 201)
wanted = eq.mean + 0.08 * np.sin(np.pi * times / 2) ** 2

# The forcing is linear between nine knots.
knots = torch.full((9,), 8.0, dtype=torch.float64, requires_grad=True)
knot_times = torch.linspace(0, 2, 9)


def forcing(t):
    return ((1 - (t - knot_times).abs() / 0.25).relu() * knots).sum()


def mismatch():
    optimizer.zero_grad()
    forecast = model.forecast(ss.Lorenz96(forcing=forcing), eq.start(), duration=2.0)
    loss = 1e4 * (forecast.mean_field.mean(-1) - torch.from_numpy(wanted)).square().mean()
    loss.backward()
    return loss


optimizer = torch.optim.LBFGS([knots], max_iter=12, line_search_fn="strong_wolfe")
optimizer.step(mismatch)

found = ss.Lorenz96(forcing=ss.TimeSeries(knot_times.numpy(), knots.detach().numpy()))
truth = ss.simulate(found, eq.ensemble(131_072, seed=1, dtype="float32"), duration=2.0)
error = np.linalg.norm(truth.mean_field.mean("site") - wanted) / np.linalg.norm(wanted - eq.mean)
print("Forcing at the knots:", knots.detach().numpy().round(2))
print(f"Monte Carlo under this forcing has the wanted response to a relative RMS error of {error:.1%}.")
