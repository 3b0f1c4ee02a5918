"""The spectral systems, against exact solutions, their invariants, and their equations in NumPy."""

import pickle
from functools import partial

import numpy as np
import pytest
import statstoch as ss
import torch
import xarray as xr
from conftest import INSTRUCTION_SETS
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from statstoch.kernels import backend, stepping
from statstoch.kernels.spectral import calls

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def grid(size):
    """y and x, each (size, size)."""
    return np.meshgrid(*[2 * np.pi * np.arange(size) / size] * 2, indexing="ij")


def kolmogorov(size=32, **options):
    return ss.Barotropic(
        size, **{"viscosity": 0.01, "damping": 0.1, "forcing": -4 * np.cos(4 * grid(size)[0]), **options}
    )


def over_hills(size=16, **options):
    y, x = grid(size)
    return kolmogorov(size, beta=2.0, topography=np.sin(x + 2 * y) + 0.5 * np.cos(3 * x), **options)


def flame(n=32, **options):
    return ss.KuramotoSivashinsky(
        n,
        **{"length": 0.6 * n, "damping": 0.05, "forcing": 0.1 + 0.2 * np.sin(2 * np.pi * np.arange(n) / n), **options},
    )


def states(system, members, seed=0):
    return system.projected(np.random.default_rng(seed).normal(size=(members, system.n)))


SYSTEMS = {"flow": lambda **o: kolmogorov(16, **o), "hills": over_hills, "flame": flame}


@pytest.fixture(params=INSTRUCTION_SETS)
def instruction_set(request):
    chosen = backend.cpu.instruction_set()
    backend.use_instruction_set(request.param)
    yield
    backend.use_instruction_set(chosen)


@pytest.mark.parametrize(
    "system",
    [*map(over_hills, (16, 24, 32, 48)), *map(flame, (16, 24, 96, 128, 1536, 4096))],
    ids=lambda s: f"{s.kernel}-{s.size}",
)
def test_steps_follow_the_equations_in_numpy(system, instruction_set):
    u0 = states(system, 3)
    exact = solve_ivp(lambda t, u: system.tendency(u), (0, 0.02), u0[2], method="DOP853", rtol=1e-11, atol=1e-11).y[
        :, -1
    ]
    assert_allclose(ss.integrate(system, u0, 0.0005, 40)[2], exact, atol=1e-7)
    assert_allclose(ss.integrate(system, u0.astype("f4"), 0.002, 10)[2], exact, atol=3e-4)


def test_a_rossby_wave_travels_and_decays_exactly():
    y, x = grid(256)
    system = ss.Barotropic(256, viscosity=0.01, beta=3.0)
    end = ss.integrate(system, np.cos(2 * x + y), 0.01, 3)
    assert_allclose(end, np.exp(-0.05 * 0.03) * np.cos(2 * x + y + 3.0 * 2 / 5 * 0.03), atol=1e-12)


def test_the_advection_is_that_of_the_physical_equation():
    y, x = grid(16)
    # ψ = sin x + cos 2y, ω = −sin x − 4 cos 2y, and h = sin y.
    jacobian = np.cos(x) * (8 * np.sin(2 * y) + np.cos(y)) - 2 * np.sin(2 * y) * np.cos(x)
    system = ss.Barotropic(16, viscosity=0.0, topography=np.sin(y))
    assert_allclose(system.tendency(-np.sin(x) - 4 * np.cos(2 * y)), -jacobian, atol=1e-12)


def test_inviscid_flow_conserves_energy_and_enstrophy():
    system = ss.Barotropic(32, viscosity=0.0, beta=1.0)
    run = ss.simulate(system, 3 * states(system, 4), 5.0, 0.01, 5.0, state_times=[0, 5])
    assert float(run.energy[1] / run.energy[0]) == pytest.approx(1, abs=1e-8)
    enstrophy = (run.states**2).sum("site")
    assert_allclose(enstrophy[1], enstrophy[0], rtol=1e-7)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_order_is_four_under_varying_coefficients(name):
    system = SYSTEMS[name]()
    pattern = system.forcing
    system = system.replace(forcing=lambda t: np.cos(3 * t) * pattern, damping=lambda t: 0.3 + 0.2 * np.sin(t))
    u0 = ss.integrate(system, states(system, 1), 0.01, 100)
    fine, *coarser = (ss.integrate(system, u0, 1 / steps, steps) for steps in (1280, 160, 80))
    errors = [np.abs(end - fine).max() for end in coarser]
    assert 11 < errors[1] / errors[0] < 20


def test_it_matches_the_sparse_quadratic_system():
    system = flame(16)
    sparse = ss.QuadraticSystem.from_function(lambda u: system.tendency(system.projected(u)), 16)
    u0 = states(system, 2)
    assert_allclose(ss.integrate(system, u0, 0.001, 500), ss.integrate(sparse, u0, 0.001, 500), atol=1e-8)


def test_it_matches_exponax():
    """Its arrays have x first, and its velocity has the opposite sign."""
    exponax = pytest.importorskip("exponax", reason="needs the `peers` extra")
    y, x = grid(64)
    u0 = np.sin(x + 2 * y) + np.cos(3 * x) - np.cos(x - y)
    theirs = exponax.stepper.KolmogorovFlowVorticity(
        2, 2 * np.pi, 64, 0.02, diffusivity=0.01, convection_scale=-1, order=4
    )
    assert_allclose(ss.integrate(kolmogorov(64), u0, 0.02, 25), exponax.repeat(theirs, 25)(u0.T[None])[0].T, atol=2e-4)
    theirs = exponax.stepper.KuramotoSivashinskyConservative(1, 22.0, 64, 0.1, order=4)
    ours = ss.integrate(ss.KuramotoSivashinsky(64, length=22.0), u0[5], 0.1, 50)
    assert_allclose(ours, exponax.repeat(theirs, 50)(u0[5][None])[0], atol=2e-4)


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("noise", [0.0, 0.3])
@pytest.mark.parametrize("varies", [False, True])
def test_adjoint_and_tangent_match_finite_differences(name, noise, varies):
    system = SYSTEMS[name](noise=noise)

    def path(u0, forcing, damping):
        changes = {"forcing": (lambda t: (1 + t) * forcing) if varies else forcing, "damping": damping}
        return ss.trajectory(system.replace(**changes), u0, 0.05, 4, every=2, seed=1)

    inputs = [states(system, 10).reshape(2, 5, -1), states(system, 2, seed=1)[:, None], np.array([[[0.1]], [[0.3]]])]
    inputs = [torch.tensor(part, requires_grad=True) for part in inputs]
    assert torch.autograd.gradcheck(path, inputs, fast_mode=True, check_forward_ad=True)


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("varies", [False, True])
def test_the_path_of_a_gpu_gives_what_the_kernels_give(name, dtype, varies, monkeypatch):
    """Here it runs on the CPU: in NumPy for the statistics, and in torch for the derivatives."""
    # The noise is of single precision, and would hide smaller errors.
    system = SYSTEMS[name](noise=0.2 if varies else 1e-5)
    u0 = states(system, 6).astype(dtype)

    def path(u0, forcing, damping):
        changes = {"forcing": (lambda t: (1 + t) * forcing) if varies else forcing, "damping": damping}
        return ss.trajectory(system.replace(**changes), u0, 0.05, 4, every=2, t0=1.0, seed=1)

    def results():
        options = {"covariance": varies, "higher_moments": True, "bins": [-1, 0, 0.5, 9]}
        run = ss.simulate(system, u0, 0.2, 0.05, 0.1, **options)
        parts = [u0.reshape(2, 3, -1), u0[:2, None], np.array([[[0.1]], [[0.3]]], dtype)]
        inputs = tuple(map(torch.tensor, parts))
        result, pull_back = torch.func.vjp(path, *inputs)
        tangent = torch.func.jvp(path, inputs, inputs)[1]
        return [*run.data_vars.values(), result, tangent, *pull_back(result.cos())]

    expected = results()
    monkeypatch.setattr(stepping, "_launcher", lambda arrays, run: partial(calls.launch, arrays))
    tolerance = 1e-3 if dtype == "float32" else 1e-6 if varies else 1e-10
    for found, wanted in zip(results(), expected, strict=True):
        assert_allclose(found, wanted, atol=tolerance * float(abs(wanted).max()), rtol=0)


def test_a_members_bits_depend_on_no_other(threads):
    system = over_hills()
    u0 = states(system, 21).astype("f4")
    together = ss.integrate(system, u0, 0.02, 20)
    threads(1)
    assert_array_equal(ss.integrate(system, u0[13], 0.02, 20), together[13])


@pytest.mark.parametrize("name", ["flow", "flame"])
@pytest.mark.parametrize("covariance", [False, True])
def test_statistics_are_those_of_the_states(name, covariance, instruction_set):
    system = SYSTEMS[name](noise=0.1)
    run = ss.simulate(system, states(system, 150), 0.2, 0.05, 0.1, state_times=0.2, covariance=covariance, errors=True)
    last = run.isel(time=-1)
    u = run.states[0].values
    assert_allclose(last.mean_field, u.mean(0), atol=1e-12)
    assert_allclose(last.site_variance, u.var(0, ddof=1))
    if name == "flow":
        amplitudes = np.fft.fft2(u.reshape(-1, 16, 16)) / 256
        assert_allclose(last.mode_variance, amplitudes.var(0, ddof=1)[run.ky, run.kx])
        k = np.fft.fftfreq(16, 1 / 16)
        energy = (np.abs(amplitudes) ** 2 / np.maximum(k[:, None] ** 2 + k**2, 1)).mean(0).sum() / 2
        assert_allclose([last.energy, last.energy_spectrum.sum()], energy)
    else:
        assert_allclose(last.mode_variance, (np.fft.rfft(u) / 32).var(0, ddof=1), atol=1e-14)


@pytest.mark.parametrize("name", ["flow", "flame"])
def test_noise_gives_each_kept_mode_its_variance(name):
    system = SYSTEMS[name](noise=1e-3, forcing=0.0, damping=1.0)
    variance = ss.simulate(system, np.zeros((4096, system.n), "f4"), 1.0, 0.01, 1.0).mode_variance[-1].values
    rates = 1 - system.rates().real
    exact = 1e-6 / system.n * -np.expm1(-2 * rates) / (2 * rates)
    slow = np.flatnonzero(rates < 10)
    assert_allclose(variance[slow], exact[slow], rtol=0.09)


def test_the_published_lyapunov_exponents_of_kuramoto_sivashinsky():
    """Cvitanović, Davidchack and Siminos, at length 22. The conserved mean adds a zero."""
    system = ss.KuramotoSivashinsky(48, length=22.0)
    u0 = ss.integrate(system, system.random_states(np.random.default_rng(0), 8), 0.1, 2000)
    exponents = ss.lyapunov_spectrum(system, u0, 0.1, 20_000, count=11).mean(0)
    assert_allclose(exponents, [0.048, 0, 0, 0, -0.003, -0.189, -0.256, -0.290, -0.310, -1.963, -1.967], atol=0.012)


def test_kolmogorov_flow_from_equilibrium_to_response(tmp_path):
    eq = ss.equilibrium(kolmogorov(), members=32, snapshots=32)
    eq.save(tmp_path / "eq.nc")
    eq = ss.load_equilibrium(tmp_path / "eq.nc")
    assert eq.site_covariance is None and np.ptp(eq.site_variance) > 0
    run = ss.sweep(eq, [ss.Scenario(eq.system)], 128, 1.0, sample_dt=0.5)
    assert float(run.energy.mean()) == pytest.approx(0.653, abs=0.025)
    result = ss.response(
        eq, eq.system.replace(forcing=1.01 * eq.system.forcing, viscosity=0.0101), 0.1, rtol=2.0, max_members=256
    )
    expected = 0.1 * (0.01 * eq.system.forcing)
    assert np.linalg.norm(result.mean_field[-1] - expected) < 0.1 * np.linalg.norm(expected)
    for subject in (eq, run, result):
        ss.plot(subject).savefig(tmp_path / "a.png", dpi=20)
    ss.save_statistics(run, tmp_path / "run.nc")
    xr.testing.assert_identical(ss.load_statistics(tmp_path / "run.nc"), run)


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_system_is_stored_and_pickled_whole(name, tmp_path):
    system = SYSTEMS[name](noise=0.1)
    system.save(tmp_path / "a.nc")
    for copy in (ss.load_system(tmp_path / "a.nc"), pickle.loads(pickle.dumps(system))):
        assert_allclose(*(ss.integrate(own, states(system, 2), 0.05, 5, seed=1) for own in (copy, system)), atol=1e-13)


def test_fields_may_be_given_on_the_grid():
    y, x = grid(16)
    u0 = states(kolmogorov(16), 3)
    flat = ss.integrate(kolmogorov(16, forcing=np.sin(x + 2 * y).ravel()), u0, 0.05, 4)
    field = np.sin(x + 2 * y)
    for forcing in (
        field,
        lambda t: field,
        ss.TimeSeries([0, 1], [field, field]),
        xr.DataArray(field.T, dims=("x", "y")),
    ):
        end = ss.integrate(kolmogorov(16, forcing=forcing), u0.reshape(3, 16, 16), 0.05, 4)
        assert_allclose(end, flat.reshape(3, 16, 16), atol=1e-13)


def test_named_axes_keep_their_meaning_in_arrays_and_in_files(tmp_path):
    y, x = grid(16)
    fields = np.stack([np.sin(x + 2 * y), np.cos(3 * x - y)])
    coordinates = {"time": [0.0, 1.0], "y": y[:, 0], "x": x[0]}
    labelled = xr.DataArray(fields, coordinates, ("time", "y", "x"), "forcing")
    labelled = labelled.isel(y=slice(None, None, -1)).transpose("x", "time", "y")
    labelled.to_netcdf(tmp_path / "forcing.nc")
    for series in (kolmogorov(16, forcing=labelled).forcing, ss.load_series(tmp_path / "forcing.nc", 256)):
        assert_allclose(series(0.5), fields.mean(0).ravel(), atol=1e-14)
    members = labelled.rename(time="member").rename("vorticity")
    members.to_netcdf(tmp_path / "members.nc")
    assert_allclose(ss.load_ensemble(tmp_path / "members.nc", 256), fields.reshape(2, -1))
    assert_allclose(ss.integrate(kolmogorov(16), members, 0.01, 0), fields, atol=1e-14)
    with pytest.raises(ValueError, match="Call those of its grid 'y' and 'x'"):
        kolmogorov(16, forcing=labelled.transpose("time", ...).rename(x="lon", y="lat"))


def test_what_the_grid_cannot_hold_is_warned_of(rng):
    with pytest.warns(UserWarning, match=r"u0 has \d+% of its mean square outside"):
        ss.integrate(kolmogorov(16), rng.normal(size=256), 0.01, 1)
    with pytest.warns(UserWarning, match=r"forcing has 100%.*a mean"):
        kolmogorov(16, forcing=1.0)
    system = kolmogorov(viscosity=1e-4)
    with pytest.warns(UserWarning, match="too coarse"):
        ss.simulate(system, states(system, 4), 20.0, sample_dt=20.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ss.Barotropic(100, viscosity=0.1), "96 and 128"),
        (lambda: ss.KuramotoSivashinsky(8, length=22.0), "work: 16"),
        (lambda: flame(damping=np.arange(32.0)), "not in space"),
        (lambda: ss.integrate(flame(damping=lambda t: np.arange(32.0)), np.zeros(32), 0.1, 1), "not in space"),
        (lambda: flame(noise=np.ones(32)), "one number"),
        (lambda: kolmogorov(16, topography=np.ones(7)), "topography must have"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
