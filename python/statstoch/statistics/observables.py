"""Users' functions of the state, whose means are gathered beside the moments."""

import re
import uuid
from collections.abc import Callable, Mapping
from typing import TypeAlias

import cloudpickle
import numpy as np
import xarray as xr

from ..base.checks import require_finite
from ..base.types import ArrayLike
from ..kernels.arrays import to_numpy
from .schema import RESERVED_NAMES

Functions: TypeAlias = Mapping[str, Callable[[np.ndarray], ArrayLike]]
# An observable's entries among a shard's moments are its name with these endings.
MEAN = ":mean"
SQUARES = ":squares"


class Observables:
    """Functions from (members, n) states to (members, ...) values, by name."""

    def __init__(self, functions: Functions) -> None:
        if not isinstance(functions, Mapping):
            raise TypeError("observables must be a dict of functions by name, as in {'hot': lambda u: u > 11}.")
        for name, function in functions.items():
            if not callable(function):
                raise TypeError(f"The observable {name!r} must be a function of (members, n) states.")
            if not isinstance(name, str) or not re.fullmatch(r"\w[\w .+-]*(?<! )", name):
                raise ValueError(f"{name!r} cannot name an observable. Use letters, digits and underscores.")
            if name in RESERVED_NAMES or (name.endswith("_error") and name.removesuffix("_error") in functions):
                raise ValueError(f"The result already has a {name!r}, so give that observable another name.")
        self.functions = dict(functions)

    def __reduce__(self) -> tuple[Callable[[bytes], "Observables"], tuple[bytes]]:
        """Plain pickling would refuse a lambda on its way to another process."""
        return _unpickled, (cloudpickle.dumps(self.functions),)

    def __repr__(self) -> str:
        return f"Observables({', '.join(self.functions)})"

    def sums(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """Of one sample: each mean, and the sum of the squares about it."""
        states = states.view()
        states.flags.writeable = False
        sums = {}
        for name, function in self.functions.items():
            values = np.asarray(to_numpy(function(states)))
            if values.shape[:1] != states.shape[:1] or values.dtype.kind not in "fiub":
                raise ValueError(
                    f"The observable {name!r} must give real values for each member, but gave {values.dtype} of shape "
                    f"{values.shape} for states of shape {states.shape}. Reduce along axis=-1 only."
                )
            mean = values.mean(axis=0, dtype=float)
            require_finite(f"The mean of the observable {name!r}", np.asarray(mean))
            sums[name + MEAN] = mean[None]
            sums[name + SQUARES] = ((values - mean) ** 2).sum(axis=0)[None]
        return sums

    def identity(self) -> list[object]:
        """Their code and all that it refers to. What cannot be told is never found in a cache."""
        try:
            parts: list[object] = [cloudpickle.dumps(self.functions)]
        except Exception:
            return [uuid.uuid4().hex]
        # A function of a module is pickled by its name alone.
        for function in self.functions.values():
            if code := getattr(function, "__code__", None):
                referred = [function.__globals__.get(name) for name in code.co_names]
                plain = [value for value in referred if isinstance(value, int | float | str | np.ndarray)]
                parts += [code.co_code, code.co_consts, function.__defaults__, *plain]
        return parts

    def added_to(self, dataset: xr.Dataset, variables: Mapping[str, np.ndarray]) -> xr.Dataset:
        """`variables` has each observable and its error, with the leading axes of the dataset's `mean_field`."""
        leading = tuple(axis for axis in dataset.mean_field.dims if axis != "site")
        for name in self.functions:
            own = variables[name].shape[len(leading) :]
            axes = ["site"] if own == (dataset.sizes["site"],) else [f"{name}_{axis}" for axis in range(len(own))]
            for key, description in ((name, f"mean of {name}"), (f"{name}_error", f"error of the mean of {name}")):
                dataset[key] = xr.Variable((*leading, *axes), variables[key], {"long_name": description})
        return dataset


def _unpickled(functions: bytes) -> Observables:
    return Observables(cloudpickle.loads(functions))


def checked_observables(functions: Functions | None) -> Observables | None:
    observables = None if functions is None else Observables(functions)
    return observables if observables and observables.functions else None
