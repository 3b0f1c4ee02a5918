"""What a model is good for: its errors, and how much cheaper it is than Monte Carlo of equal error."""

import math
from collections.abc import Sequence

import xarray as xr

from ..base.checks import warn
from ..base.text import format_table
from ..statistics.scores import members_of_equal_error
from ..statistics.sweeps import Scenario
from ..surrogate.model import Surrogate
from .suite import STEPS, FamilyRuns, Row, cost_ratio, score_families

# An error is poor if it is above this without the noise of the runs that it was measured on.
_POOR = 0.1
_KINDS = ("mean", "variance")
# Of a standard deviation or a variance.
_NEGLIGIBLE = 0.02
_ROUNDING = 1e-4
_MANY = 256
# What the report calls the families whose keys in `model.record` are short for it.
_TITLES = {
    "forcing": "own forcing, scaled",
    "scaled": "scaled equilibrium",
    "push": "forcing on one variable",
    "kick": "shift of one variable",
    "Gaussian": "Gaussian ensemble",
    "forcing and scaled starts": "forcing and scaled equilibria",
}


class PoorModelWarning(UserWarning):
    """`learn` made a model whose relative RMS error on unseen cases is above 10 %, or could not be measured.

    Examples:
        >>> lorenz63 = lambda u: np.array([10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]])
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     model = ss.learn(ss.QuadraticSystem.from_function(lorenz63, 3), minutes=0.05, progress=False)
        >>> caught[-1].category.__name__
        'PoorModelWarning'
    """


def with_savings(row: Row, members: int, ratios: Sequence[float]) -> Row:
    """`ratios` is `cost_ratio` for one forecast and for many. Monte Carlo need only match the worse statistic."""
    kinds = [kind for kind in _KINDS if row.get(f"{kind}_response", math.inf) >= _ROUNDING] or _KINDS
    equal = min(members_of_equal_error(members, row[kind], row[f"{kind}_noise"]) for kind in kinds)
    return row | {"members": equal, "cheaper": equal * ratios[0], "cheaper_at_once": equal * ratios[1]}


def cost_ratios(model: Surrogate, case: Scenario, start: xr.Dataset, duration: float) -> list[float]:
    return [cost_ratio(model, case, start, duration, count) for count in (1, _MANY)]


def report_rows(model: Surrogate, family_runs: dict[str, FamilyRuns]) -> dict[str, Row]:
    scaled = family_runs["scaled"]
    ratios = cost_ratios(model, scaled.scenarios[0], scaled.truths[0], STEPS * model.settings.dt)
    members = 2 * scaled.truths[0].attrs["members"]
    return {
        name: with_savings(score_families(model.equilibrium, runs_of_family), members, ratios)
        for name, runs_of_family in family_runs.items()
    }


def _is_rightly_zero(row: Row, kind: str) -> bool:
    """Whether neither the truth nor the forecast has a response to speak of. An error relative to it means nothing."""
    response = row.get(f"{kind}_response", math.inf)
    is_lost_in_noise = row[f"{kind}_noise"] > 2 * _POOR or response < _ROUNDING
    return is_lost_in_noise and response * max(1, row[kind]) < _NEGLIGIBLE


def _kinds(row: Row) -> list[str]:
    return [kind for kind in (*_KINDS, "spectrum") if kind in row]


def _cell(row: Row, ending: str) -> str:
    return " / ".join("–" if _is_rightly_zero(row, kind) else f"{100 * row[kind + ending]:.1f}" for kind in _kinds(row))


def _titled(families: dict[str, Row]) -> dict[str, Row]:
    return {_TITLES.get(name, name): row for name, row in families.items()}


def format_report(families: dict[str, Row]) -> str:
    families = _titled(families)
    columns = {"error": "", "noise": "_noise"}
    if all("mean_stated" in row for row in families.values()):
        columns["estimate"] = "_stated"
    rows = [
        [
            name,
            *(_cell(row, ending) for ending in columns.values()),
            *(f"{row[key]:,.{int(row[key] < 10)}f}×" for key in ("cheaper", "cheaper_at_once")),
        ]
        for name, row in families.items()
    ]
    kinds = _kinds(next(iter(families.values())))
    text = format_table([f"{' / '.join(kinds)}, %", *columns, "cheaper", f"{_MANY} at once"], rows)
    text += (
        "\nErrors are RMS, relative to the response, without the sampling noise of the truth. "
        "The savings are against Monte Carlo of equal error."
    )
    if any(_is_rightly_zero(row, kind) for row in families.values() for kind in kinds):
        text += f"\nA dash is a response that is lost in the noise, and below {_NEGLIGIBLE:.0%} in the forecast too."
    if dear := [name for name, row in families.items() if row["cheaper"] < 1]:
        text += f"\nOne forecast is no cheaper than Monte Carlo for: {'; '.join(dear)}. Use ss.simulate for those."
    return text


def warn_if_poor(families: dict[str, Row]) -> None:
    noisy = []
    poor = []
    for name, row in _titled(families).items():
        kinds = [kind for kind in _kinds(row) if not _is_rightly_zero(row, kind)]
        if any(row[f"{kind}_noise"] > 2 * _POOR for kind in kinds):
            noisy.append(name)
        elif any(row[kind] > _POOR for kind in kinds):
            poor.append(name)
    findings = []
    if poor:
        findings.append(f"has a relative RMS error above {_POOR:.0%} for: {'; '.join(poor)}")
    if noisy:
        findings.append(f"could not be judged, as noise hides the response, for: {'; '.join(noisy)}")
    if findings:
        warn(
            f"The model {'; and '.join(findings)}.\n{format_report(families)}\n"
            "Raise `minutes`, change `forcing_range`, or use ss.simulate.",
            PoorModelWarning,
        )
