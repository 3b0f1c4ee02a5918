"""Trajectories, Jacobians and Lyapunov exponents beside JAX, and RK4 beside heyoka. Needs the `peers` extra."""

from functools import partial

import heyoka
import jax
import jax.numpy as jnp
import numpy as np
import statstoch as ss
from statstoch.diagnostics.timing import print_ratios
from statstoch.kernels import reference

jax.config.update("jax_enable_x64", True)
system, N = ss.Lorenz96(), 40
states = ss.integrate(system, np.random.default_rng(0).normal(2, 3, (256, N)), 0.01, 1000)


def jax_steps(u, dt, steps):
    def step(u, _):
        return reference.rk4_step(lambda y, t: reference.tendency(y, 8.0, 1.0, jnp.roll), u, 0.0, dt), None

    return jax.lax.scan(step, u, length=steps)[0]


@jax.jit
def jax_exponents(u):
    """Over 1,000 time units, made orthonormal after every half."""

    def interval(carry, _):
        u, linear = jax.linearize(partial(jax_steps, dt=0.05, steps=10), carry[0])
        q, r = jnp.linalg.qr(jax.vmap(linear)(carry[1]).T)
        return (u, q.T), jnp.log(jnp.abs(r.diagonal()))

    return jax.lax.scan(interval, (u, jnp.eye(N)), length=2000)[1].sum(0) / 1000


def with_heyoka(tolerance):
    u, width = heyoka.make_vars(*(f"u{j}" for j in range(N))), heyoka.recommended_simd_size()
    equations = [(u[j], (u[(j + 1) % N] - u[j - 2]) * u[j - 1] - u[j] + 8.0) for j in range(N)]
    solver = heyoka.taylor_adaptive_batch(equations, np.zeros((N, width)), tol=tolerance)

    def run():
        ends = []
        for batch in states.reshape(-1, width, N):
            solver.set_time(0.0)
            solver.state[:] = batch.T
            solver.propagate_until(1.0)
            ends.append(solver.state.T.copy())
        return np.concatenate(ends)

    return run


lone = {call.__name__: partial(call, system, states[0], 0.01, 1000) for call in (ss.integrate, ss.trajectory)}
print_ratios("1,000 steps of one member", lone, 50)

jacobians = jax.jit(jax.vmap(jax.jacfwd(partial(jax_steps, dt=0.01, steps=20))))
contenders = {
    "ours": lambda: ss.tangent(system, states, np.eye(N), 0.01, 20)[1].swapaxes(1, 2),
    "JAX": lambda: np.asarray(jacobians(states)),
}
np.testing.assert_allclose(contenders["ours"](), contenders["JAX"](), atol=1e-10)
print_ratios("256 Jacobians of 20 steps", contenders)

contenders = {
    "ours": partial(ss.lyapunov_spectrum, system, states[0], 0.05, 20_000),
    "JAX": lambda: np.asarray(jax_exponents(states[0])),
}
np.testing.assert_allclose(contenders["ours"](), contenders["JAX"](), atol=0.12)
print_ratios("40 exponents over 1,000 time units", contenders, 2)

# heyoka's batches take one core. RK4 gets the fewest steps that are as accurate after one time unit.
ss.set_num_threads(1)
exact = ss.integrate(system, states, 1e-4, 10_000)
for wanted in (1e-4, 1e-9):
    tolerance, steps = 100 * wanted, 20
    while (error := np.std((taylor := with_heyoka(tolerance))() - exact)) > 2 * wanted:
        tolerance /= 3
    while np.std(ss.integrate(system, states, 1 / steps, steps) - exact) > error:
        steps += steps // 20
    contenders = {"ours": partial(ss.integrate, system, states, 1 / steps, steps), "heyoka": taylor}
    print_ratios(f"an error of {error:.0e}, in {steps} steps", contenders, 10)
