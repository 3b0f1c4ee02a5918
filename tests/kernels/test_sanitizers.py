import platform
import subprocess
import sys

import pytest
from conftest import INSTRUCTION_SETS
from native import builds

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="preloading the sanitizers needs Linux")


def check_properties(module, cases, script="properties"):
    command = [sys.executable, "-m", f"native.{script}", str(module), str(cases)]
    return subprocess.run(
        command, cwd=builds.ROOT / "tests", env=builds.sanitizer_environment(), capture_output=True, text=True
    )


def test_cpu_kernels_under_address_and_undefined_behaviour_sanitizers():
    module = builds.sanitized_cpu(INSTRUCTION_SETS)
    result = check_properties(module, 60)
    assert result.stdout.strip() == "63 cases hold", result.stderr
    result = check_properties(module, 0, "closures")
    assert result.stdout.strip() == "the equilibrium stands still", result.stderr


def test_emulated_cuda_kernels_under_the_same():
    result = check_properties(builds.emulated_cuda(sanitized=True), 5)
    assert result.stdout.strip() == "8 cases hold", result.stderr


@pytest.mark.parametrize(
    ("right", "wrong", "symptom"),
    [
        (
            "held.move(window.every);\n        __syncthreads();",
            "held.move(window.every);",
            "wrong result",
        ),
        ("problem.end + row * n, rows * n)", "problem.end + row * n, (rows + 1) * n)", "heap-buffer-overflow"),
    ],
    ids=["barrier", "bounds check"],
)
def test_the_emulator_catches_a_removed_safeguard(tmp_path, right, wrong, symptom):
    source = (builds.ROOT / "cuda/lorenz96.cu").read_text()
    assert source.count(right) == 1
    (tmp_path / "broken.cu").write_text(source.replace(right, wrong))
    result = check_properties(builds.emulated_cuda(sanitized=True, lorenz96=tmp_path / "broken.cu"), 0)
    assert result.returncode != 0
    assert symptom in result.stderr, result.stderr


def test_thread_pool_under_thread_sanitizer():
    flags = ["-O1", "-fsanitize=thread"]
    sources = [
        builds.ROOT / path for path in ("tests/native/pool_stress.cpp", "cpp/threads.cpp", "cpp/ordered_sum.cpp")
    ]
    program = builds.link("pool_stress", [(source, flags) for source in sources], flags)
    # Older runtimes cannot cope with the address randomisation of newer kernels.
    result = subprocess.run(["setarch", platform.machine(), "-R", program], capture_output=True, text=True, timeout=100)
    assert (result.returncode, result.stdout.strip(), result.stderr) == (0, "right", "")
