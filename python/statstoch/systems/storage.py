"""Systems with constant coefficients as named arrays, for files."""

from collections.abc import Mapping

import numpy as np

from .lorenz96 import Lorenz96
from .quadratic import QuadraticSystem
from .system import System


def system_to_arrays(system: System) -> dict[str, np.ndarray]:
    forcing, damping = system.fields([0.0])[0]
    return {"forcing": forcing, "damping": damping, **system.structure()}


def system_from_arrays(arrays: Mapping[str, np.ndarray]) -> System:
    n = len(arrays["forcing"])
    forcing, damping = (part[0] if np.ptp(part) == 0 else part for part in (arrays["forcing"], arrays["damping"]))
    if "indices" not in arrays:
        return Lorenz96(n, forcing, damping)
    return QuadraticSystem(
        n,
        (arrays["indices"], arrays["values"]),
        linear=arrays["linear"],
        forcing=forcing,
        damping=damping,
        noise=arrays["noise"],
        basis=arrays.get("basis", "fourier"),
    )


def same_structure(first: System, second: System) -> bool:
    """Whether two systems differ in forcing and damping alone."""
    ours, theirs = first.structure(), second.structure()
    return (
        first.n == second.n
        and ours.keys() == theirs.keys()
        and all(ours[key].shape == theirs[key].shape and np.allclose(ours[key], theirs[key]) for key in ours)
    )
