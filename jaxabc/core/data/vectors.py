"""Summaries: flattening them into one named vector, and reading an observation."""

import dataclasses
import difflib
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.core.arguments import suggest
from jaxabc.core.data import precision
from jaxabc.core.data.labels import as_array, columns_of, entries_of
from jaxabc.core.pytrees import float_dtype, is_traced
from jaxabc.core.status import warn
from jaxabc.core.types import Observed, PyTree
from jaxabc.core.words import listing

Layout = tuple[tuple[str, tuple[int, ...]], ...]
"""The name and shape of each part of a summary, in order."""


def named_leaves(value: PyTree, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The arrays in `value` with their names. Unlike JAX, it keeps dicts in the order written."""
    items: Any
    if isinstance(value, Mapping):
        items = value.items()
    elif hasattr(value, "_fields"):
        items = zip(value._fields, value, strict=True)
    elif hasattr(value, "shape") or np.isscalar(value) or _is_vector(value):
        yield prefix or "s", value if hasattr(value, "dtype") else jnp.asarray(value)
        return
    elif isinstance(value, list | tuple):
        items = ((i if prefix else f"s{i}", item) for i, item in enumerate(value))
    else:
        leaves = jax.tree_util.tree_leaves_with_path(value)
        if leaves and not leaves[0][0]:
            raise TypeError(f"A summary must be made of arrays; got {type(value).__name__}.")
        items = ((jax.tree_util.keystr(path, simple=True, separator="."), x) for path, x in leaves)
    for name, item in items:
        yield from named_leaves(item, f"{prefix}.{name}" if prefix else str(name))


def _is_vector(value: object) -> bool:
    return isinstance(value, list | tuple) and all(
        np.isscalar(item) or getattr(item, "shape", None) == () for item in value
    )


def element_names(name: str, shape: Sequence[int]) -> list[str]:
    """`name` for a scalar; `name[0]`, `name[1]`, ... or `name[0,0]`, ... for an array."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(*shape)]


def layout_names(layout: Layout) -> tuple[str, ...]:
    """The name of every element of the summary vector."""
    return tuple(element for name, shape in layout for element in element_names(name, shape))


def flatten(leaves: Sequence[Any]) -> jax.Array:
    """One float vector from a list of arrays."""
    return jnp.concatenate([jnp.ravel(jnp.asarray(leaf)).astype(float_dtype()) for leaf in leaves])


@dataclasses.dataclass(frozen=True, eq=False)
class Selection:
    """The summary function that gives only some places of a model's summary vector."""

    model: Any
    places: tuple[int, ...]
    names: tuple[str, ...]
    derives_from_model = True

    def __call__(self, data: PyTree) -> jax.Array:
        return self.model._summary_vector(data)[np.array(self.places)]


def check_observed(observed: Observed, names: Sequence[str], *, allow_missing: bool = False) -> Any:
    """The observation as a float vector. It may be a vector or a list; or, by name, a dict, a
    series, a record or one row of a data frame. What is masked or null counts as NaN."""
    xp: Any = jnp if is_traced(observed) else np
    labelled = observed if isinstance(observed, Mapping) else _honoured_labels(observed, names)
    values = observed if labelled is None else _by_name(labelled, names, allow_missing)
    try:
        vector = xp.atleast_1d(xp.asarray(as_array(values), float))
    except (TypeError, ValueError):
        vector = None
    if vector is None or vector.shape != (len(names),):
        got = type(observed).__name__ if vector is None else f"shape {vector.shape}"
        raise ValueError(
            f"observed must be the summary vector, of length {len(names)}; got {got}. "
            "If this is raw data, pass model.summarize(data)."
        )
    if xp is np:
        _check_numbers(vector, names, allow_missing)
    return vector.astype(float_dtype())


def _check_numbers(vector: np.ndarray, names: Sequence[str], allow_missing: bool) -> None:
    for place in np.flatnonzero(np.isinf(vector))[:1]:
        raise ValueError(
            f"observed has infinity in summary {names[place]!r}. Use a summary that is finite for "
            'these data, or write NaN and pass missing="omit" to leave it out.'
        )
    for place in np.flatnonzero(np.isnan(vector) & (not allow_missing))[:1]:
        raise ValueError(
            f"observed has NaN, or a masked value, in summary {names[place]!r}. Pass "
            'missing="omit" to leave such summaries out, or use a summary that is finite for them.'
        )
    for place in np.flatnonzero((vector != 0) & (abs(vector) < np.finfo(float_dtype()).tiny))[:1]:
        raise ValueError(
            f"observed has {vector[place]} in summary {names[place]!r}, which {float_dtype()} "
            f"takes for 0. {precision.REMEDY}"
        )
    start = 0
    for part, elements in itertools.groupby(_part_name(name) for name in names):
        stop = start + len(list(elements))
        precision.check_values(f"The observed summary {part!r}", vector[start:stop])
        start = stop


def _part_name(element: str) -> str:
    return element.partition("[")[0]


def _honoured_labels(observed: Observed, names: Sequence[str]) -> Mapping[str, Any] | None:
    """The values by label, unless they have no labels that speak of these summaries."""
    columns, entries = columns_of(observed), entries_of(observed)
    if columns and len(columns) == 1 and not columns.keys() & set(map(_part_name, names)):
        entries = entries_of(*columns.values())
    elif columns:
        scalars = set(names)
        entries = {n: _only(x) if n in scalars else x for n, x in columns.items()}
    if not entries:
        return None
    parts, labels = set(map(_part_name, names)), list(entries)
    if not set(map(_part_name, labels)).isdisjoint(parts):
        return entries
    if labels == list(map(str, range(len(labels)))) or len(labels) != len(names):
        return None
    if len(parts) > 1 and not all(re.fullmatch(r"s\d+", part) for part in parts):
        lowered = [part.lower() for part in parts]
        if any(difflib.get_close_matches(label.lower(), lowered, 1) for label in labels):
            return entries  # A slip, which `_by_name` explains.
        warn(
            f"The labels of observed ({listing(labels)}) are not the summaries' names "
            f"({listing(names)}), so its values are taken in order. Rename them to be sure."
        )
    return dict(zip(names, map(_only, entries.values()), strict=True))


def _only(column: Any) -> Any:
    """The value of a column that has one row."""
    array = as_array(column)
    return array[0] if np.shape(array) == (1,) else array


def _by_name(observed: Mapping[str, Any], names: Sequence[str], allow_missing: bool) -> list[Any]:
    values: dict[str, Any] = {}

    def add(name: str, value: Any) -> None:
        if isinstance(value, Mapping):
            for inner, part in value.items():
                add(f"{name}.{inner}", part)
            return
        array = jnp.asarray(value) if is_traced(value) else as_array(value)
        values.update(zip(element_names(name, array.shape), array.reshape(-1), strict=True))

    for name, value in observed.items():
        add(str(name), value)
    known = set(names)
    for name in values:
        if name not in known:
            raise ValueError(
                f"observed has {name!r}, which is not one of the summaries. {suggest(name, names)} "
                "If this is raw data, pass model.summarize(data)."
            )
    absent = [name for name in names if name not in values]
    if absent and not allow_missing:
        raise ValueError(
            f"observed lacks the summary {absent[0]!r}; give a value for each, or pass "
            'missing="omit" to leave it out.'
        )
    return [values.get(name, np.nan) for name in names]


def join_summaries(*summaries: Callable[[Any], Any]) -> Callable[[Any], dict[str, Any]]:
    """One summary function that holds everything the given ones do.

    Statistics that suffice for each model need not suffice for choosing between them. For
    exponential families, p(x | θ) ∝ exp(s(x)·θ + t(x)), all the models' s and t together do
    (Didelot et al. 2010, section 3.2.5): pass a function for each, the base measures t included.

    A function that is passed twice counts once. Parts keep their names, prefixed by the
    function's position where two share one.

    Args:
        *summaries: Functions of the data, each of which gives a number, an array or a dict of them.

    Returns:
        A function of the data that gives a dict, for `Model(summary=...)`.

    Examples:
        >>> both = jaxabc.join_summaries(lambda x: {"total": x.sum()}, lambda x: {"top": x.max()})
        >>> {name: int(value) for name, value in both(np.array([1, 2, 4])).items()}
        {'total': 7, 'top': 4}
    """
    functions = list(dict.fromkeys(summaries))
    if not functions or not all(map(callable, functions)):
        raise TypeError("join_summaries takes one or more functions of the data.")

    def joined(data: PyTree) -> dict[str, Any]:
        parts = [(i, *leaf) for i, f in enumerate(functions) for leaf in named_leaves(f(data))]
        names = [name for _, name, _ in parts]
        return {name if names.count(name) == 1 else f"{i}.{name}": x for i, name, x in parts}

    return joined
