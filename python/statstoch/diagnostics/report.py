"""Run the benchmark, and present it as a table, as JSON and as plots."""

import platform
import re
import shutil
import subprocess
import sys
from typing import Any

from matplotlib.figure import Figure
from tqdm.auto import tqdm

from ..base.checks import describe_size
from ..base.text import format_table
from ..evaluation.plotting import add_legend, grid
from ..kernels.arrays import libraries_on
from ..kernels.backend import backend_info
from ..version import __version__
from .workloads import OURS, Bench, Row


def _processor() -> str:
    command = ["sysctl", "machdep.cpu.brand_string"] if sys.platform == "darwin" else ["lscpu"]
    told = subprocess.run(command, capture_output=True, text=True).stdout if shutil.which(command[0]) else ""
    return next(iter(re.findall(r"(?:Model name|brand_string):\s*(.*)", told)), platform.machine())


def run_benchmark(device: str, rounds: int, full: bool, progress: bool) -> dict[str, Any]:
    """`full` adds the peers that need compiling, and the sweeps over size."""
    bench = Bench(libraries_on(device), rounds, with_peers=full)
    parts = [bench.overheads, bench.filter_step, bench.fluctuations]
    if bench.on_cpu:
        parts = [bench.share_of_peak, bench.threads, *parts, *([bench.adjoint_memory] if full else [])]
    bar = tqdm([*parts, bench.against_peers], "measuring", disable=None if progress else True, leave=False)
    with bench.on_its_device():
        rows = [row for part in bar for row in part()]
        scaling = bench.scaling() if full else []
    setting = {"version": __version__, "device": device, "processor": _processor(), **backend_info()}
    return {"setting": setting, "rows": rows, "scaling": scaling}


def format_rows(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        time = f"{1e3 * row['seconds']:.4g}" if "seconds" in row else ""
        ratio = f"{row['ratio']:.3g}" if "ratio" in row else ""
        memory = "" if row.get("peak_bytes") is None else describe_size(row["peak_bytes"])
        return [row["work"], row["contender"], time, ratio, memory]

    return format_table(["work", "contender", "ms", "ratio", "peak memory"], [cells(row) for row in rows])


def scaling_figure(rows: list[Row]) -> Figure:
    figure, axes = grid(2, 2, "Lorenz-96 RK4, float64, 200 steps", height=2.6, sharex="col", sharey="row")
    figure.set_figwidth(9)
    for column, (axis, label) in enumerate((("members", "members (n = 40)"), ("n", "sites n (256 members)"))):
        for index, name in enumerate(dict.fromkeys(row["contender"] for row in rows)):
            own = [row for row in rows if (row["axis"], row["contender"]) == (axis, name)]
            style = {
                "label": name,
                "marker": "o",
                "markersize": 3,
                "color": f"C{index}",
                "linewidth": 1 + (name == OURS),
            }
            sizes = [row[axis] for row in own]
            axes[0, column].loglog(sizes, [row["ns_per_site_step"] for row in own], **style)
            axes[1, column].loglog(sizes, [max(0.01, (row["peak_bytes"] or 0) / 2**20) for row in own], **style)
        axes[1, column].set_xlabel(label)
    axes[0, 0].set_ylabel("ns per site and step")
    axes[1, 0].set_ylabel("peak memory, MiB")
    add_legend(figure)
    return figure
