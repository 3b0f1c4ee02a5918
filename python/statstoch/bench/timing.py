"""Timing and memory measurement on a noisy machine."""

import ctypes
import math
import re
import time
from collections.abc import Callable, Mapping
from pathlib import Path

Work = Callable[[], object]


def best_times(contenders: Mapping[str, Work], rounds: int, spell: float = 0.1) -> dict[str, float]:
    """Each contender's fastest call. They take turns, so that a slow spell of the machine hits all alike.

    A contender that returns a float has timed itself, in another process.
    """
    best = dict.fromkeys(contenders, math.inf)
    for _ in range(rounds):
        for name, work in contenders.items():
            # The threads of the contender before may still be spinning.
            time.sleep(0.02)
            deadline = time.perf_counter() + spell
            while (began := time.perf_counter()) < deadline:
                result = work()
                best[name] = min(best[name], result if isinstance(result, float) else time.perf_counter() - began)
    return best


def peak_memory(work: Work) -> int | None:
    """How far a call raises the resident memory, in bytes; None where Linux's counters are missing."""

    def high_water() -> int:
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    try:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before = high_water()
    except (OSError, AttributeError):
        return None
    work()
    return high_water() - before


def print_ratios(work: str, contenders: dict[str, Work], rounds: int = 5) -> None:
    """The first contender's time, and the others' over it."""
    (_, first), *others = best_times(contenders, rounds).items()
    print(f"{work}: {1e3 * first:.3g} ms; " + ", ".join(f"{name} {seconds / first:.3g}x" for name, seconds in others))
