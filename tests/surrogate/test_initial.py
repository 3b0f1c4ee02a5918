"""Every closure starts from members, or from a Gaussian."""

import numpy as np
import pandas as pd
import pytest
import statstoch as ss
import torch
import xarray as xr
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore::statstoch.RangeWarning")


@pytest.mark.parametrize("name", ["homogeneous", "lorenz96", "two-scale"])
def test_members_are_as_good_as_their_statistics(name):
    model = ss.load_model(name)
    system, duration, u = model.equilibrium.system, 4 * model.settings.dt, model.equilibrium.sample(50, 0.8)
    expected = model.forecast(system, ss.simulate(system, u, 0.0, covariance=True), duration)
    sites = u[:, : system.sites]
    labelled, gaussian = xr.DataArray(u.T, dims=("site", "member")), ss.gaussian(sites.mean(0), np.cov(sites.T))
    for start in (u, u.tolist(), torch.tensor(u), labelled):
        xr.testing.assert_allclose(model.forecast(system, start, duration), expected)
    mixed = model.forecast(system, [u[:9], u, gaussian], duration)
    xr.testing.assert_allclose(mixed.isel(case=1, drop=True), expected)
    # Only a closure that reads the flux can tell 50 members from their Gaussian, and it hardly does.
    assert_allclose(mixed.mode_variance[2], expected.mode_variance, rtol=0.03 if model.settings.reads_flux else 1e-7)
    tracked = model.forecast(system, torch.tensor(u, requires_grad=True), duration)
    assert_allclose(tracked.mode_variance.detach(), expected.mode_variance)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (lambda: np.ones((1, 40)), "at least 2 members"),
        (lambda: np.ones((9, 39)), "last axis must be n = 40"),
        (lambda: np.full((9, 40), np.nan), "non-finite"),
        (lambda: ss.gaussian(np.ones(40), np.eye(39)), "covariance of"),
        (lambda: ss.gaussian(np.ones(40), -np.eye(40)), "positive semi-definite"),
        (lambda: "start.nc", "array of members"),
    ],
)
@pytest.mark.parametrize("name", ["homogeneous", "lorenz96"])
def test_bad_starts_are_named(name, start, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ss.load_model(name).forecast(ss.Lorenz96(), start(), 0.1)


@pytest.mark.filterwarnings("ignore::statstoch.RangeWarning")
@pytest.mark.parametrize("name", ["lorenz96", "homogeneous"])
def test_no_case_is_changed_by_its_neighbours(name, eq):
    model = ss.load_model(name)
    uneven = eq.start().assign(site_variance=eq.start().site_variance * np.linspace(0.5, 1.5, 40))
    entries = [
        eq.sample(300),
        eq.start(0.7),
        ss.gaussian(eq.mean_field, eq.covariance),
        uneven,
        eq.sample(30),
        eq.start(),
    ]
    systems = [ss.Lorenz96(forcing=7.5 + case / 5) for case in range(len(entries))]
    together = model.forecast(systems, entries, 0.3)
    for case, (system, entry) in enumerate(zip(systems, entries, strict=True)):
        xr.testing.assert_allclose(together.isel(case=case), model.forecast(system, entry, 0.3), rtol=1e-9)


@pytest.mark.filterwarnings("ignore::statstoch.RangeWarning")
@pytest.mark.parametrize("name", ["lorenz96", "homogeneous"])
def test_exactly_observed_sites_are_a_valid_initial_condition(name, eq):
    covariance = eq.covariance
    analysis = covariance - covariance[:, ::4] @ np.linalg.solve(covariance[::4, ::4], covariance[::4])
    analysis[0, 0] = -1e-15
    model = ss.load_model(name)
    forecast = model.forecast(ss.Lorenz96(), ss.gaussian(eq.mean_field, analysis), 0.2, members=10, state_times=0.2)
    assert np.isfinite(forecast.states).all() and (forecast.mode_variance >= 0).all()
    assert "Gaussian" in forecast.states.attrs["comment"]
    analysis[0, 0] = -0.01
    with pytest.raises(ValueError, match="positive semi-definite"):
        model.forecast(ss.Lorenz96(), ss.gaussian(eq.mean_field, analysis), 0.2)


@pytest.mark.parametrize("kind", ["series", "function"])
def test_a_pulse_between_the_steps_gives_its_whole_impulse(kind, eq):
    model = ss.load_model("lorenz96")
    pulse = ss.TimeSeries([0, 0.203, 0.214, 1], [8, 18, 8, 8], interpolation="previous")
    forcing = pulse if kind == "series" else lambda t: 8 + 10 * (0.203 <= t < 0.214)
    pulsed, plain = (model.forecast(ss.Lorenz96(forcing=f), eq.start(), 0.25).mean_field[-1] for f in (forcing, 8.0))
    assert float((pulsed - plain).mean()) == pytest.approx(0.11 * np.exp(-0.04), rel=0.05)


@pytest.mark.filterwarnings("ignore::statstoch.RangeWarning")
def test_a_continued_forecast_keeps_its_uncertainty(eq):
    model = ss.load_model("lorenz96")
    first = model.forecast(eq.system, eq.sample(40), 1.0, covariance=True)
    second = model.forecast(eq.system, first, 0.5)
    for name in ("mean_field_error", "site_variance_error"):
        np.testing.assert_allclose(second[name][0], first[name][-1], rtol=0.05)


@pytest.mark.parametrize("labelled", ["both", "mean", "covariance", "both, unlike"])
def test_a_mean_and_its_covariance_are_ordered_alike(labelled):
    names = ["x2", "x0", "x1"]
    mean = pd.Series([2.0, 0.0, 1.0], names)
    covariance = pd.DataFrame(np.diag([12.0, 10.0, 11.0]), names, names)
    if labelled == "both, unlike":
        covariance = covariance.loc[["x1", "x2", "x0"], ["x0", "x2", "x1"]]
    moments = ss.gaussian(
        mean.values if labelled == "covariance" else mean, covariance.values if labelled == "mean" else covariance
    )
    np.testing.assert_array_equal(moments["mean_field"], [0, 1, 2])
    np.testing.assert_array_equal(moments["covariance"], np.diag([10, 11, 12]))


def test_variances_by_site_do_not_pass_for_those_of_modes():
    moments = {"mean_field": np.full(16, 2.3), "mode_variance": np.linspace(1, 2, 16)}
    with pytest.raises(ValueError, match=r"wavenumber 15.*site_variance"):
        ss.load_model("lorenz96").forecast(ss.Lorenz96(16), moments, 0.0)
