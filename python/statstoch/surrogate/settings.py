"""What defines a surrogate, apart from its weights."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

from ..base.checks import one_of, positive_number, whole_number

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


def closure_kind(name: str) -> "type[Closure]":
    """It is imported here, as settings alone need no torch."""
    one_of("closure", name, CLOSURES)
    return getattr(import_module(f".{name}.network", __package__), CLOSURES[name])


@dataclass(frozen=True)
class ModelSettings:
    """The reduced equations and the shape of the closure.

    Attributes:
        closure: "anchored" needs no history and is bounded; "paper" is Qi and Harlim's; "local" resolves all of
            a Lorenz-96 lattice of any size, and reads only `dt`, `hidden`, `channels` and `reads_flux`; "matrix"
            resolves all of a quadratic system of up to 64 variables, and reads only `dt` and `hidden`.
        mean_modes, modes: the resolved modes of the mean and of the fluctuations.
        dt: the model's step, and the spacing of its data.
        hidden: units in each LSTM.
        mean_triads: "homogeneous" keeps only the mean's quadratic terms that involve mode 0, as the paper does.
        coupling: what links fluctuation modes: nothing, the linear terms, or the mean as well (paper only).
        flux: a damping and a noise for each mode, or full matrices of both (paper only).
        history: steps of history that the closure reads (paper only).
        window: carry the LSTM state on, or rerun it over the last `history` steps at every step (paper only).
        stride: steps between evaluations of the network (anchored only).
        relaxation: the noise at equilibrium, Σ² / R, which sets how fast variances return (anchored only).
        channels: width of the shift-equivariant memory (anchored), or of what a site hears of each neighbour (local).
        reads_flux: tell starts apart by their third moments, and state errors (local; the matrix closure always does).

    Example:
        >>> settings = ss.ModelSettings(mean_modes=range(4), modes=range(5, 14), hidden=96)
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

    @property
    def history_steps(self) -> int:
        """How many steps of true statistics must come before a forecast's start."""
        return self.history if self.closure == "paper" else 0
