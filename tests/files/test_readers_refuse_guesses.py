"""Missing values, named axes and calendars, in every format."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import statstoch as ss
import xarray as xr
from conftest import written
from numpy.testing import assert_allclose, assert_array_equal
from statstoch.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RAMP = np.linspace(8, 9, 40)
KINDS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"]


def netcdf(path, kind="NETCDF4", **variables):
    """Each variable is (axes, stored values, attributes)."""
    import netCDF4

    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name, (axes, values, attributes) in variables.items():
            values = np.asarray(values)
            for axis, length in zip(axes.split(), values.shape, strict=True):
                if axis not in file.dimensions:
                    file.createDimension(axis, length)
            variable = file.createVariable(name, values.dtype, axes.split())
            variable.set_auto_maskandscale(False)
            variable[...] = values
            variable.setncatts(attributes)
    return path


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("values", "attributes"),
    [
        (np.float32([8, 9.96921e36, 8]), {}),
        (np.int16([0, -32767, 1]), {"scale_factor": 0.01, "add_offset": 8.0}),
        ([8.0, -5, 8], {"valid_range": [0.0, 20.0]}),
        ([8.0, 50, 8], {"valid_max": 20.0}),
        ([8.0, -1, 8], {"missing_value": -1.0}),
    ],
)
def test_netcdf_marks_of_missing_values_stop_every_reader(tmp_path, kind, values, attributes):
    path = netcdf(
        tmp_path / "a.nc",
        kind,
        time=("time", [0.0, 1, 2], {}),
        forcing=("time", values, attributes),
        damping=("time", [1.0, 2, 3], {}),
        u0=("member site", [values], attributes),
        mean=("time", values, attributes),
        variance=("time k", np.ones((3, 2)), {}),
    )
    for load in (ss.load_series, ss.load_ensemble, ss.load_statistics):
        with pytest.raises(ValueError, match=r"a\.nc: .* marked as missing"):
            load(path, 3)
    assert ss.load_series(path, 3, "damping")(1.5) == 2.5


@pytest.mark.parametrize("kind", KINDS)
def test_a_cut_netcdf_file_is_not_read_as_zeros(tmp_path, kind):
    path = netcdf(tmp_path / "no-ending", kind, forcing=("site", RAMP, {}))
    assert_array_equal(ss.load_series(path), RAMP)
    path.write_bytes(path.read_bytes()[:-12])
    with pytest.raises(ValueError, match="truncated"):
        ss.load_series(path)


@pytest.mark.parametrize(
    "remark", ["# missing value: -9", "# _FillValue = -9.0", "Missing months are denoted by -9", "% -9 = no data"]
)
def test_a_declared_marker_is_missing(tmp_path, remark):
    path = written(tmp_path, f"{remark}\ntime,forcing,damping\n0,8,1\n1,-9.00,3\n")
    with pytest.raises(ValueError, match=r"marked as missing \(-9\) at line 4"):
        ss.load_series(path)
    assert ss.load_series(path, kind="damping")(0.5) == 2


def test_a_count_is_no_marker_and_a_customary_one_is_warned_of(tmp_path):
    assert ss.load_series(written(tmp_path, "# 8 missing runs were redone\nt,f\n0,8\n1,9\n"))(0) == 8
    with pytest.warns(UserWarning, match="-999, which often stands for a missing"):
        ss.load_series(written(tmp_path, "t,f\n0,8\n1,-999\n"))


@pytest.mark.parametrize("name", ["forcing", "co2"])
@pytest.mark.parametrize("cell", ["", "NaN", "NA"])
def test_no_column_stands_in_for_an_empty_one(tmp_path, name, cell):
    with pytest.raises(ValueError, match=r"empty|not a finite|Name the right one"):
        ss.load_series(written(tmp_path, f"time,{name},spread\n0,{cell},0.2\n1,{cell},0.3\n"))


def test_masks_are_never_uncovered(tmp_path):
    masked = np.ma.masked_array(RAMP, RAMP > 8.9)
    np.savez(tmp_path / "a.npz", forcing=RAMP, forcing_mask=masked.mask)
    calls = [
        lambda: ss.load_series(tmp_path / "a.npz"),
        lambda: ss.Lorenz96(forcing=masked),
        lambda: ss.Lorenz96(forcing=xr.DataArray(RAMP, dims="site", attrs={"valid_max": 8.9})),
        lambda: ss.TimeSeries(np.arange(40), masked),
        lambda: ss.integrate(ss.Lorenz96(), [masked, masked], 0.01, 1),
        lambda: ss.simulate(ss.Lorenz96(forcing=lambda t: masked), np.ones((2, 40)), 0.01),
        lambda: ss.Equilibrium(ss.Lorenz96(), masked, np.ones(21)),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"masked|as missing"):
            call()


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("year,total\n2001,8.1\n2002,8.2\n2003,8.4\n", {}, [2001, 2002, 2003]),
        ("time,CO2,CH4\n0,8.1,n/a\n1,8.2,\n2,8.4,3\n", {"variable": "CO2"}, [0, 1, 2]),
        ("time,f,f2,a,b\n0,8.1,NaN,NaN,NaN\n1,8.2,NaN,NaN,NaN\n2,8.4,3,1,1\n", {}, [0, 1, 2]),
        (",0\n0.0,8.1\n0.5,8.2\n1.0,8.4\n", {}, [0, 0.5, 1]),
        ("epoch,f\n3,8.1\n4,8.2\n5,8.4\n", {"time_column": "epoch"}, [3, 4, 5]),
        ('"t" "f"\n"1" 0 8.1\n"2" 2 8.2\n"3" 4 8.4\n', {}, [0, 2, 4]),
        ("date,f\n2001-01-30,8.1\n2001-01-31,8.2\n2001-02-01,8.4\n", {"time_unit": "5 days"}, [0, 0.2, 0.4]),
        ("date,f\n20010131,8.1\n20010201,8.2\n20010202,8.4\n", {"time_unit": "1d"}, [0, 1, 2]),
        ("year month f\n2001 1 8.1\n2001 2 8.2\n2001 3 8.4\n", {"time_unit": "1 day"}, [0, 31, 59]),
        ("t (hours),f\n0,8.1\n6,8.2\n12,8.4\n", {"time_unit": "1 day"}, [0, 0.25, 0.5]),
        (
            "2001-01-02 00:00,8.1\n2001-01-02 06:00,8.2\n2001-01-02 12:00,8.4\n",
            {"time_unit": "6 h", "time_origin": "2001-01-01"},
            [4, 5, 6],
        ),
    ],
)
def test_tables_of_climate_series(tmp_path, text, options, times):
    series = ss.load_series(written(tmp_path, text), **options)
    assert_allclose([series.times, series.values.ravel()], [times, [8.1, 8.2, 8.4]])


def test_calendar_times_need_their_unit(tmp_path, eq):
    days = pd.date_range("2001-01-01", periods=40)
    pd.DataFrame({"time": days, "forcing": RAMP}).to_csv(tmp_path / "a.csv", index=False)
    xr.Dataset({"forcing": ("when", RAMP)}, {"when": days}).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    xr.Dataset({"forcing": ("time", RAMP)}, {"time": days - days[0]}).to_netcdf(tmp_path / "b.nc", engine="h5netcdf")
    np.savez(tmp_path / "a.npz", time=days.values, forcing=RAMP)
    noleap = {"units": "hours since 1850-01-01", "calendar": "noleap"}
    netcdf(tmp_path / "c.nc", time=("time", 1e6 + 24.0 * np.arange(40), noleap), forcing=("time", RAMP, {}))
    for path in tmp_path.iterdir():
        with pytest.raises((ValueError, UserWarning), match="time_unit"):
            ss.load_series(path)
        assert_allclose(ss.load_series(path, time_unit="5 days").times, np.arange(40) / 5)
    dated, model = eq.start().assign_coords(time=days[:1]), ss.load_model("homogeneous")
    for call in (
        lambda: ss.Lorenz96(forcing=pd.Series(RAMP, days)),
        lambda: ss.TimeSeries(days, RAMP),
        lambda: model.forecast(eq.system, dated, 0.1),
        lambda: ss.response_error(dated, dated, eq),
    ):
        with pytest.raises(ValueError, match=r"calendar times.*time_unit"):
            call()
    assert model.forecast(eq.system, ss.model_time(dated, "2 days", "2000-12-31"), 0.1).time[0] == 0.5


def test_names_decide_between_times_and_sites(tmp_path):
    pd.DataFrame({"year": range(1981, 2021), "forcing": RAMP}).to_csv(tmp_path / "years.csv", index=False)
    pd.Series(RAMP, np.arange(40) / 10, name="forcing").to_csv(tmp_path / "series.csv")
    netcdf(tmp_path / "valid.nc", valid_time=("valid_time", RAMP, {}), forcing=("valid_time lat", RAMP[:, None], {}))
    for path in list(tmp_path.iterdir()):
        assert_allclose(ss.load_series(path).values, RAMP[:, None])
    pd.DataFrame({"site": range(39, -1, -1), "forcing": RAMP[::-1]}).to_csv(tmp_path / "sites.csv", index=False)
    pd.Series(RAMP, name="forcing").to_csv(tmp_path / "counted.csv")
    netcdf(tmp_path / "profile.nc", time=("time", np.arange(40.0), {}), forcing=("site", RAMP, {}))
    for name in ("sites.csv", "counted.csv", "profile.nc"):
        assert_allclose(ss.load_series(tmp_path / name), RAMP)
    pd.DataFrame({"Jahr": range(1981, 2021), "forcing": RAMP}).to_csv(tmp_path / "unknown.csv", index=False)
    for path in (tmp_path / "unknown.csv", netcdf(tmp_path / "bare.nc", forcing=("time", RAMP, {}))):
        with pytest.raises(ValueError, match="runs along"):
            ss.load_series(path)


def test_row_labels_are_no_data(tmp_path, rng):
    u = rng.normal(size=(5, 3))
    table = pd.DataFrame(u, columns=["x", "y", "z"])
    table.rename_axis("member").to_csv(tmp_path / "named.csv")
    table.set_axis(list("abcde")).to_csv(tmp_path / "lettered.csv")
    table.to_csv(tmp_path / "headless.csv", header=False)
    pd.DataFrame(u.T, columns=list("abcde")).rename_axis("site").to_csv(tmp_path / "by-site.csv")
    for path in tmp_path.iterdir():
        assert_allclose(ss.load_ensemble(path, 3), u, rtol=1e-14)
    with pytest.raises(ValueError, match=r"named\.csv"):
        ss.load_ensemble(tmp_path / "named.csv", 4)
    with pytest.raises(ValueError, match="has 3 sites, not 5"):
        ss.load_ensemble(netcdf(tmp_path / "a.nc", u=("member site", u, {})), 5)


def test_dart_files_and_named_columns_on_the_command_line(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    u = rng.normal(2, 3, (10, 40))
    labels = np.array([list(text.ljust(15)) for text in ["ensemble mean"] + ["ensemble member"] * 10], "S1")
    copies = ("time copy StateVariable", np.vstack([u.mean(0), u])[None], {})
    assert_array_equal(ss.load_ensemble(netcdf("old.nc", state=copies, CopyMetaData=("copy text", labels, {}))), u)
    netcdf(
        "filter.nc",
        time=("time", [1.0], {"units": "days"}),
        state=("time member location", 0 * u[None], {}),
        state_mean=("time location", u[:1], {}),
        analysis=("time member location", u[None], {}),
    )
    written(tmp_path, "when,CO2,CH4\n2001-01-01,8,1\n2001-01-02,10,1\n2001-01-03,10,1\n")
    options = "--variable initial=analysis --variable CO2 --time-column when --time-unit 10d --interpolation previous"
    assert main(f"simulate --initial filter.nc --forcing series.csv --duration 0.2 -o a.nc {options}".split()) == 0
    end = ss.integrate(ss.Lorenz96(forcing=10.0), ss.integrate(ss.Lorenz96(), u, 0.01, 10), 0.01, 10)
    assert_allclose(ss.load_statistics("a.nc").mean_field[-1], end.mean(0), atol=1e-12)


def test_what_is_not_needed_does_not_spoil_a_file(tmp_path, monkeypatch):
    def element(kind, *parts):
        body = b"".join(parts)
        return np.uint32([kind, len(body)]).tobytes() + body + bytes(-len(body) % 8)

    def integers(kind, *values):
        return element(kind, np.uint32(values).tobytes())

    needed = {"t": [0.0, 1.0], "F": [8.0, 9.0]}
    scipy.io.savemat(tmp_path / "a.mat", {**needed, "T": 5.0, "title": "run", "options": {"a": 1}})
    handle = element(14, integers(6, 13, 0), integers(5, 6, 1), element(1), integers(6, 0xDD000000, 2, 1, 1, 1, 1))
    with (tmp_path / "a.mat").open("ab") as stream:
        stream.write(element(14, integers(6, 17, 0), *(element(1, s) for s in (b"on", b"MCOS", b"datetime")), handle))
    np.savez_compressed(tmp_path / "a.npz", **needed, options={"a": 1}, large=np.zeros(10**6))
    netcdf(tmp_path / "a.nc", large=("x", np.zeros(10**6), {}), **{k: ("t", v, {}) for k, v in needed.items()})
    monkeypatch.setenv("STATSTOCH_MAX_FILE_GIB", "0.001")
    for path in tmp_path.iterdir():
        assert ss.load_series(path)(0.5) == 8.5
    with pytest.raises(ValueError, match="gzip format"):
        ss.load_series(written(tmp_path, b"\x1f\x8b\x08\x00", "a.csv.gz"))
