"""Puts observed data in the form of the simulator's, so that one summary function serves both."""

import contextlib
import dataclasses
import difflib
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxabc.core.arguments import suggest
from jaxabc.core.data import precision
from jaxabc.core.data.labels import as_array, columns_of, parts_of
from jaxabc.core.pytrees import is_traced
from jaxabc.core.status import warn
from jaxabc.core.types import Array, PyTree
from jaxabc.core.words import listing


def form_of(data: PyTree) -> PyTree:
    """Traced data, with a shape and type for each array, and None for what is neither an array
    nor a plain container."""
    if isinstance(data, Mapping | list | tuple):
        return _map_parts(form_of, data)
    is_array = isinstance(data, jax.Array | np.ndarray)
    return jax.ShapeDtypeStruct(data.shape, data.dtype) if is_array else None


def _map_parts(function: Callable[[Any], Any], parts: Any) -> Any:
    """Unlike `jax.tree.map`, it keeps a dict's order."""
    if isinstance(parts, Mapping):
        return {name: function(part) for name, part in parts.items()}
    return _like(parts, list(map(function, parts)))


def _like(sequence: Any, items: list[Any]) -> Any:
    if hasattr(sequence, "_make"):
        return sequence._make(items)
    return items if isinstance(sequence, list) else tuple(items)


def summarize(
    summary: Callable[[Any], jax.Array], data: PyTree, form: PyTree, *, raw: bool
) -> jax.Array:
    """`summary` of observed data, for a simulator whose data have this `form`.

    If the summary is `raw`, it takes every value by position, so nothing may be left in doubt.
    """
    reader = _Reader(raw)
    data = reader.read(data, form, "data")
    try:
        vector = summary(_on_device(data))
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        if not reader.mismatches:
            raise
        raise ValueError(f"The summary failed on these data. {reader.mismatches[0]}") from error
    if reader.at_risk and not is_traced(vector):
        _check_in_64_bits(summary, data, np.asarray(vector), reader.at_risk[0])
    for doubt in reader.doubts:
        warn(doubt)
    return vector


def _on_device(data: PyTree) -> PyTree:
    """NumPy's arrays as JAX's, which are what a summary is written for."""
    if type(data) in (dict, list, tuple) or hasattr(data, "_make"):
        return _map_parts(_on_device, data)
    is_numeric = isinstance(data, np.ndarray) and data.dtype.kind in "biuf"
    return jax.device_put(data) if is_numeric else data


def _check_in_64_bits(summary: Any, data: PyTree, vector: np.ndarray, where: str) -> None:
    try:
        with jax.enable_x64(True):
            exact = np.asarray(summary(_on_device(data)))
    except (TypeError, ValueError):  # It is written for 32 bits alone.
        warn(f"{where} has values that 32 bits may not serve. {precision.REMEDY}")
        return
    wrong = ~np.isclose(vector, exact, rtol=0.01, atol=0, equal_nan=True)
    # What is zero but for rounding, as the mean of centred values is, differs in any precision.
    wrong &= ~((np.abs(exact) < 1e-6 * np.abs(vector)) & (np.abs(vector) < 1e-4))
    if wrong.any():
        raise ValueError(
            f"{where} needs 64 bits: a summary that should be {exact[wrong][0]:.6g} comes out as "
            f"{vector[wrong][0]:.6g}. {precision.REMEDY}"
        )


@dataclasses.dataclass
class _Reader:
    """Walks the data beside the simulator's form.

    Attributes:
        doubts: What to warn of, once the summary has not refused the data itself.
        mismatches: What would explain the summary's failing. It need not read every part.
        at_risk: The parts that 32 bits may not serve.
    """

    raw: bool
    doubts: list[str] = dataclasses.field(default_factory=list)
    mismatches: list[str] = dataclasses.field(default_factory=list)
    at_risk: list[str] = dataclasses.field(default_factory=list)

    def read(self, data: PyTree, form: PyTree, where: str) -> PyTree:
        if isinstance(form, dict) or hasattr(form, "_fields"):
            named = self._named(data, form, where)
            if named is not None:
                return named
        is_sequence = isinstance(form, list | tuple) and isinstance(data, list | tuple)
        if is_sequence and len(data) == len(form):
            pairs = enumerate(zip(data, form, strict=True))
            return _like(form, [self.read(x, own, f"{where}[{i}]") for i, (x, own) in pairs])
        if isinstance(data, dict):
            return {name: self.read(x, None, f"{where}[{name!r}]") for name, x in data.items()}
        return self._array(data, form, where)

    def _named(self, data: PyTree, form: PyTree, where: str) -> Any:
        """The parts of the data in the simulator's order; None if they are not given by name."""
        forms = form if isinstance(form, dict) else form._asdict()
        parts = parts_of(data)
        if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
            parts = {name: [row.get(name) for row in data] for name in data[0]}
        is_dict = isinstance(data, Mapping)
        absent = [name for name in forms if parts is None or name not in parts]
        unknown = [name for name in parts or () if name not in forms]
        mismatch = f"The simulator gives {listing(list(map(repr, forms)))}, but {where} "
        if parts is None or (len(absent) == len(forms) and not is_dict):
            self.mismatches.append(mismatch + "has no such names.")
            if self.raw and len(forms) > 1 and columns_of(data) and not hasattr(data, "_fields"):
                raise ValueError(self.mismatches[-1])
            return None
        if absent:
            mismatch += f"lacks {absent[0]!r}."
            if unknown:
                mismatch += f" It has {unknown[0]!r}. {suggest(unknown[0], map(str, absent))}"
            slips = [difflib.get_close_matches(str(n), map(str, absent), 1, 0.8) for n in unknown]
            if self.raw or (is_dict and any(slips)):
                raise ValueError(mismatch)
            self.mismatches.append(mismatch)
        names = [name for name in forms if name in parts] + unknown * (is_dict and not self.raw)
        found = {n: self.read(parts[n], forms.get(n), f"{where}[{n!r}]") for n in names}
        return found if forms is form else form._make(map(found.get, forms))

    def _array(self, data: PyTree, form: PyTree, where: str) -> Any:
        expected = form if isinstance(form, jax.ShapeDtypeStruct) else None
        is_plain = isinstance(data, tuple | int | float | np.number) and expected is not None
        is_listed = isinstance(data, list) or hasattr(data, "__array__")
        if isinstance(data, jax.Array) or is_traced(data) or not (is_plain or is_listed):
            return self._shaped(data, form, where) if isinstance(data, jax.Array) else data
        array = np.empty(0, object)
        with contextlib.suppress(TypeError, ValueError):  # A ragged list stays a pytree.
            array = as_array(data)
        if array.dtype.kind not in "biufc":
            return array if hasattr(data, "to_numpy") else data
        if expected is not None and np.ma.is_masked(data) and not self.raw:
            self.doubts.append(
                f"{where} has masked values, which the summary sees as NaN. Unless it leaves them "
                "out, and the simulator's data have the same gaps, the two are not comparable."
            )
        if expected is not None and array.dtype.kind in "iu" and expected.dtype in ("f4", "f8"):
            array = array.astype(float)
        precision.check_values(where, array)
        if precision.is_at_risk(array):
            self.at_risk.append(where)
        return self._shaped(array, form, where)

    def _shaped(self, array: Array, form: PyTree, where: str) -> Any:
        if not isinstance(form, jax.ShapeDtypeStruct):
            if self.raw and isinstance(form, dict) and len(form) > 1 and array.squeeze().ndim > 1:
                self.doubts.append(f"{where} is read row by row; give its parts by name instead.")
            return array
        if array.shape == form.shape:
            return array
        is_flat = self.raw and array.shape == (math.prod(form.shape),)
        if is_flat or array.squeeze().shape == tuple(n for n in form.shape if n != 1):
            return array.reshape(form.shape)
        remedy = (
            "Transpose them."
            if array.shape[::-1] == form.shape
            else "Simulate as many values as were observed, or the posterior has the wrong width."
        )
        self.doubts.append(
            f"{where} has shape {array.shape}, but the simulator gives {form.shape}, so their "
            f"summaries are not comparable. {remedy}"
        )
        return array
