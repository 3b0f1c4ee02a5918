"""`bench` and `selftest`."""

import json
from argparse import Namespace
from itertools import chain

from ..base.checks import whole_number
from ..base.disk import require_writable, write_atomically
from ..diagnostics.bug_report import bug_report, describe_check
from ..diagnostics.report import format_rows, run_benchmark, scaling_figure
from ..diagnostics.selftest import run_checks
from ..diagnostics.workflows import run_workflows
from ..evaluation.plotting import save_figure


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
    checks = []
    workflows = () if arguments.device == "cpu" else run_workflows(arguments.device)
    for check in chain(run_checks(arguments.device), workflows):
        checks.append(check)
        print(describe_check(check), flush=True)
    print(f"\n{bug_report(arguments.device, checks)}")
    return 0 if all(check.passed for check in checks) else 1
