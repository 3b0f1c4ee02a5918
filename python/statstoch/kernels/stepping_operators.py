"""RK4, its adjoint and its tangent as torch operators. Each takes some states, and then the fields of a `Run`."""

from typing import Any, cast

import torch
from torch import Tensor

from ..base.types import Array
from . import stepping
from .registration import NO_SECOND_DERIVATIVE, Context, Operator, arrays_of, empty_like
from .stepping import Run

_RUN = (
    "Tensor table, Tensor? parameters, Tensor? layout, Tensor? noise, str kernel, SymInt forced, SymInt operations, "
    "float dt, SymInt steps, float t0, SymInt every, SymInt seed, SymInt entry, SymInt first_row, SymInt first_step"
)
_TENSORS_OF_A_RUN = 4
# For each argument, the axis that `vmap` maps over, if any.
MappedAxes = tuple[int | None, ...]
# What a folded call gives: its results, and their mapped axes. None has the slices go one by one.
Folded = tuple[object, ...] | None


def _forward(start: Tensor, *run: Any) -> Array:
    return stepping.result_of(arrays_of(start), start, Run(*run))


def _backward(
    start: Tensor, of_result: Tensor, with_table: bool, with_parameters: bool, *run: Any
) -> tuple[Array, ...]:
    return stepping.advance_back(arrays_of(start), start, of_result, Run(*run), with_table, with_parameters)


def _tangent(start: Tensor, change: Tensor, table_change: Tensor | None, *run: Any) -> tuple[Array, Array]:
    return stepping.advance_tangent(arrays_of(start), start, change, table_change, Run(*run))


def _backward_shapes(
    start: Tensor, of_result: Tensor, with_table: bool, with_parameters: bool, *run: Any
) -> tuple[Array, ...]:
    table, parameters, *_ = run
    wanted = ((start, True), (table, with_table), (parameters, with_parameters))
    return tuple(empty_like(tensor) if asked else start.new_empty(0) for tensor, asked in wanted)


def _joined(tensor: Tensor, mapped: int | None, size: int, axis: int) -> Tensor:
    """The axis that `vmap` maps over, merged into `axis`, counted from the end, as its slower part."""
    tensor = tensor.expand(size, *tensor.shape) if mapped is None else tensor.movedim(mapped, 0)
    return tensor.movedim(0, axis - 1).flatten(axis - 1, axis)


def _parted(tensor: Tensor, size: int, axis: int) -> tuple[Tensor, int]:
    return tensor.unflatten(axis, (size, -1)), tensor.ndim + axis


def _folded_run(size: int, axes: MappedAxes, fields: tuple[Any, ...], own_groups: bool) -> Run | None:
    """The run of all slices at once. Folding would give each slice other noise, and parameters have no batch axis."""
    run = Run(*fields)
    table_axis, parameters_axis, *_ = axes
    if run.noise is not None or parameters_axis is not None:
        return None
    table = cast(Tensor, run.table)
    if table_axis is None and table.shape[1] == 1 and not own_groups:
        return run
    return run._replace(table=_joined(table, table_axis, size, -3))


def _fold_forward(size: int, axes: MappedAxes, start: Tensor, *fields: Any) -> Folded:
    run = _folded_run(size, axes[1:], fields, False)
    if run is None:
        return None
    return _parted(_integrate.operator(_joined(start, axes[0], size, -2), *run), size, -2)


def _fold_backward(size: int, axes: MappedAxes, start: Tensor, of_result: Tensor, *rest: Any) -> Folded:
    with_table, with_parameters, *fields = rest
    run = _folded_run(size, axes[4:], tuple(fields), with_table)
    if run is None or with_parameters:
        return None
    states = (_joined(tensor, axis, size, -2) for tensor, axis in zip((start, of_result), axes, strict=False))
    of_start, of_table, nothing = _integrate_backward.operator(*states, with_table, False, *run)
    parts = (
        _parted(of_start, size, -2),
        _parted(of_table, size, -3) if with_table else (of_table, None),
        (nothing, None),
    )
    return tuple(zip(*parts, strict=True))


def _fold_tangent(
    size: int, axes: MappedAxes, start: Tensor, change: Tensor, table_change: Tensor | None, *fields: Any
) -> Folded:
    if all(axis is None for axis in (axes[0], *axes[2:])):
        # Only the directions differ, so they share one base run.
        end, result = _integrate_tangent.operator(start, _joined(change, axes[1], size, -2), table_change, *fields)
        return tuple(zip((end, None), _parted(result, size, -2), strict=True))
    run = _folded_run(size, axes[3:], fields, table_change is not None)
    if run is None:
        return None
    start = _joined(start, axes[0], size, -2)
    change = _joined(change, axes[1], size, -3)
    table_change = None if table_change is None else _joined(table_change, axes[2], size, -3)
    end, result = _integrate_tangent.operator(start, change, table_change, *run)
    return tuple(zip(_parted(end, size, -2), _parted(result, size, -3), strict=True))


_integrate = Operator(
    "integrate",
    f"(Tensor start, {_RUN}) -> Tensor",
    _forward,
    lambda start, *run: start.new_empty(Run(*run).result_shape(start.shape)),
    _fold_forward,
)
_integrate_backward = Operator(
    "integrate_backward",
    f"(Tensor start, Tensor of_result, bool with_table, bool with_parameters, {_RUN}) -> (Tensor, Tensor, Tensor)",
    _backward,
    _backward_shapes,
    _fold_backward,
)
_integrate_tangent = Operator(
    "integrate_tangent",
    f"(Tensor start, Tensor change, Tensor? table_change, {_RUN}) -> (Tensor, Tensor)",
    _tangent,
    lambda start, change, _, *run: (empty_like(start), start.new_empty(Run(*run).result_shape(change.shape))),
    _fold_tangent,
)


def _save(ctx: Context, inputs: tuple[object, ...], output: Tensor) -> None:
    tensors = inputs[: 1 + _TENSORS_OF_A_RUN]
    ctx.settings = inputs[1 + _TENSORS_OF_A_RUN :]
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)
    ctx.set_materialize_grads(False)


def _gradients(ctx: Context, of_result: Tensor | None) -> tuple[Tensor | None, ...]:
    start, *tensors = ctx.saved_tensors
    wanted = ctx.needs_input_grad
    if of_result is None:
        return (None,) * len(wanted)
    gradients = _back(start, of_result, wanted[1], wanted[2], *tensors, *ctx.settings)
    return *(g if asked else None for g, asked in zip(gradients, wanted, strict=False)), *[None] * (len(wanted) - 3)


def _change(
    ctx: Context, change: Tensor | None, table_change: Tensor | None, parameter_change: Tensor | None, *_: object
) -> Tensor:
    if parameter_change is not None:
        raise RuntimeError(
            "Forward mode serves the state, the forcing and the damping. For the coefficients of the linear and "
            "quadratic terms, use reverse mode, as in torch.func.jacrev."
        )
    start, *tensors = ctx.saved_tensors
    change = torch.zeros_like(start) if change is None else change
    return tangent(start, change[:, None], table_change, *tensors, *ctx.settings)[1][..., 0, :]


integrate = _integrate.differentiable(_gradients, _save, _change)
tangent = _integrate_tangent.differentiable(*NO_SECOND_DERIVATIVE)
_back = _integrate_backward.differentiable(*NO_SECOND_DERIVATIVE)
