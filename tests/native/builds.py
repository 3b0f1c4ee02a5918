"""Builds of the native sources that only the tests need. Objects are cached by their sources and flags."""

import fcntl
import hashlib
import importlib.util
import os
import platform
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pybind11

ROOT = Path(__file__).parents[2]
SHIM = ROOT / "tests/native/cuda_shim"
COMPILER = os.environ.get("CXX", "g++")
BASE_FLAGS = ["-std=c++17", "-fPIC", "-pthread", "-fvisibility=hidden", "-ffp-contract=off", f"-I{ROOT / 'cpp'}"]
PYTHON_FLAGS = ["-O0", f"-I{pybind11.get_include()}", f"-I{sysconfig.get_paths()['include']}"]
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def _compile(name, inputs, flags):
    headers = [path for folder in ("cpp", "cuda", SHIM) for path in sorted((ROOT / folder).rglob("*.*h*"))]
    contents = b"".join(Path(path).read_bytes() for path in (*inputs, *headers)) + repr(flags).encode()
    target = ROOT / "build/tests" / hashlib.sha256(contents).hexdigest()[:16] / name
    target.parent.mkdir(parents=True, exist_ok=True)
    # Two workers that need the same object would both compile it.
    with (target.parent / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not target.exists():
            partial = target.with_suffix(".partial")
            subprocess.run([COMPILER, *BASE_FLAGS, *flags, *inputs, "-o", partial], check=True)
            partial.rename(target)
    return target


def link(name, units, flags):
    """`units` are (source, its flags)."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        objects = list(pool.map(lambda unit: _compile("unit.o", [unit[0]], ["-c", "-x", "c++", *unit[1]]), units))
    return _compile(name, objects, flags)


def emulated_cuda(sanitized=False, lorenz96=ROOT / "cuda/lorenz96.cu"):
    """The CUDA module's own sources, compiled for the host over the shim."""
    flags, extra = ["-DSTATSTOCH_TARGET=gpu", f"-I{SHIM}", f"-I{ROOT / 'cuda'}"], SANITIZE if sanitized else []
    sources = [lorenz96, ROOT / "cuda/systems.cu", ROOT / "cuda/fluctuation.cu", SHIM / "shim.cpp"]
    units = [
        (ROOT / "cuda/module.cpp", [*flags, *PYTHON_FLAGS, '-DSTATSTOCH_ARCHITECTURES="75-real 80-real 90"']),
        *((path, [*flags, "-Og", *extra]) for path in sources),
    ]
    return link("_cuda.so", units, ["-shared", *extra])


def sanitized_cpu(usable):
    """Only the instruction sets that can run here are instrumented, which is slow."""
    sets, dispatch = {"baseline": []}, []
    if platform.machine() == "x86_64":
        sets = {"avx512": ["-mavx512f", "-mavx512dq", "-mfma"], "avx2": ["-mavx2", "-mfma"], **sets}
        dispatch = ["-DSTATSTOCH_WITH_AVX", *(f"-D{name}=baseline" for name in sets if name not in usable)]
        sets = {name: own for name, own in sets.items() if name in usable}
    # Forced inlining and unrolling would make the instrumented build take minutes.
    flags = ["-O0", "-DSTATSTOCH_INLINE=inline", *SANITIZE]
    units = [
        (
            source,
            [f"-DSTATSTOCH_TARGET={name}", f'-DSTATSTOCH_TARGET_NAME="{name}"', *own, *flags],
        )
        for name, own in sets.items()
        for source in sorted((ROOT / "cpp/simd").rglob("*.cpp"))
    ]
    units += [(ROOT / "cpp/threads.cpp", flags), (ROOT / "cpp/ordered_sum.cpp", flags)]
    units += [(ROOT / "cpp/dispatch.cpp", dispatch)]
    units += [(ROOT / "cpp/module.cpp", ["-DSTATSTOCH_TARGET=baseline", *PYTHON_FLAGS])]
    return link("_cpu.so", units, ["-shared", *SANITIZE])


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
