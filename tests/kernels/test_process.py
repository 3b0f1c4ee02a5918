"""The native code as a guest in its process: threads, forks, signals and imports."""

import multiprocessing
import os
import platform
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import statstoch as ss
import torch
from conftest import INSTRUCTION_SETS, run_python
from numpy.testing import assert_array_equal
from statstoch.diagnostics.selftest import fluctuation_inputs


def everything():
    u = np.random.default_rng(0).normal(2, 3, (3001, 40)).astype("float32")
    run = ss.simulate(ss.Lorenz96(), u, 0.1, covariance=True)
    leaves = [torch.tensor(u, requires_grad=True), torch.full((40,), 8.0, requires_grad=True)]
    end = ss.integrate(ss.Lorenz96(forcing=leaves[1]), leaves[0], 0.01, 10)
    z = {
        name: torch.tensor(value, requires_grad=True) for name, value in fluctuation_inputs((3, 1700, 7), True).items()
    }
    stepped, variance = ss.fluctuation_step(**z, dt=0.01)
    gradients = torch.autograd.grad(end.sum() + variance.sum(), [*leaves, *z.values()])
    return [*(run[name].values for name in run), *(x.detach().numpy() for x in (end, stepped, variance, *gradients))]


def test_any_thread_count_and_concurrent_callers_give_the_same_bits(threads):
    threads(1)
    expected = everything()
    for count in (2, 3, 7):
        threads(count)
        with ThreadPoolExecutor(3) as pool:
            for results in [everything(), *pool.map(lambda _: everything(), range(3))]:
                for result, value in zip(results, expected, strict=True):
                    assert_array_equal(result, value)


PREAMBLE = """
import os, signal, sys, threading, time
import numpy as np
import statstoch as ss
ss.set_num_threads(2)
u = np.random.default_rng(0).normal(2, 3, (4096, 40))
run = lambda steps=50: ss.integrate(ss.Lorenz96(), u, 1e-3, steps)
"""


def test_a_forked_child_has_working_threads():
    code = """
import psutil
expected = run()
if os.fork() == 0:
    before = psutil.Process().num_threads()
    os._exit(0 if (run() == expected).all() and psutil.Process().num_threads() > before else 1)
print(os.wait()[1])
"""
    assert run_python(PREAMBLE + code) == "0"


def test_a_forked_child_can_forecast():
    code = """
import torch
torch.set_num_threads(2)
model = ss.load_model("homogeneous")
work = lambda: model.forecast(ss.Lorenz96(forcing=np.linspace(7, 9, 256)[:, None]), model.equilibrium.start(), 0.5)
expected = work()
if os.fork() == 0:
    signal.alarm(30)
    os._exit(0 if np.allclose(work().mean_field, expected.mean_field) else 1)
print(os.wait()[1], torch.get_num_threads())
"""
    assert run_python(PREAMBLE + code) == "0 2"


def test_workers_that_are_spawned_give_the_same_sweep(eq):
    cases = [ss.Scenario(ss.Lorenz96(forcing=ss.TimeSeries([0, 1], [8, 9])), 0.7)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert ss.sweep(eq, cases, 64, 0.1, executor=pool).equals(ss.sweep(eq, cases, 64, 0.1))


def test_ctrl_c_stops_a_long_call_which_has_released_the_gil():
    code = """
expected = run()
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits an ignored SIGINT
for work in (lambda: run(10**9), lambda: ss.integrate(ss.Lorenz96(400), np.ones(400), 1e-3, 10**11)):
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    began = time.monotonic()
    try:
        work()
    except KeyboardInterrupt:
        print(time.monotonic() - began < 1.3, (run() == expected).all())
"""
    assert run_python(PREAMBLE + code).split() == ["True"] * 4


def test_import_is_light_and_leaves_the_process_as_found():
    code = """
import sys, numpy as np, threadpoolctl
pools = threadpoolctl.threadpool_info()
import statstoch as ss
ss.integrate(ss.Lorenz96(), np.ones((4096, 40)), 1e-3, 50)
print([name for name in ("torch", "xarray", "matplotlib") if name in sys.modules])
print(pools == threadpoolctl.threadpool_info(), np.float32(1e-40) * np.float32(0.5) > 0)
"""
    assert run_python(code).split() == ["[]", "True", "True"]


def test_workers_follow_the_callers_floating_point_mode(threads):
    threads(2)
    tiny, still = np.full((8192, 40), 1e-40, "float32"), ss.Lorenz96(forcing=0.0)
    assert ss.integrate(still, tiny, 1e-3, 1).all()
    if not torch.set_flush_denormal(True):
        pytest.skip("this processor cannot flush denormals")
    try:
        result = ss.integrate(still, tiny, 1e-3, 20)
    finally:
        torch.set_flush_denormal(False)
    assert not result.any()


def test_default_thread_count_and_instruction_set_follow_the_environment():
    report = "import statstoch; print(*(statstoch.backend_info()[key] for key in ('threads', 'instruction_set')))"
    plain = {name: value for name, value in os.environ.items() if name not in ("OMP_NUM_THREADS", "STATSTOCH_ISA")}
    forced = {**plain, "OMP_NUM_THREADS": "1", "STATSTOCH_ISA": INSTRUCTION_SETS[0]}
    assert run_python(report, env=forced) == f"1 {INSTRUCTION_SETS[0]}"
    pinned = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); "
    if hasattr(os, "sched_setaffinity"):
        assert run_python(pinned + report, env=plain) == f"1 {INSTRUCTION_SETS[-1]}"
    with pytest.raises(AssertionError, match="STATSTOCH_ISA"):
        run_python(report, env={**plain, "STATSTOCH_ISA": "avx9"})


@pytest.mark.skipif(platform.machine() != "x86_64" or not shutil.which("qemu-x86_64"), reason="needs qemu-x86_64")
def test_the_build_runs_on_a_processor_without_avx():
    code = """
from statstoch.kernels import fluctuation, reference, stepping
from statstoch.kernels.arrays import NUMPY
u, one = u[:21], np.ones(7)
table, z = ss.Lorenz96().table(0, 0.01, 2, (21,), NUMPY, "float64"), u[:, :7] + 0j
two_steps = ss.Lorenz96().run(NUMPY, "float64", 0.01, 2)._replace(table=table)
stepping.advance_back(NUMPY, u, u, two_steps, True, False)
stepping.advance(NUMPY, u, two_steps._replace(every=1), pivot=u[:3], sums=np.empty((3, 120)), width=120)
ss.tangent(ss.TwoScaleLorenz96(4, 9), u, u[:2], 1e-4, 2)
print(ss.backend_info()["instruction_sets"], np.allclose(run(3), reference.integrate(u, 8, 1, 1e-3, 3)),
      np.allclose(*(m.fluctuation_step(z, one, one, one, 0.1)[0] for m in (fluctuation, reference))))
"""
    command = ["qemu-x86_64", "-cpu", "Nehalem", sys.executable, "-c", PREAMBLE + code]
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("OPENBLAS", "STATSTOCH"))}
    assert subprocess.check_output(command, text=True, env=environment).split() == ["['baseline']", "True", "True"]
