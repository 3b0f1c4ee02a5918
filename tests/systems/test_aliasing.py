"""Memory that the caller goes on to change."""

import copy
import pickle

import numpy as np
import pytest
import statstoch as ss
import torch
from conftest import triad
from numpy.testing import assert_allclose


@pytest.mark.parametrize("library", [np, torch])
def test_a_function_may_refill_one_buffer(eq, rng, library):
    buffer, u = library.zeros(40, dtype=library.float64), rng.normal(2, 3, (4, 40))

    def refilled(t):
        buffer[:] = 8 + t
        return buffer

    model = ss.load_model("homogeneous")
    for run in (
        lambda system: ss.integrate(system, u, 0.01, 20),
        lambda system: ss.integrate(system, torch.tensor(u), 0.01, 20),
        lambda system: ss.simulate(system, u, 0.2).mean_field,
        lambda system: model.forecast(system, eq.start(), 0.2).mean_field,
    ):
        assert_allclose(run(ss.Lorenz96(forcing=refilled)), run(ss.Lorenz96(forcing=lambda t: 8 + t)), atol=1e-12)


@pytest.mark.parametrize("duplicate", [lambda x: x, copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_an_edit_to_what_is_cached_raises(duplicate):
    system = duplicate(triad(forcing=np.ones(3), linear=-np.eye(3), basis=np.eye(3)))
    steady = duplicate(ss.load_model("homogeneous")).equilibrium
    arrays = [getattr(system, name) for name in ("forcing", "linear", "noise", "values", "indices")]
    for array in (*arrays, system.basis.vectors, steady.mean_field):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1


def test_an_edit_to_a_tensor_or_a_series_takes_effect():
    level, series = torch.tensor(8.0), ss.TimeSeries([0, 1], [1.0, 1.0])
    system, u = ss.Lorenz96(forcing=level, damping=series), np.ones(40)
    ss.integrate(system, u, 0.01, 5)
    level += 1
    series.values[:] = 2
    assert_allclose(ss.integrate(system, u, 0.01, 5), ss.integrate(ss.Lorenz96(40, 9.0, 2.0), u, 0.01, 5))
