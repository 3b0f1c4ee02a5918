"""What defines a surrogate, apart from its weights."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

from ..base.checks import one_of, positive_number, whole_number
from ..base.text import brief_list

if TYPE_CHECKING:
    from .closure import Closure

# The class of each closure, in the module `network` of the folder with its name.
CLOSURES = {
    "anchored": "AnchoredClosure",
    "paper": "PaperClosure",
    "local": "LocalClosure",
    "matrix": "MatrixClosure",
}
CHOICES: dict[str, Iterable[str]] = {
    "closure": CLOSURES,
    "coupling": ("none", "damping", "full"),
    "flux": ("diagonal", "matrix"),
    "mean_triads": ("all", "homogeneous"),
    "window": ("carried", "sliding"),
}

_READ_BY = {
    "anchored": ("mean_modes", "modes", "mean_triads", "stride", "relaxation", "channels"),
    "paper": ("mean_modes", "modes", "mean_triads", "coupling", "flux", "history", "window"),
    "local": ("channels", "reads_flux"),
    "matrix": (),
}


def closure_kind(name: str) -> "type[Closure]":
    """It is imported here, as settings alone need no torch."""
    one_of("closure", name, CLOSURES)
    return getattr(import_module(f".{name}.network", __package__), CLOSURES[name])


@dataclass(frozen=True)
class ModelSettings:
    """The equations of a surrogate, and the shape of its network.

    Args:
        closure: "anchored" needs no history and is bounded; "paper" is Qi and Harlim's; "local" resolves all of
            Lorenz-96 at any size, and reads only `dt`, `hidden`, `channels` and `reads_flux`; "matrix" resolves all of
            a quadratic system of up to 64 variables, and reads only `dt` and `hidden`. Default: "anchored".
        mean_modes: the resolved modes of the mean. Default: (0,).
        modes: the resolved modes of the fluctuations. Default: (6, 7, 8, 9, 10, 11, 12).
        dt: the model's step, and the spacing of its data. Default: 0.01.
        hidden: units in each recurrent cell. Default: 64.
        mean_triads: "all"; or "homogeneous", which keeps only the mean's quadratic terms that involve mode 0, as the
            paper does. Default: "all".
        coupling: what links the fluctuation modes (paper only): "none", the linear terms ("damping"), or the mean as
            well ("full"). Default: "none".
        flux: a damping and a noise for each mode ("diagonal"), or full matrices of both ("matrix"; paper only).
            Default: "diagonal".
        history: steps of history that the closure reads (paper only). Default: 100.
        window: the LSTM state is "carried" on, or is "sliding": rerun over the last `history` steps at every step
            (paper only). Default: "carried".
        stride: steps between evaluations of the network (anchored only). Default: 10.
        relaxation: the noise at equilibrium, Σ² / R, which sets how fast variances return (anchored only). Default:
            3.0.
        channels: the width of the shift-equivariant memory (anchored), or of what a site gets from each neighbour
            (local). Default: 16.
        reads_flux: use the third moments of the initial condition, and estimate the uncertainty (local; the matrix
            closure always does). Default: False.

    Raises:
        ValueError: if a choice is unknown, or does not go with the closure.

    Examples:
        >>> ss.ModelSettings(mean_modes=range(4), modes=range(5, 14), hidden=96).mean_modes
        (0, 1, 2, 3)
    """

    closure: str = "anchored"
    mean_modes: Sequence[int] = (0,)
    modes: Sequence[int] = (6, 7, 8, 9, 10, 11, 12)
    dt: float = 0.01
    hidden: int = 64
    mean_triads: str = "all"
    coupling: str = "none"
    flux: str = "diagonal"
    history: int = 100
    window: str = "carried"
    stride: int = 10
    relaxation: float = 3.0
    channels: int = 16
    reads_flux: bool = False

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            one_of(name, getattr(self, name), choices)
        for name in ("mean_modes", "modes"):
            modes = [whole_number(f"Each of {name}", mode) for mode in getattr(self, name)]
            if not modes or len(set(modes)) < len(modes):
                raise ValueError(f"{name} must list one or more different modes, not {modes}.")
            object.__setattr__(self, name, tuple(sorted(modes)))
        for name in ("hidden", "history", "stride", "channels"):
            whole_number(name, getattr(self, name), least=1)
        for name in ("dt", "relaxation"):
            positive_number(name, getattr(self, name))
        if self.closure == "anchored" and (self.coupling, self.flux) != ("none", "diagonal"):
            raise ValueError(
                "The anchored closure has coupling = 'none' and flux = 'diagonal'; its bound rests on that."
            )
        if self.flux == "matrix" and self.coupling == "none":
            raise ValueError("flux = 'matrix' needs the covariance: set coupling to 'damping' or 'full'.")

    def __repr__(self) -> str:
        """Of the fields that its closure reads."""
        shown = ("closure", *_READ_BY[self.closure], "dt", "hidden")
        texts = {name: (brief_list if name.endswith("modes") else repr)(getattr(self, name)) for name in shown}
        return f"ModelSettings({', '.join(f'{name}={text}' for name, text in texts.items())})"

    @property
    def history_steps(self) -> int:
        """How many steps of true statistics must come before a forecast's start."""
        return self.history if self.closure == "paper" else 0
