"""The matrix closure's kernel in a test build: `python -m native.closures MODULE`."""

import sys

import numpy as np

from . import builds

sys.modules["statstoch.kernels._cpu"] = builds.load(sys.argv[1])

import statstoch as ss  # noqa: E402
from statstoch.kernels import backend  # noqa: E402
from statstoch.surrogate.model import build_closure  # noqa: E402

for name in backend.cpu.instruction_sets():
    backend.use_instruction_set(name)
    for n, cases in ((4, 1), (5, 9), (16, 2), (17, 1)):
        steady = ss.Equilibrium(ss.Lorenz96(n).as_quadratic(), np.ones(n), np.ones(n // 2 + 1), np.eye(n))
        settings = ss.ModelSettings("matrix", dt=0.05, hidden=7)
        model = ss.Surrogate(steady, settings, build_closure(steady, settings).state_dict())
        forecast = model.forecast([steady.system] * cases, steady.start(), 0.12, covariance=True)
        np.testing.assert_allclose(forecast.covariance[:, -1], [np.eye(n)] * cases, atol=1e-9)
print("the equilibrium stands still")
