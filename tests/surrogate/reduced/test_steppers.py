"""The compiled reduced time loop against its reference in torch."""

import pytest
import statstoch as ss
import torch
from conftest import wave
from statstoch.surrogate.reduced import steppers


def results(name, order=1):
    model = ss.load_model(name)
    forcing = torch.tensor(8.3 + (name != "homogeneous") * wave(2), requires_grad=True)
    forecast = model.forecast(ss.Lorenz96(forcing=forcing), model.equilibrium.start(0.8, 1.2), 0.25)
    value = forecast.mean_field.square().sum() + forecast.mode_variance.square().sum()
    for _ in range(order):
        [gradient] = torch.autograd.grad(value, forcing, create_graph=order > 1)
        value = gradient.square().sum()
    return forecast.mean_field, forecast.mode_variance, gradient


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", ["homogeneous", "inhomogeneous"])
def test_values_and_derivatives(monkeypatch, name, order):
    compiled = results(name, order)
    monkeypatch.setattr(steppers, "CompiledStepper", steppers.TorchStepper)
    torch.testing.assert_close(compiled, results(name, order), rtol=1e-9, atol=1e-10)
