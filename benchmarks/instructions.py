"""The share of arithmetic in the CUDA kernels' inner loops, read from their float32 machine code for sm_80.

Needs nvcc, and cuobjdump and nvdisasm, which requirements-dev.txt installs. It needs no GPU.
"""

import os
import re
import subprocess
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
FLAGS = ["-std=c++17", "-O3", "--fmad=false", "-arch=sm_80", "-cubin", "-DSTATSTOCH_TARGET=gpu", f"-I{ROOT / 'cpp'}"]
ARITHMETIC = {"FFMA", "FADD", "FMUL"}


class Instruction(NamedTuple):
    address: int
    operation: str
    operands: str


class Loop(NamedTuple):
    name: str
    kernel: str
    least_share: float
    stages: int = 1  # how many separate loops make up one step


# n = 40 takes five sites to a thread. One forward kernel serves runs with and without statistics.
LOOPS = [
    Loop("RK4 step", "RingForward<float, Shape<5, false>, false>", 0.75),
    Loop("reverse step", "RingAdjoint<float, Shape<5, false>, false, false>", 0.6),
    Loop("reverse step, with coefficient gradients", "RingAdjoint<float, Shape<5, false>, false, true>", 0.6),
    Loop("tile stages, Lorenz-96", "TileForward<float, LongRing<float> >", 0.2, stages=4),
    Loop("Z step", "ZStep<float, true>", 0.3),
]


def _output(*command):
    tools = [str(folder) for folder in Path(sysconfig.get_path("purelib")).glob("nvidia/*/bin")]
    environment = {**os.environ, "PATH": os.pathsep.join([os.environ["PATH"], *tools])}
    return subprocess.run(command, check=True, capture_output=True, text=True, env=environment).stdout


def _listing(source):
    with tempfile.TemporaryDirectory() as folder:
        _output("nvcc", *FLAGS, source, "-o", f"{folder}/kernels.cubin")
        return _output("cuobjdump", "-sass", f"{folder}/kernels.cubin")


def machine_code():
    """The instructions of each kernel, by its name."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        parts = "".join(pool.map(_listing, sorted((ROOT / "cuda").glob("*.cu")))).split("Function : ")[1:]
    names = _output("c++filt", *(part.split()[0] for part in parts)).replace("statstoch::gpu::", "").splitlines()
    line = re.compile(r"/\*([0-9a-f]{4,})\*/\s+(?:@!?U?P\d\s+)?([A-Z0-9_]+)([^;]*);")
    return {
        name: [Instruction(int(address, 16), *rest) for address, *rest in line.findall(part)]
        for name, part in zip(names, parts, strict=True)
    }


def spills(code):
    return any(instruction.operation in ("STL", "LDL") for instruction in code)


def _innermost_loops(code):
    branches = [(re.search(r"0x([0-9a-f]+)", i.operands), i.address) for i in code if i.operation == "BRA"]
    spans = [(int(target[1], 16), end) for target, end in branches if target and int(target[1], 16) < end]
    inner = [span for span in spans if not any(span[0] <= o[0] and o[1] <= span[1] and o != span for o in spans)]
    return [[i.operation for i in code if first <= i.address <= last] for first, last in sorted(inner)]


def count(loop, kernels):
    """Arithmetic and all instructions, untaken branches included. The step is the last loop that computes."""
    [code] = [code for name, code in kernels.items() if loop.kernel in name]
    computing = [body for body in _innermost_loops(code) if sum(op in ARITHMETIC for op in body) > 3]
    operations = [operation for body in computing[-loop.stages :] for operation in body]
    return sum(operation in ARITHMETIC for operation in operations), len(operations)


if __name__ == "__main__":
    built = machine_code()
    for measured in LOOPS:
        arithmetic, total = count(measured, built)
        print(f"{measured.name}: {arithmetic} of {total}, {arithmetic / total:.0%}")
    print(f"{sum(map(spills, built.values()))} of {len(built)} kernels use local memory")
