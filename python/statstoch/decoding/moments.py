"""A mean, and the variances or the covariance that go with it, in one order of the sites."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from ..base.types import Array, ArrayLike
from .axes import is_labelled, site_axis, site_order, unlabelled


def ordered_alike(vectors: Mapping[str, ArrayLike], matrices: Mapping[str, ArrayLike]) -> dict[str, ArrayLike]:
    """All of them without labels. Sites are the last axis of a vector, and the last two of a matrix.

    Those with labels are put in the order of the first that has any, or sorted if they are numbered out of order. Those
    without are taken to have been in that first one's order, and are moved with it.
    """
    given = {**vectors, **matrices}
    labelled = {
        name: _values_and_labels(name, given[name], name in matrices) for name in given if is_labelled(given[name])
    }
    labels = next((own for _, axes in labelled.values() for own in axes if own is not None), None)
    if labels is None:
        return {name: labelled[name][0] if name in labelled else value for name, value in given.items()}
    order = np.arange(len(labels))[site_order(labels)]
    result: dict[str, ArrayLike] = {}
    for name, value in given.items():
        values: Array
        if name in labelled:
            values, axes = labelled[name]
        else:
            values = cast(Array, value) if hasattr(value, "shape") else np.asarray(value)
            axes = [None] * (2 if name in matrices else 1)
        for position, own in enumerate(reversed(axes)):
            if values.ndim > position and values.shape[-1 - position] == len(order):
                values = values[(..., _positions(name, own, labels, order).tolist(), *[slice(None)] * position)]
        result[name] = values
    return result


def _values_and_labels(name: str, value: ArrayLike, is_matrix: bool) -> tuple[np.ndarray, list[np.ndarray | None]]:
    assert is_labelled(value)
    if is_matrix and value.ndim == 2 and not hasattr(value, "dims"):
        # None of a covariance's columns labels its rows, whatever the variables are called.
        return value.to_numpy(), [index.to_numpy() for index in value.axes]
    values, axes = unlabelled(name, value, with_sites=False)
    if is_matrix or not axes:
        return values, [axis.labels for axis in axes[-2:]]
    position = (site_axis(axes) or [-1])[0]
    return np.moveaxis(values, position, -1), [axes[position].labels]


def _positions(name: str, own: np.ndarray | None, labels: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Where each site, in the final order, lies along an axis with its `own` labels."""
    if own is None or np.array_equal(own, labels):
        return order
    places = {label: index for index, label in enumerate(own.tolist())}
    if len(places) == len(own) and places.keys() == set(labels.tolist()):
        return np.array([places[label] for label in labels[order].tolist()])
    # pandas numbers the rows where it is given no labels, and two sets of names may still number the sites alike.
    is_numbered_alike = np.array_equal(np.arange(len(own))[site_order(own)], order)
    if np.array_equal(own, np.arange(len(own))) or (is_numbered_alike and places.keys().isdisjoint(labels.tolist())):
        return order
    raise ValueError(f"{name} has other labels than the rest: {own[:4]}… against {labels[:4]}… Label them alike.")
