"""Small quadratic systems as users bring them. Each function returns a right-hand side and its number of variables."""

import numpy as np


def lorenz63(sigma=10.0, rho=28.0, beta=8 / 3):
    def tendency(u):
        x, y, z = u
        return np.array([sigma * (y - x), x * (rho - z) - y, x * y - beta * z])

    return tendency, 3


def charney_devore(width=1.6, relaxation=0.1, beta=1.25, orography=0.2, zonal=(0.95, -0.76095)):
    """Six modes of a barotropic channel, with the parameters of Falasca and Zanna (arXiv:2602.13847)."""
    k = np.array([1, 2])
    total, share = width**2 + k**2, 4 * np.sqrt(2) / np.pi * k / (4 * k**2 - 1)
    advection, rossby = 2 * k * share * (total - 1) / total, beta * width**2 / total
    form_drag, lift = orography * width * share, orography * width * share * k**2 / total
    exchange = 64 * np.sqrt(2) / (15 * np.pi) * (width**2 + 1 - k**2) / total

    def tendency(u):
        flows, waves = u[[0, 3]], u[[1, 4]] + 1j * u[[2, 5]]
        of_flows = form_drag * waves.imag - relaxation * (flows - zonal)
        of_flows[1] += 16 * np.sqrt(2) / (5 * np.pi) * (waves[0].conj() * waves[1]).imag
        turning = (advection * flows[0] - rossby) * waves + exchange * flows[1] * waves[::-1] - lift * flows
        of_waves = 1j * turning - relaxation * waves
        return np.column_stack([of_flows, of_waves.real, of_waves.imag]).ravel()

    return tendency, 6


def disordered_ring(n=20, seed=4):
    """Lorenz-96 with a damping and a forcing of its own at each site."""
    rng, sites = np.random.default_rng(seed), np.arange(n)
    damping = rng.uniform(0.6, 1.4, n)
    forcing = rng.uniform(5, 11, n)
    return lambda u: u[sites - 1] * (u[(sites + 1) % n] - u[sites - 2]) + forcing - damping * u, n


def _of_complex(tendency, count):
    def real_form(u):
        slope = tendency(u[:count] + 1j * u[count:])
        return np.concatenate([slope.real, slope.imag])

    return real_form, 2 * count


def sabra(shells=10, viscosity=2e-3):
    k = 2.0 ** (np.arange(shells) - 2)

    def tendency(u):
        far_below, below, _, above, far_above = (np.pad(u, 2)[first : first + shells] for first in range(5))
        transfer = 2 * far_above * above.conj() - above * below.conj() / 2 + below * far_below / 4
        return 1j * k * transfer - viscosity * k**2 * u + (0.1 + 0.1j) * (k == k[0])

    return _of_complex(tendency, shells)


def kuramoto_sivashinsky(length=22.0, modes=12):
    k = 2 * np.pi / length * np.arange(1, modes + 1)

    def tendency(u):
        spectrum = np.concatenate([u[::-1].conj(), [0], u])
        return k**2 * (1 - k**2) * u - 0.5j * k * np.convolve(spectrum, spectrum, "same")[modes + 1 :]

    return _of_complex(tendency, modes)
