"""Timing and memory measurement on a noisy machine."""

import ctypes
import math
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor

import psutil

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


def peak_memory(work: Work) -> int:
    """How far a call raises the resident memory, in bytes, as sampled every millisecond."""
    # glibc keeps freed memory, which would hide the next call's.
    getattr(ctypes.CDLL(None), "malloc_trim", lambda _: None)(0)
    process = psutil.Process()
    done = threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(1e-3):
            sizes.append(process.memory_info().rss)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(watch)
        try:
            result = work()
            sizes.append(process.memory_info().rss)
            del result
        finally:
            done.set()
    return max(sizes) - sizes[0]


def print_ratios(work: str, contenders: dict[str, Work], rounds: int = 5) -> None:
    """The first contender's time, and the others' over it."""
    (_, first), *others = best_times(contenders, rounds).items()
    print(f"{work}: {1e3 * first:.3g} ms; " + ", ".join(f"{name} {seconds / first:.3g}x" for name, seconds in others))
