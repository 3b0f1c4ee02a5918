import h5py
import numpy as np
import pandas
import pytest
import scipy.io
import statstoch as ss
import xarray as xr
from conftest import written
from numpy.testing import assert_allclose, assert_array_equal
from statstoch.experiments.config import PRESETS, load_configuration, load_preset

TIMES, VALUES = np.array([0.0, 0.5, 1.0]), np.array([8.0, 8.25, 9.0])
CLEAN = "time,forcing\n0.0,8.0\n0.5,8.25\n1.0,9.0\n"


def save_mat73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).T
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


SAVERS = {
    "a.npz": lambda path, **arrays: np.savez(path, **arrays),
    "a.mat": lambda path, **arrays: scipy.io.savemat(path, arrays),
    "b.MAT": save_mat73,
}


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", "   ").replace(".", ","),
        CLEAN.replace(",", " , ").upper(),
        CLEAN.replace("\n", ",,\n\n"),
        CLEAN.split("\n", 1)[1],
        "# " + CLEAN,
        CLEAN.replace(",", ",,"),
        "time,note,forcing,who\n0,start,8,\n0.5,,8.25,me\n1,end of run,9,\n",
        ("Forçage, run 3\n# made in 2020\n,\n" + CLEAN).encode("cp1252"),
        'sep=,\n"t (days)","F [m/s]"\n"0,0","8,0"\n"0,5","8,25"\n"1,0","9,0"',
        "  0.0D+00  8.0D+00\n  5.0d-01  0.825D+01\n  1.0D+00  0.9+001\n",
        ",forcing,time,damping\n0,8,0,1\n1,8.25,.5,1\n2,9,1,1\n",
    ],
)
def test_text_as_people_save_it(tmp_path, content):
    series = ss.load_series(written(tmp_path, content))
    assert_array_equal([series.times, series.values.ravel()], [TIMES, VALUES])


@pytest.mark.parametrize("name", SAVERS)
def test_binary_series_in_any_orientation_and_type(tmp_path, name):
    field = np.arange(12).reshape(3, 4)
    for times, values in ((TIMES, field), (TIMES[None], field.T.astype(">f4")), (TIMES[:, None], field.astype("u1"))):
        SAVERS[name](tmp_path / name, TT=times, Forcing=values)
        assert_allclose(ss.load_series(tmp_path / name, 4)(0.25), [2, 3, 4, 5])
    SAVERS[name](tmp_path / name, profile=field[:1].T)
    assert_array_equal(ss.load_series(tmp_path / name, 4, "damping"), [0, 1, 2, 3])


def test_a_square_array_needs_its_axis_named(tmp_path, rng):
    square, times = rng.normal(size=(4, 4)), np.arange(4)
    np.savez(tmp_path / "f.npz", t=times, f=square)
    np.save(tmp_path / "u.npy", square)
    with pytest.raises(ValueError, match=r"f\.npz: f is square.*--time-axis"):
        ss.load_series(tmp_path / "f.npz", 4)
    with pytest.raises(ValueError, match=r"u\.npy: .* square.*--site-axis"):
        ss.load_ensemble(tmp_path / "u.npy", 4)
    assert_array_equal(ss.load_series(tmp_path / "f.npz", 4, time_axis=1).values, square.T)
    assert_array_equal(ss.load_ensemble(tmp_path / "u.npy", 4, site_axis=0), square.T)
    for engine in ("h5netcdf", "scipy"):
        named = xr.Dataset(
            {"Forcing": (("site", "Time"), square), "u0": (("site", "member"), square)}, {"Time": 1.0 * times}
        )
        named.to_netcdf(tmp_path / "named.nc", engine=engine)
        assert_array_equal(ss.load_series(tmp_path / "named.nc", 4).values, square.T)
        assert_array_equal(ss.load_ensemble(tmp_path / "named.nc", 4), square.T)


def test_ensembles_from_each_format(tmp_path, rng):
    u = rng.normal(size=(6, 4))
    np.save(tmp_path / "u.npy", u.T.astype(">f8"))
    np.savetxt(tmp_path / "u.txt", u)
    np.savetxt(tmp_path / "u.csv", u[:, ::-1], delimiter=",", header="u3,u2,u1,u0", comments="")
    pandas.DataFrame(u).to_csv(tmp_path / "indexed.csv")
    pandas.DataFrame(u).to_csv(tmp_path / "numbered.csv", index=False)
    ss.save_statistics(ss.simulate(ss.Lorenz96(4), u, 0.0, state_times=0.0), tmp_path / "run.nc")
    for name, save in SAVERS.items():
        save(tmp_path / name, X=u)
    for path in tmp_path.iterdir():
        assert_array_equal(ss.load_ensemble(path, 4), u)


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("remark", ["", "checked"])
def test_an_empty_last_column_does_not_cost_the_header(tmp_path, separator, remark):
    text = f"mean,time,R_1,notes\n2.5,0.0,0.75,\n3.5,0.5,0.25,{remark}\n".replace(",", separator)
    loaded = ss.load_statistics(written(tmp_path, text), n=4)
    assert_array_equal(
        [loaded.time, loaded.mean_field[:, 0], loaded.mode_variance[:, 0]], [[0, 0.5], [2.5, 3.5], [0.75, 0.25]]
    )


@pytest.mark.filterwarnings("ignore::statstoch.RangeWarning")
def test_statistics_made_elsewhere_train_a_model(tmp_path, eq):
    runs = ss.sweep(eq, [ss.Scenario(eq.system, alpha) for alpha in (0.6, 0.9, 1.2, 1.4)], 256, 0.1)
    mean, variance = runs.mean_field.mean("site").values, runs.mode_variance.values[..., 6:13]
    for case, (name, save) in enumerate(SAVERS.items()):
        save(tmp_path / name, T=runs.time.values, MEAN=mean[case], R=variance[case].T, k=np.arange(6, 13), F=8, d=1)
    header = ";".join(["Time", "Mean", "Forcing", "Damping", *(f"R_{k}" for k in range(6, 13))])
    table = np.column_stack([runs.time, mean[3], np.full(11, 8), np.ones(11), variance[3]])
    np.savetxt(tmp_path / "a.csv", table, delimiter=";", header=header)
    loaded = [ss.load_statistics(tmp_path / name, n=40) for name in (*SAVERS, "a.csv")]
    settings = ss.ModelSettings(hidden=4), ss.TrainingSettings(epochs=2)
    ours, theirs = (ss.train(data, eq, *settings).forecast(eq.system, eq.start(0.9), 0.05) for data in (runs, loaded))
    xr.testing.assert_allclose(ours, theirs, atol=1e-5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "0.7,8\n", "line 5, the time 0.7 comes after 1"),
        (CLEAN + "1.0,8\n", "line 5, the time 1 is repeated"),
        (CLEAN + "1.5,8\n2,8\n3.5,8\n", "line 7, there is a gap from t = 2 to 3.5"),
        (CLEAN.replace("8.25", ""), "line 3: the table has 2 columns"),
        (CLEAN.replace("8.0", "n/a"), "line 2, column 2: 'n/a'"),
        (CLEAN.replace("0.0,", ","), "line 2, column 1: the cell is empty"),
        (CLEAN.replace("0.0,", "O.O,"), "line 2, column 1: 'O.O'"),
        (CLEAN.replace("8.25", "NaN"), "line 3, column 2"),
        ("t;f\n0;1.234\n1;8,5\n", "one decimal mark"),
        ("t,a,b\n0,1,2\n1,1,2\n", "nothing is called forcing"),
        ("t,f,F\n0,1,2\n1,1,2\n", "two entries are called 'f'"),
        ("May,8,1\nJune,9,1\n", "line 1, column 1: 'May'"),
        (CLEAN.replace("0.5", "#DIV/0!"), "line 3, column 1: '#DIV/0!'"),
        ("8\n9\n", "there are no times"),
        ("time,forcing\n", "no rows of numbers"),
        ("", "empty"),
        (b"\x93NUMPY\x01\x00v\x00", "binary data"),
    ],
)
def test_doubtful_text_is_refused_with_file_place_and_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=rf"series\.csv.*{message}"):
        ss.load_series(written(tmp_path, content))


def test_a_short_series_is_refused_before_the_run(tmp_path):
    system = ss.Lorenz96(forcing=ss.load_series(written(tmp_path, CLEAN)))
    with pytest.raises(
        ValueError, match=r"series\.csv: the forcing covers t = 0 to 1, but the run needs it from 0 to 2"
    ):
        ss.simulate(system, np.ones((2, 40)), 2.0)


def test_pickles_and_oversized_files_are_refused(tmp_path, monkeypatch):
    np.savez(tmp_path / "objects.npz", u=np.array([{}], object))
    with pytest.raises(ValueError, match=r"objects\.npz.*allow_pickle"):
        ss.load_ensemble(tmp_path / "objects.npz")
    np.savez_compressed(tmp_path / "large.npz", u=np.zeros((2**15, 40)))
    monkeypatch.setenv("STATSTOCH_MAX_FILE_GIB", "0.001")
    with pytest.raises(ValueError, match=r"would need 10\.0 MiB, past the limit"):
        ss.load_ensemble(tmp_path / "large.npz")


def test_configuration_inherits_and_finds_files_beside_it(tmp_path):
    text = 'preset = "paper-inhomogeneous"\r\n[System]\r\nforcing = "series.csv"\r\n[training]\r\nLearning-Rate = 1\r\n'
    written(tmp_path, CLEAN)
    config = load_configuration(written(tmp_path, text.encode("utf-16"), "a.toml"))
    assert (config.training.learning_rate, config.training.members, config.model.mean_modes) == (1, 500, (0, 1, 2, 3))
    assert config.system.build().forcing(0.5) == 8.25
    assert {load_preset(name).model.closure for name in PRESETS} == {"anchored", "paper", "local"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[training]\nepohcs = 3", "Did you mean 'epochs'"),
        ("[modle]\nhidden = 3", "Did you mean 'model'"),
        ('presett = "demo"', "Did you mean 'preset'"),
        ('[training]\nepochs = "3"', "training.epochs should be a value like 100"),
        ("[training]\nepochs = 0", "epochs must be at least 1"),
        ("[run]\ndt = 0,1", "line 2"),
        ("format_version = 2", "Upgrade statstoch"),
    ],
)
def test_bad_configurations_are_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=rf"a\.toml.*{message}"):
        load_configuration(written(tmp_path, text, "a.toml"))
