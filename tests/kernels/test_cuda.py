"""The CUDA build and bindings. Parity and gradients are tested with the CPU's, through the `arrays` fixtures."""

import ctypes
import os
import runpy
import shutil
import subprocess
from concurrent.futures import Executor
from dataclasses import replace
from functools import cache

import numpy as np
import pybind11
import pytest
import statstoch as ss
import torch
from conftest import require_gpu
from native import builds
from numpy.testing import assert_allclose
from statstoch.cli import main
from statstoch.diagnostics import selftest
from statstoch.kernels import backend, reference
from statstoch.kernels.arrays import CupyArrays

REAL_CUDA = backend.cuda
needs_nvcc = pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")


def shim_value(emulator, name):
    return ctypes.c_long.in_dll(ctypes.CDLL(emulator.__file__), f"shim_{name}").value


def test_device_and_stream_come_from_the_array_and_nothing_is_downloaded(emulated_gpu, emulator, rng):
    cupy, u0 = emulated_gpu, rng.normal(2, 3, (5, 40))
    for device, stream in ((1, 77), (0, 12), (1, 78)):
        cupy.state.streams[device] = stream
        cupy.state.traffic.clear()
        inputs = selftest.converted(
            CupyArrays(device), {"u": u0, **selftest.fluctuation_inputs((1, 4, 2), True)}, "float64"
        )
        end = ss.integrate(ss.Lorenz96(forcing=np.full(40, 8.0)), inputs.pop("u"), 0.01, 2)
        assert [shim_value(emulator, name) for name in ("last_device", "last_stream", "current_device")] == [
            device,
            stream,
            0,
        ]
        z, _ = ss.fluctuation_step(**inputs, dt=0.01)
        assert (end.device.id, z.device.id, cupy.state.traffic["waits"], cupy.state.device) == (device, device, 0, 0)
        assert_allclose(end.get(), reference.integrate(u0, 8, 1, 0.01, 2), atol=1e-13)


def test_every_ring_up_to_256_sites_is_held_in_registers(emulated_gpu, emulator, rng):
    for n in (*range(4, 70), 127, 161, 255, 256, 257):
        before, u0 = shim_value(emulator, "shuffles"), rng.normal(2, 3, (2, n))
        end = ss.integrate(ss.Lorenz96(n), emulated_gpu.asarray(u0), 0.01, 1)
        assert (shim_value(emulator, "shuffles") > before) == (n <= 256), n
        assert_allclose(end.get(), reference.integrate(u0, 8, 1, 0.01, 1), atol=1e-13)


def test_the_selftest_reaches_every_kernel_with_cupy_alone(emulated_gpu):
    checks = list(selftest.run_checks("cuda", full_size=False))
    assert [check for check in checks if not check.passed] == []
    assert checks[-1].name.startswith("CUDA kernels not reached")


def test_the_covariance_fills_a_device_of_108_multiprocessors(emulated_gpu, emulator, rng):
    processors = ctypes.c_long.in_dll(ctypes.CDLL(emulator.__file__), "shim_processors")
    before, processors.value, u0 = processors.value, 108, rng.normal(2, 3, (2000, 40))
    try:
        run = ss.simulate(ss.Lorenz96(), emulated_gpu.asarray(u0), 0.01, covariance=True)
    finally:
        processors.value = before
    assert shim_value(emulator, "most_blocks") >= 108
    assert_allclose(run.covariance[-1], np.cov(reference.integrate(u0, 8, 1, 0.01, 1).T), atol=1e-11)


def test_a_sweep_downloads_no_ensemble(emulated_gpu, eq, monkeypatch):
    sizes, get = [], emulated_gpu.ndarray.get
    monkeypatch.setattr(emulated_gpu.ndarray, "get", lambda self: sizes.append(self.shape) or get(self))
    runs = ss.sweep(replace(eq, spin_up=2 * eq.dt), [ss.Scenario(eq.system, 0.5)], 101, 0.01, device="cuda")
    assert [shape for shape in sizes if 101 in shape] == []
    assert runs.mean_field[0, 0].mean().item() == pytest.approx(0.5 * eq.mean, abs=0.2)


def test_a_device_without_code_names_cudaarchs(emulator, monkeypatch):
    monkeypatch.setattr(backend, "_cuda_module", lambda: emulator)
    monkeypatch.setattr(backend, "cuda", cache(REAL_CUDA.__wrapped__))
    monkeypatch.setattr(emulator, "capability", lambda device: 61)
    state = ss.backend_info()["cuda"]
    assert not state["available"]
    assert "CUDAARCHS" in state["reason"]


def test_a_client_without_a_gpu_leaves_cuda_to_its_workers(eq, monkeypatch):
    class Submitted(Exception):
        pass

    class Workers(Executor):
        def submit(self, *_, **__):
            raise Submitted

    monkeypatch.setattr(backend, "cuda", lambda: pytest.fail("The client touched CUDA."))
    with pytest.raises(Submitted):
        ss.sweep(eq, [ss.Scenario(eq.system)], 64, 0.1, device="cuda", executor=Workers())
    with pytest.raises(Submitted):
        ss.equilibrium(eq.system, device="cuda", executor=Workers())


def test_simulate_moves_a_host_ensemble_to_the_named_device(emulated_gpu, emulator, rng):
    u0 = rng.normal(2, 3, (10, 40))
    on_gpu, on_cpu = (
        ss.simulate(ss.Lorenz96(), u0, 0.04, 0.01, 0.02, state_times=[0.02], device=d) for d in ("cuda:1", "cpu")
    )
    assert shim_value(emulator, "last_device") == 1
    for name in on_cpu:
        assert_allclose(on_gpu[name], on_cpu[name], atol=1e-12)


def test_mixed_devices_and_cuda_errors_raise(emulated_gpu):
    first, second, absent = (CupyArrays(index).convert("u", np.ones(40), "float64") for index in (0, 1, 5))
    with pytest.raises(ValueError, match="forcing is on cuda:1 but the state is on cuda:0"):
        ss.integrate(ss.Lorenz96(forcing=second), first, 0.01, 1)
    with pytest.raises(ValueError, match="forcing is on cuda:0 but the state is on cpu"):
        ss.integrate(ss.Lorenz96(forcing=first), np.ones(40), 0.01, 1)
    emulated_gpu.state.streams[5] = 0
    with pytest.raises(RuntimeError, match="CUDA failed to select the device: invalid device ordinal"):
        ss.integrate(ss.Lorenz96(), absent, 0.01, 1)


def test_a_gpu_array_never_falls_back_to_the_cpu(emulated_gpu, monkeypatch):
    u = emulated_gpu.asarray(np.ones(40))
    monkeypatch.setattr(backend, "_cuda_module", lambda: None)
    monkeypatch.setattr(backend, "cuda", cache(REAL_CUDA.__wrapped__))
    with pytest.raises(RuntimeError, match="This build has no CUDA kernels"):
        ss.integrate(ss.Lorenz96(), u, 0.01, 1)


def test_backend_info_says_why_there_is_no_gpu(capsys):
    state = ss.backend_info()["cuda"]
    assert state["built"] or os.environ.get("STATSTOCH_CUDA") != "ON"
    if state["available"]:
        pytest.skip("there is a GPU")
    assert ("driver" if state["built"] else "no CUDA kernels") in state["reason"]
    assert main(["selftest", "--device", "cuda"]) == 1
    assert state["reason"] in capsys.readouterr().err


@needs_nvcc
def test_instruction_counts_hold_and_nothing_spills():
    benchmark = runpy.run_path(str(builds.ROOT / "benchmarks/instructions.py"))
    kernels = benchmark["machine_code"]()
    assert len(kernels) > 60
    assert [name for name, code in kernels.items() if benchmark["spills"](code)] == []
    for loop in benchmark["LOOPS"]:
        arithmetic, total = benchmark["count"](loop, kernels)
        assert arithmetic / total >= loop.least_share, loop.name


@pytest.mark.skipif(not shutil.which("cmake"), reason="needs cmake")
def test_cuda_on_without_nvcc_fails_clearly(tmp_path):
    options = ["-DSTATSTOCH_CUDA=ON", "-DCMAKE_CUDA_COMPILER=NOTFOUND", f"-Dpybind11_DIR={pybind11.get_cmake_dir()}"]
    result = subprocess.run(["cmake", "-S", builds.ROOT, "-B", tmp_path, *options], capture_output=True, text=True)
    assert result.returncode != 0
    assert "no working nvcc was found" in result.stderr


@needs_nvcc
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ('*compute_90*) echo "nvcc fatal : Unsupported gpu architecture" >&2; exit 1', "Unsupported gpu"),
        ('--version) echo "Cuda compilation tools, release 11.5, V11.5.119"; exit 0', "CUDA 11.5"),
        ("*) exit 1", "no working nvcc"),
    ],
)
def test_an_unusable_nvcc_leaves_a_build_for_the_cpu(tmp_path, fault, message):
    nvcc = tmp_path / "nvcc"
    nvcc.write_text(f'#!/bin/sh\ncase "$*" in {fault};; esac\nexec {shutil.which("nvcc")} "$@"\n')
    nvcc.chmod(0o755)
    command = ["cmake", "-S", builds.ROOT, "-B", tmp_path / "build", f"-Dpybind11_DIR={pybind11.get_cmake_dir()}"]
    environment = {**os.environ, "CUDACXX": str(nvcc), "CUDAARCHS": "80;90"}
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert result.returncode == 0, result.stderr
    assert "CPU only" in result.stderr
    assert message in (tmp_path / "build/cuda/no_cuda.txt").read_text()


def test_selftest_passes_on_a_real_gpu():
    require_gpu()
    assert main(["selftest", "--device", "cuda"]) == 0


def test_calls_queue_on_a_side_stream_of_each_real_gpu_without_waiting():
    require_gpu()
    for index in range(torch.cuda.device_count()):
        u0, stream = torch.randn(100_000, 40, dtype=torch.float64), torch.cuda.Stream(index)
        with torch.cuda.stream(stream):
            u = u0.cuda(index)
            ss.integrate(ss.Lorenz96(), u, 1e-3, 1)
            torch.cuda._sleep(10**9)
            end = ss.integrate(ss.Lorenz96(), u, 1e-3, 20)
            assert not stream.query()
            assert_allclose(end.cpu(), ss.integrate(ss.Lorenz96(), u0, 1e-3, 20), atol=1e-12)
