"""The Python round the CUDA kernels. Each test runs on the pretend GPU, and on a real one where there is one."""

import sys
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import statstoch as ss
import torch
from conftest import require_gpu, triad
from native.pretend_gpu import pretend_gpu
from numpy.testing import assert_allclose
from statstoch.cli import main
from statstoch.diagnostics import workflows
from statstoch.diagnostics.workflows import WORKFLOWS, Place, Workflow, history_for, model_named, workflow_error
from statstoch.kernels.arrays import CupyArrays, TorchArrays, arrays_on, to_numpy
from statstoch.surrogate.model import SHIPPED
from torch._subclasses import FakeTensor, FakeTensorMode

U = np.random.default_rng(0).normal(2, 3, (64, 40))


@pytest.fixture
def pretend(emulator, request):
    """Starts the pretend GPU with these libraries, and gives its counter."""

    def start(libraries):
        machine = pretend_gpu(emulator, libraries != "torch", libraries != "cupy")
        request.addfinalizer(lambda: machine.__exit__(None, None, None))
        return machine.__enter__()

    return start


@pytest.fixture(params=["pretend", "real"])
def gpu(request, monkeypatch):
    """Gives the arrays of a GPU on which "cupy", "torch" or "both" work. With both, they are CuPy's."""

    def start(libraries):
        if request.param == "pretend":
            request.getfixturevalue("pretend")(libraries)
        elif libraries == "torch":
            monkeypatch.setitem(sys.modules, "cupy", None)
        else:
            pytest.importorskip("cupy")
            if libraries == "cupy":
                monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
        return arrays_on("cuda")

    if request.param == "real":
        require_gpu()
    return start


def test_the_pretend_gpu_is_as_strict_as_a_real_one(gpu):
    array = gpu("both").convert("u", np.ones(3), "float64")
    tensor = torch.ones(3, device="cuda")
    on_host = torch.ones(3)
    mistakes = [
        lambda: tensor + on_host,
        lambda: on_host.add_(tensor[0]),
        lambda: torch.stack([tensor[0], on_host[0]]),
        lambda: tensor @ torch.from_numpy(np.ones(3, "f4")),
        lambda: on_host[tensor.long()],
        lambda: tensor.index_select(0, on_host.long()),
        tensor.numpy,
        lambda: np.asarray(tensor),
        lambda: np.asarray(array),
        lambda: array + np.ones(3),
        lambda: np.ones(3) * array,
    ]
    for mistake in mistakes:
        with pytest.raises((RuntimeError, TypeError)):
            mistake()
    (on_host.requires_grad_().cuda() * tensor.requires_grad_() * on_host[0].detach())[:2].sum().backward()
    assert tensor.grad.is_cuda and on_host.grad.is_cpu


def test_the_pretend_gpu_counts_waits_and_copies(pretend):
    traffic = pretend("both")
    tensor = torch.eye(2).cuda()
    assert +traffic == {"uploads": 1, "waits": 1}
    with torch.inference_mode():
        torch.linalg.inv(tensor @ tensor).sum().item()
    assert traffic["waits"] == 3
    arrays_on("cuda").convert("u", np.ones(4), "float64").get()
    assert +traffic == {"uploads": 2, "waits": 4, "bytes downloaded": 32}


CASES = [
    pytest.param(workflow, libraries, id=f"{workflow.name}, {libraries}")
    for workflow in WORKFLOWS
    for libraries in (("torch",) if workflow.needs_torch else ("cupy", "torch", "both"))
    if workflow.name != "learn" or libraries != "both"
]


@pytest.mark.parametrize(("workflow", "libraries"), CASES)
def test_a_workflow_gives_what_it_gives_on_the_cpu(workflow, libraries, gpu):
    assert workflow_error(workflow, gpu(libraries)) <= workflow.tolerance


def test_each_library_takes_the_others_coefficients(gpu):
    libraries = [Place(gpu("both")), Place(TorchArrays(torch.device("cuda:0")))]
    expected = ss.integrate(ss.Lorenz96(forcing=U[0]), U, 0.01, 2)
    for of_state, of_forcing in (libraries, libraries[::-1]):
        assert_allclose(to_numpy(ss.integrate(ss.Lorenz96(forcing=of_forcing(U[0])), of_state(U), 0.01, 2)), expected)


def test_a_cupy_that_fails_to_import_leaves_the_gpu_to_torch(gpu, tmp_path, monkeypatch):
    gpu("torch")
    (tmp_path / "cupy.py").write_text("raise ImportError('libcudart.so: no such file')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy")
    assert isinstance(arrays_on("cuda"), TorchArrays)
    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match=r"cannot be imported: libcudart"):
        patch.setattr(torch.cuda, "is_available", lambda: False)
        arrays_on("cuda")


@pytest.mark.parametrize("libraries", ["cupy", "torch"])
def test_reused_noise_and_a_blow_up_are_told_of(libraries, gpu):
    place = Place(gpu(libraries))
    system = triad()
    u = ss.integrate(system, place(np.zeros((5, 3))), 0.01, 1)
    with pytest.warns(UserWarning, match="draws the same noise again"):
        ss.integrate(system, u, 0.01, 1)
    with pytest.raises(ss.BlowUpError, match="try dt"):
        ss.simulate(ss.Lorenz96(), place(U), 50.0, dt=0.5)
    with pytest.raises(ss.BlowUpError):
        ss.lyapunov_spectrum(ss.Lorenz96(), place(U[0]), 0.3, 50, count=2)


def test_the_equilibrium_of_one_large_ensemble_is_exact_within_its_errors(gpu):
    gpu("cupy")
    eq = ss.equilibrium(triad(), members=2048, dt=0.02, spin_up=4.0, device="cuda")
    assert eq.settled and np.abs(eq.mean_field / eq.mean_error).max() < 4
    assert np.abs((eq.mode_variance - 0.5 / 3) / eq.variance_error).max() < 4 and eq.variance_error.max() < 0.002


@pytest.mark.parametrize("system", [ss.Lorenz96(), ss.Lorenz96(forcing=lambda t: 8 + t), ss.TwoScaleLorenz96(4, 3)])
def test_torch_compile_traces_a_cuda_state(system):
    """With torch's own tensors that have a device and no values."""
    graphs = []

    def record(graph, inputs):
        graphs.append(graph)
        raise InterruptedError

    torch._dynamo.reset()
    state = FakeTensor(FakeTensorMode(), torch.empty(2, system.n, device="meta"), torch.device("cuda:0"))
    with pytest.raises(Exception, match="InterruptedError"):
        torch.compile(lambda u: ss.integrate(system, u, 0.01, 2), backend=record, fullgraph=True)(state)
    assert "statstoch.integrate" in graphs[0].code


def added_by_more_steps(traffic, run):
    counts = []
    for steps in (4, 2, 12):
        traffic.clear()
        run(steps)
        counts.append(Counter({kind: traffic[kind] for kind in ("waits", "uploads")}))
    return counts[2] - counts[1]


@pytest.mark.filterwarnings("ignore::statstoch.UnresolvedWarning")
@pytest.mark.parametrize("name", [*SHIPPED, "matrix"])
@pytest.mark.parametrize("members", [None, 4])
def test_no_step_of_a_forecast_waits_or_uploads(name, members, pretend):
    model = model_named(name)
    history = history_for(name)
    options = {"covariance": name != "kolmogorov", "device": "cuda"}

    def forecast(steps):
        model.forecast(model.equilibrium.system, history, steps * model.settings.dt, members, **options)

    assert added_by_more_steps(pretend("torch"), forecast) == {}


@pytest.mark.parametrize("libraries", ["cupy", "torch"])
def test_a_loop_of_steps_never_waits_and_cupy_uploads_nothing(libraries, pretend):
    traffic = pretend(libraries)
    place = Place(arrays_on("cuda"))
    for system in (ss.Lorenz96(), ss.Lorenz96(forcing=U[0]), workflows.triad(place)):
        step = ss.step_function(system, seed=0)
        u = place.states(system)
        added = added_by_more_steps(traffic, lambda steps: [step(u, 0.0, 0.01) for _ in range(steps)])  # noqa: B023
        assert added["waits"] == 0 and (libraries == "torch" or added["uploads"] == 0)


def test_statistics_need_no_members_on_the_host_and_fill_the_device(pretend, eq):
    traffic = pretend("cupy")
    ss.sweep(replace(eq, spin_up=0.02), [ss.Scenario(eq.system)], 8192, 0.02, 0.01, covariance=True, device="cuda")
    assert traffic["bytes downloaded"] < 8192 * 40
    traffic.clear()
    ss.equilibrium(eq.system, members=1024, snapshots=32, spin_up=8.0, device="cuda")
    assert [kind for kind in +traffic if kind.startswith("steps")] == ["steps of 1024 members"]


def test_training_adds_nothing_atomically(pretend):
    traffic = pretend("torch")
    workflows._training("local", Place(arrays_on("cuda")))
    assert traffic["atomic additions"] == 0 and not torch.are_deterministic_algorithms_enabled()


def test_the_selftest_goes_on_after_a_failure_and_ends_with_a_report(pretend, monkeypatch, capsys):
    pretend("cupy")
    assert isinstance(arrays_on("cuda"), CupyArrays)
    broken = Workflow("broken", lambda place: [ss.integrate(ss.Lorenz96(), place([1.0]), 0.01, 1)])
    monkeypatch.setattr(workflows, "WORKFLOWS", [broken, WORKFLOWS[0]])
    assert main(["selftest", "--device", "cuda"]) == 1
    report = capsys.readouterr().out.split("```text")[1]
    assert "sm_80" in report and "1 of" in report
    assert "FAIL Workflow: broken, cupy: ValueError: u0 has shape (1,)" in report and "systems/integration.py" in report


@pytest.mark.parametrize("command", ["simulate --members 64", "forecast --model homogeneous"])
def test_the_commands_take_a_device(command, gpu, capsys):
    gpu("both")
    assert main([*command.split(), "--duration", "0.02", "--device", "cuda"]) == 0
    assert "2.3" in capsys.readouterr().out
