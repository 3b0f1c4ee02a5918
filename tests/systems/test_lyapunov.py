"""Lyapunov exponents against the mean divergence and exact rates."""

import numpy as np
import pytest
import statstoch as ss
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_sum_is_the_mean_divergence_under_a_slowly_swinging_forcing(eq, dtype):
    system = ss.Lorenz96(forcing=lambda t: 8 + 8 * np.sin(t / 5))
    sums = [ss.lyapunov_spectrum(system, u, 0.01, 6000).sum() for u in eq.sample(2, dtype=dtype)]
    assert_allclose(sums, -40, atol=0.02)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "burst", [lambda t: 100.0 * (t % 40 > 30), lambda t: 100.0 * ((t % 40 > 38) - 2 * (t % 40 > 39))]
)
def test_bursts_of_contraction_lose_nothing(dtype, burst):
    """Variable 1 is driven by variable 0, so the exponents are the two mean rates."""

    def damping(t):
        return np.array([0.0, 0.01 + burst(t)])

    system = ss.QuadraticSystem(2, np.zeros((2, 2, 2)), linear=[[0, 1e-3], [0, 0]], damping=damping)
    rates = -0.002 * (0.01 + np.array([burst(t) for t in 0.002 * (np.arange(40_000) + 0.5)]))
    growth = np.log(1 + rates + rates**2 / 2 + rates**3 / 6 + rates**4 / 24).mean() / 0.002
    with pytest.warns(UserWarning, match="fixed point"):
        exponents = ss.lyapunov_spectrum(system, np.zeros(2, dtype), 0.002, 40_000)
    assert exponents.sum() == pytest.approx(growth, abs=2e-3)


def test_a_uniform_start_is_warned_of():
    u0 = ss.integrate(ss.Lorenz96(), np.full(40, 8.01), 0.01, 2000)
    with pytest.warns(UserWarning, match="sat on a fixed point"):
        ss.lyapunov_spectrum(ss.Lorenz96(), u0, 0.01, 2000)


def test_a_run_that_blows_up_says_so(eq):
    with pytest.raises(ss.BlowUpError, match="dt"):
        ss.lyapunov_spectrum(eq.system, eq.sample(1), 0.5, 100)
