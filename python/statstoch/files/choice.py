"""Which of a file's variables the user means."""

from collections.abc import Sequence

from ..base.checks import warn
from ..decoding.axes import ROW_NAMES, plain_name
from .container import Container, Variable

_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "source", "who")
# The settings of a run, which often lie beside its data.
_SETTINGS = ("dt", "seed", "nt", "nsteps", "t0", "duration")


def _is_label(container: Container, variable: Variable) -> bool:
    """Whether it tells where, when or which, rather than holding data."""
    name = plain_name(variable.leaf)
    if variable.numbering or len(variable.shape) > 1 + (not variable.axes and variable.is_vector):
        return name.endswith(("_bnds", "_bounds"))
    coordinate = variable.axes == (variable.name,) and not container.lines
    return coordinate or name in (*ROW_NAMES, *_SETTINGS) or container.role(variable.name) is not None


def choose(container: Container, asked: str | None, names: Sequence[str], others: Sequence[str] = ()) -> Variable:
    """The variable that was asked for, one with a usual name, or the only one that cannot be something else."""
    among = [v for v in container.variables if v.axes != (v.name,)]
    # A group or a struct with the name holds what is meant.
    inside = [
        v for v in among if plain_name(v.group.strip("/")) in ([plain_name(asked.strip("/"))] if asked else names)
    ]
    if asked is not None and not inside:
        return container.named(asked)
    if usual := container.find(names, inside or among):
        return usual
    rest = [v for v in inside or among if not (v.is_part or _is_label(container, v) or plain_name(v.leaf) in others)]
    numeric = [variable for variable in rest if variable.kind == "numbers"]
    # Other groups may hold anything beside a whole array. A single number is more likely a setting.
    outermost = [variable for variable in numeric if not variable.group and variable.size > 1]
    unread = [variable for variable in rest if "MATLAB" in variable.kind]
    numeric = outermost if len(numeric) > 1 and len(outermost) == sum(not v.group for v in numeric) else numeric
    if len(numeric) != 1 or (unread and numeric[0].size == 1):
        kinds = "".join(f" {variable.name} is {variable.kind}, which is not read." for variable in unread)
        raise container.error(f"{container.lacks(names)}{kinds} Name the right one with --variable (variable=).")
    for blank in (v for v in rest if v.kind == "blank" and plain_name(v.name) not in _REMARKS):
        if rest.index(blank) < rest.index(numeric[0]):
            raise container.error(
                f"the column {blank.name} is empty. If {numeric[0].name} is meant, name it with --variable (variable=)."
            )
        warn(f"{container.path}: the column {blank.name} is empty, so {numeric[0].name} is read.")
    return numeric[0]
