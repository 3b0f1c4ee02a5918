import numpy as np
import pytest
import scipy.linalg
import statstoch as ss
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from statstoch.statistics import simulation


def random_system(rng, n=5, **options):
    tensor = rng.normal(size=(n, n, n))
    skew = rng.normal(size=(n, n))
    tensor, linear = 0.3 * (tensor - tensor.transpose(2, 1, 0)), skew - skew.T - np.eye(n)
    return ss.QuadraticSystem(n, tensor, linear=linear, **options), tensor, linear


def test_lorenz96_in_the_general_form_matches_its_own_kernel(rng):
    system, u0 = ss.Lorenz96(40, lambda t: 8 + t, rng.uniform(0.5, 1.5, 40)), rng.normal(2, 3, (37, 40))
    general, own = (ss.simulate(s, u0, 0.3, state_times=0.3) for s in (system.as_quadratic(), system))
    for name in own:
        assert_allclose(general[name], own[name], atol=1e-11)


def test_a_dense_system_matches_an_adaptive_solver(rng):
    (system, tensor, linear), u0 = random_system(rng, forcing=1.5), rng.normal(size=5)
    exact = solve_ivp(lambda t, u: linear @ u + tensor @ u @ u + 1.5, (0, 1), u0, rtol=1e-12, atol=1e-12).y[:, -1]
    assert_allclose(ss.integrate(system, u0, 1e-3, 1000), exact, atol=1e-9)


def test_noise_gives_the_lyapunov_covariance_and_eofs_diagonalise_it(rng):
    linear, noise = np.array([[-1.0, 2, 0], [-2, -1, 0], [0, 0, -2]]), rng.normal(size=(3, 3))
    steady = ss.equilibrium(
        ss.QuadraticSystem(3, np.zeros((3, 3, 3)), linear=linear, noise=noise), members=2048, dt=0.005
    )
    exact = scipy.linalg.solve_continuous_lyapunov(linear, -noise @ noise.T)
    assert_allclose(steady.covariance, exact, atol=0.02 * exact.max())
    rotated = steady.in_basis(steady.eofs())
    assert_allclose(rotated.mode_variance, np.linalg.eigvalsh(steady.covariance)[::-1])
    u0 = rotated.sample(300)
    assert_allclose(ss.simulate(rotated.system, u0, 0.0).mode_variance[0], (u0 @ steady.eofs()).var(0, ddof=1))


def test_noise_is_keyed_by_member_and_time(rng, monkeypatch):
    monkeypatch.setattr(simulation, "SHARD_MEMBERS", 7)
    system, u0 = random_system(rng, noise=0.5)[0], np.zeros((20, 5))
    whole = ss.integrate(system, u0, 0.01, 10, seed=3)
    assert_array_equal(ss.integrate(system, ss.integrate(system, u0, 0.01, 4, seed=3), 0.01, 6, t0=0.04, seed=3), whole)
    assert_array_equal(ss.simulate(system, u0, 0.1, seed=3, state_times=0.1).states[0], whole)
    assert len(np.unique(np.concatenate([whole, ss.integrate(system, u0, 0.01, 10, seed=4)]))) == 200


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quadratic": ([[0, 1, 2], [1, 0, 2]], [1.0, -0.9])}, r"u\[0\] u\[1\] u\[2\] has the coefficient 0.1"),
        ({"quadratic": ([[0, 1, 3]], [0.0])}, "outside 0 to 2"),
        ({"quadratic": np.zeros((3, 3))}, "must be .indices, values."),
        ({"linear": np.eye(2)}, "linear must have shape"),
        ({"noise": np.ones(2)}, "noise must be"),
        ({"basis": np.ones((3, 3))}, "not orthonormal"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ss.QuadraticSystem(3, **{"quadratic": np.zeros((3, 3, 3)), **options})
