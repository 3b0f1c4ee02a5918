"""A training update of the paper's homogeneous model: with the Z kernel, and with plain torch operations."""

from dataclasses import replace
from unittest import mock

import torch
from statstoch.diagnostics.peers import plain_fluctuation_step
from statstoch.diagnostics.timing import best_times
from statstoch.diagnostics.workloads import kernel_threads
from statstoch.experiments.config import load_preset
from statstoch.experiments.pipeline import training_runs
from statstoch.statistics.runner import Runner
from statstoch.surrogate.model import build_closure, load_model
from statstoch.surrogate.reduced import fluctuations
from statstoch.surrogate.reduced.loss import InformationLoss
from statstoch.training.datasets import as_timeline, epoch_batches
from statstoch.training.loop import update

config = load_preset("paper-homogeneous")
config = replace(config, data=replace(config.data, members=512, validation_members=2))
steady = load_model("paper-homogeneous").equilibrium
closure = build_closure(steady, config.model)
data = as_timeline("The runs", training_runs(config, steady, Runner())[0], closure, 1)
closure.calibrate(data)
closure, data = closure.float(), data.to(torch.float32)
loss, optimizer = InformationLoss(closure, data), torch.optim.Adam(closure.parameters(), fused=True)
batch = next(epoch_batches(data, config.model, config.training, 0))[1]


def with_kernel():
    return update(closure, optimizer, loss, config.training, batch, seed=0)


def plain_step(z, rate, damping, noise, coupling, increments, real_modes, dt, seed, step):
    return plain_fluctuation_step(z, rate, damping, noise, dt, torch.randn_like(z))


def with_torch():
    with mock.patch.object(fluctuations, "fluctuate", plain_step):
        return with_kernel()


def on_one_thread():
    with kernel_threads(1):
        return with_kernel()


# If the kernel's threads and torch's spun against each other, one kernel thread would be the faster.
times = best_times({"kernel": with_kernel, "kernel on one thread": on_one_thread, "torch": with_torch}, rounds=25)
for name, seconds in times.items():
    print(f"{name}: {1e3 * seconds:.0f} ms, {seconds / times['kernel']:.2f}x")
with torch.profiler.profile() as profile:
    for _ in range(5):
        with_kernel()
shares = dict.fromkeys(("LSTM over the history", "Z kernel", "other torch operations"), 0.0)
for event in profile.key_averages():
    index = 0 if "rnn" in event.key.lower() else 1 if "statstoch" in event.key else 2
    shares[list(shares)[index]] += event.self_cpu_time_total
for name, spent in shares.items():
    print(f"{name}: {spent / sum(shares.values()):.0%}")
