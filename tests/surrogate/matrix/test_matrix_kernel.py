"""The matrix closure's kernel, against the same rollout in torch."""

from unittest import mock

import numpy as np
import pytest
import statstoch as ss
import torch
from conftest import INSTRUCTION_SETS
from numpy.testing import assert_allclose
from statstoch.surrogate.matrix import network
from statstoch.surrogate.model import build_closure
from test_matrix_closure import untrained

pytestmark = pytest.mark.filterwarnings("ignore::statstoch.RangeWarning")
NAMES = ("mean_field", "site_variance", "mode_variance", "covariance")


def scattered_model(n, conserves_energy=True, scatter=0.03):
    rng = np.random.default_rng(n)
    if conserves_energy:
        system = ss.Lorenz96(n, forcing=8 + rng.normal(size=n)).as_quadratic().replace(noise=0.5)
    else:
        quadratic = 0.1 * rng.normal(size=(n, n, n))
        system = ss.QuadraticSystem(n, quadratic, damping=1.0, noise=1.0, energy_weights="none")
    assert system.has_energy == conserves_energy
    covariance = np.cov(rng.normal(size=(n, 10 * n))).reshape(n, n)
    steady = ss.Equilibrium(system, rng.normal(size=n), system.basis.variances(covariance), covariance)
    return untrained(steady, 0.05, scatter)


def in_kernel_and_in_torch(model, *arguments):
    with mock.patch.object(network, "compiled_path", wraps=network.compiled_path) as kernel:
        compiled = model.forecast(*arguments, covariance=True)
    assert kernel.call_count == 1
    with mock.patch.object(network, "is_served", return_value=False):
        return compiled, model.forecast(*arguments, covariance=True)


@pytest.mark.parametrize("arrays", INSTRUCTION_SETS, indirect=True)
# Sizes on either side of whole vectors, and one that has no eddy terms.
@pytest.mark.parametrize(("n", "conserves_energy"), [(2, False), (3, False), (4, True), (17, True), (33, True)])
def test_it_gives_what_torch_gives(arrays, n, conserves_energy):
    model = scattered_model(n, conserves_energy)
    own = model.equilibrium.system
    systems = [own.replace(forcing=own.forcing + case / 5) for case in range(9)]
    systems += [own.replace(damping=lambda t: 1 + t * np.arange(n) / n), own.replace(damping=1.3)]
    members = np.random.default_rng(0).gamma(2, size=(len(systems), 200, n))
    compiled, expected = in_kernel_and_in_torch(model, systems, members, 0.42)
    for name in NAMES:
        assert_allclose(compiled[name], expected[name], atol=1e-9 * float(abs(expected[name]).max()))


@pytest.mark.parametrize("conserves_energy", [False, True])
@pytest.mark.parametrize("alpha", [30.0, 3000.0])
def test_it_bounds_a_runaway_as_torch_does(conserves_energy, alpha):
    model = scattered_model(5, conserves_energy, scatter=0.3)
    steady = model.equilibrium
    compiled, expected = in_kernel_and_in_torch(model, steady.system, steady.start(alpha, alpha), 0.2)
    for name in NAMES:
        assert_allclose(compiled[name], expected[name], atol=1e-6 * float(abs(expected[name]).max()))


def test_a_forecast_of_no_duration_is_its_start():
    model = scattered_model(4)
    start = model.equilibrium.start(0.5, 2.0)
    assert_allclose(model.forecast(model.equilibrium.system, start, 0.0).site_variance, start.site_variance)


def test_single_precision_serves_the_validation_of_training():
    model = scattered_model(6)
    single = build_closure(model.equilibrium, model.settings).float()
    single.load_state_dict(model.weights)
    with torch.no_grad():
        compiled = single.growth()
    assert float(compiled) == pytest.approx(float(single.growth().detach()), abs=1e-3)
