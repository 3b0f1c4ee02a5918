"""The types that the whole package shares. Importing them loads neither torch nor CuPy."""

import datetime
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar

import numpy as np
import numpy.typing

if TYPE_CHECKING:
    import pandas as pd
    import torch
    import xarray as xr


class Array(Protocol):
    """What NumPy arrays, CuPy arrays and torch tensors have in common."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def ndim(self) -> int: ...
    @property
    def dtype(self) -> object: ...
    @property
    def itemsize(self) -> int: ...
    @property
    def real(self) -> "Array": ...
    @property
    def imag(self) -> "Array": ...

    def __len__(self) -> int: ...
    def __array__(self) -> np.ndarray: ...

    # The libraries agree on what these do, but not on how they declare their arguments.
    def __getitem__(self, key: Any, /) -> "Array": ...
    def __add__(self, other: Any, /) -> "Array": ...
    def __radd__(self, other: Any, /) -> "Array": ...
    def __sub__(self, other: Any, /) -> "Array": ...
    def __rsub__(self, other: Any, /) -> "Array": ...
    def __neg__(self) -> "Array": ...
    def __mul__(self, other: Any, /) -> "Array": ...
    def __rmul__(self, other: Any, /) -> "Array": ...
    def __truediv__(self, other: Any, /) -> "Array": ...
    def __matmul__(self, other: Any, /) -> "Array": ...
    def reshape(self, *arguments: Any, **options: Any) -> "Array": ...
    def swapaxes(self, *arguments: Any, **options: Any) -> "Array": ...
    def sum(self, *arguments: Any, **options: Any) -> "Array": ...
    def clip(self, *arguments: Any, **options: Any) -> "Array": ...
    def diagonal(self, *arguments: Any, **options: Any) -> "Array": ...


class Executor(Protocol):
    """Anything that runs calls elsewhere, such as a Dask client or a `concurrent.futures` pool."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Future: ...


# An array of one library, where a result is of the same.
SameArray = TypeVar("SameArray", bound=Array)
# Numbers, nested lists of them, an array of any library, or an xarray or pandas object.
ArrayLike: TypeAlias = numpy.typing.ArrayLike
# A forcing or damping: constant, or a function of time such as a `TimeSeries`.
Coefficient: TypeAlias = ArrayLike | Callable[[float], ArrayLike]
# What a system keeps of one, once it has been checked.
CheckedCoefficient: TypeAlias = float | Array | Callable[[float], ArrayLike]
# An array whose axes have names.
Labelled: TypeAlias = "xr.DataArray | pd.Series | pd.DataFrame"
# Of a NetCDF variable or an xarray object. Their values may be anything.
Attributes: TypeAlias = Mapping[str, Any]
# "cpu", "cuda", "cuda:N", a GPU's number, or what torch or CuPy has for one of these.
Device: TypeAlias = "str | int | torch.device | None"
PathLike: TypeAlias = str | os.PathLike[str]
# A share of a coefficient's own value, or else its least and its greatest value.
RangeLike: TypeAlias = float | Sequence[ArrayLike]
# As in "5 days".
TimeUnit: TypeAlias = str | datetime.timedelta | np.timedelta64
# As in "2001-01-31". For times that are spans in a calendar unit, it is a number in that unit.
TimeOrigin: TypeAlias = str | float | datetime.date | np.datetime64
