"""Second names for arguments."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def also_named(**aliases: str) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """With `eq="equilibrium"`, a function also takes its argument `equilibrium` as `eq`."""

    def decorate(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        @wraps(function)
        def call(*arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
            for alias, name in aliases.items():
                if alias in options and name in options:
                    raise TypeError(f"{function.__name__} got both {name} and {alias}, which are the same argument.")
                if alias in options:
                    options[name] = options.pop(alias)
            return function(*arguments, **options)

        return call

    return decorate
