"""Recover a parameter of Lorenz-63 from long-time statistics, where the gradient of a trajectory would mean nothing.

Each Gauss–Newton step gets the sensitivity of the statistics from the equilibria of two neighbouring systems.
"""

import numpy as np
import statstoch as ss


def lorenz63(rho):
    def tendency(u):
        x, y, z = u
        return np.array([10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z])

    return ss.QuadraticSystem.from_function(tendency, 3)


def statistics(eq):
    """The mean of z, and the three variances."""
    return np.append(eq.mean_field[2], eq.mode_variance)


observed = ss.equilibrium(lorenz63(rho=35.0), seed=1, u0=np.ones(3), members=512)
errors = np.append(observed.mean_error[2], observed.variance_error)

rho = 28.0
for _ in range(3):
    below, above = map(
        statistics, ss.equilibrium([lorenz63(rho - 0.5), lorenz63(rho + 0.5)], u0=np.ones(3), members=2048)
    )
    sensitivity = (above - below) / errors
    misfit = (statistics(observed) - (above + below) / 2) / errors
    rho += sensitivity @ misfit / (sensitivity @ sensitivity)
    print(f"rho = {rho:.3f}")
