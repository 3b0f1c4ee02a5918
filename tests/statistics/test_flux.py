"""The flux that statistics carry, against the members' own."""

import numpy as np
import pytest
import statstoch as ss
from conftest import triad
from numpy.testing import assert_allclose
from statstoch.statistics import simulation


def flux_of(system, u):
    """What the covariance's rate of change has beyond A C + C Aᵀ."""
    z, slopes = u - u.mean(0), system.tendency(u)
    rate = (slopes - z @ system.jacobian(u.mean(0)).T).T @ z / len(u)
    return rate + rate.T


@pytest.mark.parametrize("system", [ss.Lorenz96(6), triad(forcing=1.0)], ids=str)
def test_both_ends_have_their_members_flux_however_they_are_sharded(monkeypatch, rng, system):
    monkeypatch.setattr(simulation, "SHARD_MEMBERS", 7)
    run = ss.simulate(system, rng.gamma(2, size=(2, 30, system.n)), 0.05, covariance=True, state_times=[0, 0.05])
    assert_allclose(run.flux, [[flux_of(system, u) for u in case] for case in run.states.values], atol=1e-11)


def test_an_equilibriums_start_has_the_flux_of_its_samples():
    steady = ss.equilibrium(triad(forcing=[2.0, 1.0, 0.5], damping=[0.5, 1.0, 2.0]), members=2048, dt=0.005)
    expected = flux_of(steady.system, steady.sample(100_000, 0.5, 1.5))
    assert_allclose(steady.start(0.5, 1.5).flux[0], expected, atol=0.12 * np.abs(expected).max())
