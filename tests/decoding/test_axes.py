"""xarray and pandas arguments are read by the names of their axes."""

import numpy as np
import pandas as pd
import pytest
import statstoch as ss
import xarray as xr
from conftest import wave
from numpy.testing import assert_allclose, assert_array_equal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TIMES, RAMP = np.linspace(0, 1, 40), np.linspace(8, 9, 40)


def test_states(rng):
    u, system = rng.normal(2, 3, (40, 40)), ss.Lorenz96()
    array = xr.DataArray(u, {"site": np.arange(40)}, ("member", "site"))
    frame = pd.DataFrame(u)
    for given in (
        array.T,
        array.isel(site=slice(None, None, -1)),
        array.rename(member="realization", site="k").T,
        frame.T.rename_axis("site"),
        frame.rename_axis("member").reset_index(),
    ):
        assert_array_equal(ss.integrate(system, given, 0.01, 3), ss.integrate(system, u, 0.01, 3))
        assert ss.simulate(system, given, 0.03).equals(ss.simulate(system, u, 0.03))
    with pytest.raises(ValueError, match="none of which is the sites"):
        ss.integrate(system, array.rename(site="time"), 0.01, 1)


def test_a_forcing_along_time_is_a_series(rng):
    u = rng.normal(2, 3, (3, 40))
    expected = ss.integrate(ss.Lorenz96(forcing=lambda t: 8 + t), u, 0.01, 20)
    field = xr.DataArray(np.tile(RAMP, (40, 1)), {"time": TIMES}, ("site", "time"))
    for forcing in (
        field,
        field[0],
        pd.Series(RAMP, pd.Index(TIMES, name="t")),
        pd.DataFrame({"time": TIMES, "forcing": RAMP}),
        ss.TimeSeries(field.time, field),
    ):
        assert_allclose(ss.integrate(ss.Lorenz96(forcing=forcing), u, 0.01, 20), expected, atol=1e-12)
    assert_array_equal(ss.Lorenz96(forcing=pd.Series(RAMP)).forcing, RAMP)
    with pytest.warns(UserWarning, match="taken for times"):
        assert ss.Lorenz96(forcing=pd.Series(RAMP, TIMES)).varies_in_time
    with pytest.raises(ValueError, match="no times along it"):
        ss.Lorenz96(forcing=xr.DataArray(RAMP, dims="time"))


def test_cases_meet_cases_and_not_members(rng):
    u, levels = rng.normal(2, 3, (4, 4, 4)), np.arange(6.0, 10)
    named, plain = ss.Lorenz96(4, xr.DataArray(levels, dims="case")), ss.Lorenz96(4, levels[:, None, None])
    array = xr.DataArray(u, dims=("case", "member", "site"))
    assert_array_equal(ss.integrate(named, array, 0.01, 2), ss.integrate(plain, u, 0.01, 2))
    for given in (u, array.transpose("member", "site", "case")):
        assert ss.simulate(named, given, 0.02).equals(ss.simulate(plain, u, 0.02))


def test_a_history_in_any_order_and_a_runs_own_forcing(eq):
    system, model = ss.Lorenz96(forcing=lambda t: 8 + t * wave(1)), ss.load_model("inhomogeneous")
    run = ss.simulate(system, eq.sample(2000), 0.6)
    history = run.isel(time=slice(40))
    expected = model.forecast(system, history, 0.2)
    shuffled = history.transpose("site", "wavenumber", "time").isel(site=slice(None, None, -1))
    for given in (shuffled, history.assign(damping=1.0), history.drop_vars(["forcing", "damping"])):
        xr.testing.assert_allclose(model.forecast(ss.Lorenz96(forcing=run.forcing), given, 0.2), expected)
