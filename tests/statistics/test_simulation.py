import tracemalloc

import numpy as np
import pytest
import statstoch as ss
import torch
import xarray as xr
from conftest import wave
from numpy.testing import assert_allclose, assert_array_equal
from statstoch.kernels import reference
from statstoch.statistics import plans, simulation
from statstoch.statistics.scores import hold_last_value


def assert_describes(run, u, tolerance=1e-11):
    assert_allclose(run.mean_field, u.mean(0), atol=tolerance)
    assert_allclose(run.mode_variance, (np.fft.rfft(u) / u.shape[1]).var(0, ddof=1), rtol=tolerance)
    assert_allclose(run.energy, (u**2).sum(1).mean() / 2, rtol=tolerance)
    if "covariance" in run:
        assert_allclose(run.covariance, np.cov(u.T), atol=tolerance)


@pytest.mark.parametrize("longest", [2, 7, 1000])
def test_statistics_survive_shards_and_segments(rng, monkeypatch, longest):
    monkeypatch.setattr(simulation, "SHARD_MEMBERS", 50)
    monkeypatch.setattr(plans, "longest_segment", lambda *_: longest)
    u0, system = rng.normal(2, 3, (101, 9)), ss.Lorenz96(9, lambda t: 8 + t * wave(1, n=9))
    run = ss.simulate(system, u0, 0.12, 0.01, 0.03, t0=1.0, covariance=True, state_times=[1.0, 1.09])
    assert_array_equal(run.time, [1.0, 1.03, 1.06, 1.09, 1.12])
    for index, time in enumerate(run.time.values):
        u = reference.integrate(u0, system.forcing, 1.0, 0.01, 3 * index, t0=1.0)
        assert_describes(run.sel(time=time), u)
        assert_allclose(run.forcing.sel(time=time), system.forcing(time))
        if time in run.state_time:
            assert_allclose(run.states.sel(state_time=time), u, atol=1e-12)


@pytest.mark.parametrize("n", [4, 5, 6, 8, 11, 18, 32, 35, 49, 100, 128])
def test_every_radix_of_the_transform(rng, n):
    u0 = rng.normal(2, 3, (70, n))
    assert_describes(ss.simulate(ss.Lorenz96(n), u0, 0.0).isel(time=0), u0)


def test_a_tiny_spread_keeps_its_digits_in_float32(rng):
    u0 = (rng.normal(5, 3, 40) + 1e-3 * rng.normal(size=(5000, 40))).astype("float32")
    assert_describes(ss.simulate(ss.Lorenz96(), u0, 0.0).isel(time=0), u0.astype(float), 2e-6)


def test_leading_axes_are_cases(rng):
    u0, forcing = rng.normal(2, 3, (3, 20, 40)), np.array([7.0, 8.0, 9.0])[:, None, None]
    for given in (forcing, lambda t: forcing):
        runs = ss.simulate(ss.Lorenz96(forcing=given), torch.tensor(u0), 0.05)
        for case in range(3):
            assert_describes(runs.isel(case=case, time=-1), reference.integrate(u0[case], 7.0 + case, 1, 0.01, 5))


def test_memory_does_not_grow_with_members(eq):
    def peak(members):
        ensemble = ss.Equilibrium(eq.system, eq.mean_field, eq.mode_variance, spin_up=0.01).ensemble(members)
        tracemalloc.start()
        ss.simulate(eq.system, ensemble, 0.02)
        result = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return result

    assert peak(10 * 65_536) < 1.1 * peak(65_536)


def test_equilibrium_matches_published_values_and_the_mean_equation():
    steady = ss.equilibrium(ss.Lorenz96(), members=2048)
    variance = steady.covariance[0, 0]
    # Qi and Harlim's published runs have a mean of 2.3423 and an energy of 374.6.
    assert_allclose([steady.mean, 20 * (steady.mean**2 + variance)], [2.3423, 374.6], rtol=2e-3)
    # In a steady state the forcing puts in the energy that the damping takes out.
    assert_allclose(8 * steady.mean, steady.mean**2 + variance, rtol=2e-3)
    assert steady.leading_modes(variance_share=0.58) == ([0], list(range(6, 13)))


def test_samples_are_steady_seeded_and_scaled(eq):
    run = ss.simulate(eq.system, eq.sample(16_384, seed=1, dtype="float32"), 1.0, sample_dt=0.25)
    assert_allclose(run.mean_field.mean("site"), eq.mean, atol=0.01)
    assert_allclose(run.mode_variance / eq.mode_variance, 1, atol=0.045)
    plain, scaled = eq.sample(50, seed=1), eq.sample(50, alpha=0.7, beta=1.44, seed=1)
    assert_allclose(scaled, 0.7 * eq.mean + 1.2 * (plain - eq.mean), atol=1e-12)
    assert np.abs(plain - eq.sample(50, seed=2)).mean() > 1


def test_response_error_by_hand(eq):
    def statistics(mean, first_wave, ratio):
        start = eq.start(beta=ratio)
        return start.assign(mean_field=start.mean_field + mean + first_wave * wave(1))

    truths = [statistics(3.0, 1.0, 1.5), statistics(-4.0, 0.0, 0.5)]
    errors = ss.response_error([statistics(3.0, 0.8, 1.45), statistics(-3.5, 0.0, 0.55)], truths, eq, mean_modes=[0, 1])
    assert errors == pytest.approx({"mean": 0.1, "variance": 0.1, "inhomogeneous_mean": 0.2})
    assert ss.response_error([eq.start()] * 2, truths, eq) == pytest.approx({"mean": 1, "variance": 1})
    run = xr.concat([eq.start(alpha, alpha, time) for time, alpha in enumerate((5.0, 3.0, 2.0))], "time")
    assert ss.response_error(hold_last_value(run, 1.0), run, eq, after=1.0) == pytest.approx({"mean": 1, "variance": 1})


U0 = np.ones((4, 40))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda eq: ss.simulate(eq.system, U0, 1.005), "not a whole multiple of dt"),
        (lambda eq: ss.simulate(eq.system, U0, 1.0, 0.01, 0.025), "sample_dt = 0.025 is not"),
        (lambda eq: ss.simulate(eq.system, U0[:1], 1.0), "at least 2 members"),
        (lambda eq: ss.simulate(eq.system, U0 * np.nan, 1.0), "u0 has the non-finite"),
        (lambda eq: ss.simulate(eq.system, U0, 1.0, state_times=[2.0]), "past the end"),
        (lambda eq: ss.simulate(ss.Lorenz96(forcing=U0), U0, 1.0), "share their forcing"),
        (lambda eq: ss.simulate(eq.system, U0, 1e9), r"would need .* TiB"),
        (lambda eq: ss.simulate(eq.system, U0, 1.0, device="gpu"), "Unknown device"),
        (lambda eq: eq.sample(10**13), "would need"),
        (lambda eq: eq.sample(5, beta=-1), "beta"),
        (lambda eq: ss.equilibrium(ss.Lorenz96(forcing=np.cos)), "constant in time"),
        (lambda eq: ss.response_error(eq.start(), eq.start(time=1), eq), "share no times"),
        (lambda eq: ss.response_error(eq.start(), eq.start(), eq), "no response"),
        (lambda eq: ss.response_error(eq.start(), [eq.start(2)] * 2, eq), "Along case"),
    ],
)
def test_bad_input_is_named(eq, call, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        call(eq)


def test_results_of_the_same_layout_share_nothing(rng):
    u0 = rng.normal(2, 3, (5, 40))
    first = ss.simulate(ss.Lorenz96(), u0, 0.02)
    kept = first.copy(deep=True)
    first.mean_field.values[:] = 0
    first.attrs["note"] = first.time.attrs["units"] = first.energy.attrs["units"] = first.site.encoding["x"] = "edited"
    first["time"] = first.time + 1
    second = ss.simulate(ss.Lorenz96(), u0, 0.02)
    assert second.identical(kept)
    assert not second.site.encoding
    assert not first.mean_field.any()


def test_higher_moments_and_histograms_merge_over_shards(rng):
    u0, edges = rng.gamma(2, 2, (70_001, 5)), np.linspace(-5, 15, 9)
    last = ss.simulate(ss.Lorenz96(5), u0, 0.02, 0.01, higher_moments=True, bins=edges).isel(time=-1)
    end = ss.integrate(ss.Lorenz96(5), u0, 0.01, 2)
    standard = (end - end.mean(0)) / end.std(0)
    assert_allclose(last.skewness, (standard**3).mean(0), rtol=1e-8)
    assert_allclose(last.kurtosis, (standard**4).mean(0), rtol=1e-8)
    assert (last.histogram.values == [np.histogram(site, edges)[0] for site in end.T]).all()
