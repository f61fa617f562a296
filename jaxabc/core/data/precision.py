"""Notices the numbers that 32 bits cannot hold."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxabc.core.status import warn
from jaxabc.core.types import Array

REMEDY = (
    'Call jax.config.update("jax_enable_x64", True) before making the model, or shift or rescale '
    "the values, in the simulator too."
)
_NOISE = 1e-13  # Relative differences below this are float64's own rounding.


def is_narrowed(array: Array) -> bool:
    """Whether JAX would hold this NumPy array of numbers in fewer bits."""
    is_numeric = isinstance(array, np.ndarray) and array.dtype.kind in "iuf" and array.size > 0
    return is_numeric and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype


def _rounded(array: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))


def check_range(what: str, array: Any) -> None:
    """Refuse an integer that would wrap round, and a float that would become infinite."""
    if not is_narrowed(array):
        return
    held = _rounded(array)
    lost = np.isinf(held) & np.isfinite(array) if array.dtype.kind == "f" else held != array
    if lost.any():
        raise ValueError(f"{what} has {array[lost][0]}, which {held.dtype} cannot hold. {REMEDY}")


def loses_spread(array: Any) -> bool:
    """Whether rounding errors would be over a twentieth of the floats' standard deviation."""
    if not is_narrowed(array) or array.dtype.kind != "f":
        return False
    values = array[np.isfinite(array)]
    if len(values) < 3 or values.std() <= _NOISE * np.abs(values).max():
        return False
    return bool(np.sqrt(np.mean((_rounded(values) - values) ** 2)) > values.std() / 20)


def check_values(what: str, array: Array) -> None:
    """Refuse values that would lose their size, or their differences from each other."""
    check_range(what, array)
    if loses_spread(array):
        raise ValueError(
            f"{what} has values near {np.nanmedian(array):.6g} with a standard deviation of "
            f"{np.nanstd(array):.3g}, which float32 cannot tell apart. {REMEDY}"
        )


def is_at_risk(array: Any) -> bool:
    """Whether a statistic of the array may well come out otherwise in 32 bits: integers whose
    squares sum past them, floats that vanish, or many differences of neighbours that change."""
    if not is_narrowed(array):
        return False
    if array.dtype.kind != "f":
        return bool(np.sum(np.square(array, dtype=float)) >= 2**31)
    held = _rounded(array).astype(float)
    if np.any((np.abs(held) < np.finfo(np.float32).tiny) & (array != 0)):
        return True
    for axis in (axis for axis, size in enumerate(array.shape) if size > 1):
        with np.errstate(invalid="ignore"):
            gaps, errors = (np.abs(np.diff(x, axis=axis)) for x in (array, held - array))
        is_real = gaps > _NOISE * np.abs(np.delete(array, 0, axis))
        if np.mean(is_real & (errors > gaps / 100), axis).max() > 0.25:
            return True
    return False


def check_resolution(observed: Array, summaries: Array, names: Sequence[str]) -> None:
    """Warn if most draws match a summary to its last bits, where those are more than 1."""
    observed = np.asarray(observed)
    steps = np.spacing(np.abs(observed))
    for place in np.flatnonzero(steps > 1).tolist():
        if np.median(np.abs(np.asarray(summaries)[:, place] - observed[place])) <= 2 * steps[place]:
            warn(
                f"The summary {names[place]!r} is near {observed[place]:.6g}, where "
                f"{observed.dtype} moves in steps of {steps[place]:.3g}, and the draws match it to "
                f"within rounding: the posterior may be too wide, or off. {REMEDY}"
            )
            return
