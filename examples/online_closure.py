"""Train a network through the adjoint to stand for two-scale Lorenz-96's fast variables, beside Wilks's polynomial."""

import numpy as np
import statstoch as ss
import torch

two_scale, dt = ss.TwoScaleLorenz96(), 0.01
u0 = ss.integrate(two_scale, np.random.default_rng(0).normal(size=(768, two_scale.n)), 0.002, 2500)
truth = torch.from_numpy(ss.trajectory(two_scale, u0, 0.002, 250, every=5)[..., :8])
training, held_out = truth[:, :512], truth[:, 512:]

torch.manual_seed(0)
layers = [torch.nn.Conv1d(1, 16, 3, padding=1, padding_mode="circular"), torch.nn.Tanh(), torch.nn.Conv1d(16, 1, 1)]
network = torch.nn.Sequential(*layers).double()


def learned(x):
    return 10 * network(x[:, None] / 10)[:, 0]


def wilks(x):
    return 0.262 + 1.45 * x - 0.0121 * x**2 - 0.00713 * x**3 + 0.000296 * x**4


def error(subgrid, runs):
    """Root-mean-square error of the slow variables, with the subgrid term held over each step."""
    states = [runs[0]]
    for _ in runs[1:]:
        states.append(ss.integrate(ss.Lorenz96(8, forcing=20 - subgrid(states[-1])), states[-1], dt, 1))
    return (torch.stack(states) - runs).square().mean().sqrt()


optimizer = torch.optim.Adam(network.parameters(), 0.03)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 200)
for update in range(200):
    optimizer.zero_grad()
    error(learned, training[update % 30 :][:20, update % 4 :: 4]).backward()
    optimizer.step()
    schedule.step()

errors = {closure.__name__: error(closure, held_out).item() for closure in (learned, wilks)}
print("Error over 0.5 time units: network {learned:.2f}, Wilks's polynomial {wilks:.2f}".format(**errors))
