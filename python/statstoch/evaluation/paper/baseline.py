"""The baseline of the paper's appendix: an LSTM for the flux of single trajectories, given the true statistics."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from ...statistics.equilibrium import Equilibrium
from ...statistics.schema import as_cases
from ...statistics.simulation import simulate
from ...statistics.sweeps import Scenario
from ...surrogate.history import History
from ...surrogate.layers import root_mean_square
from ...surrogate.paper.network import IncrementNetwork
from ...surrogate.reduced.closure import ReducedProjection
from ...surrogate.reduced.equations import ReducedEquations
from ...surrogate.settings import ModelSettings
from ...surrogate.timeline import tensor_like


@dataclass(frozen=True)
class Trajectories:
    """Tensors are (time, trajectory, ...). The flux of a step is what takes z to its next value."""

    statistics: Tensor
    operator: Tensor
    z: Tensor
    flux: Tensor


def sample_trajectories(
    equilibrium: Equilibrium,
    settings: ModelSettings,
    scenarios: Sequence[Scenario],
    each: int,
    duration: float,
    seed: int,
) -> Trajectories:
    """`each` members of a 500-member ensemble for every scenario."""
    equations = ReducedEquations(equilibrium, settings)
    parts = []
    times = np.arange(round(duration / settings.dt) + 1) * settings.dt
    for index, case in enumerate(scenarios):
        u0 = equilibrium.sample(500, case.alpha, case.beta, seed * len(scenarios) + index)
        run = simulate(case.system, u0, duration, settings.dt, state_times=times)
        timeline = ReducedProjection(equations).project(
            History.from_dataset("The run", as_cases("The run", run)), equations.equilibrium_mean
        )
        departures = run.states.values[:, :each] - run.mean_field.values[:, None]
        z = tensor_like(departures @ equations.fluctuations.analysis.T, timeline.mean)
        drives = equations.drives(timeline.fields)
        operator = torch.stack(
            [equations.operator(drive, mean) for drive, mean in zip(drives, timeline.mean, strict=False)]
        )
        flux = z.diff(dim=0) / settings.dt - z[:-1] @ operator[:, 0].mT
        statistics = torch.cat([timeline.mean, timeline.variance], -1)
        parts.append([part.float().expand(-1, each, *part.shape[2:]) for part in (statistics, operator, z, flux)])
    return Trajectories(*(torch.cat(group, 1) for group in zip(*parts, strict=True)))


class TrajectoryModel(nn.Module):
    def __init__(self, settings: ModelSettings, data: Trajectories) -> None:
        super().__init__()
        inputs = torch.cat([data.statistics[1:], data.flux], -1)
        self.history = settings.history
        self.dt = settings.dt
        self.centre = inputs.mean((0, 1))
        self.scale = root_mean_square(inputs - self.centre)
        self.increment_scale = root_mean_square(data.flux.diff(dim=0))
        self.network = IncrementNetwork(inputs.shape[-1], settings.hidden, data.flux.shape[-1])

    def forward(self, data: Trajectories, which: Tensor, start: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """z after each step from `start`, and the flux of each step."""

        def inputs(time: Tensor, flux: Tensor) -> Tensor:
            return (torch.cat([data.statistics[time, which], flux], -1) - self.centre) / self.scale

        past = start + torch.arange(1 - self.history, 1)[:, None]
        memory = self.network.read(inputs(past, data.flux[past - 1, which]))
        path = [data.z[start, which]]
        fluxes = [data.flux[start - 1, which]]
        for step in range(steps):
            if step:
                memory = self.network.advance(inputs(start + step, fluxes[-1]), memory)
            fluxes.append(fluxes[-1] + self.network.readout(memory[0]) * self.increment_scale)
            linear = (data.operator[start + step, which] @ path[-1][..., None])[..., 0]
            path.append(path[-1] + self.dt * (linear + fluxes[-1]))
        return torch.stack(path[1:]), torch.stack(fluxes[1:])


def fit_trajectories(
    settings: ModelSettings, data: Trajectories, updates: int, rollout: int = 10, seed: int = 0
) -> tuple[TrajectoryModel, np.ndarray]:
    """Minimise Σ_k |Z_k − Z_k^M|² over short forecasts. The log has that loss and the flux error of each update."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        model = TrajectoryModel(settings, data)
    rng = np.random.default_rng(seed)
    optimizer = torch.optim.Adam(model.parameters())
    log = []
    for update in range(updates):
        optimizer.param_groups[0]["lr"] = 5e-3 * 0.5 ** (4 * update // updates)
        which = torch.from_numpy(rng.integers(data.z.shape[1], size=32))
        start = torch.from_numpy(rng.integers(settings.history, len(data.flux) - rollout + 1, size=32))
        z, flux = model(data, which, start, rollout)
        times = start + torch.arange(rollout)[:, None]
        loss = (z - data.z[times + 1, which]).square().sum(-1).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        log.append((loss.item(), (flux.detach() - data.flux[times, which]).square().sum(-1).mean().item()))
    return model, np.array(log)


@torch.no_grad()
def forecast_trajectories(model: TrajectoryModel, data: Trajectories) -> tuple[Tensor, Tensor]:
    """Every trajectory from the end of its history on, and the root-mean-square error over the size of z."""
    which = torch.arange(data.z.shape[1])
    z = model(data, which, torch.full_like(which, model.history), len(data.flux) - model.history)[0]
    truth = data.z[model.history + 1 :]
    return z, ((z - truth).square().sum((1, 2)) / truth.square().sum((1, 2))).sqrt()
