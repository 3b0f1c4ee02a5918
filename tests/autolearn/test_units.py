"""Nothing depends on the units of a variable or of time."""

import warnings

import numpy as np
import pytest
import statstoch as ss
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

UNITS = st.tuples(*[st.integers(-7, 7).map(lambda power: 10.0**power)] * 4)


def triad_in(scales, pace, coupling=1.0):
    def f(u):
        x, y, z = u / scales
        return pace * scales * np.array([2 * y * z + 1 - x, 0.5 - coupling * x * z - y, (coupling - 2) * x * y - z])

    return ss.QuadraticSystem.from_function(f, 3, noise=0.7 * scales * pace**0.5)


@pytest.fixture(scope="module")
def plain():
    system = triad_in(np.ones(3), 1.0)
    eq = ss.equilibrium(system, members=4096)
    forced = ss.simulate(system.replace(forcing=1.2 * system.forcing), eq.ensemble(65_536), 3.0, 0.01, 1.0)
    return eq, forced.isel(time=-1)


@settings(max_examples=6)
@given(UNITS)
def test_equilibrium_and_monte_carlo(plain, units):
    *scales, pace = units
    scales = np.array(scales)
    system = triad_in(scales, pace)
    with warnings.catch_warnings(action="error", category=UserWarning):
        eq = ss.equilibrium(system, members=1024)
        run = ss.simulate(system.replace(forcing=1.2 * system.forcing), eq.sample(16_384), 3 / pace, sample_dt=1 / pace)
    assert_allclose(eq.mean_field / scales, plain[0].mean_field, atol=0.02)
    assert_allclose(eq.site_variance / scales**2, plain[0].site_variance, rtol=0.03)
    assert_allclose(run.mean_field[-1] / scales, plain[1].mean_field, atol=0.02)
    assert_allclose(run.site_variance[-1] / scales**2, plain[1].site_variance, rtol=0.05)
    assert system.has_equations_of(triad_in(scales, pace))
    assert not system.has_equations_of(triad_in(scales, pace, coupling=1.1))


@pytest.mark.filterwarnings("ignore::statstoch.PoorModelWarning")
@settings(max_examples=2)
@given(UNITS.filter(lambda units: len(set(units)) == 4))
def test_learning_and_forecasting(plain, units):
    *scales, pace = units
    scales = np.array(scales)
    system = triad_in(scales, pace)
    model = ss.learn(system, minutes=0.1, progress=False)
    last = model.forecast(system.replace(forcing=1.2 * system.forcing), model.equilibrium.start(), 3 / pace).isel(
        time=-1
    )
    assert_allclose(last.mean_field / scales, plain[1].mean_field, atol=0.025)
    assert_allclose(last.site_variance / scales**2, plain[1].site_variance, rtol=0.06)
    with pytest.raises(ValueError, match="another system"):
        model.forecast(triad_in(scales, pace, coupling=1.1), model.equilibrium.start(), 1 / pace)
