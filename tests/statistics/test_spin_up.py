"""Equilibria of systems whose amplitude and memory are not those of Lorenz-96."""

import numpy as np
import pytest
import small_systems
import statstoch as ss
from conftest import triad
from numpy.testing import assert_allclose, assert_array_equal
from statstoch.statistics.spin_up import suitable_dt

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
    runs = [ss.equilibrium(ss.Lorenz96(12), seed, members=64, spin_up=8.0, snapshots=32) for seed in range(12)]
    scatter = np.var([run.mode_variance for run in runs], axis=0, ddof=1)
    assert np.mean(scatter / np.mean([run.variance_error**2 for run in runs], axis=0)) == pytest.approx(1, abs=0.4)


def test_a_fixed_point_is_settled():
    assert_allclose(ss.equilibrium(ss.Lorenz96(forcing=0.5), members=64).mean_field, 0.5, rtol=1e-4)


def test_a_fast_decay_alone_does_not_shorten_the_step():
    system = ss.QuadraticSystem.from_function(*small_systems.kuramoto_sivashinsky())
    u = ss.integrate(system, np.random.default_rng(0).normal(0, 0.1, (8, 24)), 0.001, 20_000)
    assert suitable_dt(system, u) == 0.01
    assert_allclose(ss.integrate(system, u, 0.01, 500), ss.integrate(system, u, 0.001, 5000), atol=1e-6)
