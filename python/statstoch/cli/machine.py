"""`bench` and `selftest`."""

import json
from argparse import Namespace

from ..base.checks import whole_number
from ..base.disk import require_writable, write_atomically
from ..diagnostics.report import format_rows, run_benchmark, scaling_figure
from ..diagnostics.selftest import run_checks
from ..evaluation.plotting import save_figure
from ..kernels.backend import backend_info


def bench(arguments: Namespace) -> None:
    folder = arguments.output
    for name in ("bench.json", "bench.md", "scaling.png") if folder else ():
        require_writable(folder / name, arguments.overwrite)
    results = run_benchmark(
        arguments.device, whole_number("--rounds", arguments.rounds, 1), arguments.full, not arguments.quiet
    )
    table = format_rows(results["rows"])
    print("{processor}, {instruction_set}, {threads} threads, on {device}.".format(**results["setting"]))
    print("Each ratio is a time over the first of its work, or else the share of the peak multiply-add rate.\n")
    print(table)
    if folder:
        write_atomically(folder / "bench.json", json.dumps(results, indent=1).encode(), overwrite=True)
        write_atomically(folder / "bench.md", f"{table}\n".encode(), overwrite=True)
        if results["scaling"]:
            save_figure(scaling_figure(results["scaling"]), folder / "scaling.png")
        print(f"Wrote the results to {folder}")


def selftest(arguments: Namespace) -> int:
    print(backend_info())
    failures = 0
    for check in run_checks(arguments.device):
        failures += not check.passed
        print(
            f"{'ok  ' if check.passed else 'FAIL'} {check.name}: error {check.error:.1e}, at most {check.tolerance:.0e}"
        )
    print(
        f"{failures} checks failed on {arguments.device}." if failures else f"All checks passed on {arguments.device}."
    )
    return 1 if failures else 0
