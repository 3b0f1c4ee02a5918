"""The compiled modules: which instruction set, how many threads, and whether there is a GPU."""

import os
import re
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TypedDict, cast

from ..base.checks import one_of, whole_number

cpu: ModuleType = import_module("._cpu", __package__)


def set_num_threads(count: int) -> None:
    """Set how many threads the CPU kernels use. Results do not depend on it, and other libraries are left alone.

    Args:
        count: 1 to 4,096. At import it is the number of CPUs that the process may use, or `OMP_NUM_THREADS` if less.

    Raises:
        ValueError: if the count is out of range.

    Examples:
        >>> before = ss.backend_info()["threads"]
        >>> ss.set_num_threads(3)
        >>> ss.backend_info()["threads"]
        3
        >>> ss.set_num_threads(before)
    """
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
def _cuda_module() -> ModuleType | None:
    name = f"{__package__}._cuda"
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        return None


def _lack_of_code(module: ModuleType, index: int) -> str | None:
    """Machine code runs on later chips of its own generation. PTX runs on any later chip, given a new driver."""
    chip = module.capability(index)
    only_ptx = False
    for entry in module.architectures.split():
        match = re.fullmatch(r"(\d+)([af]?)(-real|-virtual)?", entry)
        if match is None:
            return None
        built = int(match[1])
        fits = chip == int(match[1]) if match[2] == "a" else chip >= int(match[1])
        if fits and match[3] != "-virtual" and built // 10 == chip // 10:
            return None
        only_ptx |= fits and match[3] != "-real"
    if only_ptx and module.driver_compiles_ptx():
        return None
    cause = "only PTX, which this driver is too old to compile" if only_ptx else "no code"
    return (
        f"For cuda:{index}, which is sm_{chip}, this build ({module.architectures}) has {cause}. "
        f"Reinstall from source with CUDAARCHS={chip}."
    )


class CudaState(TypedDict):
    built: bool
    available: bool
    devices: int
    reason: str | None


class BackendInfo(TypedDict):
    instruction_set: str
    instruction_sets: list[str]
    threads: int
    cuda: CudaState


def _cuda_state() -> CudaState:
    module = _cuda_module()
    devices = 0
    reason: str | None = "This build has no CUDA kernels. Reinstall on a machine with nvcc on the PATH."
    note = Path(str(cpu.__file__)).with_name("no_cuda.txt")
    if module is None and note.exists():
        reason = f"This build has no CUDA kernels: {note.read_text()}"
    if module is not None:
        try:
            devices = module.device_count()
            lacks = [_lack_of_code(module, index) for index in range(devices)]
            reason = None if None in lacks else next(iter(lacks), "No NVIDIA GPU was found.")
        except RuntimeError as error:
            reason = f"No usable NVIDIA driver or GPU was found. {error}"
    return {"built": module is not None, "available": reason is None, "devices": devices, "reason": reason}


@cache
def cuda() -> ModuleType:
    """The CUDA module, or an error that says why it cannot be used."""
    state = _cuda_state()
    if not state["available"]:
        raise RuntimeError(f"CUDA was asked for but is unavailable. {state['reason']}")
    return cast(ModuleType, _cuda_module())


_checked_devices: set[int] = set()


def cuda_for(index: int) -> ModuleType:
    """The same, for one device."""
    module = cuda()
    if index not in _checked_devices and index < module.device_count():
        if reason := _lack_of_code(module, index):
            raise RuntimeError(reason)
        _checked_devices.add(index)
    return module


def backend_info() -> BackendInfo:
    """Describe the compiled kernels on this machine.

    Returns:
        A dict of the `instruction_set` in use, the `instruction_sets` that are supported, the number of `threads`, and
        `cuda`. The last is a dict of `built`, `available`, `devices`, and the `reason` if it is not available.

    Examples:
        >>> info = ss.backend_info()
        >>> info["instruction_set"] in info["instruction_sets"]
        True
    """
    return {
        "instruction_set": cpu.instruction_set(),
        "instruction_sets": cpu.instruction_sets(),
        "threads": cpu.thread_count(),
        "cuda": _cuda_state(),
    }


set_num_threads(_default_thread_count())
if os.environ.get("STATSTOCH_ISA"):
    use_instruction_set(os.environ["STATSTOCH_ISA"].lower())
