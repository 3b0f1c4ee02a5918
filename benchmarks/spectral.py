"""A step of the spectral systems beside exponax and SciPy, with threads, and with the adjoint.

Needs exponax, which the `peers` extra installs. Linux only, as it holds XLA to one core by the process's affinity.
"""

import math
import os
from functools import partial

ALL_CORES = os.sched_getaffinity(0)
os.sched_setaffinity(0, {min(ALL_CORES)})

import exponax  # noqa: E402
import jax  # noqa: E402
import numpy as np  # noqa: E402
import scipy.fft  # noqa: E402
import statstoch as ss  # noqa: E402
import torch  # noqa: E402
from statstoch.base.text import format_table  # noqa: E402
from statstoch.diagnostics.timing import best_times  # noqa: E402
from statstoch.kernels import backend  # noqa: E402

DT = 0.001
STEPS = 40
# An ensemble has about so many grid points, and at least 8 members.
POINTS = 2**15
ROUNDS = 6


def kolmogorov(size):
    y = 2 * np.pi * np.arange(size) / size
    return ss.Barotropic(size, viscosity=0.01, damping=0.1, forcing=np.outer(-4 * np.cos(4 * y), np.ones(size)))


def members_of(system, dtype, count=None):
    """Smooth ones, as exponax keeps a wavenumber or two fewer."""
    u = system.random_states(np.random.default_rng(0), count or max(8, POINTS // system.n))
    is_long = np.abs(system.wavenumbers).max(0) <= system.size // 8
    return system.field(is_long * system.amplitudes(u)).astype(dtype)


def with_exponax(system, u0):
    """Its steps stay in Fourier space, which is its fastest way. Its arrays have x first, and its velocity
    has the opposite sign.
    """
    if isinstance(system, ss.Barotropic):
        stepper = exponax.stepper.KolmogorovFlowVorticity(
            2, 2 * np.pi, system.size, DT, diffusivity=0.01, convection_scale=-1, order=4
        )
    else:
        stepper = exponax.stepper.KuramotoSivashinskyConservative(1, system.length, system.size, DT, order=4)
    run = jax.jit(jax.vmap(exponax.RepeatedStepper(stepper, STEPS)))
    order = (0, 1, *range(len(system.grid_shape) + 1, 1, -1))
    states = jax.numpy.asarray(u0.reshape(len(u0), 1, *system.grid_shape).transpose(order))
    return lambda: np.asarray(run(states)).transpose(order)


def etdrk4_weights(z):
    """Averaged over a circle round each z, as Kassam and Trefethen do, since the formulas cancel near zero."""
    w = z[..., None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
    grown = np.exp(w)
    weights = [
        (np.exp(w / 2) - 1) / w,
        (grown * (4 - 3 * w + w**2) - 4 - w) / w**3,
        2 * (grown * (w - 2) + 2 + w) / w**3,
        (grown * (4 - w) - 4 - 3 * w - w**2) / w**3,
    ]
    return np.exp(z), np.exp(z / 2), *(DT * weight.real.mean(-1) for weight in weights)


def scipy_terms(system, dtype):
    """The linear rates and the rest of the tendency, with as few transforms as the kernel has."""
    kind = np.result_type(dtype, np.complex64)
    size = system.size
    kx = np.arange(size // 2 + 1)
    is_kept = kx <= (size - 1) // 3
    if not isinstance(system, ss.Barotropic):
        k = 2 * np.pi / system.length * kx
        slope = (-0.5j * k * is_kept).astype(kind)
        return k**2 - k**4, lambda u: slope * scipy.fft.rfft(scipy.fft.irfft(u) ** 2)
    ky = scipy.fft.fftfreq(size, 1 / size)[:, None]
    is_kept = is_kept & (np.abs(ky) <= (size - 1) // 3)
    squared = kx**2 + ky**2
    to_velocity = (np.stack(np.broadcast_arrays(1j * ky, -1j * kx)) / np.maximum(squared, 1)).astype(kind)
    of_product, of_difference = ((factor * is_kept).astype(dtype) for factor in (kx**2 - ky**2, kx * ky))
    forcing = scipy.fft.rfft2(system.forcing.reshape(size, size)).astype(kind)

    def rest(vorticity):
        u, v = scipy.fft.irfft2(to_velocity * vorticity)
        product, difference = scipy.fft.rfft2(np.stack([u * v, v * v - u * u]))
        return of_product * product + of_difference * difference + forcing

    return -system.viscosity * squared - system.damping, rest


def with_scipy(system, u0):
    """The same scheme for one member."""
    rates, rest = scipy_terms(system, u0.dtype)
    whole, half, gain, first, middle, last = (weight.astype(u0.dtype) for weight in etdrk4_weights(DT * rates))

    def run():
        u = scipy.fft.rfftn(u0.reshape(system.grid_shape))
        for _ in range(STEPS):
            at_start = rest(u)
            decayed = half * u
            a = decayed + gain * at_start
            at_a = rest(a)
            at_b = rest(decayed + gain * at_a)
            at_end = rest(half * a + gain * (2 * at_b - at_start))
            u = whole * u + first * at_start + middle * (at_a + at_b) + last * at_end
        return scipy.fft.irfftn(u).ravel()

    np.testing.assert_allclose(run(), ss.integrate(system, u0, DT, STEPS), atol=1e-4)
    return run


def with_adjoint(system, u0):
    state = torch.tensor(u0, requires_grad=True)
    return lambda: ss.integrate(system, state, DT, STEPS).sum().backward()


def operations_of_a_step(system):
    """Those of its transforms alone, at 3 N log₂ N for a line: the count of radix 2 with multiply-adds."""
    if isinstance(system, ss.Barotropic):
        length = system.size
        lines = length + 2 * ((length - 1) // 3) + 1
    else:
        length = system.size // 2
        lines = 1
    return 8 * lines * 3 * length * math.log2(length)


def peak_rate(dtype):
    """Of sums and multiply-adds on registers alone, in operations a second. A multiply-add counts as one."""
    peak = partial(getattr(backend.cpu, dtype).peak_operations, 100_000)
    return peak() / best_times({"peak": lambda: peak() and None}, ROUNDS)["peak"]


def against_peers(system, dtype):
    jax.config.update("jax_enable_x64", dtype == "float64")
    u0 = members_of(system, dtype)
    peer = with_exponax(system, u0)
    difference = np.abs(peer().reshape(u0.shape) - ss.integrate(system, u0, DT, STEPS)).max()
    contenders = {
        "ours": lambda: ss.integrate(system, u0, DT, STEPS),
        "exponax": peer,
        "adjoint": with_adjoint(system, u0),
        "alone": lambda: ss.integrate(system, u0[0], DT, STEPS),
        "SciPy": with_scipy(system, u0[0]),
    }
    seconds = best_times(contenders, ROUNDS)
    step = seconds["ours"] / STEPS / len(u0)
    return [
        f"{type(system).__name__} {system.size}, {dtype}",
        f"{1e6 * step:.3g}",
        f"{operations_of_a_step(system) / step / peak_rate(dtype):.0%}",
        f"{seconds['exponax'] / seconds['ours']:.1f}×",
        f"{difference:.0e}",
        f"{seconds['SciPy'] / seconds['alone']:.2f}×",
        f"{seconds['adjoint'] / seconds['ours']:.1f}×",
    ]


def gain_of_two_threads(system):
    u0 = members_of(system, "float32", 4 * len(members_of(system, "float32")))

    def run(threads):
        ss.set_num_threads(threads)
        ss.integrate(system, u0, DT, STEPS)

    seconds = best_times({"one": lambda: run(1), "two": lambda: run(2)}, ROUNDS)
    return seconds["one"] / seconds["two"]


systems = [*map(kolmogorov, (32, 64, 128, 256)), ss.KuramotoSivashinsky(256, length=100.0)]
torch.set_num_threads(1)
ss.set_num_threads(1)
rows = [against_peers(system, dtype) for dtype in ("float32", "float64") for system in systems]
columns = ["system", "µs a member's step", "of peak", "exponax", "differs by", "SciPy, one member", "with adjoint"]
print(format_table(columns, rows))
os.sched_setaffinity(0, ALL_CORES)
print("Two threads:", ", ".join(f"{gain_of_two_threads(system):.2f}×" for system in systems))
