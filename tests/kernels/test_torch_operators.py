import pytest
import statstoch as ss
import torch
from conftest import run_python
from statstoch.diagnostics import selftest
from statstoch.kernels import fluctuation_operators, reference, torch_state
from statstoch.kernels.arrays import TorchArrays
from statstoch.kernels.stepping import Run
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

CPU = TorchArrays(torch.device("cpu"))


def leaves(arrays, rng, *shapes):
    return [arrays.convert("x", rng.normal(1, 0.5, shape), "float64").requires_grad_() for shape in shapes]


def z_leaves(arrays, shape=(2, 5, 3)):
    inputs = selftest.fluctuation_inputs(shape, coupled=True)
    return {k: v.requires_grad_() for k, v in selftest.converted(arrays, inputs, "float64").items()}


def run(u, forcing, damping):
    return ss.integrate(ss.Lorenz96(u.shape[-1], forcing, damping), u, 0.02, 3)


@pytest.mark.parametrize("shape", [(), (6,), (3, 1, 1), (3, 7, 6)])
@pytest.mark.parametrize("in_time", [False, True])
def test_integrate_gradients_match_autograd_of_the_plain_equations(tensors, rng, monkeypatch, shape, in_time):
    # 70 steps make two segments, and pass a flush of the coefficients' sums.
    monkeypatch.setattr("statstoch.systems.integration._CACHED_SITE_STEPS", 0)
    u, level, damping, weights = leaves(tensors, rng, (3, 7, 6), shape, shape, (3, 7, 6))
    forcing = (lambda t: level * (5 + t)) if in_time else 5 * level
    ours = ss.integrate(ss.Lorenz96(6, forcing, damping), u, 0.01, 70)
    plain = reference.integrate(u, forcing, damping, 0.01, 70, roll=torch.roll)
    gradients = [torch.autograd.grad(end, (u, level, damping), weights, retain_graph=True) for end in (ours, plain)]
    assert_close(*gradients, rtol=1e-10, atol=1e-10)


def test_groups_that_straddle_tiles_and_chunks(tensors, rng):
    u, forcing, weights = leaves(tensors, rng, (11, 27, 12), (11, 1, 12), (11, 27, 12))
    ends = run(u, forcing, 1.0), reference.integrate(u, forcing, 1.0, 0.02, 3, roll=torch.roll)
    assert_close(*(torch.autograd.grad(end, (u, forcing), weights) for end in ends))


@pytest.mark.parametrize("shape", [(), (6,), (3, 1)])
def test_a_system_serves_numpy_and_torch_in_turn(rng, shape):
    system, u = ss.Lorenz96(6, rng.uniform(7, 9, shape)), rng.normal(2, 3, (3, 6))
    expected = torch.tensor(reference.integrate(u, system.forcing, 1.0, 0.01, 2))
    for dtype in (torch.float64, torch.float32, torch.float64):
        start = torch.tensor(u, dtype=dtype)
        assert_close(ss.integrate(system, start, 0.01, 2), expected.to(dtype))
        assert_close(torch.tensor(ss.integrate(system, start.numpy(), 0.01, 2)), expected.to(dtype))


def test_gradcheck(tensors, rng):
    assert torch.autograd.gradcheck(run, leaves(tensors, rng, (2, 5), (5,), ()))
    inputs = z_leaves(tensors, (1, 3, 2))
    for extra in ({}, {"increments": inputs["z"].detach().flip(1).requires_grad_()}):
        names = [*inputs, *extra]

        def step(*values, names=names):
            return ss.fluctuation_step(**dict(zip(names, values, strict=True)), dt=0.1, seed=4, step=2, real_modes=[0])

        assert torch.autograd.gradcheck(step, [*inputs.values(), *extra.values()])


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-5), ("float64", 1e-12)])
@pytest.mark.parametrize("coupled", [False, True])
def test_z_gradients_at_ragged_sizes(tensors, dtype, tolerance, coupled):
    assert selftest.fluctuation_gradient_error(tensors, dtype, (2, 531, 7), coupled) < tolerance


def test_opcheck(rng):
    u, table, coupling = leaves(CPU, rng, (4, 6), (9, 2, 2, 6), (2, 6, 6))
    z = list(z_leaves(CPU).values())[:4]
    results = [
        torch.library.opcheck(
            torch.ops.statstoch.integrate, (u, *Run(table, None, None, None, "lorenz96", 6, 114, 0.01, 3))
        ),
        torch.library.opcheck(torch.ops.statstoch.fluctuate, (*z, coupling, None, None, 0.01, 1, 2)),
    ]
    assert {outcome for result in results for outcome in result.values()} == {"SUCCESS"}


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
def test_compile_with_fullgraph(rng):
    fixed = ss.Lorenz96(6, forcing=rng.normal(8, 1, 6))

    def objective(u, forcing, z, rate, damping, noise):
        end, variance = ss.fluctuation_step(z, rate, damping, noise, 0.01, seed=1, step=3)
        state = ss.integrate(fixed, run(u, forcing, 1.0), 0.01, 2)
        return (
            ss.integrate(ss.Lorenz96(6, lambda t: forcing * t), state, 0.01, 2).sum() + variance.sum() + end.real.sum()
        )

    inputs = [*leaves(CPU, rng, (3, 6), (6,)), *list(z_leaves(CPU).values())[:4]]
    values = [objective(*inputs), torch.compile(objective, fullgraph=True, backend="aot_eager")(*inputs)]
    assert_close(*values)
    assert_close(*(torch.autograd.grad(value, inputs) for value in values))


def test_vmap_and_functional_gradients(rng):
    u, forcing = leaves(CPU, rng, (3, 2, 6), (3, 6))
    assert_close(torch.vmap(run, (0, 0, None))(u, forcing, 1.0), run(u, forcing[:, None], 1.0))
    state = u[0, 0].detach()
    expected = torch.autograd.functional.jacobian(
        lambda x: reference.integrate(x, 8, 1, 0.02, 3, roll=torch.roll), state
    )
    assert_close(torch.func.jacrev(lambda x: run(x, 8.0, 1.0))(state), expected)

    def variance(z):
        return ss.fluctuation_step(z, 0.3, 1.0, 1.0, 0.1)[1]

    z = z_leaves(CPU)["z"]
    assert_close(torch.vmap(variance)(z), torch.stack([variance(entry) for entry in z]))


def test_ordinary_calls_bypass_the_dispatcher_and_agree_with_it():
    inputs = list(z_leaves(CPU).values())[:4]
    arguments = (*inputs, None, None, None, 0.1, 2, 3)
    assert torch_state.is_ordinary((*arguments, torch.nn.Parameter(torch.ones(1))))
    direct, dispatched = fluctuation_operators.fluctuate(*arguments), torch.ops.statstoch.fluctuate(*arguments)
    assert direct[0].grad_fn.name() != dispatched[0].grad_fn.name()
    assert_close(direct, dispatched, rtol=0, atol=0)
    assert_close(
        *(torch.autograd.grad(r, inputs, (inputs[0], inputs[2])) for r in (direct, dispatched)), rtol=0, atol=0
    )


def test_modes_and_subclasses_see_the_operators(rng):
    seen = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            seen.append(str(function))
            return function(*args, **(kwargs or {}))

    class Tagged(torch.Tensor):
        pass

    (u,) = leaves(CPU, rng, (2, 6))
    with Watch():
        expected = run(u, 8.0, 1.0)
        expected.sum().backward()
    assert {"statstoch.integrate.default", "statstoch.integrate_backward.default"} <= set(seen)
    assert type(run(u.as_subclass(Tagged), 8.0, 1.0)) is Tagged
    assert run(u.to("meta"), 8.0, 1.0).shape == u.shape
    with torch.inference_mode():
        assert_close(run(u + 0, 8.0, 1.0), expected)


def test_strided_inputs_and_unusual_cotangents():
    z, rate, damping, noise = (x.detach() for x in list(z_leaves(CPU).values())[:4])
    expected = ss.fluctuation_step(z, rate, damping, noise, 0.1)
    strided = [x.mT.contiguous().mT.requires_grad_() for x in (z, rate, damping, noise)]
    end, variance = ss.fluctuation_step(*strided, 0.1)
    assert_close((end, variance), expected)

    def back(cotangent):
        return torch.autograd.grad(end, strided, cotangent, retain_graph=True)

    assert_close(back(z.conj()), back(z.conj().resolve_conj()))
    assert_close(back(z[:, :1].expand_as(z)), back(z[:, :1].expand_as(z).contiguous()))
    # The gradient of a sign is a tensor of zeros that has no memory.
    assert not torch.autograd.grad(variance.sgn().sum(), strided[0])[0].any()


def test_compile_may_be_the_first_use():
    code = """
import statstoch as ss, torch
system, u = ss.Lorenz96(6), torch.rand(2, 6)
step = torch.compile(lambda u: ss.integrate(system, u, 0.01, 2), backend="aot_eager")
print(torch.equal(step(u), ss.integrate(system, u, 0.01, 2)))
"""
    assert run_python(code) == "True"


def test_a_torch_with_other_internals_takes_the_dispatcher():
    code = """
import statstoch as ss, torch
del torch._C.DispatchKeySet.raw_repr
end = ss.integrate(ss.Lorenz96(4), torch.full((1, 4), 8.0, requires_grad=True), 0.01, 2)
print(end.tolist(), "Generated" in end.grad_fn.name())
"""
    assert run_python(code) == "[[8.0, 8.0, 8.0, 8.0]] True"


def test_a_torch_without_the_private_names_gives_the_same_numbers():
    code = """
import statstoch as ss, torch
from torch.autograd import forward_ad
if HIDDEN:
    # torch itself needs them, so they are missing only while statstoch looks.
    active = torch._C._are_functorch_transforms_active
    del torch._C._are_functorch_transforms_active
    from statstoch.kernels import torch_state
    torch._C._are_functorch_transforms_active, torch_state.forward_ad = active, None
forcing, values = torch.tensor(8.5, requires_grad=True), []
for name in ("homogeneous", "lorenz96"):
    model = ss.load_model(name)
    values.append(model.forecast(ss.Lorenz96(40, forcing), model.equilibrium.start(), 0.2).mean_field.sum())
values.append(ss.integrate(ss.Lorenz96(4, forcing), torch.arange(4.0), 0.01, 9).sum())
print([f"{torch.autograd.grad(value, forcing)[0]:.5g}" for value in values])
"""
    assert run_python(code.replace("HIDDEN", "True")) == run_python(code.replace("HIDDEN", "False"))


def test_lazy_conjugates_are_resolved():
    z = z_leaves(CPU)["z"].detach()
    assert_close(*(ss.fluctuation_step(x, x[:, 0], 1.0, 1.0, 0.1) for x in (z.conj(), z.conj().resolve_conj())))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_other_derivatives_raise_rather_than_mislead(rng):
    (u,), z = leaves(CPU, rng, (6,)), z_leaves(CPU)["z"]
    for x, function in ((u, lambda x: run(x, 8.0, 1.0)), (z, lambda x: ss.fluctuation_step(x, 0, 1, 1, 0.1)[1])):
        (gradient,) = torch.autograd.grad(function(x).sum(), x, create_graph=True)
        with pytest.raises(RuntimeError, match="second derivative"):
            gradient.abs().sum().backward()
        with pytest.raises(RuntimeError, match="second derivative"):
            torch.func.grad(lambda y, f=function: torch.func.grad(lambda v: f(v).sum())(y).abs().sum())(x.detach())
    with pytest.raises(RuntimeError, match="forward mode"):
        torch.func.jvp(function, (x.detach(),), (x.detach(),))


def test_saved_states_grow_as_the_root_of_the_steps():
    def saved(steps):
        kept = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x.shape) or x, lambda x: x):
            ss.integrate(ss.Lorenz96(), torch.ones(1, 40, requires_grad=True), 1e-3, steps)
        return kept.count((1, 40))

    assert (saved(1600), saved(25_600)) == (5, 20)
