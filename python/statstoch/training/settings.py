"""How a surrogate is trained."""

from dataclasses import dataclass

from ..base.checks import finite_number, one_of, positive_number, whole_number
from ..surrogate.settings import closure_kind


@dataclass(frozen=True)
class TrainingSettings:
    """The optimiser, its schedule, and the rollouts (training forecasts) that it learns from.

    Args:
        epochs: passes over all windows of the runs. The anchored closure has one window in each run. Default: 100.
        batch: windows in one update. Default: 32.
        optimizer: "adam", "soap" or "sgd". Default: "adam".
        learning_rate: its greatest value. Default: 0.005.
        schedule: "one-cycle" peaks at `learning_rate`; "halving" halves it after each quarter of the epochs. Default:
            "one-cycle".
        clip: the largest gradient norm, or 0 for no limit. Default: 1.0.
        loss: the paper's "information" loss, or "relative": its terms over the size of each run's response. Default:
            "relative".
        rollout: steps in a rollout, or 0 for as many as the runs allow. Default: 0.
        first_rollout: if not 0, rollouts grow from this to `rollout` over nine tenths of the epochs. Default: 40.
        members: the size of the Z ensemble, or 0 for the infinite limit. Default: 0.
        history_gradient: if not 0, gradients reach only this many steps into the history (paper closure). Default: 0.
        window_stride: steps between the windows of a run (paper closure). Default: 10.
        late_starts: the share of rollouts that begin within a run, not at its first time (anchored closure). Default:
            0.125.
        stabilize: the share of the epochs, at the end, that penalise an unstable equilibrium (anchored and matrix
            closures). Default: 0.35.
        validate_every: epochs between the held-out forecasts on which the best weights are picked. Default: 5.
        seed: keys the first weights and the batches. Default: 0.

    Raises:
        ValueError: if a choice is unknown, or a number is out of range.

    Examples:
        >>> ss.TrainingSettings(epochs=20, optimizer="soap").batch
        32
    """

    epochs: int = 100
    batch: int = 32
    optimizer: str = "adam"
    learning_rate: float = 5e-3
    schedule: str = "one-cycle"
    clip: float = 1.0
    loss: str = "relative"
    rollout: int = 0
    first_rollout: int = 40
    members: int = 0
    history_gradient: int = 0
    window_stride: int = 10
    late_starts: float = 0.125
    stabilize: float = 0.35
    validate_every: int = 5
    seed: int = 0

    def __post_init__(self) -> None:
        one_of("optimizer", self.optimizer, ("adam", "soap", "sgd"))
        one_of("schedule", self.schedule, ("one-cycle", "halving"))
        one_of("loss", self.loss, ("information", "relative"))
        for name in ("epochs", "batch", "window_stride", "validate_every"):
            whole_number(name, getattr(self, name), least=1)
        for name in ("rollout", "first_rollout", "members", "history_gradient", "seed"):
            whole_number(name, getattr(self, name))
        positive_number("learning_rate", self.learning_rate)
        if self.members == 1:
            raise ValueError("members must be at least 2, or 0 for the infinite limit.")
        if finite_number("clip", self.clip) < 0:
            raise ValueError(f"clip must not be negative, but is {self.clip}.")
        for name in ("late_starts", "stabilize"):
            if not 0 <= finite_number(name, getattr(self, name)) <= 1:
                raise ValueError(f"{name} is a share between 0 and 1, not {getattr(self, name)}.")

    @classmethod
    def usual(cls, closure: str) -> "TrainingSettings":
        """Give the settings that `train` takes for a closure if it is given none.

        Args:
            closure: "anchored", "paper", "local" or "matrix".

        Returns:
            The settings.

        Raises:
            ValueError: if there is no such closure.

        Examples:
            >>> ss.TrainingSettings.usual("matrix").optimizer
            'soap'
        """
        return cls(**closure_kind(closure).usual_training)

    @classmethod
    def local(cls) -> "TrainingSettings":
        """Give `usual("local")`.

        Returns:
            The settings.

        Examples:
            >>> ss.TrainingSettings.local() == ss.TrainingSettings.usual("local")
            True
        """
        return cls.usual("local")

    @classmethod
    def paper(cls) -> "TrainingSettings":
        """Give `usual("paper")`: the paper's protocol, batched and with Adam.

        Returns:
            The settings.

        Examples:
            >>> ss.TrainingSettings.paper().loss
            'information'
        """
        return cls.usual("paper")
