"""`demo`, `evaluate` and `reproduce`."""

import time
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from matplotlib.figure import Figure

from ..experiments.config import load_preset
from ..experiments.evaluation import case_titles, format_scores, score_suite, shown_cases, suite_truth, suites_for
from ..experiments.paper import appendix, dynamics, forecasts
from ..experiments.pipeline import Workplace, train_configured
from ..experiments.plotting import compare, save_figure
from ..experiments.published import compare_published
from ..files.access import require_writable
from ..kernels.checks import whole_number
from ..statistics.scores import response_error
from ..statistics.storage import read_statistics
from ..surrogate.model import Surrogate, load_model
from .options import configuration, time_options, workplace


def _save(figure: Figure, path: Path) -> None:
    save_figure(figure, path)
    print(f"Wrote {path}")


def _score(model: Surrogate, suite: str, members: int, ensembles: list[int], place: Workplace) -> Figure:
    truth = suite_truth(suite, model.equilibrium, members, place)
    scores, forecast = score_suite(model, suite, truth, ensembles, place)
    start, shown = float(forecast.time[0]), shown_cases(suite)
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
    with workplace(arguments) as place:
        print(f"Simulating Lorenz-96, and training the {config.model.closure} closure on it.")
        model = train_configured(config, place)
        model.save(paths[1], overwrite=True)
        print("Forecasting 12 unseen cases, and simulating their truth. Forecasting no response would score 100 %.\n")
        _save(_score(model, "homogeneous", config.run.members or 131_072, [500], place), paths[0])
    print(f"Wrote {paths[1]}\nDone in {time.perf_counter() - began:.0f} s.")


def evaluate(arguments: Namespace) -> None:
    model = load_model(arguments.model)
    if arguments.files:
        options = time_options(arguments)
        forecast, truth = (read_statistics(path, model.equilibrium.system.n, options) for path in arguments.files)
        print(
            format_scores(
                "response error", {arguments.files[0].name: response_error(forecast, truth, model.equilibrium)}
            )
        )
        return
    with workplace(arguments) as place:
        if arguments.reference:
            folder = arguments.output or Path("statstoch-evaluation")
            path = require_writable(folder / f"{arguments.reference.stem}.png", arguments.overwrite)
            scores, figure = compare_published(arguments.reference, model, arguments.members or 131_072, place)
            mean, energy = scores["kernel_mean"], scores["kernel_energy"]
            print(f"Kernel: at most {mean:.4f} off in the mean, {energy:.3%} in the energy.")
            print(f"Surrogate {arguments.model}: response error of the mean {scores['surrogate_mean']:.1%}.")
            _save(figure, path)
            return
        suites = arguments.suite or suites_for(model)
        paths = [
            arguments.output and require_writable(arguments.output / f"{s}.png", arguments.overwrite) for s in suites
        ]
        for suite, path in zip(suites, paths, strict=True):
            figure = _score(model, suite, arguments.members or 262_144, arguments.ensembles, place)
            if path:
                _save(figure, path)


def reproduce(arguments: Namespace) -> None:
    folder, members = arguments.output, arguments.members
    whole_number("--updates", arguments.updates, least=1)
    if any(folder.glob("*.png")) and not arguments.overwrite:
        raise FileExistsError(f"{folder} holds figures already. Choose another folder, or pass --overwrite.")
    steady = load_model("paper-homogeneous").equilibrium
    with workplace(arguments, folder / "work" if arguments.retrain else None) as place:
        for part in arguments.only:
            if part == "transients":
                figures = dynamics.transient_figures(steady, members, place)
            elif part == "equilibria":
                figures = dynamics.inhomogeneous_figures(steady, members, place)
            elif part == "appendix":
                figure, table = appendix.appendix_figure(steady, arguments.updates)
                figures = {"appendix": figure}
                print(table)
            else:
                name = f"paper-{part}"
                own = replace(place, folder=place.folder and place.folder / name)
                model = train_configured(load_preset(name), own) if arguments.retrain else load_model(name)
                figures = {f"{part}_training": forecasts.training_figure(model, f"Training {name}")}
                for suite in suites_for(model):
                    figures |= forecasts.suite_figures(model, suite, members, place)
            for name, figure in figures.items():
                _save(figure, folder / f"{name}.png")
