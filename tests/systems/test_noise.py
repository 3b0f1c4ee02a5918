"""No draw is used twice in silence."""

import pickle

import numpy as np
import pytest
import statstoch as ss
from conftest import triad
from numpy.testing import assert_array_equal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("clock", ["none", "nan", "offset", "uneven"])
def test_a_loop_of_steps_reaches_the_exact_variance(clock):
    step, x, t = ss.step_function(triad()), np.zeros((4000, 3)), 0.005
    for index in range(400):
        dt = 0.02 if clock == "uneven" and index % 2 else 0.01
        x, t = step(x, {"none": None, "nan": np.nan}.get(clock, t), dt), t + dt
    assert x.var(0).sum() == pytest.approx(1.5, rel=0.05)


def test_steps_are_seeded_and_pickle_with_their_place():
    step, x = ss.step_function(triad(), 2, seed=5), np.zeros((4, 3))
    later = step(x, np.nan, 0.02)
    assert_array_equal(pickle.loads(pickle.dumps(step))(later, np.nan, 0.02), ss.integrate(triad(), x, 0.01, 4, seed=5))
    assert_array_equal(step(x, 0.0, 0.02), later)


def test_the_truth_of_a_twin_has_noise_of_its_own():
    step, truth, members = ss.step_function(triad()), np.zeros(3), np.zeros((10, 3))
    for index in range(50):
        truth, members = step(truth, index / 100, 0.01), step(members, index / 100, 0.01)
    assert np.abs(members - truth).max(1).min() > 0.01


@pytest.mark.parametrize("options", [{}, {"seed": 3}, {"t0": 0.0}])
def test_a_loop_over_one_draw_is_warned_of(options):
    system = triad()
    x = ss.integrate(system, np.zeros((5, 3)), 0.01, 1, **options)
    assert_array_equal(ss.integrate(system, np.zeros((5, 3)), 0.01, 1, **options), x)
    with pytest.warns(UserWarning, match="same noise again"):
        ss.integrate(system.replace(forcing=1.0), x, 0.01, 1, **options)


def test_other_ways_to_share_a_draw_are_warned_of():
    system, z = triad(), np.zeros((4, 2), complex)
    for seed in (1, None):
        ss.integrate(system, np.ones(3), 0.01, 5, seed=seed)
    ss.integrate(system, np.zeros((4, 3)), 0.01, 5, seed=1)
    with pytest.warns(UserWarning, match="same noise as an earlier one"):
        ss.integrate(system, np.zeros((4, 3)), 0.01, 5)
    z, _ = ss.fluctuation_step(z, 0, 1, 1, 0.01)
    with pytest.warns(UserWarning, match="Raise `step`"):
        ss.fluctuation_step(z, 0, 1, 1, 0.01)
