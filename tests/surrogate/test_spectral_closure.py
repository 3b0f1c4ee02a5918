"""The anchored closure of spectral systems: its equations with any weights, and what `learn` makes of it."""

import warnings

import numpy as np
import pytest
import statstoch as ss
import torch
import xarray as xr
from numpy.testing import assert_allclose
from statstoch.autolearn.symmetry import possible_mean_modes, symmetrised
from statstoch.surrogate.model import build_closure

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
Y, X = np.meshgrid(*[2 * np.pi * np.arange(16) / 16] * 2, indexing="ij")
FLOW = ss.Barotropic(16, viscosity=0.02, damping=0.1, beta=1.5, forcing=np.cos(2 * Y))


def made_up_equilibrium(**errors):
    kx, ky = FLOW.wavenumbers
    return ss.Equilibrium(FLOW, 2 * np.cos(2 * Y).ravel(), 1 / (1 + kx**2 + ky**2), None, 0.05, 20.0, **errors)


def random_model(spread=0.3):
    eq = made_up_equilibrium()
    settings = ss.ModelSettings("anchored", [1, 7], range(len(eq.mode_variance)), dt=0.25, hidden=8, channels=3)
    closure = build_closure(eq, settings)
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for weights in closure.parameters():
            weights += spread * torch.randn(weights.shape, generator=generator, dtype=weights.dtype)
        closure.control_matrix.normal_(0, 0.01, generator=generator)
    return ss.Surrogate(eq, settings, closure.state_dict())


@pytest.fixture(scope="module")
def shipped():
    return ss.load_model("kolmogorov")


def test_the_equilibrium_is_a_fixed_point_for_any_weights():
    model = random_model()
    eq = model.equilibrium
    last = model.forecast(FLOW, eq.start(), 1.1).isel(time=-1)
    assert_allclose(last.mean_field, eq.mean_field, atol=1e-12)
    assert_allclose(last.mode_variance, eq.mode_variance, rtol=1e-12)
    assert_allclose(last.energy_spectrum, FLOW.energies(eq.mean_field, eq.mode_variance)["energy_spectrum"])


def test_no_weights_make_it_blow_up():
    model = random_model(spread=10.0)
    forecast = model.forecast(FLOW.replace(forcing=50 * FLOW.forcing), model.equilibrium.start(-20, 1e4), 500.0)
    assert np.isfinite(forecast.energy).all() and forecast.mode_variance.min() >= 0
    assert forecast.energy[1000:].max() < 2 * forecast.energy[:1000].max()


def test_a_short_forecast_has_the_exact_rates_of_the_forcing_and_the_damping():
    model = random_model(spread=0.0)
    eq = model.equilibrium
    last = model.forecast(FLOW.replace(forcing=1.5 * FLOW.forcing, damping=0.3), eq.start(), 1e-4).isel(time=-1)
    assert_allclose((last.mean_field - eq.mean_field) / 1e-4, 0.5 * FLOW.forcing - 0.2 * eq.mean_field, atol=1e-3)
    assert_allclose((last.mode_variance / eq.mode_variance - 1) / 1e-4, -0.4, atol=1e-3)


def test_the_ensemble_tends_to_its_limit_and_has_the_statistics_that_it_reports():
    model = random_model()
    start = model.equilibrium.start(0.8, 1.4)
    limit = model.forecast(FLOW, start, 2.0)
    forecast = model.forecast(FLOW, start, 2.0, members=8192, state_times=2.0)
    assert_allclose(forecast.mode_variance, limit.mode_variance, rtol=0.06)
    z = np.fft.fft2((forecast.states[0] - forecast.mean_field[-1]).values.reshape(-1, 16, 16)) / 256
    assert_allclose((np.abs(z) ** 2).sum(0)[forecast.ky, forecast.kx] / 8191, forecast.mode_variance[-1])


def test_gradients_match_finite_differences():
    model = random_model()
    members = torch.tensor(FLOW.random_states(np.random.default_rng(0), 5))

    def spectrum(scale, damping, u0):
        system = FLOW.replace(forcing=lambda t: (1 + t) * scale * torch.tensor(FLOW.forcing), damping=damping)
        return model.forecast(system, u0, 0.6).energy_spectrum

    inputs = [torch.tensor(1.1).double(), torch.tensor(0.2).double(), members]
    with warnings.catch_warnings(action="ignore", category=ss.UnresolvedWarning):
        assert torch.autograd.gradcheck(spectrum, [part.requires_grad_() for part in inputs], fast_mode=True)


def test_symmetries_are_used_only_where_the_statistics_have_them(rng):
    plain = made_up_equilibrium()
    errors = {"mean_error": np.full(256, 0.01), "variance_error": 0.01 * plain.mode_variance}
    noise = 0.01 * FLOW.projected(rng.normal(size=256))
    noisy = ss.Equilibrium(FLOW, plain.mean_field + noise, plain.mode_variance, None, 0.05, 20.0, **errors)
    assert FLOW.wavenumbers[:, possible_mean_modes(symmetrised(noisy), [])].T.tolist() == [[0, 2], [0, 4]]
    jet = plain.mean_field + np.sin(Y).ravel()
    broken = ss.Equilibrium(FLOW, jet, plain.mode_variance, None, 0.05, 20.0, **errors)
    assert_allclose(symmetrised(broken).mean_field, jet)


def test_learn_finds_the_exact_response_of_a_nearly_linear_system(tmp_path):
    """Strong damping and weak noise leave each mode to relax at its own rate."""
    wave = np.sin(2 * np.pi * np.arange(16) / 16)
    system = ss.KuramotoSivashinsky(16, length=30.0, damping=1.0, noise=0.1, forcing=0.05 * wave)
    with warnings.catch_warnings(action="ignore", category=ss.PoorModelWarning):
        model = ss.learn(system, minutes=0.2, progress=False)
    eq = model.equilibrium
    forecast = model.forecast(system.replace(damping=1.3), eq.start(1.0, 0.7), 3.0)
    rates = 1.3 - system.rates().real
    target = 0.1**2 / 16 / (2 * rates)
    exact = target + (0.7 * eq.mode_variance[:6] - target) * np.exp(-2 * rates * forecast.time.values[:, None])
    assert_allclose(forecast.mode_variance, exact, rtol=0.1)
    assert set(model.record["families"]["forcing and scaled starts"]) >= {"mean", "variance", "spectrum_stated"}


def test_the_shipped_model_follows_monte_carlo(shipped):
    eq = shipped.equilibrium
    system = eq.system.replace(forcing=1.25 * eq.system.forcing, damping=0.07)
    members = np.asarray(eq.states, "f4")
    truth = ss.simulate(system, members, 6.0, eq.dt, 1.0)
    forecast = shipped.forecast(system, eq.start(), 6.0)
    gained = float(forecast.energy[-1] - forecast.energy[0])
    assert float(truth.energy[-1] - truth.energy[0]) == pytest.approx(gained, rel=0.2)
    assert_allclose(forecast.energy_spectrum[-1, 4:], truth.energy_spectrum[-1, 4:], rtol=0.2)
    assert len(ss.plot(forecast, truth).axes) == 6


def test_what_it_was_not_trained_on_is_warned_of(shipped):
    eq = shipped.equilibrium
    system = eq.system
    side = system.size
    across = system.forcing.reshape(side, side).T.ravel()
    shipped.forecast(system, eq.states, 1.0)
    with pytest.warns(ss.UnresolvedWarning, match="100% of the change of forcing"):
        shipped.forecast(system.replace(forcing=system.forcing + 0.01 * across), eq.start(), 1.0)
    with pytest.warns(ss.RangeWarning, match="damping reaches 0.3"):
        shipped.forecast(system.replace(damping=0.3), eq.start(), 1.0)
    with pytest.warns(ss.UnresolvedWarning, match="a mean that departs"):
        shipped.forecast(system, {"mean_field": eq.mean_field + across / 4, "mode_variance": eq.mode_variance}, 1.0)
    tilted = eq.mode_variance * np.linspace(1.5, 0.5, len(eq.mode_variance))
    with pytest.warns(ss.UnresolvedWarning, match="whose shape differs"):
        shipped.forecast(system, {"mean_field": eq.mean_field, "mode_variance": tilted}, 1.0)
    with pytest.raises(ValueError, match="another system"):
        shipped.forecast(system.replace(viscosity=0.02), eq.start(), 1.0)
    with pytest.raises(ValueError, match="no covariance"):
        shipped.forecast(system, eq.start(), 1.0, covariance=True)


def test_a_forecast_continues_another(shipped):
    eq = shipped.equilibrium
    system = eq.system.replace(damping=0.12)
    whole = shipped.forecast(system, eq.start(1.1, 0.8), 8.0)
    rest = shipped.forecast(system, whole.sel(time=slice(4)), 4.0)
    xr.testing.assert_allclose(rest.mode_variance, whole.mode_variance.sel(time=rest.time))
    assert (rest.mode_variance_error[0] >= whole.mode_variance_error.sel(time=4)).all()


def test_its_response_shrinks_with_the_change_and_it_returns_to_equilibrium(shipped):
    eq = shipped.equilibrium
    small, smaller = (shipped.response(eq.system.replace(damping=0.1 + change), 5.0) for change in (1e-3, 1e-4))
    for name in ("energy_spectrum", "energy_spectrum_error"):
        assert_allclose(small[name], 10 * smaller[name], atol=0.02 * float(abs(small[name]).max()))
    assert_allclose(shipped.forecast(eq.system, eq.start(0.7, 1.4), 300.0).mode_variance[-1], eq.mode_variance, 0.01)
