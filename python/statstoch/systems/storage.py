"""Systems from files and by name."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from ..base.aliases import also_named
from ..base.checks import one_of
from ..base.disk import reading
from ..base.netcdf import read_arrays
from ..base.types import Coefficient, PathLike
from .barotropic import kolmogorov_flow
from .lorenz96 import Lorenz96
from .series import TimeSeries
from .system import FORMAT_VERSION, KINDS, System
from .two_scale import TwoScaleLorenz96

BUILT_IN: dict[str, Callable[[], System]] = {
    "lorenz96": Lorenz96,
    "two-scale": TwoScaleLorenz96,
    "kolmogorov": kolmogorov_flow,
}


@also_named(path="source")
def load_system(source: PathLike) -> System:
    """Read a saved system, or get a built-in one by name.

    Args:
        source: a file that a system's `save` wrote; or "lorenz96", "two-scale", or "kolmogorov", which is
            `Barotropic(64, viscosity=0.0025, damping=0.1)` with the forcing −4 cos 4y. It may also be given as `path`.

    Returns:
        The system.

    Raises:
        FileFormatError: if the file holds something else, or is of a newer format.

    Examples:
        >>> ss.TwoScaleLorenz96(36, 10, forcing=10.0).save("lorenz.nc")
        >>> ss.load_system("lorenz.nc").n
        396
    """
    if isinstance(source, str) and (source in BUILT_IN or (source == Path(source).stem and not Path(source).exists())):
        one_of("system", source, BUILT_IN)
        return BUILT_IN[source]()
    arrays = read_arrays(source, "a system's save", "kind", FORMAT_VERSION)
    with reading(source, "a saved system"):
        return system_from_arrays(arrays)


def system_from_arrays(arrays: Mapping[str, np.ndarray]) -> System:
    if "kind" in arrays:
        kind = bytes(arrays["kind"]).decode()
    else:
        # Equilibria and models of version 1 do not name the kind, and knew these two.
        kind = "quadratic" if "indices" in arrays else "lorenz96"

    def coefficient(name: str) -> Coefficient:
        values = arrays[name]
        if not np.ptp(values, axis=-1).any():
            values = values[0] if values.ndim == 1 else values[..., :1]
        if f"{name}_times" not in arrays:
            return values
        interpolation = "previous" if arrays[f"{name}_holds"] else "linear"
        return TimeSeries(arrays[f"{name}_times"], values, f"The {name}", interpolation=interpolation)

    return KINDS[kind].from_structure(arrays["forcing"].shape[-1], arrays, *map(coefficient, ("forcing", "damping")))
