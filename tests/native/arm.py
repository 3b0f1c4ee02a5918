"""The ARM code on another Debian machine: `python -m native.arm neon` runs it under QEMU, and `macos` compiles it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pybind11

from . import builds

NEON = {"baseline": ["neon"]}
HOME = builds.ROOT / "build/arm64"


def arm_python():
    """Debian's own for arm64, unpacked into a folder. The machine's packages are left alone."""
    if not (HOME / "ready").exists():
        shutil.rmtree(HOME, ignore_errors=True)
        for folder in ("lists/partial", "archives/partial"):
            (HOME / folder).mkdir(parents=True)
        (HOME / "status").touch()
        settings = {
            "APT::Architecture": "arm64",
            "APT::Architectures": "arm64",
            "APT::Sandbox::User": os.environ.get("USER", "root"),
        }
        settings |= {
            "Dir::State": HOME,
            "Dir::State::status": HOME / "status",
            "Dir::Cache": HOME,
            "Debug::NoLocking": 1,
        }
        apt = ["apt-get", "-qq", *(f"-o{key}={value}" for key, value in settings.items())]
        subprocess.run([*apt, "update"], check=True)
        packages = ["python3", "libpython3-dev", "libstdc++6"]
        subprocess.run([*apt, "install", "--download-only", "--no-install-recommends", *packages], check=True)
        for package in (HOME / "archives").glob("*.deb"):
            subprocess.run(["dpkg-deb", "-x", package, HOME / "root"], check=True)
        version = (HOME / "root/usr/bin/python3").resolve().name.removeprefix("python")
        options = [
            "--platform=manylinux_2_28_aarch64",
            "--platform=manylinux2014_aarch64",
            f"--python-version={version}",
        ]
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--only-binary=:all:", f"--target={HOME / 'site'}"]
        libraries = ["cloudpickle", "numpy", "psutil", "pybind11", "scipy", "tqdm", "xarray"]
        subprocess.run([*pip, *options, *libraries], check=True)
        (HOME / "ready").touch()
    return (HOME / "root/usr/bin/python3").resolve()


def neon():
    python, include = arm_python(), HOME / "root/usr/include"
    python_flags = ["-O0", f"-I{pybind11.get_include()}", f"-I{include / python.name}", f"-idirafter{include}"]
    units = builds.cpu_units(NEON, ["-O2", "-fno-math-errno"], python_flags=python_flags)
    module = builds.link("_cpu.so", units, ["-shared"], ["aarch64-linux-gnu-g++"])
    environment = {"PYTHONPATH": f"{builds.ROOT / 'python'}:{HOME / 'site'}", "OPENBLAS_NUM_THREADS": "1"}
    command = [shutil.which("qemu-aarch64"), "-L", HOME / "root", python, "-m", "native.properties", module, "60"]
    subprocess.run(command, cwd=Path(__file__).parents[1], env=environment, check=True)


def macos():
    """With the Clang and Apple's headers that Zig brings. Python's headers are this machine's."""
    units = builds.cpu_units(NEON, ["-O1", "-Wall", "-Wextra"])
    units.append((builds.SHIM / "shim.cpp", [f"-I{builds.SHIM}", *builds.MACOS_FLAGS]))
    objects = builds.compile_units(
        units, [sys.executable, "-m", "ziglang", "c++", "-target", "aarch64-macos", "-g0", "-fno-sanitize=all"]
    )
    print(f"{len(objects)} sources compile for arm64 macOS")


if __name__ == "__main__":
    {"neon": neon, "macos": macos}[sys.argv[1]]()
