"""Standard errors, observables, and batches of systems."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import statstoch as ss
import torch
import xarray as xr
from conftest import triad
from numpy.testing import assert_allclose, assert_array_equal
from statstoch.statistics import simulation
from statstoch.statistics.observables import Observables

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
OBSERVABLES = {"hot": lambda u: u > 5, "peak": lambda u: u.max(-1), "pairs": lambda u: u[:, :2, None] * u[:, None, :3]}


def test_standard_errors_are_the_scatter_also_for_heavy_tails(rng):
    u0 = rng.laplace(size=(200, 2000, 4))
    run = ss.simulate(ss.Lorenz96(4), u0, 0.0, errors=True)
    for name in ("mean_field", "site_variance"):
        assert float(run[name].var("case").mean() / (run[f"{name}_error"] ** 2).mean()) == pytest.approx(1, abs=0.15)
    assert "kurtosis" not in run


def test_observables_are_those_of_the_states_whatever_the_shards(arrays, rng, monkeypatch):
    monkeypatch.setattr(simulation, "SHARD_MEMBERS", 7)
    u0 = rng.normal(2, 3, (30, 9))
    system = ss.Lorenz96(9, lambda t: 8 + t)
    run = ss.simulate(system, arrays.convert("u0", u0, "float64"), 0.2, 0.01, 0.1, observables=OBSERVABLES, errors=True)
    path = ss.trajectory(system, u0, 0.01, 20, every=10)
    for name, function in {**OBSERVABLES, "mean_field": lambda u: u}.items():
        values = np.array([function(u) for u in path], float)
        assert_allclose(run[name], values.mean(1), atol=1e-10)
        assert_allclose(run[f"{name}_error"], values.std(1, ddof=1) / 30**0.5, atol=1e-10)
    assert run.hot.dims == ("time", "site")


def test_they_pass_through_sweeps_executors_caches_and_files(eq, tmp_path):
    cases = [ss.Scenario(eq.system, alpha) for alpha in (0.5, 1.0, 1.5)]

    def run(level, **options):
        return ss.sweep(eq, cases, 64, 0.1, errors=True, observables={"hot": lambda u: u > level}, share=2, **options)

    first = run(5, cache_dir=tmp_path / "cache")
    with ThreadPoolExecutor(2) as executor:
        xr.testing.assert_identical(run(5, executor=executor), first)
    files = len(list((tmp_path / "cache").iterdir()))
    xr.testing.assert_identical(run(5, cache_dir=tmp_path / "cache"), first)
    assert len(list((tmp_path / "cache").iterdir())) == files
    assert run(8, cache_dir=tmp_path / "cache").hot.mean() < first.hot.mean()
    assert first["sample"].values.tolist() == [0, 0, 1]
    ss.save_statistics(first, tmp_path / "a.nc")
    xr.testing.assert_identical(ss.load_statistics(tmp_path / "a.nc"), first)
    assert pickle.loads(pickle.dumps(Observables(OBSERVABLES))).functions["peak"](np.eye(2)).tolist() == [1, 1]


@pytest.mark.parametrize(
    ("observables", "message"),
    [
        ({"energy": np.abs}, "another name"),
        ({"a/b": np.abs}, "cannot name"),
        ({"total": np.sum}, "for each member"),
        ({"bad": lambda u: np.full(len(u), np.nan)}, "non-finite"),
        ({"edit": lambda u: u.__iadd__(1)}, "read-only"),
        ([np.abs], "must be a dict"),
    ],
)
def test_a_bad_observable_is_named(observables, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ss.simulate(ss.Lorenz96(4), np.ones((3, 4)), 0.01, observables=observables)


@pytest.mark.parametrize("bins", [[8, np.inf], [-np.inf, 0, 3, np.inf], [-np.inf, np.inf]])
def test_bins_may_be_open_ended(arrays, bins, rng):
    u0 = rng.normal(2, 4, (100, 5)).astype("f4")
    counts = ss.simulate(ss.Lorenz96(5), arrays.convert("u0", u0, "float32"), 0.0, bins=bins).histogram[0]
    assert_array_equal(counts, [np.histogram(site, bins)[0] for site in u0.T])


def test_a_list_of_systems_shares_the_ensemble_and_its_noise(rng, monkeypatch):
    monkeypatch.setattr(simulation, "SHARD_MEMBERS", 16)
    terms = ([[0, 1, 2], [1, 0, 2], [2, 0, 1]], [3.0, -1.0, -2.0])
    systems = [triad(), triad().replace(quadratic=terms, noise=0.3), triad().replace(linear=np.eye(3, k=1))]
    u0 = rng.normal(size=(40, 3))
    together = ss.simulate(systems, u0, 0.2, covariance=True)
    for case, system in enumerate(systems):
        xr.testing.assert_allclose(together.isel(case=case), ss.simulate(system, u0, 0.2, covariance=True))
    equilibria = ss.equilibrium([triad(), triad(noise=2.0)], members=256)
    assert [own.site_variance.mean() for own in equilibria] == pytest.approx([0.5, 2], rel=0.03)


@pytest.mark.parametrize("varies", [False, True])
def test_a_forcing_for_each_case_shares_one_ensemble(eq, varies):
    levels = np.linspace(7, 9, 3)[:, None, None]
    run = ss.simulate(ss.Lorenz96(forcing=(lambda t: levels) if varies else levels), eq.ensemble(32), 0.1)
    alone = ss.simulate(ss.Lorenz96(forcing=9.0), eq.ensemble(32), 0.1)
    xr.testing.assert_allclose(run.isel(case=2), alone)


@pytest.mark.parametrize("where", ["u0", "forcing", "function", "series", "linear"])
def test_a_detached_gradient_is_warned_of(where):
    one = torch.ones((), dtype=torch.float64, requires_grad=True)
    changes = {
        "forcing": {"forcing": one},
        "function": {"forcing": lambda t: t * one},
        "series": {"forcing": ss.TimeSeries([0, 1], one * torch.ones(2))},
        "linear": {"linear": one * torch.eye(3)},
    }
    arguments = (triad(**changes.get(where, {})), torch.ones(2, 3) * (one if where == "u0" else 1), 0.02)
    with pytest.warns(UserWarning, match="detached"):
        ss.simulate(*arguments)
    with torch.no_grad():
        ss.simulate(*arguments)
