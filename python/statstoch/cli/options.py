"""What the commands make of their shared options."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from ..experiments.config import Configuration, load_configuration
from ..experiments.pipeline import Workplace
from ..kernels.arrays import check_device
from ..kernels.backend import set_num_threads


def apply_threads(arguments: Namespace) -> None:
    if arguments.threads is not None:
        set_num_threads(arguments.threads)
        torch.set_num_threads(arguments.threads)


def configuration(arguments: Namespace, base: Configuration | None = None) -> Configuration:
    """The flags over the configuration file over `base`."""
    config = load_configuration(arguments.config, base) if arguments.config else base or Configuration()
    tables: dict[str, dict[str, Any]] = {}
    for name, value in vars(arguments).items():
        if "." in name and value is not None:
            section, key = name.split(".")
            tables.setdefault(section, {})[key] = value
    return config.updated(tables)


def reading_options(arguments: Namespace) -> dict[str, Any]:
    return {"time_axis": arguments.time_axis, "allow_gaps": arguments.allow_gaps}


@contextmanager
def workplace(arguments: Namespace, default_folder: Path | None = None) -> Iterator[Workplace]:
    folder = getattr(arguments, "work_dir", None) or default_folder
    if not getattr(arguments, "scheduler", None):
        check_device(arguments.device)
        yield Workplace(folder, arguments.device, None, not arguments.quiet)
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs Dask. Install statstoch with its `dask` extra.") from None
    with Client(arguments.scheduler) as client:
        yield Workplace(folder, arguments.device, client, not arguments.quiet)
