"""When a forcing is read, and which times are scored."""

import re

import numpy as np
import pytest
import statstoch as ss
import torch
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("convert", [np.asarray, torch.tensor])
@pytest.mark.parametrize(
    "forcing",
    [
        lambda t: 8.0 if t < 0.3 else 12.0,
        lambda t: 8.0 if t <= 0.3 else 12.0,
        ss.TimeSeries(np.float32([0.1, 0.3, 0.5]), [8, 12, 12], interpolation="previous"),
    ],
)
def test_a_jump_between_steps_is_as_good_as_two_runs(rng, convert, forcing):
    u = rng.normal(2, 3, (5, 40))
    pieces = ss.integrate(ss.Lorenz96(forcing=12.0), ss.integrate(ss.Lorenz96(), u, 0.01, 20), 0.01, 20)
    for system in (ss.Lorenz96(forcing=forcing), ss.Lorenz96(forcing=forcing).as_quadratic()):
        assert_allclose(ss.integrate(system, convert(u), 0.01, 40, t0=0.1), pieces, atol=1e-11)
        assert_allclose(ss.simulate(system, convert(u), 0.4, t0=0.1).mean_field[-1], pieces.mean(0), atol=1e-11)


@pytest.mark.parametrize(
    ("t0", "duration", "dt"),
    [(0, 0.7, 0.01), (1 / 3, 1 / 3, 1 / 300), (0, 0.1, np.float32(0.025)), (0, 0.1, 0.01666667)],
)
def test_no_forcing_is_called_outside_the_run(tmp_path, eq, t0, duration, dt):
    def forcing(t):
        assert t0 <= t <= t0 + duration
        return 8.0

    ss.simulate(ss.Lorenz96(forcing=forcing), np.ones((2, 40)), duration, dt, t0=t0, cache_dir=tmp_path)
    if not t0:
        ss.load_model("homogeneous").forecast(ss.Lorenz96(forcing=forcing), eq.start(), duration)


@pytest.fixture(scope="module")
def pair(eq):
    truth = ss.simulate(ss.Lorenz96(forcing=9.0), eq.sample(1024, 0.7), 2.0)
    return ss.load_model("homogeneous").forecast(ss.Lorenz96(forcing=9.0), truth.isel(time=[0]), 2.0), truth


def test_times_match_within_their_precision(eq, pair):
    forecast, truth = pair
    for times in (truth.time.astype("f4"), np.arange(201, dtype="f4") * np.float32(0.01), truth.time + 1e-7):
        rounded = truth.assign_coords(time=times)
        assert ss.response_error(forecast, rounded, eq, after=0.3) == ss.response_error(forecast, truth, eq, after=0.3)


def test_unscored_times_are_told_of(eq, pair):
    forecast, truth = pair
    ss.response_error(forecast, truth.isel(time=slice(None, None, 7)), eq)
    ss.response_error(forecast.isel(time=slice(50, 150, 5)), truth, eq)
    with pytest.warns(UserWarning, match="Only 101 of the forecast's 201 times"):
        ss.response_error(forecast, truth.isel(time=slice(101)), eq)
    with pytest.warns(UserWarning, match="Only 67 of"):
        ss.response_error(forecast, truth.assign_coords(time=1.5 * truth.time), eq)


@pytest.mark.parametrize(
    "call",
    [
        lambda: ss.simulate(ss.Lorenz96(), np.ones((2, 40)), 1.000002),
        lambda: ss.TimeSeries([0, 1], [8, 9])(1.000002),
        lambda: ss.TimeSeries([0, 1.0000002, 1.0000001], [8, 9, 9]),
    ],
)
def test_a_message_tells_its_numbers_apart(call):
    with pytest.raises(ValueError) as caught:
        call()
    assert re.search(r"1\.00000+2", str(caught.value))
