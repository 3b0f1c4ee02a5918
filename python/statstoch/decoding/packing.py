"""CF's packing, missing values and valid range: one rule for a file's variable and for an xarray array."""

import numpy as np

from ..base.types import ArrayLike, Attributes

_MARKERS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset")
_KEYS = {*_MARKERS, *_PACKING, "valid_range", "valid_min", "valid_max", "_Unsigned"}
# What NetCDF leaves in integers that were never written.
_UNWRITTEN = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}


def is_encoded(attributes: Attributes) -> bool:
    return not _KEYS.isdisjoint(attributes)


def unpacked(values: np.ndarray, attributes: Attributes, decoded: Attributes | None = None) -> np.ndarray:
    """The values that are meant, masked where they are missing.

    `decoded` is an xarray array's `encoding`, to which xarray moves each attribute that it has applied. It never
    applies the valid range, and it keeps that through arithmetic, which drops the encoding.
    """
    if values.dtype.kind not in "fiu":
        return values
    is_applied = any(key in (decoded or {}) for key in _PACKING)
    packing = decoded if decoded and is_applied else attributes
    scale = packing.get("scale_factor", 1)
    offset = packing.get("add_offset", 0)
    is_packed = any(key in packing for key in _PACKING)
    kind = np.dtype((decoded or {}).get("dtype", values.dtype))

    def as_stored(numbers: ArrayLike) -> np.ndarray:
        numbers = np.asarray(numbers)
        is_unsigned = str(attributes.get("_Unsigned")).lower() == "true" and numbers.dtype.kind == kind.kind == "i"
        return numbers.astype(kind).view(kind.str.replace("i", "u")) if is_unsigned else numbers

    stored = (values - offset) / scale if is_applied else as_stored(values)
    stored = stored.round() if is_applied and kind.kind != "f" else stored
    if is_applied:
        meant = values
    elif is_packed:
        meant = stored * np.asarray(scale)[None] + offset
    else:
        meant = stored
    markers = [as_stored(marker) for key in _MARKERS for marker in np.atleast_1d(attributes.get(key, []))]
    if not markers and (decoded is None or is_packed) and kind.str[1:] in _UNWRITTEN:
        markers = [np.asarray(_UNWRITTEN[kind.str[1:]])]
    missing = np.zeros(values.shape, bool)
    for marker in markers:
        # It may be stored in another precision than its variable, or as text.
        missing |= np.isclose(stored, marker.astype(float), rtol=1e-6 * (kind.kind == "f"), atol=0)

    ends = attributes.get("valid_range", (attributes.get("valid_min"), attributes.get("valid_max")))
    outside = np.zeros(values.shape, bool)
    for end, beyond in zip(ends, (np.less, np.greater), strict=True):
        if end is not None:
            # A range is of the stored numbers, unless its type is that of the unpacked ones.
            is_of_meant = kind.kind != "f" and np.asarray(end).dtype.kind == "f"
            outside |= beyond(meant if is_of_meant else stored, as_stored(end))
    if decoded is not None and "dtype" not in decoded and outside.all() and np.ptp(values):
        # The range has outlived the numbers that it described.
        outside[...] = False
    return np.ma.masked_array(np.reshape(meant, values.shape), missing | outside)
