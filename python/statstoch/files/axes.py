"""Which axis of a file's array is which."""

from collections.abc import Sequence

import numpy as np

from .container import Container


def axis_of(
    container: Container,
    name: str,
    values: np.ndarray,
    roles: Sequence[str | None],
    role: str,
    length: int,
    said: int | None,
) -> int:
    """The axis of a matrix that has this role and length. Names decide, then lengths, and then what the user said."""
    if values.ndim != 2 or length not in values.shape:
        raise container.error(f"{name} has shape {values.shape}, which does not fit the {length} {role}s.")
    others = [position for position, own in enumerate(roles) if own not in (None, role)]
    if role in roles or len(others) == 1:
        said = roles.index(role) if role in roles else 1 - others[0]
    elif others:
        raise container.error(f"{name} runs along {' and '.join(map(str, roles))}, and has no axis of {role}s.")
    elif values.shape != (length, length):
        said = values.shape.index(length)
    if said is None:
        raise container.error(
            f"{name} is square, {values.shape}, so either axis may be the {role}s. "
            f"Say which with --{role}-axis ({role}_axis=): 0 if each row is one of them."
        )
    if values.shape[said] != length:
        raise container.error(f"by the names of its axes, {name} has {values.shape[said]} {role}s, not {length}.")
    return said
