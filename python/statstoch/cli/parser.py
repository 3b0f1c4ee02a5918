"""The command's arguments. Those stored as "section.key" override that key of the configuration."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..version import __version__

PAPER_PARTS = ("transients", "equilibria", "homogeneous", "inhomogeneous", "appendix")
_PRESETS = ", ".join(sorted(p.stem for p in (Path(__file__).parents[1] / "experiments" / "presets").glob("*.toml")))


def _number_or_path(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _setting(
    parser: argparse.ArgumentParser, key: str, kind: Callable[[str], object], text: str, flag: str = "", **more: Any
) -> None:
    name = flag or key.partition(".")[2].replace("_", "-")
    parser.add_argument(f"--{name}", dest=key, type=kind, help=text, **{"metavar": name.upper(), **more})


def _command(
    commands: argparse._SubParsersAction, name: str, module: str, text: str, example: str
) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(
        name, help=text, description=text, epilog=f"example: statstoch {name} {example}"
    )
    parser.set_defaults(module=module)
    shared = parser.add_argument_group("options of every command")
    shared.add_argument("--device", default="cpu", help="cpu (default), cuda or cuda:N")
    shared.add_argument("--threads", type=int, help="CPU threads (default: all that are allowed)")
    shared.add_argument("--quiet", action="store_true", help="show no progress bars")
    shared.add_argument("--traceback", action="store_true", help="show where an error came from")
    return parser


def _output(parser: argparse.ArgumentParser, text: str, **more: Any) -> None:
    parser.add_argument("-o", "--output", type=Path, help=text, **more)
    parser.add_argument("--overwrite", action="store_true", help="replace results that exist")


def _long_work(parser: argparse.ArgumentParser, default: str = "none") -> None:
    parser.add_argument("--work-dir", type=Path, help=f"folder of finished pieces, to resume from (default: {default})")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="spread the Monte-Carlo runs over this Dask cluster")


def _files(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, help="TOML configuration; flags override it")
    _times(parser)


def _times(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the times in files")
    group.add_argument("--time-column", metavar="NAME", help="the column or variable that holds them")
    group.add_argument("--time-axis", type=int, choices=(0, 1), help="which axis of a square array is time")
    group.add_argument("--time-unit", metavar="SPAN", help="for calendar times: one unit of model time, as in '5 days'")
    group.add_argument("--time-origin", metavar="DATE", help="the date of t = 0 (default: the first that is read)")
    group.add_argument("--allow-gaps", action="store_true", help="interpolate over gaps in them")


def _system(parser: argparse.ArgumentParser) -> None:
    text = "lorenz96, two-scale, kolmogorov, or a file that a system's save() wrote (default: lorenz96, or the model's)"
    _setting(parser, "system.source", str, text, "system", metavar="NAME_OR_FILE")


def _scenario(parser: argparse.ArgumentParser, with_members: bool = True) -> None:
    _files(parser)
    _system(parser)
    _setting(parser, "system.n", int, "number of sites of Lorenz-96 (default: 40, or the model's)")
    for kind in ("forcing", "damping"):
        text = "a number, or a .nc, .npy, .npz, .mat or .csv file (default: the system's)"
        _setting(parser, f"system.{kind}", _number_or_path, text)
    _setting(parser, "run.duration", float, "how long to run (default: 3.5)")
    _setting(parser, "run.alpha", float, "start with the equilibrium's mean times this (default: 1)")
    _setting(parser, "run.beta", float, "start with the equilibrium's variance times this (default: 1)")
    _setting(parser, "run.seed", int, "seed of the random numbers (default: 0)")
    parser.add_argument(
        "--variable",
        action="append",
        default=[],
        metavar="[KIND=]NAME",
        help="what to read from a file; with several files, say which, as in forcing=CO2 or initial=state",
    )
    parser.add_argument(
        "--interpolation", choices=("linear", "previous"), default="linear", help="between a file's times"
    )
    if with_members:
        _setting(parser, "run.initial", str, "start from the ensemble in this file instead", metavar="FILE")
        parser.add_argument(
            "--site-axis", type=int, choices=(0, 1), help="which axis of a square ensemble is the sites"
        )
        parser.add_argument(
            "--covariance", dest="run.covariance", action="store_const", const=True, help="keep the covariance too"
        )
    parser.add_argument("--plot", type=Path, metavar="PNG", help="also draw the result")
    _output(parser, "NetCDF file for the statistics (default: only print a summary)")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="statstoch", description="Predict how a chaotic system's mean and variance respond."
    )
    parser.add_argument("--version", action="version", version=f"statstoch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    demo = _command(
        commands, "demo", "scoring", "simulate, train a small surrogate and forecast unseen cases", "-o demo"
    )
    demo.add_argument("--closure", choices=("anchored", "paper"), default="anchored", help="(default: anchored)")
    demo.add_argument("--config", type=Path, help="TOML configuration that changes the demo's budget")
    _output(demo, "folder for the figure and the model (default: statstoch-demo)", default=Path("statstoch-demo"))

    simulate = _command(commands, "simulate", "runs", "Monte-Carlo statistics of a system", "--forcing 9 -o truth.nc")
    _scenario(simulate)
    _setting(simulate, "run.members", int, "ensemble size (default: 65536, or 256 for a spectral system)")
    _setting(simulate, "run.dt", float, "RK4 step (default: 0.01, or less if the system needs that)")
    _setting(simulate, "run.sample_dt", float, "time between samples (default: every step)")
    _setting(simulate, "run.precision", str, "float32 or float64 (default)")
    _long_work(simulate)

    text = "the response to a change of forcing, damping or initial ensemble, with error bars"
    response = _command(commands, "response", "runs", text, "--forcing 8.08 --plot response.png")
    _scenario(response, with_members=False)
    _setting(response, "equilibrium.file", str, "a saved equilibrium to respond from", "equilibrium", metavar="FILE")
    for kind in ("forcing", "damping"):
        text = f"the {kind} before the change (default: the system's)"
        _setting(response, f"equilibrium.{kind}", _number_or_path, text, f"base-{kind}")
    response.add_argument("--linear", action="store_true", help="give the Green's function instead")
    response.add_argument("--model", help="a shipped model or a file to use in place of Monte Carlo")
    response.add_argument(
        "--rtol", type=float, default=0.05, help="the errors' RMS over the response's (default: 0.05)"
    )
    _setting(response, "run.members", int, "the cap on the members (default: 2097152)", "max-members")
    _setting(response, "run.dt", float, "RK4 step (default: what the system needs)")
    _setting(response, "run.sample_dt", float, "time between samples (default: 30 to 60 samples)")
    _long_work(response)

    train = _command(commands, "train", "runs", "train a surrogate", "--preset homogeneous -o model.safetensors")
    train.add_argument(
        "--preset", help=f"one of {_PRESETS} (default: homogeneous, unless --config or --system is given)"
    )
    _files(train)
    _system(train)
    for kind, default in (("forcing", "0.2, or 0.3 for a flow"), ("damping", "0, or 0.4 for a flow")):
        text = f"with --system: a share of its own {kind}, or two ends (default: {default})"
        _setting(train, f"learning.{kind}_range", float, text, nargs="+", metavar="X")
    _setting(train, "learning.closure", str, "with --system: matrix or anchored (default: the first that fits)")
    _setting(train, "learning.minutes", float, "with --system: the budget, in minutes on two cores (default: 10)")
    files = {"nargs": "+", "metavar": "FILE"}
    _setting(train, "data.files", str, "train on these statistics instead of generating runs", "data", **files)
    text = "held-out statistics (default: an eighth of --data)"
    _setting(train, "data.validation_files", str, text, "validation", **files)
    _setting(train, "training.epochs", int, "passes over the data")
    _setting(train, "training.seed", int, "seed of the weights and the batches")
    _output(train, "safetensors file for the model", required=True)
    _long_work(train, "OUTPUT.work")

    forecast = _command(
        commands, "forecast", "runs", "forecast with a surrogate", "--forcing 9 --alpha 0.7 -o forecast.nc"
    )
    forecast.add_argument("--model", help="a shipped model or a file (default: the first shipped one that fits)")
    forecast.add_argument("--history", type=Path, metavar="FILE", help="start from these statistics")
    forecast.add_argument("--start", type=float, metavar="T", help="use the history up to this time (default: all)")
    _setting(forecast, "run.members", int, "size of the Z ensemble (default: the infinite limit)")
    _scenario(forecast)
    forecast.add_argument("--truth", type=Path, metavar="FILE", help="statistics that --plot draws beside the forecast")

    text = "score a model on test suites, published files or your own"
    evaluate = _command(commands, "evaluate", "scoring", text, "--model paper-homogeneous")
    evaluate.add_argument("--model", help="a shipped model or a file (default: homogeneous, or that of --system)")
    _system(evaluate)
    source = evaluate.add_mutually_exclusive_group()
    source.add_argument(
        "--suite",
        nargs="+",
        choices=("homogeneous", "inhomogeneous", "new-forcing", "ring", "two-scale", "random", "trials", "flow"),
        help="random draws scenarios for any system (default: those that fit the model)",
    )
    source.add_argument(
        "--reference", type=Path, metavar="MAT", help="check kernel and model against a file of Qi and Harlim's"
    )
    source.add_argument(
        "--files", nargs=2, type=Path, metavar=("FORECAST", "TRUTH"), help="score one file against another"
    )
    evaluate.add_argument(
        "--members", type=int, help="of the Monte-Carlo runs (default: 262144; 131072 with --reference; 512 for a flow)"
    )
    evaluate.add_argument(
        "--ensembles", type=int, nargs="*", default=[500, 100, 50], metavar="M", help="Z ensemble sizes to score too"
    )
    _output(evaluate, "folder for the figures (default: none, or statstoch-evaluation with --reference)")
    _long_work(evaluate)
    _times(evaluate)

    reproduce = _command(
        commands, "reproduce", "scoring", "redraw the paper's figures from fresh runs", "--only appendix"
    )
    reproduce.add_argument("--only", nargs="+", choices=PAPER_PARTS, default=PAPER_PARTS, help="(default: all)")
    reproduce.add_argument(
        "--retrain", action="store_true", help="train the paper's models anew; this takes about an hour"
    )
    reproduce.add_argument("--members", type=int, default=65536, help="of the Monte-Carlo runs (default: 65536)")
    reproduce.add_argument("--updates", type=int, default=1500, help="of the appendix's training (default: 1500)")
    _output(reproduce, "folder for the figures (default: statstoch-figures)", default=Path("statstoch-figures"))
    _long_work(reproduce, "none, or OUTPUT/work with --retrain")

    bench = _command(commands, "bench", "machine", "time the kernels beside their peers", "--full -o results")
    bench.add_argument(
        "--full", action="store_true", help="add torch.compile, JAX, Numba, DAPPER and the sweeps over size"
    )
    bench.add_argument("--rounds", type=int, default=3, help="turns that each contender gets (default: 3)")
    _output(bench, "folder for JSON, the table and plots (default: only print the table)")

    _command(
        commands, "selftest", "machine", "check every kernel and gradient against the NumPy reference", "--device cuda"
    )
    return parser
