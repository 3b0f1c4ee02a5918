"""The two-scale and sparse kernels on one core, beside Numba and qgs. Needs the `peers` and `qgs` extras."""

from functools import partial

import numba
import numpy as np
import small_systems
import statstoch as ss
import torch
from qgs.functions.tendencies import create_tendencies
from qgs.integrators.integrate import integrate_runge_kutta
from qgs.params.params import QgParams
from statstoch.diagnostics.timing import print_ratios

ss.set_num_threads(1)
torch.set_num_threads(1)
rng = np.random.default_rng(0)
SLOW, FAST, STEPS, ROUNDS = 8, 32, 200, 20


def with_adjoint(system, u0, dt):
    start = torch.from_numpy(u0).requires_grad_()
    ss.integrate(system, start, dt, STEPS).sum().backward()


@numba.njit(fastmath=True)
def two_scale_slope(u, padded, out):
    count = SLOW * FAST
    for j in range(count):
        padded[j + 1] = u[SLOW + j]
    padded[0], padded[count + 1], padded[count + 2] = u[-1], u[SLOW], u[SLOW + 1]
    for k in range(SLOW):
        total, y, slope = 0.0, padded[k * FAST :], out[SLOW + k * FAST :]
        for j in range(FAST):
            total += y[j + 1]
            slope[j] = -100 * (y[j + 3] - y[j]) * y[j + 2] - 10 * y[j + 1] + u[k]
        out[k] = (u[(k + 1) % SLOW] - u[(k - 2) % SLOW]) * u[(k - 1) % SLOW] - u[k] + 20 - total


@numba.njit(fastmath=True)
def two_scale_in_numba(start, dt):
    end, n = start.copy(), start.shape[1]
    padded, slope, argument, total = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for member in range(len(end)):
        u = end[member]
        for _ in range(STEPS):
            for j in range(n):
                argument[j] = total[j] = u[j]
            for weight, reach in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)):
                two_scale_slope(argument, padded, slope)
                for j in range(n):
                    total[j] += dt * weight * slope[j]
                    argument[j] = u[j] + dt * reach * slope[j]
            for j in range(n):
                u[j] = total[j]
    return end


def written_out(system):
    """RK4 in Numba, one member at a time, with each term spelled out on local variables."""
    n, slopes = system.n, [[repr(float(value))] for value in system.forcing]
    for (i, j), value in np.ndenumerate(system.linear):
        slopes[i] += [f"{float(value)!r} * y{j}"] if value else []
    for (i, j, k), value in zip(system.indices, system.values.tolist(), strict=True):
        slopes[i].append(f"{value!r} * y{j} * y{k}")
    lines = ["def slope(y, out):", *(f" y{i} = y[{i}]" for i in range(n))]
    lines += [f" out[{i}] = {' + '.join(terms)}" for i, terms in enumerate(slopes)]
    names = {}
    exec("\n".join(lines), names)
    slope = numba.njit(fastmath=True, inline="always")(names["slope"])

    @numba.njit(fastmath=True)
    def run(start, dt):
        end, (tendency, argument, total) = start.copy(), (np.empty(n), np.empty(n), np.empty(n))
        for member in range(len(end)):
            for _ in range(STEPS):
                for j in range(n):
                    argument[j] = total[j] = end[member, j]
                for weight, reach in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0)):
                    slope(argument, tendency)
                    for j in range(n):
                        total[j] += dt * weight * tendency[j]
                        argument[j] = end[member, j] + dt * reach * tendency[j]
                for j in range(n):
                    end[member, j] = total[j]
        return end

    return run


def qgs_models():
    channel, maooam = QgParams({"phi0_npi": 50 / 180, "hd": 0.1}), QgParams()
    channel.set_atmospheric_channel_fourier_modes(2, 2)
    channel.ground_params.set_orography(0.2, 1)
    channel.atemperature_params.set_thetas(0.2, 0)
    maooam.set_atmospheric_channel_fourier_modes(2, 2)
    maooam.set_oceanic_basin_fourier_modes(2, 4)
    maooam.set_params({"kd": 0.029, "kdp": 0.029, "n": 1.5, "r": 1e-7, "h": 136.5, "d": 1.1e-7})
    maooam.atemperature_params.set_params({"eps": 0.7, "T0": 289.3, "hlambda": 15.06})
    maooam.gotemperature_params.set_params({"gamma": 5.6e8, "T0": 301.46})
    maooam.atemperature_params.set_insolation(103.3333, 0)
    maooam.gotemperature_params.set_insolation(310.0, 0)
    return {"channel": channel, "MAOOAM": maooam}


two_scale = ss.TwoScaleLorenz96(SLOW, FAST)
for members in (160, 1):
    u0 = rng.normal(0, 0.3, (members, two_scale.n))
    contenders = {
        "ours": partial(ss.integrate, two_scale, u0, 1e-3, STEPS),
        "Numba": partial(two_scale_in_numba, u0, 1e-3),
    }
    np.testing.assert_allclose(contenders["ours"](), contenders["Numba"](), atol=1e-8)
    if members > 1:
        contenders["as many variables of one scale"] = partial(
            ss.integrate, ss.Lorenz96(), u0.reshape(-1, 40), 1e-3, STEPS
        )
        contenders["forward and adjoint"] = partial(with_adjoint, two_scale, u0, 1e-3)
    print_ratios(f"two-scale, {members} members", contenders, ROUNDS)

for name in ("lorenz63", "charney_devore", "disordered_ring", "sabra", "kuramoto_sivashinsky"):
    function, n = getattr(small_systems, name)()
    system, noisy = (ss.QuadraticSystem.from_function(function, n, noise=noise) for noise in (0.0, 0.05))
    u0 = rng.normal(0, 0.01, (512, n))
    contenders = {
        "ours": partial(ss.integrate, system, u0, 1e-3, STEPS),
        "Numba": partial(written_out(system), u0, 1e-3),
        "with noise": partial(ss.integrate, noisy, u0, 1e-3, STEPS, seed=0),
        "forward and adjoint": partial(with_adjoint, system, u0, 1e-3),
    }
    np.testing.assert_allclose(contenders["ours"](), contenders["Numba"](), atol=1e-11)
    print_ratios(name, contenders, ROUNDS)

for name, parameters in qgs_models().items():
    tendency, _, tensor = create_tendencies(parameters, return_qgtensor=True)
    system = ss.QuadraticSystem.from_qgs(tensor)
    u0 = rng.normal(0, 0.01, (128, system.n))
    contenders = {
        "ours": partial(ss.integrate, system, u0, 0.125, STEPS),
        "qgs": partial(integrate_runge_kutta, tendency, 0.0, STEPS * 0.125, 0.125, ic=u0, write_steps=0),
        "forward and adjoint": partial(with_adjoint, system, u0, 0.125),
    }
    np.testing.assert_allclose(contenders["ours"](), contenders["qgs"]()[1], atol=1e-11)
    print_ratios(f"qgs {name}", contenders, ROUNDS)
