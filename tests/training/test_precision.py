from functools import partial

import pytest
import statstoch as ss
import torch


@pytest.fixture(scope="module")
def weights(eq):
    runs = ss.sweep(eq, [ss.Scenario(eq.system, alpha) for alpha in (0.6, 0.8, 1.2, 1.4)], 64, 0.3)
    return lambda: ss.train(runs, eq, ss.ModelSettings(hidden=8), ss.TrainingSettings(epochs=1)).weights


@pytest.mark.parametrize("context", [lambda: torch.autocast("cpu"), torch.no_grad, torch.inference_mode])
def test_the_callers_modes_change_nothing(weights, context):
    with context():
        inside = weights()
    torch.testing.assert_close(inside, weights(), rtol=0, atol=0)


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
def test_the_callers_precision_changes_nothing_and_is_put_back(weights, request):
    expected = weights()
    for owner, value in ((torch.backends.cudnn.rnn, "ieee"), (torch.backends.mkldnn.matmul, "bf16")):
        request.addfinalizer(partial(setattr, owner, "fp32_precision", owner.fp32_precision))
        owner.fp32_precision = value
    torch.testing.assert_close(weights(), expected, rtol=0, atol=0)
    assert torch.backends.mkldnn.matmul.fp32_precision == "bf16"
