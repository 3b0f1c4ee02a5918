"""Times on calendars, in memory and in files."""

import datetime

import numpy as np
import pandas as pd
import pytest
import statstoch as ss
import xarray as xr
from conftest import written
from numpy.testing import assert_allclose, assert_array_equal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
VALUES = [8.0, 9.0, 8.5]


def both_ways(tmp_path, numbers, attributes, **options):
    """The times of an axis of any name, which a file and an array must agree on."""
    forcing = xr.DataArray(VALUES, {"n": ("n", numbers, attributes)}, name="forcing")
    forcing.to_netcdf(tmp_path / "a.nc")
    times = ss.load_series(tmp_path / "a.nc", **options).times
    assert_array_equal(ss.TimeSeries(forcing.n, forcing, **options).times, times)
    assert_array_equal(ss.model_time(forcing, options["time_unit"], options.get("time_origin")).n, times)
    return times


@pytest.mark.parametrize(
    ("numbers", "units", "calendar", "origin", "days"),
    [
        ([150.0, 151, 152], "years since 1850-01-01", "noleap", "2000-01-01", [0, 365, 730]),
        ([1800, 1801, 1802.5], "months since 1850-01-01", "noleap", "2000", [0, 31, 74.5]),
        ([1.0, 2, 3], "months since 2000-01-01", "360_day", "2000-02-30", [-29, 1, 31]),
        ([0.0, 1, 2], "years since 2000-01-01", "360_day", None, [0, 360, 720]),
        ([0.0, 12, 24], "hours since 2001-01-01 09:00:00+09:00", "standard", "2001-01-01", [0, 0.5, 1]),
        (10**18 + 86_400 * 10**9 * np.arange(3), "nanoseconds since 1970-01-01", "standard", None, [0, 1, 2]),
        ([0, 864, 1728], "milliseconds since 2001-01-01T00:00:00", "standard", None, [0, 1e-5, 2e-5]),
        ([20000131.5, 20000201.5, 20000202], "day as %Y%m%d.%f", "standard", "2000-01-31", [0.5, 1.5, 2]),
        (np.float32([730120, 730120.125, 730120.25]), "days since 0001-01-01", "standard", None, [0, 0.125, 0.25]),
    ],
)
def test_cf_units(tmp_path, numbers, units, calendar, origin, days):
    attributes = {"units": units, "calendar": calendar}
    assert_allclose(both_ways(tmp_path, numbers, attributes, time_unit="1 day", time_origin=origin), days, atol=1e-9)


def test_months_of_the_standard_calendar_and_a_year_of_another(tmp_path):
    with pytest.warns(UserWarning, match="the calendar's months"):
        times = both_ways(tmp_path, [0, 1, 2], {"units": "months since 2000-01-15"}, time_unit="1 day")
    assert_allclose(times, [0, 31, 60])
    attributes = {"units": "days since 0001-01-01", "calendar": "360_day"}
    assert_allclose(both_ways(tmp_path, [0, 180, 360], attributes, time_unit="1 year"), [0, 0.5, 1])


@pytest.mark.parametrize(
    ("times", "origin", "days"),
    [
        (pd.period_range("2001-01", periods=3, freq="M"), None, [0, 31, 59]),
        (pd.date_range("2001-01-01", periods=3), datetime.date(2001, 1, 2), [-1, 0, 1]),
        (pd.date_range("2001-02-01", periods=3), pd.Period("2001-01"), [31, 32, 33]),
        ([datetime.date(2001, 1, day) for day in (1, 2, 4)], "2000-12-31 12:00", [0.5, 1.5, 3.5]),
        (pd.date_range("2001-03-24", periods=3, tz="Europe/Berlin").to_pydatetime(), None, [0, 1, 47 / 24]),
        (pd.date_range("2001-01-01", periods=3, tz="Asia/Tokyo"), "2001-01-01T00:00Z", np.arange(3) - 9 / 24),
        (pd.date_range("2001-01-01", periods=3), pd.Timestamp("2001-01-01 09:00+09:00"), [0, 1, 2]),
        (np.array(["2001-01", "2001-02", "2001-03"], "M8[M]"), None, [0, 31, 59]),
        (pd.to_timedelta([0, 1, 2], "D"), None, [0, 1, 2]),
    ],
)
def test_dates_of_python_numpy_and_pandas(times, origin, days):
    assert_allclose(ss.TimeSeries(times, VALUES, time_unit="1 day", time_origin=origin).times, days)


def test_an_origin_without_a_zone_is_in_that_of_the_times(tmp_path):
    series = pd.Series(VALUES, pd.date_range("2001-01-01", periods=3, tz="Asia/Tokyo", name="time"), name="forcing")
    series.to_csv(tmp_path / "a.csv")
    options = {"time_unit": "1 day", "time_origin": "2001-01-01"}
    for read in (
        lambda: ss.load_series(tmp_path / "a.csv", **options),
        lambda: ss.TimeSeries(series.index, VALUES, **options),
    ):
        with pytest.warns(UserWarning, match="time zone"):
            assert_allclose(read().times, [0, 1, 2])


@pytest.mark.parametrize(
    ("header", "rows", "days"),
    [
        ("Year", ["201811", "201812", "201901"], [0, 30, 61]),
        ("date", ["2001013118", "2001020100", "2001020106"], [0, 0.25, 0.5]),
        ("date", ["2000365", "2000366", "2001001"], [0, 1, 2]),
        ("time", ["20010131", "20010201", "20010202"], [0, 1, 2]),
        ("YYYY,MM,DD,hh,mn", ["2001,1,31,23,15", "2001,1,31,23,45", "2001,2,1,0,15"], [0, 1 / 48, 1 / 24]),
        ("year,doy", ["2000,365", "2000,366", "2001,1"], [0, 1, 2]),
        ("date,hour", ["2001-01-31,12", "2001-01-31,18", "2001-02-01,0"], [0, 0.25, 0.5]),
        ("date,time", ["2001-01-31,12:00", "2001-01-31,18:00", "2001-02-01,00:00"], [0, 0.25, 0.5]),
        ("year", ["2000", "2000.5", "2001"], [0, 183, 366]),
    ],
)
def test_dates_that_are_packed_or_spread_over_columns(tmp_path, header, rows, days):
    text = f"{header},forcing\n" + "".join(f"{row},{value}\n" for row, value in zip(rows, VALUES, strict=True))
    assert_allclose(ss.load_series(written(tmp_path, text), time_unit="1 day").times, days)


def test_impossible_dates_and_dates_without_a_unit_are_refused(tmp_path):
    with pytest.raises(ValueError, match="2001-13 is no date"):
        ss.load_series(written(tmp_path, "year,month,f\n2001,12,8\n2001,13,9\n"), time_unit="1 day")
    with pytest.raises(ValueError, match="calendar times"):
        ss.load_series(written(tmp_path, "year,f\n200112,8\n200201,9\n"))


@pytest.mark.parametrize(
    "times", [0.01 * np.arange(300), 1000 + 0.1 * np.arange(9), 730120 + np.arange(9) / 16, np.arange(9) / 1024]
)
def test_single_precision_times_are_what_was_meant(times):
    assert_allclose(ss.TimeSeries(times.astype("f4"), times).times, times, rtol=1e-15)


def test_a_history_may_call_its_times_anything(eq):
    model, start = ss.load_model("homogeneous"), eq.start(0.8)
    dated = start.rename(time="when").assign_coords(when=pd.to_datetime(["2001-01-06"]))
    assert model.forecast(eq.system, ss.model_time(dated, "5 days", "2001-01-01"), 0.1).time[0] == 1
