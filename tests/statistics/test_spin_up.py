"""Equilibria of systems whose amplitude and memory are not those of Lorenz-96."""

import numpy as np
import pytest
import small_systems
import statstoch as ss
from conftest import triad
from numpy.testing import assert_allclose, assert_array_equal
from statstoch.statistics.step_size import suitable_dt

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DAMPING = np.array([0.04, 0.02, 0.02])
# Noise in this proportion to the damping gives each variable the variance 1.
SLOW = triad(damping=DAMPING, noise=np.sqrt(2 * DAMPING), basis=np.eye(3))


def test_a_slow_system_settles_knows_its_error_and_samples_itself(tmp_path):
    steady = ss.equilibrium(SLOW, members=1024)
    assert steady.settled and steady.spin_up > 30
    assert (np.abs(steady.mode_variance - 1) < 4 * steady.variance_error).all()
    assert steady.variance_error.max() < 0.03
    assert_allclose(steady.sample(4096).var(0), 1, rtol=0.08)
    steady.save(tmp_path / "a.nc")
    assert_array_equal(ss.load_equilibrium(tmp_path / "a.nc").mean_error, steady.mean_error)


@pytest.mark.parametrize("options", [{"spin_up": 8.0}, {"max_spin_up": 10.0}])
def test_a_drift_is_a_warning(options):
    with pytest.warns(ss.UnsettledWarning, match=f"still moves.*{next(iter(options))}"):
        assert not ss.equilibrium(SLOW, members=1024, **options).settled


@pytest.mark.parametrize("scale", [1e-3, 300.0])
def test_a_rescaled_ring_has_the_rescaled_equilibrium(scale):
    # Lorenz-96 is unchanged by u → λu, t → t/λ, f → λ²f, d → λd.
    steady = ss.equilibrium(ss.Lorenz96(40, 8 * scale**2, scale), members=512)
    assert_allclose([steady.mean / scale, steady.covariance[0, 0] / scale**2], [2.342, 13.25], rtol=5e-3)


def test_the_standard_error_is_the_scatter_over_seeds():
    runs = [ss.equilibrium(ss.Lorenz96(12), seed, members=64, spin_up=8.0, snapshots=32) for seed in range(36)]
    scatter = np.var([run.mode_variance for run in runs], axis=0, ddof=1)
    assert np.mean(scatter / np.mean([run.variance_error**2 for run in runs], axis=0)) == pytest.approx(1, abs=0.4)


def test_a_fixed_point_is_settled():
    assert_allclose(ss.equilibrium(ss.Lorenz96(forcing=0.5), members=64).mean_field, 0.5, rtol=1e-4)


def test_a_fast_decay_alone_does_not_shorten_the_step():
    system = ss.QuadraticSystem.from_function(*small_systems.kuramoto_sivashinsky())
    u = ss.integrate(system, np.random.default_rng(0).normal(0, 0.1, (8, 24)), 0.001, 20_000)
    assert suitable_dt(system, u) == 0.01
    assert_allclose(ss.integrate(system, u, 0.01, 500), ss.integrate(system, u, 0.001, 5000), atol=1e-6)


def rossler():
    return ss.QuadraticSystem.from_function(
        lambda u: np.array([-u[1] - u[2], u[0] + 0.2 * u[1], 0.2 + u[2] * (u[0] - 5.7)]), 3
    )


def test_an_attractor_with_a_bounded_basin_is_found_and_sampled_after_loading(tmp_path):
    u0 = np.array([1.0, 1.0, 0.0])
    path = ss.trajectory(rossler(), u0, 0.01, 2_000_000, every=10)[2000:]
    ss.equilibrium(rossler(), u0=u0, members=4096).save(tmp_path / "a.nc")
    eq = ss.load_equilibrium(tmp_path / "a.nc")
    assert_allclose(eq.site_variance, path.var(0), rtol=0.02)
    members = eq.sample(4096)
    assert members[:, 2].min() > 0 and np.abs(members).max() < 1.05 * np.abs(path).max()
    assert len(np.unique(members[:, 0])) > 4090


def test_a_limit_cycle_is_covered_from_one_state():
    # The mean-field model of vortex shedding: a circle of radius 0.3 ** 0.5, at the height 0.3.
    system = ss.QuadraticSystem.from_function(
        lambda u: np.array([(0.3 - u[2]) * u[0] - u[1], (0.3 - u[2]) * u[1] + u[0], u[0] ** 2 + u[1] ** 2 - u[2]]), 3
    )
    eq = ss.equilibrium(system, u0=[0.1, 0.0, 0.0], members=1024)
    assert eq.spin_up < 2000
    assert_allclose(eq.mean_field, [0, 0, 0.3], atol=0.002)
    assert_allclose(eq.site_variance, [0.15, 0.15, 0], atol=0.001)
    assert_allclose(eq.sample(4096).mean(0), [0, 0, 0.3], atol=0.03)


def test_a_slow_approach_to_a_fixed_point_is_followed_to_its_end():
    def epidemic(u):
        return np.array([0.01 * (1 - u[0]) - u[0] * u[1], (u[0] - 0.26) * u[1]])

    system = ss.QuadraticSystem.from_function(epidemic, 2)
    assert_allclose(ss.equilibrium(system, u0=[0.9, 0.1], members=64).mean_field, [0.26, 0.74 / 26], rtol=1e-4)
    with pytest.raises(ss.BlowUpError, match="u0"):
        ss.equilibrium(system, members=64)


def test_several_attractors_are_told_apart():
    pitchfork = ss.QuadraticSystem.from_function(
        lambda u: np.array([u[0] * (1 - u[1]), u[0] ** 2 - 2 * u[1]]), 2, noise=0.01
    )
    assert ss.equilibrium(pitchfork, u0=[-1.0, 1.0], members=64).mean_field[0] == pytest.approx(-(2**0.5), abs=0.01)
    with pytest.warns(UserWarning, match="several attractors"):
        ss.equilibrium(pitchfork, members=64)


def test_a_shorter_step_leaves_the_spin_up_as_long():
    assert ss.equilibrium(ss.Lorenz96(12), members=64, dt=0.001).spin_up >= 8


def test_members_are_independent_enough_for_standard_errors():
    eq = ss.equilibrium(SLOW, members=1024)
    means = [eq.sample(4096, seed=seed).mean(0) for seed in range(12)]
    assert np.mean(np.square(means)) * 4096 == pytest.approx(1, abs=0.6)


@pytest.mark.parametrize("u0", [np.zeros(4), np.zeros((0, 3)), [np.nan, 0, 0]])
def test_a_bad_initial_state_is_named(u0):
    with pytest.raises(ValueError, match="u0 has"):
        ss.equilibrium(SLOW, u0=u0)
