"""The spectral equations against physical space and the paper's formulas, and the three forms of the Z step."""

import numpy as np
import pytest
import statstoch as ss
import torch
from conftest import wave
from numpy.testing import assert_allclose
from statstoch.kernels.reference import tendency
from statstoch.surrogate.history import History
from statstoch.surrogate.matrix_functions import matrix_root, noise_amplitude, positive_part
from statstoch.surrogate.paper.separation import diagnose, separate
from statstoch.surrogate.reduced.closure import ReducedProjection
from statstoch.surrogate.reduced.equations import Flux, ReducedEquations
from statstoch.surrogate.reduced.fluctuations import Covariances, Members, Variances
from torch.testing import assert_close

FORCING, DAMPING = 8 + wave(1) + wave(3, 1.0), 1 + 0.3 * wave(2, 0.5) + 0.2 * wave(3)
THETA = 2 * np.pi * np.arange(21) / 40
GAMMA = np.exp(-2j * THETA) - np.exp(1j * THETA)


def setup(eq, **options):
    equations = ReducedEquations(eq, ss.ModelSettings(closure="paper", **{"mean_modes": range(4), **options}))
    return equations, equations.drives(torch.tensor(np.stack([FORCING, DAMPING]))[None, None])[0]


def field(coordinates, modes):
    """Built with NumPy's transform, not with the package's basis."""
    spectrum, parts = np.zeros((*coordinates.shape[:-1], 21), complex), iter(coordinates.T)
    for k in modes:
        spectrum[..., k] = next(parts) + (1j * next(parts) if 0 < k < 20 else 0)
    return np.fft.irfft(40 * spectrum)


@pytest.mark.parametrize(
    ("mean_modes", "modes"), [(range(4), range(6, 13)), (range(21), range(21)), ((0, 2), (0, 1, 19, 20))]
)
def test_full_coupling_is_the_projected_physical_tendency(eq, rng, mean_modes, modes):
    equations, drive = setup(eq, mean_modes=mean_modes, modes=modes, coupling="full")
    mean, z = rng.normal(size=len(equations.equilibrium_mean)), rng.normal(size=(6, len(equations.membership)))
    ahead, behind = (tendency(field(mean, mean_modes) + sign * field(z, modes), FORCING, DAMPING) for sign in (1, -1))
    state, covariance = torch.tensor(mean)[None], torch.tensor(z.T @ z / 6)[None]
    drift = equations.mean_tendency(drive, state, equations.variance_of(covariance), covariance)[0].numpy()
    growth = z @ equations.operator(drive, state)[0].numpy().T
    for ours, kept, exact in ((drift, mean_modes, (ahead + behind).mean(0) / 2), (growth, modes, (ahead - behind) / 2)):
        assert_allclose(np.fft.rfft(field(ours, kept))[..., list(kept)], np.fft.rfft(exact)[..., list(kept)], atol=1e-9)


def test_the_papers_inhomogeneous_equations_term_by_term(eq, rng):
    modes = [1, 2, 6, 7, 8]
    equations, drive = setup(eq, modes=modes, mean_triads="homogeneous", coupling="damping")
    mean, z, variance = rng.normal(size=7), rng.normal(size=10), rng.random(5)
    u, z_hat, f, d = (np.fft.fft(x) / 40 for x in (field(mean, range(4)), field(z, modes), FORCING, DAMPING))
    expected = np.array([f[k] - sum(d[k - m] * u[m] for m in range(-3, 4)) - GAMMA[k] * u[0] * u[k] for k in range(4)])
    expected[0] += 2 * GAMMA.real[1:4] @ np.abs(u[1:4]) ** 2 + 2 * GAMMA.real[modes] @ variance
    ours = equations.mean_tendency(drive, torch.tensor(mean)[None], torch.tensor(variance)[None], None)[0].numpy()
    assert_allclose(np.fft.rfft(field(ours, range(4)))[:4] / 40, expected, atol=1e-12)
    both_signs = [*modes, *(-m for m in modes)]
    expected = [-sum(d[k - m] * z_hat[m] for m in both_signs) - GAMMA[k] * u[0] * z_hat[k] for k in modes]
    assert_allclose(
        (equations.operator(drive, torch.tensor(mean)[None])[0].numpy() @ z).view(complex), expected, atol=1e-12
    )


@pytest.mark.parametrize("coupling", ["none", "damping", "full"])
def test_quadratic_terms_only_move_energy(eq, rng, coupling):
    equations, _ = setup(eq, coupling=coupling, modes=(0, 2, 6, 7, 8, 20))
    drive = equations.drives(torch.zeros(1, 1, 2, 40).double())[0]
    mean, root = torch.tensor(rng.normal(size=(1, 7))), torch.tensor(rng.normal(size=(1, 10, 10)))
    covariance = root @ root.mT if coupling == "full" else equations.spread_evenly(torch.tensor(rng.random((1, 6))))
    drift = equations.mean_tendency(drive, mean, equations.variance_of(covariance), covariance)
    exchange = equations.variance_of(equations.operator(drive, mean) @ covariance) @ equations.variance_weights
    assert exchange.abs() > 0.01
    assert_close((mean * drift) @ equations.mean_weights, -exchange)


def run(state, drive, flux, steps=40):
    mean = torch.tensor([[2.3, 0.3, -0.2, 0.1, 0.4, 0.0, 0.2]]).double().expand(len(state.variance), -1)
    for _ in range(steps):
        state = state.step(drive, mean, flux)
    return state


def test_the_diagonal_model_is_the_uncoupled_limit_and_the_papers_formula(eq):
    equations, drive = setup(eq)
    variance = equations.equilibrium_variance[None]
    flux = Flux(None, 2 + variance, 3 * variance)
    assert_close(
        *(
            run(s, drive, flux).variance
            for s in (Variances(equations, variance), Covariances(equations, equations.spread_evenly(variance)))
        )
    )
    factor = np.abs(1 + 0.01 * (-1 - GAMMA[6:13] * 2.3 - flux.damping.numpy())) ** 2
    assert_allclose(
        run(Variances(equations, variance), drive, flux, 1).variance,
        factor * variance.numpy() + 0.03 * variance.numpy(),
    )


@pytest.mark.parametrize(("coupling", "kind"), [("damping", "diagonal"), ("full", "diagonal"), ("full", "matrix")])
def test_members_converge_to_the_covariance_limit_as_the_root_of_their_number(eq, rng, coupling, kind):
    equations, _ = setup(eq, coupling=coupling, flux=kind, modes=(0, 1, 7, 8, 9))
    drive = equations.drives(torch.tensor(np.stack([FORCING, DAMPING])).expand(1, 16, 2, 40))[0]
    start = equations.equilibrium_covariance.expand(16, -1, -1)
    flux = separate(equations, torch.tensor(rng.normal(size=7 + (45 if kind == "matrix" else 5))).expand(16, -1) / 2)
    limit = run(Covariances(equations, start), drive, flux).covariance()
    sizes = (64, 512, 4096)
    errors = [
        (run(Members.draw(equations, start, size, size), drive, flux).covariance() - limit).norm() for size in sizes
    ]
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.06)
    assert torch.linalg.eigvalsh(limit).min() > 0


@pytest.mark.parametrize(
    ("coupling", "kind"), [("none", "diagonal"), ("damping", "diagonal"), ("full", "diagonal"), ("full", "matrix")]
)
def test_replaying_the_diagnosed_flux_reproduces_the_statistics(eq, coupling, kind):
    equations, _ = setup(eq, coupling=coupling, flux=kind)
    truth = ss.sweep(eq, [ss.Scenario(ss.Lorenz96(40, FORCING, DAMPING), 0.6, 1.3)], 1024, 0.5, covariance=True)
    series = diagnose(
        equations,
        ReducedProjection(equations).project(History.from_dataset("truth", truth), equations.equilibrium_mean),
    )
    mean = series.mean[0]
    state = (
        Covariances(equations, series.covariance[0]) if equations.coupled else Variances(equations, series.variance[0])
    )
    for drive, packed in zip(equations.drives(series.fields), series.flux, strict=True):
        flux = separate(equations, packed)
        drift = equations.mean_tendency(drive, mean, state.variance, state.covariance()) + flux.theta
        mean, state = mean + 0.01 * drift, state.step(drive, mean, flux)
    assert_close((mean, state.variance), (series.mean[-1], series.variance[-1]), rtol=1e-7, atol=1e-7)


def test_gradients_stay_finite_where_the_flux_crosses_zero():
    q = torch.tensor([-1.0, 0.0, 1e-30, 4.0], requires_grad=True)
    amplitude = noise_amplitude(q.relu(), torch.tensor(1.0))
    assert_close(amplitude, q.relu().sqrt())
    (slope,) = torch.autograd.grad(amplitude.sum(), q)
    assert slope.max() < 16
    assert slope[-1] == pytest.approx(0.25, rel=1e-3)


def test_matrix_functions_at_repeated_eigenvalues(rng):
    rotation = torch.tensor(np.linalg.qr(rng.normal(size=(4, 4)))[0])

    def matrix(*values):
        return (rotation * torch.tensor(values) @ rotation.T).requires_grad_()

    assert_close(positive_part(matrix(2.0, 2, -1, -1)), matrix(2.0, 2, 0, 0))
    assert_close(matrix_root(matrix(4.0, 4, 9, 1), torch.tensor(1.0)), matrix(2.0, 2, 3, 1))
    assert torch.autograd.gradcheck(positive_part, matrix(2.0, 2, -1, -1))
    assert torch.autograd.gradcheck(lambda x: matrix_root(x, torch.tensor(1e-9)), matrix(4.0, 4, 9, 1))
    zero = matrix(0.0, 0, 0, 0)
    assert torch.autograd.grad(matrix_root(positive_part(zero), torch.tensor(1.0)).sum(), zero)[0].isfinite().all()
