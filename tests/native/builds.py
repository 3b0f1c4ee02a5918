"""Builds of the native sources that only the tests need. Objects are cached by their sources and flags."""

import fcntl
import hashlib
import importlib.util
import os
import platform
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pybind11

ROOT = Path(__file__).parents[2]
SHIM = ROOT / "tests/native/cuda_shim"
COMPILER = os.environ.get("CXX", "c++")
# macOS hides ucontext, which the emulator's threads are made of, and wants to be told that Python supplies symbols.
MACOS_FLAGS = ["-D_XOPEN_SOURCE=700", "-D_DARWIN_C_SOURCE", "-Wno-deprecated-declarations"]
SHARED = ["-shared", *(["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else [])]
BASE_FLAGS = ["-std=c++17", "-fPIC", "-pthread", "-fvisibility=hidden", "-ffp-contract=off", f"-I{ROOT / 'cpp'}"]
PYTHON_FLAGS = ["-O0", f"-I{pybind11.get_include()}", f"-I{sysconfig.get_paths()['include']}"]
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def _compile(name, inputs, flags, compiler):
    headers = [path for folder in ("cpp", "cuda", SHIM) for path in sorted((ROOT / folder).rglob("*.*h*"))]
    contents = b"".join(Path(path).read_bytes() for path in (*inputs, *headers)) + repr([compiler, flags]).encode()
    target = ROOT / "build/tests" / hashlib.sha256(contents).hexdigest()[:16] / name
    target.parent.mkdir(parents=True, exist_ok=True)
    # Two workers that need the same object would both compile it.
    with (target.parent / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not target.exists():
            partial = target.with_suffix(".partial")
            subprocess.run([*compiler, *BASE_FLAGS, *flags, *inputs, "-o", partial], check=True)
            partial.rename(target)
    return target


def compile_units(units, compiler=(COMPILER,)):
    """`units` are (source, its flags)."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(
            pool.map(lambda unit: _compile("unit.o", [unit[0]], ["-c", "-x", "c++", *unit[1]], compiler), units)
        )


def link(name, units, flags, compiler=(COMPILER,)):
    return _compile(name, compile_units(units, compiler), flags, compiler)


def cpu_units(sets, flags, dispatch=(), python_flags=PYTHON_FLAGS):
    """The CPU module's sources. `sets` has the label and the flags of each instruction set."""
    units = [
        (source, [f"-DSTATSTOCH_TARGET={name}", f'-DSTATSTOCH_TARGET_NAME="{label}"', *own, *flags])
        for name, (label, *own) in sets.items()
        for source in sorted((ROOT / "cpp/simd").rglob("*.cpp"))
    ]
    units += [(ROOT / "cpp/threads.cpp", flags), (ROOT / "cpp/ordered_sum.cpp", flags)]
    return [
        *units,
        (ROOT / "cpp/dispatch.cpp", dispatch),
        (ROOT / "cpp/module.cpp", ["-DSTATSTOCH_TARGET=baseline", *python_flags]),
    ]


def emulated_cuda(sanitized=False, lorenz96=ROOT / "cuda/lorenz96.cu"):
    """The CUDA module's own sources, compiled for the host over the shim."""
    flags, extra = ["-DSTATSTOCH_TARGET=gpu", f"-I{SHIM}", f"-I{ROOT / 'cuda'}"], SANITIZE if sanitized else []
    flags += MACOS_FLAGS if sys.platform == "darwin" else []
    sources = [lorenz96, *(ROOT / f"cuda/{name}.cu" for name in ("systems", "fluctuation", "flux")), SHIM / "shim.cpp"]
    units = [
        (ROOT / "cuda/module.cpp", [*flags, *PYTHON_FLAGS, '-DSTATSTOCH_ARCHITECTURES="75-real 80-real 90"']),
        *((path, [*flags, "-Og", *extra]) for path in sources),
    ]
    return link("_cuda.so", units, [*SHARED, *extra])


def sanitized_cpu(usable):
    """Only the instruction sets that can run here are instrumented, which is slow."""
    sets, dispatch = {"baseline": []}, []
    if platform.machine() == "x86_64":
        sets = {"avx512": ["-mavx512f", "-mavx512dq", "-mfma"], "avx2": ["-mavx2", "-mfma"], **sets}
        dispatch = ["-DSTATSTOCH_WITH_AVX", *(f"-D{name}=baseline" for name in sets if name not in usable)]
        sets = {name: own for name, own in sets.items() if name in usable}
    # Forced inlining and unrolling would make the instrumented build take minutes.
    flags = ["-O0", "-DSTATSTOCH_INLINE=inline", *SANITIZE]
    units = cpu_units({name: [name, *own] for name, own in sets.items()}, flags, dispatch)
    return link("_cpu.so", units, [*SHARED, *SANITIZE])


def sanitizer_environment():
    libraries = [
        subprocess.check_output([COMPILER, f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    # CPython does not free everything at exit.
    return {**os.environ, "LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}


def load(path):
    spec = importlib.util.spec_from_file_location(f"test_build.{Path(path).stem}", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
