"""Every kernel and gradient on a device, against the NumPy reference."""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple, cast

import numpy as np

from ..base.types import Array, Coefficient
from ..kernels import backend, reference, stepping
from ..kernels.arrays import Arrays, TorchArrays, is_tensor, libraries_on, to_numpy
from ..kernels.fluctuation import fluctuation_step
from ..kernels.fluctuation_calls import StepInputs, step_backward, step_forward
from ..statistics.ensembles import perturbed
from ..statistics.simulation import simulate
from ..systems.integration import integrate, trajectory
from ..systems.linearisation import tangent
from ..systems.lorenz96 import Lorenz96
from ..systems.quadratic import QuadraticSystem
from ..systems.system import System
from ..systems.two_scale import TwoScaleLorenz96

_TOLERANCES = {"float32": 2e-4, "float64": 1e-11}
_NOISE_TOLERANCE = 1e-6
# Ragged sizes that reach each kernel: every way to hold a lattice in registers, and one too long for shared memory.
SHAPES = ((37, 40), (3, 4), (21, 13), (5, 23), (2, 3_100))
_FULL_DEVICE = (20_003, 40)
_DT = 0.01
_STEPS = 3


class Check(NamedTuple):
    name: str
    error: float
    tolerance: float
    # The exception that ended it, if any.
    failure: str = ""

    @property
    def passed(self) -> bool:
        return self.error <= self.tolerance


def relative_error(result: object, expected: np.ndarray) -> float:
    return float(np.abs(to_numpy(result) - expected).max() / max(np.abs(expected).max(), 1e-300))


def lorenz96_errors(arrays: Arrays, dtype: str, shape: tuple[int, int], varying: bool) -> dict[str, float]:
    rng = np.random.default_rng(shape)
    rows, n = shape
    u0 = rng.normal(2, 3, shape).astype(dtype)
    base = rng.uniform(0.5, 1.5, (2, n))
    slope = rng.normal(size=n)
    forcing, damping = ((lambda t: 8 * base[0] + 20 * t * slope), base[1]) if varying else (8.0, 1.0)
    system = Lorenz96(n, forcing, damping)
    start = arrays.convert("u0", u0, dtype)
    expected = reference.integrate(u0.astype(float), forcing, damping, _DT, _STEPS)
    errors = {"RK4": relative_error(integrate(system, start, _DT, _STEPS), expected)}

    if rows > 1:
        last = simulate(system, start, _DT * _STEPS, _DT, covariance=n < 100).isel(time=-1)
        z = expected - expected.mean(0)
        flux = reference.tendency(z, 0, 0).T @ z / rows if n < 100 else 0
        errors["statistics"] = max(
            relative_error(last.flux[-1], flux + np.transpose(flux)) if n < 100 and rows > 3 else 0,
            relative_error(last.mean_field, expected.mean(0)),
            relative_error(last.mode_variance, (np.fft.rfft(expected) / n).var(0, ddof=1)),
            relative_error(last.energy, (expected**2).sum(1).mean() / 2),
            relative_error(last.covariance, np.cov(expected.T)) if n < 100 else 0,
        )

    # A complex step through the reference gives its directional derivative to rounding.
    table = system.table(0.0, _DT, _STEPS, (rows,), arrays, dtype)
    weights, along_state = rng.normal(size=(2, *shape))
    along_table = rng.normal(size=tuple(table.shape))
    stepped = to_numpy(table).astype(float) + 1e-30j * along_table

    def coefficient(kind: int) -> Coefficient:
        return lambda t: stepped[int(t / _DT) + round(2 * t / _DT) if varying else 0, 0, kind]

    moved = reference.integrate(u0.astype(float) + 1e-30j * along_state, coefficient(0), coefficient(1), _DT, _STEPS)
    run = system.run(arrays, dtype, _DT, _STEPS)._replace(table=table)
    of_end = arrays.convert("weights", weights, dtype)
    of_start, of_table = map(to_numpy, stepping.advance_back(arrays, start, of_end, run, True, False)[:2])
    residual = (of_start * along_state).sum() + (of_table * along_table).sum() - (weights * moved.imag).sum() * 1e30
    of_start_alone = stepping.advance_back(arrays, start, of_end, run, False, False)[0]
    errors["adjoint"] = max(float(abs(residual) / np.linalg.norm(weights)), relative_error(of_start_alone, of_start))
    return errors


def one_of_each_system() -> list[System]:
    triad = ([[0, 1, 2], [1, 0, 2], [2, 0, 1]], [2.0, -1.0, -1.0])
    return [Lorenz96(9), TwoScaleLorenz96(4, 3, 8.0, c=2.0), QuadraticSystem(3, triad, forcing=1.0, damping=0.5)]


def system_errors(arrays: Arrays, dtype: str, system: System, rows: int = 5) -> dict[str, float]:
    """Against the system's own equations in NumPy, and complex steps through them."""
    rng = np.random.default_rng(system.n)
    u0, direction, weights = rng.normal(size=(3, rows, system.n)).astype(dtype)
    forcing, damping = np.pad(system.fields([0.0]).reshape(2, -1), ((0, 0), (0, system.n - system.sites)))

    def slope(u: np.ndarray, t: float) -> np.ndarray:
        # B takes real states only. The imaginary part is too small to have a square.
        products = system.bilinear(u.real, u.real) + 1j * (
            system.bilinear(u.real, u.imag) + system.bilinear(u.imag, u.real)
        )
        return products + system.apply_linear(u) - damping * u + forcing

    moved = u0.astype(float) + 1e-30j * direction.astype(float)
    for _ in range(_STEPS):
        moved = reference.rk4_step(slope, moved, 0.0, _DT)
    start, along, of_end = (arrays.convert("u", value, dtype) for value in (u0, direction[:, None], weights))
    errors = {
        "trajectory": relative_error(to_numpy(trajectory(system, start, _DT, _STEPS))[-1], moved.real),
        "tangent": relative_error(to_numpy(tangent(system, start, along, _DT, _STEPS)[1])[:, 0], 1e30 * moved.imag),
    }
    run = system.run(arrays, dtype, _DT, _STEPS)._replace(table=system.table(0.0, _DT, _STEPS, (rows,), arrays, dtype))
    gradients = {
        "adjoint": stepping.advance_back(arrays, start, of_end, run, True, isinstance(system, QuadraticSystem))[0]
    }
    if isinstance(arrays, TorchArrays):
        assert is_tensor(start) and is_tensor(of_end)
        (integrate(system, start.requires_grad_(), _DT, _STEPS) * of_end).sum().backward()
        gradients["autograd"] = cast(Array, start.grad)
    for name, gradient in gradients.items():
        residual = (to_numpy(gradient) * direction).sum() - 1e30 * (weights * moved.imag).sum()
        errors[name] = float(abs(residual) / np.linalg.norm(weights))
    return errors


def higher_moment_error(arrays: Arrays, dtype: str) -> float:
    u0 = np.random.default_rng(0).normal(2, 3, (30, 9)).astype(dtype)
    edges = np.linspace(-20, 20, 6)
    first = simulate(Lorenz96(9), arrays.convert("u0", u0, dtype), _DT, higher_moments=True, bins=edges).isel(time=0)
    standard = (u0 - u0.mean(0, dtype=float)) / u0.std(0, dtype=float)
    counts = np.array([np.histogram(site, edges)[0] for site in u0.T])
    return max(relative_error(first.kurtosis, (standard**4).mean(0)), relative_error(first.histogram, counts))


def draw_error(arrays: Arrays, dtype: str) -> float:
    """Of a perturbed ensemble, and by how much the mean and variance of its noise err beyond five standard errors."""
    u = np.random.default_rng(0).normal(size=(400, 5)).astype("float32")
    mean = np.arange(5.0)
    expected = 0.5 * mean + 2 * (u - mean)
    own = arrays.convert("u", u, "float32")
    noisy = perturbed(own, mean, 0.5, 4.0, dtype, noise=np.eye(5), rng=np.random.default_rng(1))
    noise = to_numpy(noisy) - expected
    beyond_chance = max(abs(noise.mean()), abs(noise.var() - 1) / 2**0.5) - 5 / noise.size**0.5
    return max(float(beyond_chance), relative_error(perturbed(own, mean, 0.5, 4.0, dtype), expected))


def fluctuation_inputs(shape: tuple[int, int, int], coupled: bool) -> dict[str, Any]:
    rng = np.random.default_rng(shape)
    entries, _, modes = shape

    def draw(*size: int) -> np.ndarray:
        return rng.normal(size=size) + 1j * rng.normal(size=size)

    inputs = {"z": draw(*shape), "rate": draw(entries, modes)}
    inputs |= {name: rng.uniform(0.5, 2, (entries, modes)) for name in ("damping", "noise")}
    return inputs | {name: draw(entries, modes, modes) for name in ("coupling", "conjugate_coupling") if coupled}


def converted(arrays: Arrays, inputs: dict[str, np.ndarray], dtype: str) -> dict[str, Any]:
    complex_dtype = np.result_type(dtype, np.complex64).name
    return {k: arrays.convert(k, v, complex_dtype if np.iscomplexobj(v) else dtype) for k, v in inputs.items()}


_Z_OPTIONS: dict[str, Any] = {"dt": _DT, "seed": 2**40 + 5, "step": 7, "real_modes": [0]}


def _drawn_increments(arrays: Arrays, dtype: str, shape: tuple[int, int, int]) -> np.ndarray:
    """The kernel's own. They are of single precision, so the reference's would hide any smaller error of a step."""
    at_rest = converted(arrays, {"z": np.zeros(shape, complex)}, dtype)["z"]
    return to_numpy(fluctuation_step(at_rest, 0.0, 0.0, 1.0, **_Z_OPTIONS)[0])


def noise_error(arrays: Arrays, dtype: str, shape: tuple[int, int, int]) -> float:
    nothing = np.zeros(shape[::2])
    expected = reference.fluctuation_step(np.zeros(shape, complex), nothing, nothing, 1 + nothing, **_Z_OPTIONS)[0]
    return relative_error(_drawn_increments(arrays, dtype, shape), expected)


def fluctuation_error(arrays: Arrays, dtype: str, shape: tuple[int, int, int], coupled: bool) -> float:
    inputs = fluctuation_inputs(shape, coupled)
    results = fluctuation_step(**converted(arrays, inputs, dtype), **_Z_OPTIONS)
    expected = reference.fluctuation_step(**inputs, **_Z_OPTIONS, increments=_drawn_increments(arrays, dtype, shape))
    return max(map(relative_error, results, expected))


def fluctuation_adjoint_error(arrays: Arrays, dtype: str, shape: tuple[int, int, int], coupled: bool) -> float:
    """Without noise the step is linear in z, so ⟨g, step(z)⟩ = ⟨adjoint(g), z⟩."""
    drawn = fluctuation_inputs(shape, False)
    rng = np.random.default_rng(1)
    drawn |= {"noise": 0 * drawn["noise"], "of_end": drawn["z"][:, ::-1]}
    if coupled:
        drawn["coupling"] = rng.normal(size=(shape[0], 2 * shape[2], 2 * shape[2]))
    own = converted(arrays, drawn, dtype)
    inputs = StepInputs(own["z"], own["rate"], own["damping"], own["noise"], own.get("coupling"))
    end, _ = step_forward(arrays, inputs, _DT, 0, 0)
    of_start = step_backward(arrays, inputs, (end, own["of_end"], own["noise"]), _DT, 0, 0, coupled)[0]
    gap = np.vdot(drawn["of_end"], to_numpy(end)) - np.vdot(to_numpy(of_start), drawn["z"])
    return float(abs(gap.real) / np.linalg.norm(drawn["z"]))


def fluctuation_gradient_error(arrays: TorchArrays, dtype: str, shape: tuple[int, int, int], coupled: bool) -> float:
    """The outputs are quadratic in each input alone, so central differences of any size are exact."""
    inputs = fluctuation_inputs(shape, coupled)
    rng = np.random.default_rng(1)
    weights = {"z": rng.normal(size=shape) + 1j * rng.normal(size=shape), "variance": rng.normal(size=shape[::2])}

    def objective(outputs: Any, factors: dict[str, Any]) -> Any:
        return (outputs[0] * factors["z"]).real.sum() + shape[1] * (outputs[1] * factors["variance"]).sum()

    tensors = {name: tensor.requires_grad_() for name, tensor in converted(arrays, inputs, dtype).items()}
    objective(fluctuation_step(**tensors, **_Z_OPTIONS), converted(arrays, weights, dtype)).backward()
    options: dict[str, Any] = _Z_OPTIONS | {"increments": _drawn_increments(arrays, dtype, shape)}
    errors = []
    for name, value in inputs.items():
        direction = rng.permuted(value)
        ahead, behind = (
            objective(reference.fluctuation_step(**{**inputs, name: value + sign * direction}, **options), weights)
            for sign in (1, -1)
        )
        terms = (to_numpy(tensors[name].grad).conj() * direction).real
        errors.append(abs(terms.sum() - (ahead - behind) / 2) / np.abs(terms).sum())
    return float(max(errors))


def kernel_checks(arrays: Arrays, full_size: bool = True) -> Iterator[Check]:
    """Without `full_size` the same kernels are reached, but no ensemble fills a device."""
    shapes = (*SHAPES, _FULL_DEVICE) if full_size else SHAPES
    steps = list(product(((3, 501 if full_size else 9, 7), (1, 2, 1), (2, 45, 20)), (False, True)))
    for dtype, tolerance in _TOLERANCES.items():
        label = f"{arrays.library.__name__} {dtype}"
        cases = [lorenz96_errors(arrays, dtype, shape, varying) for shape, varying in product(shapes, (False, True))]
        for name in cases[0]:
            yield Check(f"Lorenz-96 {name}, {label}", float(np.max([case[name] for case in cases])), tolerance)
        yield Check(f"Higher moments, {label}", higher_moment_error(arrays, dtype), tolerance)
        if arrays.device != "cpu":
            yield Check(f"Initial ensembles, {label}", draw_error(arrays, dtype), tolerance)
        for system in one_of_each_system():
            for name, error in system_errors(arrays, dtype, system).items():
                yield Check(f"{type(system).__name__} {name}, {label}", error, tolerance)
        errors = [fluctuation_error(arrays, dtype, *case) for case in steps]
        yield Check(f"Z step, {label}", float(np.max(errors)), tolerance)
        errors = [noise_error(arrays, dtype, shape) for shape, is_coupled in steps if not is_coupled]
        yield Check(f"Noise, {label}", float(np.max(errors)), _NOISE_TOLERANCE)
        errors = [fluctuation_adjoint_error(arrays, dtype, *case) for case in steps]
        yield Check(f"Z step adjoint, {label}", float(np.max(errors)), tolerance)
        if isinstance(arrays, TorchArrays):
            errors = [fluctuation_gradient_error(arrays, dtype, *case) for case in steps]
            yield Check(f"Z step gradients, {label}", float(np.max(errors)), tolerance)


def run_checks(device: str, full_size: bool = True) -> Iterator[Check]:
    """With each array library that works on the device."""
    libraries = libraries_on(device)
    before = {} if device == "cpu" else backend.cuda().launch_counts()
    for arrays in libraries:
        yield from kernel_checks(arrays, full_size)
    if before:
        missed = [name for name, count in backend.cuda().launch_counts().items() if count == before[name]]
        yield Check(f"CUDA kernels not reached, of {len(before)} {' '.join(missed)}".strip(), len(missed), 0)
