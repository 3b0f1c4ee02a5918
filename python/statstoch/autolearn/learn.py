"""`learn`: from a system's definition to a surrogate, with every choice made from the system itself."""

from pathlib import Path

from ..base.checks import one_of, positive_number, whole_number
from ..base.types import ArrayLike, Device, Executor, PathLike, RangeLike
from ..kernels.arrays import device_name
from ..statistics.equilibrium import checked_states, require_autonomous
from ..statistics.runner import Runner
from ..surrogate.matrix.equations import MOST_VARIABLES, require_small
from ..surrogate.model import Surrogate
from ..surrogate.reduced.equations import require_energy
from ..systems.quadratic import QuadraticSystem
from ..systems.system import System
from .anchored import learn_anchored
from .budget import Budget
from .equilibrium import affordable_equilibrium
from .flow import learn_flow, require_budget
from .matrix import learn_matrix
from .ranges import CoefficientRange
from .report import PoorModelWarning, format_report, warn_if_poor

_RECIPES = {"matrix": learn_matrix, "anchored": learn_anchored}
_RANGES = {"forcing": 0.2, "damping": 0.0}
_RANGES_OF_FIELDS = {"forcing": 0.3, "damping": 0.4}
# Pickles look for the warning here.
__all__ = ["PoorModelWarning", "learn"]


def learn(
    system: System,
    *,
    u0: ArrayLike | None = None,
    closure: str | None = None,
    forcing_range: RangeLike | None = None,
    damping_range: RangeLike | None = None,
    minutes: float = 10.0,
    seed: int = 0,
    work_dir: PathLike | None = None,
    device: Device = "cpu",
    executor: Executor | None = None,
    progress: bool = True,
) -> Surrogate:
    """Make a surrogate of a system, about its own constant forcing and damping.

    It finds the equilibrium and the step, simulates random scenarios, and trains. It ends with a report of the errors
    on cases that had no part in any of this, and of the savings over Monte Carlo. `model.record["families"]` keeps
    those figures.

    Args:
        system: with one forcing and one damping, constant in time.
        u0: (n,) or (members, n) states that lead to the attractor of interest. By default members start near zero.
        closure: "matrix" serves any initial condition and a forcing on any variable, and estimates its uncertainty. It
            is the default for a `QuadraticSystem` of up to 64 variables. "anchored" serves the rest, from a scaled
            equilibrium. For a spectral system it has the variance of every mode, and estimates its uncertainty too.
        forcing_range: the forcings that the model is to serve, constant or varying in time. It is a share of the
            system's own, so 0.2 is ± 20 %, or else two ends: numbers or (n,) arrays. By default it is 0.2, or 0.3
            for a spectral system.
        damping_range: the same for the damping. By default it is 0, or 0.4 for a spectral system.
        minutes: the budget, as work that takes two ordinary cores about this long. Default: 10.0.
        seed: keys the scenarios, the members and the training. Default: 0.
        work_dir: a folder for finished pieces, from which the same call resumes. Default: None.
        device: as for `simulate`. Default: "cpu".
        executor: as for `simulate`. Default: None.
        progress: print each stage and the report, and show progress bars. Default: True.

    Returns:
        The model.

    Raises:
        BlowUpError: if the system diverges near its equilibrium.
        ValueError: if the closure cannot serve the system, the system has no variance, or the budget is too small
            for it. The message then says what it needs.

    Warns:
        PoorModelWarning: if the errors are large.
        UnsettledWarning: if the system converges too slowly for the budget.

    Examples:
        >>> system = ss.QuadraticSystem.from_function(lambda u: 1 - u, 2, noise=0.5)
        >>> model = ss.learn(system, minutes=0.05, progress=False)
        >>> forecast = model.forecast(system.replace(forcing=1.2), model.equilibrium.start(), duration=5.0)
        >>> round(float(forecast.mean_field[-1, 0]), 1)
        1.2
    """
    require_autonomous(system)
    if not closure:
        closure = "matrix" if isinstance(system, QuadraticSystem) and system.n <= MOST_VARIABLES else "anchored"
    one_of("closure", closure, _RECIPES)
    if system.is_field and closure != "anchored":
        raise ValueError(f"A {type(system).__name__} has the anchored closure only, not {closure!r}.")
    (require_energy if closure == "anchored" else require_small)(system)
    recipe = learn_flow if system.is_field else _RECIPES[closure]
    usual_ranges = _RANGES_OF_FIELDS if system.is_field else _RANGES
    runner = Runner(
        None if work_dir is None else Path(work_dir),
        "cpu" if device is None else device_name(device),
        executor,
        progress,
    )
    own = system.fields([0.0]).reshape(-1, system.sites)
    spans = {
        name: CoefficientRange.of(f"{name}_range", usual_ranges[name] if given is None else given, reference, system)
        for name, given, reference in (("forcing", forcing_range, own[0]), ("damping", damping_range, own[1]))
    }
    budget = Budget(positive_number("minutes", minutes), whole_number("seed", seed), runner, **spans)
    if system.is_field:
        require_budget(system, budget)
    budget.announce("Finding the equilibrium.")
    states = None if u0 is None else checked_states(system, u0, "u0")
    model = recipe(affordable_equilibrium(system.on_host(), states, budget, closure), budget)
    budget.announce(format_report(model.record["families"]))
    warn_if_poor(model.record["families"])
    return model
