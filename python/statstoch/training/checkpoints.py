"""All that a training run needs in order to go on exactly where it stopped."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torch
import xarray as xr
from torch import Tensor, nn

from ..base.disk import FileFormatError, reading
from ..statistics.equilibrium import Equilibrium
from ..statistics.tasks import fingerprint
from ..surrogate.tensor_files import read_tensors, write_tensors


@dataclass
class Progress:
    best_weights: dict[str, Tensor]
    best_error: float = math.inf
    best_epoch: int = 0
    log: list[dict[str, float]] = field(default_factory=list)  # one entry for each finished epoch


def run_identity(runs: Sequence[xr.Dataset], equilibrium: Equilibrium, *settings: object) -> str:
    """Settings at their defaults are left out, so that a release which adds one still accepts old checkpoints."""
    data = [cases[name].values for cases in runs for name in ("mean_field", "mode_variance", "forcing", "damping")]
    chosen = [item for part in settings for item in vars(part).items() if item not in vars(type(part)()).items()]
    return fingerprint([*data, equilibrium.mean_field, equilibrium.mode_variance, *sorted(chosen)])


def save_checkpoint(
    path: Path, identity: str, closure: nn.Module, optimizer: torch.optim.Optimizer, progress: Progress
) -> None:
    moments = {
        f"{index}.{name}": value
        for index, state in optimizer.state_dict()["state"].items()
        for name, value in state.items()
        if value is not None
    }
    groups = {"weights": closure.state_dict(), "best": progress.best_weights, "optimizer": moments}
    contents = {"identity": identity, **{k: v for k, v in vars(progress).items() if k != "best_weights"}}
    write_tensors(path, "checkpoint", groups, contents, overwrite=True)


def load_checkpoint(path: Path, identity: str, closure: nn.Module, optimizer: torch.optim.Optimizer) -> Progress:
    groups, contents = read_tensors(path, "checkpoint")
    with reading(path, "a statstoch checkpoint"):
        if contents.pop("identity") != identity:
            raise FileFormatError(
                f"{path}: this checkpoint is from a run with other data or settings. Use another folder, or delete it."
            )
        closure.load_state_dict(groups["weights"])
        state: dict[int, dict[str, Tensor]] = {}
        for key, value in groups.get("optimizer", {}).items():
            index, name = key.split(".")
            state.setdefault(int(index), {})[name] = value
        optimizer.load_state_dict({**optimizer.state_dict(), "state": state})
        return Progress(groups["best"], **contents)
