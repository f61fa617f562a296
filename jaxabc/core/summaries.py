"""Summaries: flattening them into one named vector, and reading an observation."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.core.checks import suggest
from jaxabc.core.pytrees import float_dtype, is_traced

Layout = tuple[tuple[str, tuple[int, ...]], ...]
"""The name and shape of each part of a summary, in order."""


def named_leaves(value: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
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


def _is_vector(value: Any) -> bool:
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


def check_observed(observed: Any, names: Sequence[str]) -> Any:
    """The observation as a float vector. It may be a vector, a list, or a dict by name."""
    xp: Any = jnp if is_traced(observed) else np
    if isinstance(observed, Mapping):
        observed = _by_name(observed, names)
    try:
        vector = xp.atleast_1d(xp.asarray(observed, dtype=float_dtype()))
    except (TypeError, ValueError):
        vector = None
    if vector is None or vector.shape != (len(names),):
        got = type(observed).__name__ if vector is None else f"shape {vector.shape}"
        raise ValueError(
            f"observed must be the summary vector, of length {len(names)}; got {got}. "
            "If this is raw data, pass model.summarize(data)."
        )
    if xp is np and not np.isfinite(vector).all():
        name = names[int(np.argmin(np.isfinite(vector)))]
        raise ValueError(
            f"observed has NaN or infinity in summary {name!r}. Remove missing values from the "
            "data, or use a summary that is finite for them."
        )
    return vector


def _by_name(observed: Mapping[str, Any], names: Sequence[str]) -> list[Any]:
    values: dict[str, Any] = {}
    for name, value in observed.items():
        if isinstance(value, Mapping):
            parts = list(named_leaves(value, str(name)))
        else:
            parts = [(str(name), jnp.asarray(value) if is_traced(value) else np.asarray(value))]
        for part, array in parts:
            values.update(zip(element_names(part, array.shape), array.reshape(-1), strict=True))
    known = set(names)
    for name in values:
        if name not in known:
            raise ValueError(
                f"observed has {name!r}, which is not one of the summaries. {suggest(name, names)} "
                "If this is raw data, pass model.summarize(data)."
            )
    missing = [name for name in names if name not in values]
    if missing:
        raise ValueError(f"observed lacks the summary {missing[0]!r}; give a value for each.")
    return [values[name] for name in names]


def join_summaries(*summaries: Callable[[Any], Any]) -> Callable[[Any], dict[str, Any]]:
    """One summary function that holds everything the given ones do.

    Statistics that suffice for each model need not suffice for choosing between them. For
    exponential families, p(x | θ) ∝ exp(s(x)·θ + t(x)), all the models' s and t together do
    (Didelot et al. 2010, section 3.2.5): pass a function for each, the base measures t included.

    A function that is passed twice counts once. Parts keep their names, prefixed by the
    function's position where two share one.
    """
    functions = list(dict.fromkeys(summaries))
    if not functions or not all(map(callable, functions)):
        raise TypeError("join_summaries takes one or more functions of the data.")

    def joined(data: Any) -> dict[str, Any]:
        parts = [(i, *leaf) for i, f in enumerate(functions) for leaf in named_leaves(f(data))]
        names = [name for _, name, _ in parts]
        return {name if names.count(name) == 1 else f"{i}.{name}": x for i, name, x in parts}

    return joined
