"""Derivatives and paths are those of the run."""

import numpy as np
import pytest
import statstoch as ss
import xarray as xr
from conftest import triad
from numpy.testing import assert_allclose, assert_array_equal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("seed", [None, 5])
@pytest.mark.parametrize("shape", [(3,), (4, 3)])
def test_the_jacobian_follows_the_noise_of_the_step(rng, seed, shape):
    x, calls = rng.normal(size=shape), ((0.3, 0.2), (0.5, 0.1))

    def last_of(function, start):
        return [function(start, *call) for call in calls][-1]

    def moved(change):
        return last_of(ss.step_function(triad(), 10, seed=seed), x + change)

    differences = np.stack([(moved(h) - moved(-h)) / 2e-6 for h in 1e-6 * np.eye(3)], -1)
    assert_allclose(last_of(ss.jacobian_function(triad(), 10, seed=seed), x), differences, atol=1e-8)


def test_a_jacobian_that_may_follow_other_noise_says_so():
    system = triad()
    with pytest.warns(UserWarning, match="once for each step"):
        ss.jacobian_function(system)(np.ones(3), None, 0.1)
    ss.step_function(system, seed=5)(np.ones(3), 0.0, 0.1)
    with pytest.warns(UserWarning, match="stepped with a seed"):
        ss.jacobian_function(system)(np.ones(3), 0.0, 0.1)


def test_changes_meet_states_by_name_and_label(rng):
    system, u, v = ss.Lorenz96(5), rng.normal(2, 3, (3, 5)), rng.normal(size=(3, 3, 5))
    states = xr.DataArray(u, {"member": [7, 8, 9]}, ("member", "site"))
    changes = xr.DataArray(v, {"member": [7, 8, 9]}, ("member", "direction", "site"))
    expected = ss.tangent(system, u, v, 0.01, 9)[1]
    for given in (changes.transpose("direction", "member", "site"), changes.T, changes[[2, 0, 1]]):
        assert_array_equal(ss.tangent(system, states, given, 0.01, 9)[1], expected)
    assert_array_equal(ss.tangent(system, u, changes.T, 0.01, 9)[1], expected)
    with pytest.raises(ValueError, match="none of directions"):
        ss.tangent(system, states, changes[:, 0], 0.01, 9)


def test_a_path_that_stops_short_says_so():
    with pytest.warns(UserWarning, match="ends after 12 steps"):
        assert len(ss.trajectory(ss.Lorenz96(), np.ones(40), 0.01, 15, every=4)) == 4


def test_a_divergence_is_told_from_a_long_step():
    square = ss.QuadraticSystem(2, ([[0, 0, 0]], [1.0]), energy_weights=None)
    with pytest.raises(ss.BlowUpError, match=r"t = 1\.00.*solution itself grows"):
        ss.integrate(square, np.ones(2), 1e-3, 2000)
    with pytest.raises(ss.BlowUpError, match="step is probably too large"):
        ss.integrate(triad(damping=100.0, noise=0.0), np.ones(3), 0.1, 2000)
