"""The training loop, the same for every closure."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..base.aliases import also_named
from ..base.checks import BlowUpError, NonFiniteError, require_memory
from ..base.types import Device, PathLike
from ..kernels.arrays import torch_device
from ..statistics.equilibrium import Equilibrium
from ..statistics.schema import Statistics, ensemble_size
from ..statistics.tasks import fingerprint
from ..surrogate.closure import Closure, Loss, roll_out
from ..surrogate.coverage import ranges_of
from ..surrogate.model import Surrogate, build_closure
from ..surrogate.rollout import Request
from ..surrogate.settings import ModelSettings
from ..surrogate.timeline import Timeline
from .checkpoints import Progress, load_checkpoint, run_identity, save_checkpoint
from .datasets import Batch, as_timeline, epoch_batches, split_runs
from .precision import plain_torch, repeatable
from .settings import TrainingSettings
from .soap import Soap

# A start within a run hides part of the state, so some of its error cannot be learned away.
_LATE_START_WEIGHT = 0.3
# Growth at equilibrium is pushed this far below zero, with this weight beside the loss.
_STABILITY_MARGIN = 0.005
_STABILITY_WEIGHT = 0.1
# Added to the score of weights under which the equilibrium is unstable.
_UNSTABLE = 1000
# The one-cycle schedule: the share of the training that it rises for, and its first and last rates.
_RISE = 0.1
_FIRST_RATE = 0.04
_LAST_RATE = 0.002

_OPTIMIZERS: dict[str, Callable[[Iterable[Tensor]], torch.optim.Optimizer]] = {
    "adam": partial(torch.optim.Adam, betas=(0.9, 0.99), fused=True),
    "soap": Soap,
    "sgd": torch.optim.SGD,
}


class TrainingDiverged(BlowUpError):
    """The loss of a training run became non-finite.

    Attributes:
        model: the best weights from before the divergence.

    Examples:
        >>> eq = ss.load_model("homogeneous").equilibrium
        >>> runs = ss.sweep(eq, [ss.Scenario(eq.system, alpha) for alpha in (0.6, 0.8, 1.2, 1.4)], 256, 0.5)
        >>> reckless = ss.TrainingSettings(epochs=9, optimizer="sgd", learning_rate=1e30, clip=0)
        >>> try:
        ...     ss.train(runs, eq, ss.ModelSettings("paper", hidden=8, history=10), reckless)
        ... except ss.TrainingDiverged as error:
        ...     print(error.model.settings.closure)
        paper
    """

    model: Surrogate


def learning_rate(settings: TrainingSettings, done: float) -> float:
    """The rate after the share `done` of the training."""
    if settings.schedule == "halving":
        return settings.learning_rate * 0.5 ** int(4 * done)
    if done < _RISE:
        return settings.learning_rate * (_FIRST_RATE + (1 - _FIRST_RATE) * done / _RISE)
    fall = math.cos(math.pi / 2 * (done - _RISE) / (1 - _RISE)) ** 2
    return settings.learning_rate * (_LAST_RATE + (1 - _LAST_RATE) * fall)


def update(
    closure: Closure,
    optimizer: torch.optim.Optimizer,
    loss: Loss,
    settings: TrainingSettings,
    batch: Batch,
    seed: int,
    stabilize: bool = False,
) -> dict[str, float]:
    """One gradient step, and the batch's mean square errors before it."""
    history, truth, late = batch
    memory = closure.begin(history, truth.fields, settings.history_gradient)
    request = Request(settings.members or None, seed, covariance=closure.keeps_covariance)
    path = roll_out(closure, memory, history, truth.fields, request)
    value = (loss(settings.loss, path, truth) * torch.where(late, _LATE_START_WEIGHT, 1.0)).mean()
    optimizer.zero_grad()
    value.backward()
    if stabilize and (growth := closure.growth()) is not None and growth > -_STABILITY_MARGIN:
        (_STABILITY_WEIGHT * growth).backward()
    norm = torch.nn.utils.clip_grad_norm_(closure.parameters(), settings.clip or math.inf, foreach=True)
    if not (value.isfinite() and norm.isfinite()):
        raise BlowUpError("The loss or its gradient is non-finite.")
    optimizer.step()
    with torch.no_grad():
        residuals = {
            "mean": (path.mean - truth.mean)[1:],
            "total_variance": (path.variance - truth.variance)[1:].sum(-1),
        }
        residuals |= memory.residuals(truth)
        return {
            "loss": float(value),
            **{f"{name}_mse": float(residual.square().mean()) for name, residual in residuals.items()},
        }


@torch.no_grad()
def validation_errors(closure: Closure, loss: Loss, runs: Timeline, members: float) -> tuple[dict[str, float], float]:
    """Response errors of forecasts from the earliest possible start to the end of each run, and a score of all.

    The closure's uncertainty estimates are fitted to them too, so that any weights that are kept have their own.
    """
    past = closure.settings.history_steps
    every = torch.arange(runs.mean.shape[1], device=runs.mean.device)
    history = runs.window(every, 0 * every, past)
    truth = runs.window(every, 0 * every + past, len(runs.fields) - past)

    def forecast(start: Timeline) -> Timeline:
        request = Request(covariance=closure.keeps_covariance)
        return roll_out(closure, closure.begin(start, truth.fields), start, truth.fields, request)

    try:
        path = forecast(history)
    except BlowUpError:
        return dict.fromkeys(loss.names, math.inf), math.inf
    if closure.errors:
        closure.errors.fit(lambda start: path if start is history else forecast(start), history, truth, members)
    errors = (loss.terms(path, truth).sum(0) / loss.response(truth).sum(0)).sqrt().nan_to_num(math.inf, math.inf)
    score = loss("relative", path, truth).mean() if closure.is_picked_by_loss else errors.sum()
    return dict(zip(loss.names, errors.tolist(), strict=True)), float(score.nan_to_num(math.inf, math.inf))


@also_named(eq="equilibrium")
@plain_torch()
def train(
    runs: Statistics,
    equilibrium: Equilibrium,
    model: ModelSettings | None = None,
    training: TrainingSettings | None = None,
    *,
    validation: Statistics | None = None,
    initial: Surrogate | None = None,
    checkpoint_dir: PathLike | None = None,
    device: Device = "cpu",
    progress: bool = False,
) -> Surrogate:
    """Fit a closure to runs of true statistics.

    Args:
        runs: what `sweep`, `simulate` or `load_statistics` return, or a list of these, sampled at the model's `dt`.
        equilibrium: the equilibrium that they start from or near. It may also be given as `eq`.
        model: the closure and its equations; by default the anchored one.
        training: how it is trained; by default `TrainingSettings.usual` for that closure.
        validation: the held-out runs; by default every eighth of `runs`.
        initial: a model to train on from. Its settings, weights and scaling of inputs are taken over. Default: None.
        checkpoint_dir: a folder that gets a checkpoint after each epoch, and the best model so far. The same call
            resumes from it, and ends as an unbroken run would. Default: None.
        device: where torch trains it. Default: "cpu".
        progress: show a progress bar. Default: False.

    Returns:
        The model with the weights that forecast the held-out runs best.

    Raises:
        TrainingDiverged: if the loss becomes non-finite.
        ValueError: if the runs do not fit the model, or the checkpoint is of other data or settings.

    Examples:
        >>> eq = ss.load_model("homogeneous").equilibrium
        >>> runs = ss.sweep(eq, [ss.Scenario(eq.system, alpha) for alpha in (0.6, 0.8, 1.2, 1.4)], 256, 0.5)
        >>> model = ss.train(runs, eq, ss.ModelSettings(hidden=16), ss.TrainingSettings(epochs=2))
        >>> len(model.record["log"])
        2
    """
    if not isinstance(initial, Surrogate | None):
        raise TypeError(f"initial must be a model, as load_model returns, not {type(initial).__name__}.")
    model = model or (initial.settings if initial else ModelSettings())
    settings = training or TrainingSettings.usual(model.closure)
    target = torch_device(device)
    closure = build_closure(equilibrium, model, settings.seed)
    if initial:
        _require_continuable(initial, equilibrium, model)
        closure.load_state_dict(initial.weights)
    own, held_out = split_runs(runs, validation)
    steps = settings.rollout or own.sizes["time"]
    per_step = 8 * settings.members * len(model.modes) + 64 * model.hidden
    require_memory("Training", 4 * own.nbytes + 4 * min(settings.batch, own.sizes["case"] * 16) * steps * per_step)
    data = as_timeline("The training runs", own, closure, model.history_steps + (settings.rollout or 1))
    checks = as_timeline("The validation runs", held_out, closure, model.history_steps + 1)
    if not initial:
        closure.calibrate(data)
        if closure.errors:
            closure.errors.set_range(data)
    ranges = ranges_of(
        closure.validity.quantities(data.mean.numpy(), data.variance.numpy(), data.fields.numpy()),
        closure.validity.rare_share,
    )
    identity = run_identity((own, held_out), equilibrium, model, settings)
    if initial:
        identity = fingerprint([identity, *(weights.numpy() for _, weights in sorted(initial.weights.items()))])

    closure = closure.to(target, torch.float32)
    data = data.to(torch.float32, target)
    checks = checks.to(torch.float32, target)
    loss = type(closure).loss_kind(closure, data)
    optimizer = _OPTIMIZERS[settings.optimizer](closure.parameters())

    def weights() -> dict[str, Tensor]:
        return {name: tensor.detach().cpu().clone() for name, tensor in closure.state_dict().items()}

    def best_model() -> Surrogate:
        record = {
            "training": asdict(settings),
            "runs": own.sizes["case"],
            "best_epoch": state.best_epoch,
            "log": state.log,
            **({"initial": initial.record} if initial else {}),
        }
        return Surrogate(equilibrium, model, state.best_weights, ranges, record)

    folder = None if checkpoint_dir is None else Path(checkpoint_dir)
    state = Progress(weights())
    if folder and (folder / "checkpoint.safetensors").exists():
        state = load_checkpoint(folder / "checkpoint.safetensors", identity, closure, optimizer)

    epochs = range(len(state.log), settings.epochs)
    bar = tqdm(epochs, "training", settings.epochs, initial=epochs.start, disable=None if progress else True)
    with bar, repeatable(target):
        for epoch in bar:
            began = time.perf_counter()
            try:
                entry = _train_epoch(closure, optimizer, loss, settings, data, epoch)
            except (BlowUpError, NonFiniteError) as cause:
                where = f"in {folder / 'best.safetensors'}" if folder else "as this error's `model`"
                error = TrainingDiverged(
                    f"Training diverged in epoch {epoch + 1}: {cause} The best weights, of epoch {state.best_epoch}, "
                    f"are kept {where}. Try a smaller learning_rate."
                )
                error.model = best_model()
                if folder:
                    error.model.save(folder / "best.safetensors", overwrite=True)
                raise error from cause
            state.log.append(entry)
            if (epoch + 1) % settings.validate_every == 0 or epoch + 1 == settings.epochs:
                errors, score = validation_errors(closure, loss, checks, ensemble_size(held_out.attrs))
                entry |= {f"validation_{name}": value for name, value in errors.items()}
                bar.set_postfix({name: f"{value:.1%}" for name, value in errors.items()})
                with torch.no_grad():
                    growth = closure.growth() if settings.stabilize else None
                if growth is not None:
                    entry["growth"] = growth.item()
                    score += 0 if growth < 0 else _UNSTABLE
                if score <= state.best_error:
                    state.best_weights = weights()
                    state.best_error = score
                    state.best_epoch = epoch + 1
            entry["seconds"] = time.perf_counter() - began
            if folder:
                if state.best_epoch == epoch + 1:
                    best_model().save(folder / "best.safetensors", overwrite=True)
                save_checkpoint(folder / "checkpoint.safetensors", identity, closure, optimizer, state)
    return best_model()


def _require_continuable(initial: Surrogate, equilibrium: Equilibrium, model: ModelSettings) -> None:
    changed = [name for name, value in asdict(model).items() if value != getattr(initial.settings, name)]
    if changed:
        raise ValueError(
            f"The initial model has another {' and '.join(changed)}. Leave `model` out to keep its settings."
        )
    if not np.array_equal(equilibrium.mode_variance, initial.equilibrium.mode_variance):
        raise ValueError("The initial model's weights are relative to its own equilibrium. Give initial.equilibrium.")


def _train_epoch(
    closure: Closure,
    optimizer: torch.optim.Optimizer,
    loss: Loss,
    settings: TrainingSettings,
    data: Timeline,
    epoch: int,
) -> dict[str, float]:
    measured = defaultdict(list)
    stabilize = epoch >= (1 - settings.stabilize) * settings.epochs
    overflows = []
    for index, (done, batch) in enumerate(epoch_batches(data, closure.settings, settings, epoch)):
        optimizer.param_groups[0]["lr"] = learning_rate(settings, (epoch + done) / settings.epochs)
        seed = int(fingerprint([settings.seed, epoch, index])[:15], 16)
        with_growth = stabilize and index % closure.updates_per_growth == 0
        try:
            for name, value in update(closure, optimizer, loss, settings, batch, seed, with_growth).items():
                measured[name].append(value)
        except BlowUpError as error:
            overflows.append(error)
    # A rare run may overflow single precision, and then its batch is passed over.
    if overflows and len(overflows) >= len(measured["loss"]):
        raise overflows[0]
    return {name: sum(values) / len(values) for name, values in measured.items()}
