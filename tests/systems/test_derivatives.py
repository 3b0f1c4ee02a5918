"""Every system's kernels against its equations as they are written on paper."""

import numpy as np
import pytest
import statstoch as ss
import torch
from conftest import triad
from numpy.testing import assert_allclose, assert_array_equal
from statstoch.kernels import reference
from statstoch.kernels.arrays import to_numpy
from torch.testing import assert_close

DT = 0.004
KINDS = ["ring", "two-scale", "quadratic"]


def two_scale_slope(u, forcing, damping, slow, fast, h=0.8, b=6.0, c=4.0):
    x, y, roll = u[..., :slow], u[..., slow:], torch.roll
    subgrid = h * c / b * y.unflatten(-1, (slow, fast)).sum(-1)
    of_x = (roll(x, -1, -1) - roll(x, 2, -1)) * roll(x, 1, -1) - damping * x + forcing - subgrid
    of_y = -c * b * (roll(y, -2, -1) - roll(y, 1, -1)) * roll(y, -1, -1) - c * y
    return torch.cat([of_x, of_y + h * c / b * x.repeat_interleave(fast, -1)], -1)


def model(kind, slow=5, fast=3):
    """A maker of the system, its slope in plain torch, and its numbers of variables and of sites."""
    if kind == "two-scale":
        slope = lambda u, f, d: two_scale_slope(u, f, d, slow, fast)  # noqa: E731
        return lambda f, d: ss.TwoScaleLorenz96(slow, fast, f, d, 0.8, 6.0, 4.0), slope, slow * (1 + fast), slow
    if kind == "ring":
        return lambda f, d: ss.Lorenz96(7, f, d), lambda u, f, d: reference.tendency(u, f, d, torch.roll), 7, 7
    rng = np.random.default_rng(3)
    terms, linear = (rng.normal(size=shape) * (rng.random(shape) < 0.4) for shape in ((6, 6, 6), (6, 6)))

    def slope(u, f, d):
        quadratic = torch.einsum("ijk,...j,...k->...i", torch.tensor(terms).to(u), u, u)
        return quadratic + u @ torch.tensor(linear).to(u).T - d * u + f

    return (
        lambda f, d: ss.QuadraticSystem(6, terms, linear=linear, forcing=f, damping=d, energy_weights="none"),
        slope,
        6,
        6,
    )


def plain_path(slope, u, forcing, damping, steps):
    path = [u]
    for step in range(steps):
        at = lambda y, t: slope(y, forcing(t) if callable(forcing) else forcing, damping)  # noqa: E731
        path.append(reference.rk4_step(at, path[-1], step * DT, DT))
    return torch.stack(path)


def draw(rng, *shape):
    return torch.tensor(rng.normal(0.5, 1, shape))


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-5), ("float64", 1e-12)])
@pytest.mark.parametrize(
    ("slow", "fast"), [(8, 32), (36, 10), (4, 1), (5, 2), (7, 3), (11, 4), (33, 1), (6, 5), (16, 4)]
)
def test_two_scale_of_any_size(arrays, rng, dtype, tolerance, slow, fast):
    make, slope, n, _ = model("two-scale", slow, fast)
    u, forcing = draw(rng, 19, n), draw(rng, slow)
    expected = plain_path(slope, u, forcing, 0.7, 2)[-1].numpy()
    system, start = make(forcing.numpy(), 0.7), arrays.convert("u", u.numpy(), dtype)
    whole = to_numpy(ss.integrate(system, start, DT, 2))
    assert_allclose(whole, expected, atol=tolerance)
    assert_array_equal(to_numpy(ss.integrate(system, start[:1], DT, 2)), whole[:1])
    run = ss.simulate(system, start, 2 * DT, DT, covariance=True).isel(time=-1)
    assert_allclose(run.covariance, np.cov(expected[:, :slow].T), atol=tolerance)
    assert_allclose(system.tendency(u.numpy()), slope(u, forcing, 0.7), atol=1e-11)
    assert_allclose(system.subgrid(expected), 0.8 * 4 / 6 * expected[:, slow:].reshape(19, slow, fast).sum(-1))


@pytest.mark.parametrize(("slow", "fast"), [(4, 1), (6, 2), (8, 5), (16, 1)])
@pytest.mark.parametrize("rows", [1, 2, 9])
def test_two_scale_derivatives_however_members_are_cut_into_arcs(tensors, rng, slow, fast, rows):
    make, slope, n, _ = model("two-scale", slow, fast)
    leaves = draw(rng, rows, n), draw(rng, rows, slow)
    weights, changes = draw(rng, rows, n), (draw(rng, rows, n), draw(rng, rows, slow))

    def own(u, forcing):
        return ss.integrate(make(forcing.to(tensors.torch_device), 0.7), u.to(tensors.torch_device), DT, 3).cpu()

    def plain(u, forcing):
        return plain_path(slope, u, forcing, 0.7, 3)[-1]

    assert_close(*(torch.func.vjp(run, *leaves)[1](weights) for run in (own, plain)), rtol=1e-11, atol=1e-11)
    assert_close(*(torch.func.jvp(run, leaves, changes) for run in (own, plain)), rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("rows", "every", "in_time"), [(1, 1, False), (3, 2, True), (45, 3, False), (45, 1, True)])
def test_a_trajectory_and_its_gradients(tensors, rng, kind, rows, every, in_time):
    make, slope, n, sites = model(kind)
    leaves = [draw(rng, *shape).requires_grad_() for shape in ((2, rows, n), (2, 1, sites), ())]
    u, level, damping = leaves
    forcing = (lambda t: level * (1 + 30 * t)) if in_time else level
    own = [tensor.to(tensors.torch_device) for tensor in leaves]
    system = make((lambda t: own[1] * (1 + 30 * t)) if in_time else own[1], own[2])
    paths = ss.trajectory(system, own[0], DT, 7, every).cpu(), plain_path(slope, u, forcing, damping, 7)[::every]
    assert_close(*paths, rtol=1e-11, atol=1e-11)
    weights = draw(rng, *paths[0].shape)
    assert_close(*(torch.autograd.grad(path, leaves, weights) for path in paths), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("longest", [2, 5])
def test_a_trajectory_has_no_seams(rng, monkeypatch, longest):
    system, u = triad(forcing=np.cos), rng.normal(size=(5, 3))
    expected = [ss.integrate(system, u, DT, steps, seed=1) for steps in range(0, 13, 3)]
    monkeypatch.setattr("statstoch.systems.integration.longest_segment", lambda *_: longest)
    assert_allclose(ss.trajectory(system, u, DT, 14, 3, seed=1), expected, atol=1e-12)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_lone_members_trajectory_is_its_ensembles(arrays, rng, dtype):
    u = arrays.convert("u", rng.normal(2, 3, (33, 40)), dtype)
    whole, alone = (to_numpy(ss.trajectory(ss.Lorenz96(), start, 0.01, 6, 2)) for start in (u, u[:1]))
    assert_array_equal(alone, whole[:, :1])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("rows", "directions"), [(1, 1), (2, 19), (37, 2)])
def test_the_tangent_is_the_complex_step(arrays, rng, kind, rows, directions):
    make, slope, n, sites = model(kind)
    u, v, level = draw(rng, rows, n), draw(rng, rows, directions, n), draw(rng, rows, sites)
    moved = plain_path(slope, u[:, None] + 1e-30j * v, lambda t: level[:, None] * (1 + t), 0.8, 4)[-1]
    start, change = (arrays.convert("x", part.numpy(), "float64") for part in (u, v))
    end, changed = map(to_numpy, ss.tangent(make(lambda t: level.numpy() * (1 + t), 0.8), start, change, DT, 4))
    assert_allclose(end, moved.real[:, 0], atol=1e-12)
    assert_allclose(changed, moved.imag * 1e30, atol=1e-12)


def test_tangent_and_adjoint_agree_under_noise(tensors, rng):
    u, v, w = (draw(rng, 70, 3).to(tensors.torch_device) for _ in range(3))
    end, changed = ss.tangent(triad(), u, v[:, None], 0.02, 30, seed=4)
    same = ss.integrate(triad(), u.requires_grad_(), 0.02, 30, seed=4)
    assert_close(end, same)
    assert_close((changed[:, 0] * w).sum(1), (torch.autograd.grad(same, u, w)[0] * v).sum(1))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_torch_func_in_both_modes(rng, kind):
    make, slope, n, sites = model(kind)
    inputs = (draw(rng, 3, 2, n), draw(rng, 3, sites), draw(rng, 3))

    def ours(u, forcing, damping):
        return ss.trajectory(make(lambda t: forcing * (1 + t), damping), u, DT, 4, 2)

    def plain(u, forcing, damping):
        return plain_path(slope, u, lambda t: forcing * (1 + t), damping, 4)[::2]

    for transform in (lambda f: f, *(lambda f, j=j: j(f, (0, 1, 2)) for j in (torch.func.jacfwd, torch.func.jacrev))):
        assert_close(*(torch.vmap(transform(function))(*inputs) for function in (ours, plain)))


def test_vmap_and_jacfwd_make_one_call_of_the_kernel(rng, monkeypatch):
    calls, launch = [], ss.kernels.arrays.TorchArrays.launch
    monkeypatch.setattr("statstoch.kernels.arrays.TorchArrays.launch", lambda *c: calls.append(c[1]) or launch(*c))
    torch.vmap(torch.func.jacfwd(lambda u: ss.integrate(ss.Lorenz96(6), u, DT, 3)))(draw(rng, 5, 6))
    assert calls == ["integrate", "integrate_tangent"]


@pytest.mark.parametrize("rows", [2, 70])
def test_gradients_of_a_noisy_systems_coefficients(tensors, rng, rows):
    def run(values, linear):
        terms = ([[0, 1, 2], [1, 0, 2], [2, 0, 1], [0, 2, 1], [1, 1, 1]], values)
        system = ss.QuadraticSystem(3, terms, linear=linear, noise=0.5, energy_weights="none")
        return ss.integrate(system, u, 0.01, 5, seed=2).square().sum()

    u, *leaves = (draw(rng, *shape).to(tensors.torch_device) for shape in ((rows, 3), (5,), (3, 3)))
    assert torch.autograd.gradcheck(run, [leaf.requires_grad_() for leaf in leaves], fast_mode=True)


def test_the_jacobian_function_is_the_steps_derivative(rng):
    system, x = ss.Lorenz96(9), rng.normal(2, 3, 9)
    step = ss.step_function(system, 3)
    differences = (step(x + 1e-6 * np.eye(9), 0.0, 0.05) - step(x - 1e-6 * np.eye(9), 0.0, 0.05)).T / 2e-6
    assert_allclose(ss.jacobian_function(system, 3)(x, np.nan, 0.05), differences, atol=1e-8)


def test_lyapunov_exponents_of_lorenz96(eq):
    exponents = ss.lyapunov_spectrum(eq.system, eq.sample(4), 0.02, 25_000).mean(0)
    sums = np.cumsum(exponents)
    last = int((sums > 0).sum())
    assert exponents[0] == pytest.approx(1.67, abs=0.05)
    assert exponents[12] > 0.015 > abs(exponents[13])
    assert last + sums[last - 1] / -exponents[last] == pytest.approx(27.1, abs=0.2)
    assert sums[-1] == pytest.approx(-40, abs=0.02)


def test_lyapunov_exponents_of_lorenz63_and_of_a_batch_of_fixed_points():
    linear = [[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]]
    system = ss.QuadraticSystem(3, ([[1, 0, 2], [2, 0, 1]], [-1.0, 1.0]), linear=linear)
    u0 = ss.integrate(system, np.ones(3), 0.01, 1000)
    # The figures of DAPPER's documentation.
    assert_allclose(ss.lyapunov_spectrum(system, u0, 0.01, 200_000), [0.906, 0, -14.572], atol=0.02)
    rates = np.array([[0.5], [2.0]])
    assert_allclose(ss.lyapunov_spectrum(ss.Lorenz96(5, 0.0, rates), np.zeros(5), 0.01, 100, count=2), -rates * [1, 1])


def test_the_two_scale_equilibrium_is_that_of_the_slow_ring(tmp_path):
    steady = ss.equilibrium(ss.TwoScaleLorenz96(), members=128)
    assert steady.mean == pytest.approx(3.78, abs=0.03)
    assert_allclose(steady.mode_variance, [0.55, 2.77, 7.27, 1.58, 1.95], rtol=0.08)
    steady.save(tmp_path / "a.nc")
    plain, scaled = steady.sample(3), ss.load_equilibrium(tmp_path / "a.nc").sample(3, 0.5, 4.0)
    assert_allclose(scaled[:, :8], 0.5 * steady.mean + 2 * (plain[:, :8] - steady.mean), atol=1e-12)
    assert_array_equal(scaled[:, 8:], plain[:, 8:])
    assert ss.simulate(steady.system, plain, 0.01, state_times=0.01).states.shape == (1, 3, 264)
