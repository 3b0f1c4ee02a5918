"""Fields on a square grid, whose two axes become one of sites."""

import math
from dataclasses import replace

import numpy as np

from .container import Container, Variable

_AXES = ("y", "x")


def with_flat_grids(container: Container, n: int) -> Container:
    """Only axes that are called y and x count, as nothing else tells which is which, or that they are a grid."""
    side = math.isqrt(n)

    def is_field(variable: Variable) -> bool:
        lengths = dict(zip(variable.axes, variable.shape, strict=False))
        return side > 1 and side**2 == n and all(lengths.get(axis) == side for axis in _AXES)

    if not any(map(is_field, container.variables)):
        return container
    coordinates = {v.name: v for v in container.variables if v.name in _AXES and v.axes == (v.name,)}
    order = [np.argsort(container.values(coordinates[a])) if a in coordinates else np.arange(side) for a in _AXES]

    def flattened(variable: Variable) -> Variable:
        others = [index for index, axis in enumerate(variable.axes) if axis not in _AXES]
        shape = (*(variable.shape[index] for index in others), n)

        def fetch() -> np.ndarray:
            fields = variable.fetch().transpose(*others, *map(variable.axes.index, _AXES))
            return fields[..., order[0][:, None], order[1]].reshape(shape)

        return replace(variable, shape=shape, axes=(*(variable.axes[index] for index in others), "site"), fetch=fetch)

    kept = [variable for variable in container.variables if variable.name not in coordinates]
    return replace(container, variables=[flattened(variable) if is_field(variable) else variable for variable in kept])
