"""What the commands make of their shared options."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..decoding.calendars import Calendar
from ..experiments.config import Configuration, Reading, load_configuration
from ..files.formats import open_container
from ..files.timing import TimeOptions
from ..kernels.arrays import checked_device
from ..kernels.backend import set_num_threads
from ..statistics.runner import Runner

NO_SHIPPED_MODEL = "No shipped model knows this system. Make one with `statstoch train --system`, and give --model."


def apply_threads(arguments: Namespace) -> None:
    if arguments.threads is not None:
        set_num_threads(arguments.threads)
        import torch

        torch.set_num_threads(arguments.threads)


def configuration(arguments: Namespace, base: Configuration | None = None) -> Configuration:
    """The flags over the configuration file over `base`."""
    config = load_configuration(arguments.config, base) if arguments.config else base or Configuration()
    tables: dict[str, dict[str, object]] = {}
    for name, value in vars(arguments).items():
        if "." in name and value is not None:
            section, key = name.split(".")
            value = value[0] if key.endswith("_range") and len(value) == 1 else value
            tables.setdefault(section, {})[key] = value
    return config.updated(tables)


def time_options(arguments: Namespace) -> TimeOptions:
    calendar = Calendar(arguments.time_unit, arguments.time_origin)
    return TimeOptions(arguments.time_column, arguments.time_axis, arguments.allow_gaps, calendar)


def reading_options(arguments: Namespace, config: Configuration) -> Reading:
    sources = {"forcing": config.system.forcing, "damping": config.system.damping, "initial": config.run.initial}
    files = [kind for kind, source in sources.items() if source and isinstance(source, str)]
    variables = {}
    for text in arguments.variable:
        kind, _, name = text.rpartition("=")
        holders = [holder for holder in files if kind in ("", holder)]
        if len(holders) > 1:
            holders = [holder for holder in holders if open_container(str(sources[holder])).holds(name)]
        if len(holders) != 1:
            choices = " or ".join(f"{kind}={name}" for kind in files)
            raise ValueError(
                f"--variable {text} fits no one file. " + (f"Write {choices}." if files else "None is given.")
            )
        variables[holders[0]] = name
    return Reading(time_options(arguments), variables, arguments.interpolation)


@contextmanager
def open_runner(arguments: Namespace, default_folder: Path | None = None) -> Iterator[Runner]:
    folder = getattr(arguments, "work_dir", None) or default_folder
    if not getattr(arguments, "scheduler", None):
        checked_device(arguments.device)
        yield Runner(folder, arguments.device, None, not arguments.quiet)
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs Dask. Install statstoch with its `dask` extra.") from None
    with Client(arguments.scheduler) as client:
        yield Runner(folder, arguments.device, client, not arguments.quiet)
