import subprocess
import sys

import numpy as np
import pytest
import statstoch as ss
import torch
from hypothesis import settings
from native import builds, fake_cupy
from statstoch.kernels import backend
from statstoch.kernels.arrays import NUMPY, CupyArrays, TorchArrays

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# Tiny tensors run faster on one thread.
torch.set_num_threads(1)

INSTRUCTION_SETS = ss.backend_info()["instruction_sets"]


@pytest.fixture(scope="session")
def eq():
    return ss.load_model("paper-homogeneous").equilibrium


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def emulator():
    return builds.load(builds.emulated_cuda())


@pytest.fixture
def emulated_gpu(emulator, monkeypatch):
    """Makes the emulator the CUDA module, and returns the stand-in for CuPy."""
    monkeypatch.setattr(backend, "cuda", lambda: emulator)
    monkeypatch.setitem(sys.modules, "cupy", fake_cupy.make())
    return sys.modules["cupy"]


def require_gpu():
    state = ss.backend_info()["cuda"]
    if not state["available"]:
        pytest.skip(f"needs a real GPU: {state['reason']}")


def _arrays_for(request, monkeypatch, library):
    if request.param == "gpu":
        require_gpu()
        if library == "cupy":
            pytest.importorskip("cupy")
        return CupyArrays(0) if library == "cupy" else TorchArrays(torch.device("cuda:0"))
    if request.param == "emulated":
        request.getfixturevalue("emulated_gpu")
        if library == "cupy":
            return CupyArrays(0)
        monkeypatch.setattr(TorchArrays, "launch", lambda self, *call: self._launch_on_gpu(0, 0, *call))
    else:
        chosen = backend.cpu.instruction_set()
        request.addfinalizer(lambda: backend.use_instruction_set(chosen))
        backend.use_instruction_set(request.param)
    return NUMPY if library == "cupy" else TorchArrays(torch.device("cpu"))


@pytest.fixture(params=[*INSTRUCTION_SETS, "emulated", "gpu"])
def arrays(request, monkeypatch):
    """NumPy on each instruction set, and CuPy."""
    return _arrays_for(request, monkeypatch, "cupy")


@pytest.fixture(params=[*INSTRUCTION_SETS, "emulated", "gpu"])
def tensors(request, monkeypatch):
    return _arrays_for(request, monkeypatch, "torch")


@pytest.fixture
def threads():
    before = ss.backend_info()["threads"]
    yield ss.set_num_threads
    ss.set_num_threads(before)


def run_python(code, **options):
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=200, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def triad(**options):
    """With the defaults, each variable has the exact variance 1/2."""
    terms = ([[0, 1, 2], [1, 0, 2], [2, 0, 1]], [2.0, -1.0, -1.0])
    return ss.QuadraticSystem(3, terms, **{"damping": 1.0, "noise": 1.0, **options})


def written(tmp_path, content, name="series.csv"):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def wave(k, phase=0.0, n=40):
    return np.sin(2 * np.pi * k * np.arange(n) / n + phase)
