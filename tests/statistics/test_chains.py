"""Large samples, whose members share their spin-ups."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import statstoch as ss
from numpy.testing import assert_allclose, assert_array_equal
from statstoch.statistics import chains
from statstoch.statistics.ensembles import Ensemble

MEMBERS = chains.SNAPSHOTS * chains.TRIAL_CHAINS


def relaxing(rates, spin_up, unit=1.0):
    """Independent Ornstein-Uhlenbeck processes of variance unit², from their exact equilibrium."""
    rates = np.array(rates)
    n = len(rates)
    system = ss.QuadraticSystem(n, np.zeros((n, n, n)), damping=rates, noise=unit * np.sqrt(2 * rates), basis=np.eye(n))
    return ss.Equilibrium(system, np.zeros(n), np.full(n, unit**2), unit**2 * np.eye(n), dt=0.05, spin_up=spin_up)


def spin_ups_taken(ensemble):
    with mock.patch.object(Ensemble, "first_states", autospec=True, side_effect=Ensemble.first_states) as first:
        ensemble.draw()
    return sum(call.args[1] for call in first.call_args_list)


def inflation(values):
    """Of the variance of an average over the members of one chain."""
    by_chain = values.reshape(chains.SNAPSHOTS, -1, values.shape[-1]).mean(0)
    return chains.SNAPSHOTS * by_chain.var(0) / values.var(0)


def test_the_slow_waves_of_lorenz96_keep_their_standard_errors(eq):
    ensemble = eq.ensemble(4 * MEMBERS, dtype="float32")
    assert spin_ups_taken(ensemble) == 4 * chains.TRIAL_CHAINS
    u = ensemble.draw().astype(float)
    power = np.abs(np.fft.rfft(u - u.mean())) ** 2
    assert max(inflation(u).max(), inflation(power).max()) < 1.3
    assert_allclose([u.mean(), u.var()], [2.342, 13.25], rtol=3e-3)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e8])
@pytest.mark.parametrize(("slowest_rate", "is_shared"), [(2.0, True), (0.8, True), (0.2, False)])
def test_a_slow_variable_lengthens_the_gap_or_ends_the_sharing(slowest_rate, is_shared, unit):
    ensemble = relaxing([3.0, slowest_rate], 8.0, unit).ensemble(MEMBERS)
    assert (spin_ups_taken(ensemble) < MEMBERS) == is_shared
    u = ensemble.draw() / unit
    assert inflation(u).max() < 1.3
    assert_allclose(u.var(0), 1, atol=0.05)


def test_the_scatter_over_seeds_is_the_standard_error():
    steady = relaxing([3.0, 0.8], 8.0)
    means = [steady.sample(MEMBERS, seed=seed).mean(0) for seed in range(40)]
    assert 0.75 < np.sqrt(np.mean(np.square(means)) * MEMBERS) < 1.25


def test_members_do_not_depend_on_how_they_are_drawn(threads):
    steady = relaxing([3.0, 2.0], 8.0)
    members = 65_536 + MEMBERS + 7
    drawn = steady.sample(members, seed=2)
    assert len(np.unique(drawn, axis=0)) == members
    threads(1)
    with ThreadPoolExecutor(2) as pool:
        run = ss.simulate(steady.system, steady.ensemble(members, seed=2), 0.0, state_times=[0], executor=pool)
    assert_array_equal(run.states[0], drawn)


def test_a_cache_never_serves_the_shards_of_single_spin_ups(tmp_path):
    steady = relaxing([3.0, 2.0], 8.0)
    ensemble = steady.ensemble(MEMBERS)
    ss.simulate(steady.system, replace(ensemble, shares_spin_ups=False), 0.0, cache_dir=tmp_path)
    cached = ss.simulate(steady.system, ensemble, 0.0, cache_dir=tmp_path)
    assert_allclose(cached.mean_field[0], ensemble.draw().mean(0), atol=1e-12)
