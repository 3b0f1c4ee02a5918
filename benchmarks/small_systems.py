"""Small quadratic systems as users bring them. Each function returns a right-hand side and its number of variables."""

import runpy
from pathlib import Path

import numpy as np

charney_devore = runpy.run_path(str(Path(__file__).parents[1] / "examples/charney_devore.py"))["charney_devore"]


def lorenz63(sigma=10.0, rho=28.0, beta=8 / 3):
    def tendency(u):
        x, y, z = u
        return np.array([sigma * (y - x), x * (rho - z) - y, x * y - beta * z])

    return tendency, 3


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
