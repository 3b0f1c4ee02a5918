"""Strong-constraint 4D-Var: fit the initial state of a window to noisy observations, with the adjoint kernel."""

import statstoch as ss
import torch

system = ss.Lorenz96()
noise = torch.randn(12, 40, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
truth = ss.integrate(system, noise[0], dt=0.01, steps=2000)


def window(u):
    return ss.trajectory(system, u, dt=0.01, steps=50, every=5)[1:]


background, observations = truth + noise[1], window(truth) + 0.5 * noise[2:]
analysis = background.clone().requires_grad_()
optimizer = torch.optim.LBFGS([analysis], max_iter=100, line_search_fn="strong_wolfe")


def cost():
    optimizer.zero_grad()
    value = (analysis - background).square().sum() + ((window(analysis) - observations) / 0.5).square().sum()
    value.backward()
    return value


optimizer.step(cost)
errors = [(u.detach() - truth).square().mean().sqrt().item() for u in (background, analysis)]
print("Root-mean-square error: background {:.2f}, analysis {:.2f}".format(*errors))
