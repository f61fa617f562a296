"""Reads what carries labels or gaps: series, data frames, records and masked arrays.

They are known by their attributes, so none of pandas, Polars, Arrow or xarray is imported.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxabc.core.pytrees import is_traced


def as_array(value: Any) -> Any:
    """`value` as a NumPy array, with NaN where it is masked or null. A tracer passes as it is."""
    if is_traced(value):
        return value
    if isinstance(value, list | tuple) and any(map(_may_hide_values, value)):
        value = [as_array(item) for item in value]
    if np.ma.is_masked(value):
        return np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    array = np.asarray(value)
    if array.dtype != object:
        return array
    items = [np.nan if x is None or type(x).__name__ == "NAType" else x for x in array.flat]
    is_numeric = all(isinstance(x, int | float | np.number | np.bool_) for x in items)
    return np.array(items, float).reshape(array.shape) if is_numeric else array


def _may_hide_values(item: object) -> bool:
    return isinstance(item, list | tuple | np.ma.MaskedArray)


def columns_of(value: Any) -> dict[str, Any] | None:
    """The columns of a data frame or the fields of a record, by name; None for anything else."""
    names: Any
    if hasattr(value, "_fields"):
        return dict(zip(value._fields, value, strict=True))
    if isinstance(value, np.ndarray | np.void):
        names = value.dtype.names
    elif hasattr(value, "dims") and hasattr(value, "to_pandas"):
        return columns_of(value.to_pandas()) if value.ndim == 2 else None
    else:
        names = getattr(value, "column_names", getattr(value, "columns", None))
    return None if names is None else _by_label(names, (value[name] for name in names))


def entries_of(value: Any) -> dict[str, Any] | None:
    """The entries of a series by label; None for anything else."""
    if hasattr(value, "dims") and getattr(value, "ndim", 0) == 1:
        value = value.to_pandas()
    if not (hasattr(value, "iloc") and value.ndim == 1):
        return None
    is_usable = value.index.is_unique or all(isinstance(label, str) for label in value.index)
    return _by_label(value.index, value.to_numpy()) if is_usable else None


def parts_of(value: Any) -> Mapping[Any, Any] | None:
    """The named parts of a dict, data frame, record or series; None for anything else."""
    return value if isinstance(value, Mapping) else columns_of(value) or entries_of(value)


def _by_label(labels: Iterable[Any], values: Iterable[Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for label, value in zip(map(str, labels), values, strict=True):
        if label in found:
            raise ValueError(f"The label {label!r} stands twice; give each value its own.")
        found[label] = value
    return found
