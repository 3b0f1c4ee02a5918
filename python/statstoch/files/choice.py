"""Which of a file's variables the user means."""

from collections.abc import Sequence

from ..kernels.checks import warn
from ..systems.axes import ROW_NAMES, plain_name
from .container import Container, Variable

_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "source", "who")


def is_label(container: Container, variable: Variable) -> bool:
    """Whether it tells where, when or which, rather than holding data."""
    if variable.numbering or len(variable.shape) > 1 + (not variable.axes and variable.is_vector):
        return plain_name(variable.name).endswith(("_bnds", "_bounds"))
    coordinate = variable.axes == (variable.name,) and not container.lines
    return coordinate or plain_name(variable.name) in ROW_NAMES or container.role(variable.name) is not None


def choose(container: Container, asked: str | None, names: Sequence[str], others: Sequence[str] = ()) -> Variable:
    """The variable that was asked for, one with a usual name, or the only one that cannot be something else."""
    if asked is not None:
        return container.named(asked)
    usual = container.find(names, [v for v in container.variables if v.axes != (v.name,)])
    if usual is not None:
        return usual
    rest = [v for v in container.variables if not (v.is_part or is_label(container, v) or plain_name(v.name) in others)]
    numeric = [variable for variable in rest if variable.kind == "numbers"]
    if len(numeric) != 1:
        try:
            container.require(names)
        except ValueError as error:
            raise type(error)(f"{error} Name the right one with --variable (variable=).") from None
    for blank in (v for v in rest if v.kind == "blank" and plain_name(v.name) not in _REMARKS):
        if rest.index(blank) < rest.index(numeric[0]):
            raise container.error(
                f"the column {blank.name} is empty. If {numeric[0].name} is meant, name it with --variable (variable=)."
            )
        warn(f"{container.path}: the column {blank.name} is empty, so {numeric[0].name} is read.")
    return numeric[0]
