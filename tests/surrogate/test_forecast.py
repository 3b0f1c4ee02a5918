import numpy as np
import pytest
import statstoch as ss
import torch
import xarray as xr
from conftest import wave
from numpy.testing import assert_allclose, assert_array_equal
from statstoch.surrogate.model import SHIPPED, build_closure

UNEVEN = ss.Lorenz96(40, 8.3 + wave(1, 0.4) + 0.7 * wave(2, 2.0), 1 + 0.3 * wave(3, 1.0))


def random_model(eq, size, seed=0, **options):
    settings = ss.ModelSettings(**{"hidden": 12, "channels": 4, "mean_modes": range(4), **options})
    closure, generator = build_closure(eq, settings), torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for parameter in closure.parameters():
            parameter.normal_(0, size, generator=generator)
    return ss.Surrogate(eq, settings, closure.state_dict())


def twice_energy(forecast):
    return (forecast.mean_field**2).mean("site") + 2 * forecast.mode_variance.sum("wavenumber")


def ball_radius(model):
    return model._closure(torch.device("cpu")).energy_radius(torch.tensor(UNEVEN.fields([0.0]))[None]).item()


@pytest.fixture(scope="module")
def history(eq):
    return ss.simulate(UNEVEN, eq.sample(4096, 0.8, 1.2), 1.0)


@pytest.mark.parametrize("mean_modes", [(0,), (0, 1, 2, 3)])
def test_equilibrium_is_a_fixed_point_for_any_weights(eq, mean_modes):
    forecast = random_model(eq, 0.1, mean_modes=mean_modes).forecast(eq.system, eq.start(), 1.0)
    assert_allclose(forecast.mean_field, eq.mean, rtol=1e-10)
    assert_allclose(forecast.mode_variance / eq.mode_variance[6:13], 1, rtol=1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_energy_falls_outside_its_ball_for_any_weights(eq, seed, monkeypatch):
    # So small a step follows the continuous-time model, and the guard is taken away.
    model, rng = random_model(eq, 3.0, seed, dt=1e-8), np.random.default_rng(seed)
    radius = ball_radius(model)
    monkeypatch.setattr(model._closure(torch.device("cpu")), "energy_radius", lambda fields: None)
    starts = xr.concat([eq.start(0.0).sel(wavenumber=slice(6, 12))] * 300, "case")
    waves = np.stack([wave(k, phase) for k in range(4) for phase in (0, np.pi / 2)])
    starts["mean_field"] += (rng.normal(size=(300, 1, 8)) * rng.lognormal(0, 2, (300, 1, 8))) @ waves
    starts["mode_variance"] *= rng.lognormal(0, 3, (300, 1, 7))
    growth = 1.001 * radius**2 / twice_energy(starts)
    starts = starts.assign(mean_field=starts.mean_field * growth**0.5, mode_variance=starts.mode_variance * growth)
    assert (twice_energy(model.forecast(UNEVEN, starts, 1e-8)).diff("time") < 0).all()


@pytest.mark.parametrize("seed", range(4))
def test_the_discrete_model_keeps_the_bound_for_any_weights(eq, seed):
    model = random_model(eq, 3.0, seed)
    energy = twice_energy(model.forecast(UNEVEN, [eq.start(), eq.start(50, 2000)], 5.0))
    assert (energy <= (1 + 1e-12) * np.maximum(energy[:, 0], ball_radius(model) ** 2)).all()


@pytest.mark.filterwarnings("ignore::statstoch.RangeWarning")
@pytest.mark.parametrize("members", [None, 20])
def test_far_outside_its_range_it_stays_finite_and_positive(eq, members):
    systems = [ss.Lorenz96(40, 1000 + 300 * wave(2), 0.05), ss.Lorenz96(40, -50.0), ss.Lorenz96(40, 0.0, 500.0)]
    for model in (ss.load_model("inhomogeneous"), random_model(eq, 5.0)):
        forecast = model.forecast(systems, eq.start(40, 900), 5.0, members)
        assert np.isfinite(twice_energy(forecast)).all()
        assert (forecast.mode_variance > 0).all()


def test_shifting_the_scenario_shifts_the_forecast_for_any_weights(eq, history):
    model, shifted = (
        random_model(eq, 0.2),
        UNEVEN.replace(forcing=np.roll(UNEVEN.forcing, 7), damping=np.roll(UNEVEN.damping, 7)),
    )
    plain, moved = model.forecast(UNEVEN, history, 1.0), model.forecast(shifted, history.roll(site=7), 1.0)
    assert np.ptp(plain.mean_field[-1].values) > 0.1
    assert_allclose(moved.mean_field, plain.mean_field.roll(site=7), atol=1e-9)
    assert_allclose(moved.mode_variance, plain.mode_variance, atol=1e-9)


def test_history_restores_the_memory(eq):
    model = random_model(eq, 0.2)
    whole = model.forecast(UNEVEN, eq.start(0.7), 1.0)
    resumed, cold = (model.forecast(UNEVEN, whole.isel(time=part), 0.5) for part in (slice(51), 50))
    assert_array_equal(resumed.time, whole.time[50:])
    assert_allclose(resumed.mean_field, whole.mean_field[50:], atol=1e-10)
    assert np.abs(cold.mean_field - resumed.mean_field).max() > 1e-3
    coarse = model.forecast(UNEVEN, whole.isel(time=slice(0, 51, 5)), 0.5)
    assert_allclose(coarse.mean_field, resumed.mean_field, atol=1e-10)


def test_batches_equal_single_forecasts(eq):
    model, levels = random_model(eq, 0.2), np.array([7.0, 8.5])
    singles = xr.concat([model.forecast(ss.Lorenz96(forcing=level), eq.start(0.7), 0.2) for level in levels], "case")
    for system, start in (
        ([ss.Lorenz96(forcing=level) for level in levels], eq.start(0.7)),
        (ss.Lorenz96(forcing=levels[:, None]), [eq.start(0.7)] * 2),
        (ss.Lorenz96(forcing=lambda t: levels[:, None]), eq.start(0.7)),
    ):
        xr.testing.assert_allclose(model.forecast(system, start, 0.2), singles)


@pytest.mark.parametrize("members", [None, 16])
def test_gradients_with_respect_to_forcing_and_damping(eq, members):
    model, shape = random_model(eq, 0.2), torch.tensor(wave(2))

    def response(x):
        forecast = model.forecast(
            ss.Lorenz96(40, lambda t: x[0] + t * x[1] * shape, x[2]), eq.start(0.7), 0.25, members
        )
        return forecast.mean_field[-1, 3] + forecast.mode_variance[-1].sum()

    x, direction = torch.tensor([8.2, 1.0, 0.9]).double().requires_grad_(), torch.tensor([1.0, -2.0, 0.5]).double()
    difference = (response(x.detach() + 1e-5 * direction) - response(x.detach() - 1e-5 * direction)) / 2e-5
    assert (torch.autograd.grad(response(x), x)[0] @ direction).item() == pytest.approx(float(difference), rel=1e-3)


@pytest.mark.filterwarnings("ignore::statstoch.RangeWarning")
@pytest.mark.parametrize("name", ["inhomogeneous", "paper-inhomogeneous"])
def test_ensembles_approach_the_limit_and_return_covariance_and_members(history, name):
    model = ss.load_model(name)
    limit = model.forecast(UNEVEN, history, 0.5, covariance=True)
    large = model.forecast(UNEVEN, history, 0.5, 20_000, covariance=True, state_times=[1.5])
    assert_allclose(large.mode_variance[0], history.mode_variance[-1, 6:13])
    assert_allclose(large.mode_variance, limit.mode_variance, rtol=0.03)
    departures = (large.states[0] - large.mean_field[-1]).values
    assert_allclose(large.covariance[-1], departures.T @ departures / 19_999, atol=1e-10)
    fourier = np.fft.rfft(np.eye(40), axis=0)[6:13] / 40
    assert_allclose(
        np.diag(fourier @ limit.covariance[-1].values @ fourier.conj().T), limit.mode_variance[-1], atol=1e-12
    )
    assert np.linalg.eigvalsh(limit.covariance).min() > -1e-12
    same, again, other = (model.forecast(UNEVEN, history, 0.1, 50, seed).mode_variance for seed in (1, 1, 2))
    assert same.equals(again) and not same.equals(other)


def test_the_papers_closure_beats_holding_on_a_forcing_of_another_phase_and_mean():
    model, system = ss.load_model("paper-inhomogeneous"), ss.Lorenz96(40, 7.4 + 1.2 * wave(2, 2.0))
    truth = ss.simulate(system, model.equilibrium.sample(65_536, dtype="float32"), 2.5, 0.01)
    forecast = model.forecast(system, truth.sel(time=slice(1.0)), 1.5)
    held = forecast.assign({name: forecast[name][0] + 0 * forecast[name] for name in ("mean_field", "mode_variance")})
    ours, holding = (
        ss.response_error(run.transpose("time", ...), truth, model.equilibrium) for run in (forecast, held)
    )
    assert all(ours[name] < min(0.15, holding[name]) for name in ours), (ours, holding)


def test_the_sliding_window_forgets_what_the_carried_state_keeps(eq, history):
    carried = random_model(eq, 0.1, closure="paper", history=5)
    ours, literal = (m.forecast(UNEVEN, history, 0.1) for m in (carried, carried.variant(window="sliding")))
    assert_array_equal(ours.mean_field[:2], literal.mean_field[:2])
    assert np.abs(ours.mean_field - literal.mean_field).max() > 1e-6
    restarted = carried.variant(window="sliding").forecast(UNEVEN, literal.isel(time=slice(6)), 0.05)
    assert_allclose(restarted.mean_field, literal.mean_field[5:], atol=1e-9)


@pytest.mark.filterwarnings("ignore::statstoch.RangeWarning")
@pytest.mark.parametrize("name", [name for name in SHIPPED if "homogeneous" in name])
def test_shipped_models_forecast_an_unseen_case(eq, name):
    model, paper = ss.load_model(name), name.startswith("paper")
    system = ss.Lorenz96(40, 8 + 1.5 * wave(2)) if "inhomogeneous" in name else ss.Lorenz96(40, 8.8)
    truth = ss.simulate(system, eq.ensemble(32_768, 0.55, 1.35, seed=5, dtype="float32"), 2.5)
    forecast = model.forecast(system, truth.isel(time=slice(101 if paper else 1)), 1.5 if paper else 2.5)
    assert max(ss.response_error(forecast, truth, eq).values()) < (0.3 if paper else 0.08)


@pytest.mark.parametrize("name", ["homogeneous", "inhomogeneous"])
def test_shipped_models_return_to_equilibrium_and_stay(name):
    model = ss.load_model(name)
    assert model._closure(torch.device("cpu")).growth() < 0
    steady = model.equilibrium
    late = model.forecast(steady.system, ss.simulate(steady.system, steady.sample(4096), 0.0), 60.0).sel(
        time=slice(20, None)
    )
    assert_allclose(late.mean_field, steady.mean, rtol=3e-3)
    assert_allclose(late.mode_variance / steady.mode_variance[6:13], 1, rtol=3e-3)


@pytest.mark.filterwarnings("error")
def test_leaving_the_training_range_warns(eq):
    model = ss.load_model("homogeneous")
    model.forecast(ss.Lorenz96(forcing=9.0), eq.start(0.7, 1.3), 1.0)
    with pytest.warns(ss.RangeWarning, match="forcing in mode 0 reaches 15"):
        model.forecast(ss.Lorenz96(forcing=15.0), eq.start(), 0.1)
    with pytest.warns(ss.RangeWarning, match="variance of mode"):
        model.forecast(eq.system, eq.start(beta=5), 0.1)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("homogeneous", lambda eq: {"system": ss.Lorenz96(36)}, "trained for n = 40"),
        ("homogeneous", lambda eq: {"system": UNEVEN}, "forcing is inhomogeneous at wavenumber 1"),
        ("inhomogeneous", lambda eq: {"system": ss.Lorenz96(damping=1 + wave(5) / 9)}, "damping .* wavenumber 5"),
        ("homogeneous", lambda eq: {"system": ss.QuadraticSystem(40, np.zeros((40,) * 3))}, "another system"),
        ("homogeneous", lambda eq: {"duration": 0.015}, "not a whole multiple"),
        ("homogeneous", lambda eq: {"duration": 1e10}, "would need"),
        ("homogeneous", lambda eq: {"members": 1}, "members must be at least 2"),
        ("homogeneous", lambda eq: {"state_times": [0.0]}, "needs an ensemble"),
        ("homogeneous", lambda eq: {"history": eq.start().isel(wavenumber=slice(9))}, r"wavenumbers \[9, 10, 11, 12\]"),
        ("homogeneous", lambda eq: {"history": eq.start() * np.nan}, "non-finite"),
        ("homogeneous", lambda eq: {"history": -eq.start()}, "negative variance"),
        ("homogeneous", lambda eq: {"history": np.ones(40)}, r"need \(members, n\) states"),
        ("homogeneous", lambda eq: {"history": "start.nc"}, "xarray.Dataset"),
        ("homogeneous", lambda eq: {"history": [eq.start()] * 3, "system": [eq.system] * 2}, "2 scenarios but 3"),
        ("paper-homogeneous", lambda eq: {}, "too short: this model needs 101 samples"),
        (
            "paper-homogeneous",
            lambda eq: {"history": xr.concat([eq.start(time=t) for t in (0, 1)], "time")},
            "every 0.01",
        ),
        ("homogenous", lambda eq: {}, "Did you mean 'homogeneous'"),
    ],
)
def test_bad_input_is_named(eq, name, changes, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        ss.load_model(name).forecast(**{"system": eq.system, "history": eq.start(), "duration": 0.1, **changes(eq)})


@pytest.mark.filterwarnings("ignore::statstoch.RangeWarning")
@pytest.mark.parametrize(
    ("name", "members"), [("homogeneous", None), ("inhomogeneous", 8), ("paper-inhomogeneous", None)]
)
def test_torch_func_works_through_a_forecast_under_a_series(history, name, members):
    model = ss.load_model(name)

    def response(knots):
        system = ss.Lorenz96(forcing=ss.TimeSeries([1.0, 1.1, 1.2], knots))
        return model.forecast(system, history, 0.15, members).mode_variance[-1].sum()

    knots = torch.tensor([[8.0, 8.5, 7.9], [7.5, 8.0, 8.2]]).double()
    nudges = 1e-5 * torch.eye(3).double()
    expected = [[(response(row + d) - response(row - d)).item() / 2e-5 for d in nudges] for row in knots]
    leaf = knots[0].clone().requires_grad_()
    assert_allclose(torch.autograd.grad(response(leaf), leaf)[0], expected[0], rtol=2e-3)
    assert_allclose(torch.vmap(torch.func.grad(response))(knots), expected, rtol=2e-3)
    assert_allclose((torch.func.jacrev if members else torch.func.jacfwd)(response)(knots[1]), expected[1], rtol=2e-3)
