"""Every closure starts from members, or from a Gaussian."""

import numpy as np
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
