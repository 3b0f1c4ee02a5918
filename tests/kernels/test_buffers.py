"""No kernel is given memory that is not what it takes it for."""

import numpy as np
import pytest
import statstoch as ss
import torch
from statstoch.kernels.arrays import NUMPY, TorchArrays, device_name


@pytest.mark.parametrize("library", [np, torch])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda end: end[:2], "end needs 12 numbers, but has 8"),
        (lambda end: end.T, "end must be contiguous"),
        (lambda end: end.astype("f2") if isinstance(end, np.ndarray) else end.bfloat16(), "end must be float32"),
    ],
)
def test_type_size_and_layout_are_checked(library, spoil, message):
    arrays = NUMPY if library is np else TorchArrays(torch.device("cpu"))
    start, end, table = (library.ones(shape, dtype=library.float32) for shape in ((3, 4), (3, 4), (2,)))
    fields = {
        "kernel": "lorenz96",
        "rows": 3,
        "n": 4,
        "forced": 4,
        "times": 1,
        "groups": 1,
        "sites": 1,
        "operations": 1,
    }
    fields |= {"start": start, "coefficients": table}
    assert arrays.launch("integrate", "float32", fields | {"end": end})
    with pytest.raises((TypeError, ValueError), match=message):
        arrays.launch("integrate", "float32", fields | {"end": spoil(end)})


def test_a_device_is_whatever_torch_takes(eq):
    assert [device_name(d) for d in (torch.device("cuda", 1), 0, "cuda", "cpu:0")] == [
        "cuda:1",
        "cuda:0",
        "cuda",
        "cpu",
    ]
    cpu, u = torch.device("cpu"), eq.sample(8)
    assert ss.simulate(eq.system, u, 0.02, device=cpu).equals(ss.simulate(eq.system, u, 0.02))
    assert ss.sweep(eq, [ss.Scenario(eq.system)], 8, 0.02, device=cpu).sizes["time"] == 3
    assert ss.load_model("homogeneous").forecast(eq.system, eq.start(), 0.02, device=cpu).sizes["time"] == 3
