"""What a file declares goes before any guess, and means the same in memory."""

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import statstoch as ss
import xarray as xr
from conftest import written
from numpy.testing import assert_allclose, assert_array_equal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
YEARS, FORCING, WARMING = np.arange(1.0, 7), 8 + np.arange(6) ** 2 / 9, np.arange(6) ** 1.3 / 7


def test_a_temperature_is_not_the_time(tmp_path):
    table = pd.DataFrame({"year": YEARS, "F": FORCING, "T": WARMING})
    table.to_csv(tmp_path / "a.csv", index=False)
    assert_array_equal(ss.load_series(tmp_path / "a.csv").times, YEARS)
    array = xr.DataArray(FORCING, {"year": YEARS, "T": ("year", WARMING)}, "year")
    assert_array_equal(ss.Lorenz96(forcing=array).forcing.times, YEARS)
    table.rename(columns={"year": "site"}).to_csv(tmp_path / "a.csv", index=False)
    assert_allclose(ss.load_series(tmp_path / "a.csv", 6), FORCING)
    for names in ({"year": "Jahr"}, {"T": "t"}):
        table.rename(columns=names).to_csv(tmp_path / "a.csv", index=False)
        with pytest.raises(ValueError, match=r"may be (T or Jahr|t or year).*time_column"):
            ss.load_series(tmp_path / "a.csv")


def test_a_mean_and_a_spread_are_no_members(tmp_path, rng):
    u = rng.normal(size=(6, 5))
    names = [*(f"member_{m}" for m in range(6)), "mean", "ens_spread"]
    table = pd.DataFrame(np.vstack([u, u.mean(0), u.std(0)]), pd.Index(names, name="member"))
    table.to_csv(tmp_path / "rows.csv")
    table.T.rename_axis("site").to_csv(tmp_path / "columns.csv")
    array = xr.DataArray(table.values, {"member": names}, ("member", "site"), "u")
    array.to_netcdf(tmp_path / "a.nc")
    for path in tmp_path.iterdir():
        assert_allclose(ss.load_ensemble(path, 5), u)
    with pytest.warns(UserWarning, match="mean, ens_spread among its members"):
        assert ss.simulate(ss.Lorenz96(5), array, 0.0).attrs["members"] == 6
    np.save(tmp_path / "a.npy", table.values)
    with pytest.warns(UserWarning, match="member 6 is the mean"):
        ss.load_ensemble(tmp_path / "a.npy", 5)


def test_a_matlab_struct_is_a_group(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"forcing": {"t": YEARS, "level": FORCING}, "dt": 0.01})
    with h5py.File(tmp_path / "b.mat", "w", userblock_size=512) as file:
        file.update({"forcing/t": YEARS[None], "forcing/level": FORCING[None], "dt": [[0.01]]})
    for path in tmp_path.iterdir():
        for variable in (None, "forcing", "forcing/level"):
            series = ss.load_series(path, variable=variable)
            assert_array_equal([series.times, series.values[:, 0]], [YEARS, FORCING])
    scipy.io.savemat(tmp_path / "a.mat", {"runs": np.array([YEARS, "text"], object), "gain": 0.01})
    with pytest.raises(ValueError, match="runs is a MATLAB cell"):
        ss.load_series(tmp_path / "a.mat")


def test_netcdf_groups_have_their_own_times_and_paths(tmp_path):
    path = tmp_path / "a.nc"
    with netCDF4.Dataset(path, "w") as file:
        groups = {"own": file.createGroup("own"), "inherits": file.createGroup("inherits")}
        for place, times in ((file, 10 * YEARS), (groups["own"], YEARS)):
            place.createDimension("time", 6)
            place.createVariable("time", "f8", "time")[:] = times
        for offset, group in enumerate(groups.values()):
            group.createDimension("k", 3)
            for name in ("forcing", "mean"):
                group.createVariable(name, "f8", "time")[:] = FORCING + offset
            group.createVariable("variance", "f8", ("time", "k"))[:] = 1
    with pytest.raises(ValueError, match=r"own/forcing and inherits/forcing.*variable="):
        ss.load_series(path)
    with pytest.raises(ValueError, match=r"own/mean and inherits/mean.*group="):
        ss.load_statistics(path, 4)
    for offset, (name, times) in enumerate({"own": YEARS, "inherits": 10 * YEARS}.items()):
        series, statistics = ss.load_series(path, variable=f"/{name}/forcing"), ss.load_statistics(path, 4, group=name)
        assert_array_equal([series.times, statistics.time], [times, times])
        assert_array_equal([series.values[:, 0], statistics.forcing[:, 0]], [FORCING + offset] * 2)


@pytest.mark.parametrize("values", ["value", None])
def test_a_pivoted_frame_keeps_the_ring_in_order(tmp_path, rng, values):
    u, system = rng.normal(size=(5, 12)), ss.Lorenz96(12)
    rows = pd.DataFrame([(m, f"x{j}", x) for (m, j), x in np.ndenumerate(u)], columns=["member", "site", "value"])
    wide = rows.pivot(index="member", columns="site", **{"values": values} if values else {})
    for frame in (wide, wide.rename_axis(columns=[None] * wide.columns.nlevels)):
        assert_array_equal(ss.integrate(system, frame, 0.01, 0), u)
    rows.pivot(index="site", columns="member", values="value").to_csv(tmp_path / "a.csv")
    assert_allclose(ss.load_ensemble(tmp_path / "a.csv", 12), u)


@pytest.mark.parametrize(
    "text",
    [
        "Annual forcing from 1765 to 1766\nyear forcing\n1765 8.1\n1766 8.2\n",
        "Annual forcing from 1765 to 1766\n1765 8.1\n1766 8.2\n",
        "Forcing, version 2, 2019\nyear,forcing\n1765,8.1\n1766,8.2\n",
        "year,forcing,q1,Q1,q_01,a,A\n1765,8.1,1,1,1,1,1\n1766,8.2,1,1,1,1,1\n",
        "year,forcing\n1765,8.1 # checked\n# 2 more follow\n\n,,,\n1766,8.2,,\n",
    ],
)
def test_titles_remarks_and_other_columns_do_not_block_a_table(tmp_path, text):
    series = ss.load_series(written(tmp_path, text))
    assert_array_equal([series.times, series.values[:, 0]], [[1765, 1766], [8.1, 8.2]])


@pytest.mark.parametrize(("line", "message"), [("1500,x", "column 2: 'x'"), ("1500", "has 1"), ("1500,8,9", "has 3")])
def test_a_fault_far_down_a_table_is_named_by_its_line(tmp_path, line, message):
    rows = [line if row == 1500 else f"{row},8" for row in range(2000)]
    with pytest.raises(ValueError, match=f"line 1503.*{message}"):
        ss.load_series(written(tmp_path, "t,f\n\n" + "\n".join(rows)))


def test_two_scales_are_joined(tmp_path, rng):
    x, y = rng.normal(size=(5, 4)), rng.normal(size=(5, 12))
    xr.Dataset({"X": (("member", "k"), x), "Y": (("j", "member"), y.T)}).to_netcdf(tmp_path / "a.nc")
    scipy.io.savemat(tmp_path / "a.mat", {"X": x.T, "Y": y.T})
    pd.DataFrame(x).add_prefix("X").join(pd.DataFrame(y).add_prefix("Y")).to_csv(tmp_path / "a.csv", index=False)
    for path in tmp_path.iterdir():
        assert_allclose(ss.load_ensemble(path, 16), np.hstack([x, y]))


@pytest.mark.parametrize("valid", [np.int16([-100, 3000]), np.float32([0, 20])])
def test_packing_applies_exactly_once(tmp_path, valid):
    attributes = {"scale_factor": 0.01, "add_offset": 5.0, "valid_range": valid}
    for stored, is_sound in (([300, 400, 500, 400], True), ([300, 3001, 500, 400], False)):
        xr.DataArray(np.int16(stored), dims="site", attrs=attributes, name="forcing").to_netcdf(tmp_path / "a.nc")
        arrays = [xr.load_dataarray(tmp_path / "a.nc", mask_and_scale=decoded) for decoded in (True, False)]
        readers = [
            lambda: ss.load_series(tmp_path / "a.nc", 4),
            *(lambda a=a: ss.Lorenz96(4, a).forcing for a in arrays),
        ]
        for read in readers:
            if is_sound:
                assert_allclose(read(), [8, 9, 10, 9])
            else:
                with pytest.raises(ValueError, match="as missing"):
                    read()


def test_a_valid_range_may_outlive_its_numbers():
    kelvin = xr.DataArray([280.0, 281, 282, 281], dims="site", attrs={"valid_range": [270.0, 310]})
    assert_allclose(ss.Lorenz96(4, (kelvin - 272).assign_attrs(kelvin.attrs)).forcing, [8, 9, 10, 9])


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
def test_cut_statistics_are_refused(tmp_path, rng, kind):
    run, path = ss.simulate(ss.Lorenz96(), rng.normal(size=(9, 40)), 0.1), tmp_path / "a.nc"
    run.to_netcdf(path, format=kind, engine="netcdf4", unlimited_dims=["time"])
    xr.testing.assert_equal(ss.load_statistics(path), run)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match="truncated"):
        ss.load_statistics(path)
