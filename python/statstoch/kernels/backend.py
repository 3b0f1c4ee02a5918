"""The compiled modules: which instruction set, how many threads, and whether there is a GPU."""

import os
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from .checks import one_of, whole_number

cpu: Any = import_module("._cpu", __package__)


def set_num_threads(count: int) -> None:
    """Set how many threads the CPU kernels use. Results do not depend on it; other libraries are left alone."""
    cpu.set_thread_count(whole_number("The number of threads", count, least=1, below=4097))


def use_instruction_set(name: str) -> None:
    supported = cpu.instruction_sets()
    one_of("instruction set for this processor (STATSTOCH_ISA)", name, supported)
    cpu.use_instruction_set(supported.index(name))


def _default_thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    wanted = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cores, int(wanted)) if wanted.isdecimal() and int(wanted) > 0 else cores


@cache
def _cuda_module() -> Any:
    name = f"{__package__}._cuda"
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        return None


def _cuda_state() -> dict[str, Any]:
    module = _cuda_module()
    devices = 0
    reason: str | None = "This build has no CUDA kernels. Reinstall on a machine with nvcc on the PATH."
    note = Path(cpu.__file__).with_name("no_cuda.txt")
    if module is None and note.exists():
        reason = f"This build has no CUDA kernels: {note.read_text()}"
    if module is not None:
        try:
            devices, reason = module.device_count(), None
        except RuntimeError as error:
            reason = f"No usable NVIDIA driver or GPU was found. {error}"
    return {"built": module is not None, "available": devices > 0, "devices": devices, "reason": reason}


@cache
def cuda() -> Any:
    """The CUDA module, or an error that says why it cannot be used."""
    state = _cuda_state()
    if not state["available"]:
        raise RuntimeError(f"CUDA was asked for but is unavailable. {state['reason']}")
    return _cuda_module()


def backend_info() -> dict[str, Any]:
    """The instruction set in use and those supported, the thread count, and the state of CUDA."""
    return {
        "instruction_set": cpu.instruction_set(),
        "instruction_sets": cpu.instruction_sets(),
        "threads": cpu.thread_count(),
        "cuda": _cuda_state(),
    }


set_num_threads(_default_thread_count())
if os.environ.get("STATSTOCH_ISA"):
    use_instruction_set(os.environ["STATSTOCH_ISA"].lower())
