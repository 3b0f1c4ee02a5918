"""Independent pieces of work, run in order here or on an executor, and kept on disk for resuming."""

import hashlib
import io
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from tqdm.auto import tqdm

from ..base.disk import reading, write_atomically
from ..base.types import Executor, PathLike

Result = dict[str, np.ndarray]
_IN_FLIGHT = 512


class Task(Protocol):
    def run(self) -> Result: ...

    def identity(self) -> Sequence[object]:
        """Everything that the result depends on."""


def fingerprint(parts: Sequence[object]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.dtype}{part.shape}".encode() + part.tobytes())
        else:
            digest.update(repr(part).encode())
    return digest.hexdigest()[:32]


def run_tasks(
    tasks: Sequence[Task],
    executor: Executor | None = None,
    cache_dir: PathLike | None = None,
    progress: str | None = None,
) -> Iterator[Result]:
    """Yield each task's result, in order. `executor` is anything with `submit`, such as a Dask client."""
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must have a submit method, as a Dask client has; {executor!r} has none.")
    queue: deque[tuple[Path | None, Callable[[], Result], Future | None]] = deque()

    def enqueue(task: Task) -> None:
        path = None if cache_dir is None else Path(cache_dir) / f"{fingerprint(task.identity())}.npz"
        if path is not None and path.exists():
            queue.append((None, lambda: _load(path), None))
        elif executor is None:
            queue.append((path, task.run, None))
        else:
            future = executor.submit(type(task).run, task)
            queue.append((path, future.result, future))

    started = 0
    try:
        for _ in tqdm(tasks, progress, disable=None, leave=False) if progress else tasks:
            while started < len(tasks) and len(queue) < (1 if executor is None else _IN_FLIGHT):
                enqueue(tasks[started])
                started += 1
            path, finish, _ = queue.popleft()
            result = finish()
            if path is not None:
                _store(path, result)
            yield result
    finally:
        for _, _, future in queue:
            if future is not None:
                future.cancel()


def _load(path: Path) -> Result:
    with reading(path, "a cached result, which is safe to delete"), np.load(path, allow_pickle=False) as archive:
        return dict(archive)


def _store(path: Path, result: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, **result)
    write_atomically(path, buffer.getbuffer(), overwrite=True)
