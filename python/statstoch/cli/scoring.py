"""`demo`, `evaluate` and `reproduce`."""

import time
from argparse import Namespace
from pathlib import Path

from matplotlib.figure import Figure

from ..autolearn.flow_suite import run_flow_suite
from ..autolearn.report import format_report, report_rows
from ..autolearn.suite import run_suite
from ..base.checks import whole_number
from ..base.disk import require_writable
from ..evaluation.lorenz96_suite import lorenz96_outcomes, lorenz96_table
from ..evaluation.paper import appendix, dynamics, forecasts
from ..evaluation.pictures import plot
from ..evaluation.plotting import compare, save_figure, space_time
from ..evaluation.published import compare_published
from ..evaluation.scoring import (
    case_titles,
    format_scores,
    score_random,
    score_suite,
    shown_cases,
    suite_truth,
    suites_for,
)
from ..evaluation.suites import SUITE_SEED
from ..experiments.config import load_preset
from ..experiments.pipeline import train_configured
from ..statistics.runner import Runner
from ..statistics.scores import response_error
from ..statistics.storage import read_statistics
from ..surrogate.model import SHIPPED, Surrogate, load_model
from ..systems.storage import load_system
from .options import NO_SHIPPED_MODEL, configuration, open_runner, time_options

_MEMBERS = 262_144
_MEMBERS_OF_FIELDS = 512


def _save(figure: Figure, path: Path) -> None:
    save_figure(figure, path)
    print(f"Wrote {path}")


def _score(model: Surrogate, suite: str, members: int, ensembles: list[int], runner: Runner) -> Figure:
    if suite == "ring":
        outcomes = list(lorenz96_outcomes(model, members, runner))
        print(lorenz96_table(outcomes), end="\n\n")
        shapes = next(outcome for outcome in outcomes if outcome.family == "shapes")
        return space_time({"forecast": shapes.forecast.isel(case=0), "Monte-Carlo truth": shapes.truth.isel(case=0)})
    if suite == "trials":
        family_runs = run_suite(model, members, runner, SUITE_SEED)
        print(format_report(report_rows(model, family_runs)), end="\n\n")
        return plot(family_runs["kick"].forecasts[0].isel(case=0), family_runs["kick"].truths[0].isel(case=0))
    if suite == "flow":
        outcome = run_flow_suite(model, members, runner, SUITE_SEED)
        print(format_report(outcome.rows), end="\n\n")
        return plot(outcome.forecast.isel(case=0), outcome.truth.isel(case=0))
    if suite == "random":
        scores, truth, forecast = score_random(model, members, runner)
        print(format_scores("random scenarios, response error", scores), end="\n\n")
        return plot(forecast.isel(case=0), truth.isel(case=0))
    truth = suite_truth(suite, model.equilibrium, members, runner)
    scores, forecast = score_suite(model, suite, truth, ensembles, runner)
    start = float(forecast.time[0])
    shown = shown_cases(suite)
    print(
        format_scores(f"{suite} suite, response error" + (f" for t > {start:g}" if start else ""), scores), end="\n\n"
    )
    titles = [case_titles(suite)[case] for case in shown]
    return compare(truth.isel(case=shown), {"surrogate": forecast.isel(case=shown)}, titles)


def demo(arguments: Namespace) -> None:
    began = time.perf_counter()
    config = configuration(arguments, load_preset("demo" if arguments.closure == "anchored" else "demo-paper"))
    paths = [
        require_writable(arguments.output / name, arguments.overwrite) for name in ("demo.png", "demo.safetensors")
    ]
    with open_runner(arguments) as runner:
        print(f"Simulating Lorenz-96, and training the {config.model.closure} closure on it.")
        model = train_configured(config, runner)
        model.save(paths[1], overwrite=True)
        print("Forecasting 12 unseen cases, and simulating their truth. Forecasting no response would score 100 %.\n")
        _save(_score(model, "homogeneous", config.run.members or 131_072, [500], runner), paths[0])
    print(f"Wrote {paths[1]}\nDone in {time.perf_counter() - began:.0f} s.")


def evaluate(arguments: Namespace) -> None:
    source = getattr(arguments, "system.source")
    if source and source not in SHIPPED and not arguments.model:
        raise ValueError(NO_SHIPPED_MODEL)
    model = load_model(arguments.model or source or "homogeneous")
    own = model.equilibrium.system
    if source and source != own.kernel and not own.has_equations_of(load_system(source)):
        raise ValueError(f"The model was trained on another system than {source}: {own}.")
    if arguments.files:
        options = time_options(arguments)
        forecast, truth = (read_statistics(path, own.sites, options) for path in arguments.files)
        errors = response_error(forecast, truth, model.equilibrium)
        print(format_scores("response error", {arguments.files[0].name: errors}))
        return
    with open_runner(arguments) as runner:
        if arguments.reference:
            folder = arguments.output or Path("statstoch-evaluation")
            path = require_writable(folder / f"{arguments.reference.stem}.png", arguments.overwrite)
            scores, figure = compare_published(arguments.reference, model, arguments.members or 131_072, runner)
            mean = scores["kernel_mean"]
            energy = scores["kernel_energy"]
            print(f"Kernel: at most {mean:.4f} off in the mean, {energy:.3%} in the energy.")
            print(
                f"Surrogate {arguments.model or 'homogeneous'}: "
                f"response error of the mean {scores['surrogate_mean']:.1%}."
            )
            _save(figure, path)
            return
        suites = arguments.suite or suites_for(model)
        paths = [
            arguments.output and require_writable(arguments.output / f"{s}.png", arguments.overwrite) for s in suites
        ]
        members = arguments.members or (_MEMBERS_OF_FIELDS if own.is_field else _MEMBERS)
        for suite, path in zip(suites, paths, strict=True):
            figure = _score(model, suite, members, arguments.ensembles, runner)
            if path:
                _save(figure, path)


def reproduce(arguments: Namespace) -> None:
    folder = arguments.output
    members = arguments.members
    whole_number("--updates", arguments.updates, least=1)
    if any(folder.glob("*.png")) and not arguments.overwrite:
        raise FileExistsError(f"{folder} holds figures already. Choose another folder, or pass --overwrite.")
    equilibrium = load_model("paper-homogeneous").equilibrium
    with open_runner(arguments, folder / "work" if arguments.retrain else None) as runner:
        for part in arguments.only:
            if part == "transients":
                figures = dynamics.transient_figures(equilibrium, members, runner)
            elif part == "equilibria":
                figures = dynamics.inhomogeneous_figures(equilibrium, members, runner)
            elif part == "appendix":
                figure, table = appendix.appendix_figure(equilibrium, arguments.updates)
                figures = {"appendix": figure}
                print(table)
            else:
                name = f"paper-{part}"
                preset = "paper-extended" if part == "inhomogeneous" else name
                own = runner.within(preset)
                model = train_configured(load_preset(preset), own) if arguments.retrain else load_model(name)
                figures = {f"{part}_training": forecasts.training_figure(model, f"Training {name}")}
                for suite in suites_for(model):
                    figures |= forecasts.suite_figures(model, suite, members, runner)
            for name, figure in figures.items():
                _save(figure, folder / f"{name}.png")
