"""A model's inputs. Their arrays are arguments of compiled programs, which know only their *form*:
the same pytree with a shape and type in place of each array."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxabc.core.data import precision
from jaxabc.core.data.labels import as_array, columns_of
from jaxabc.core.pytrees import is_traced
from jaxabc.core.rng.keys import is_typed, key_words

Inputs = Any
"""Any pytree. Leaves other than numbers and arrays, such as a network's activation, are fixed."""


def as_inputs(inputs: Inputs) -> Inputs:
    """A copy with JAX's arrays for numbers, lists of numbers and series, and dicts for frames."""
    return jax.tree_util.tree_map_with_path(_converted, inputs, is_leaf=_is_listed)


def _is_listed(value: object) -> bool:
    if not isinstance(value, list) or not value:
        return False
    if all(isinstance(item, int | float | np.number) for item in value):
        return True
    return all(map(_is_listed, value)) and len(set(map(np.shape, value))) == 1


def _converted(path: tuple[Any, ...], leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        return leaf
    parts = leaf if isinstance(leaf, Mapping) else None
    if (parts := parts or (None if hasattr(leaf, "dims") else columns_of(leaf))) is not None:
        named = {name: (*path, jax.tree_util.DictKey(name)) for name in parts}
        return {name: _converted(named[name], parts[name]) for name in sorted(parts)}
    if not isinstance(leaf, int | float | complex | list) and not hasattr(leaf, "__array__"):
        return leaf
    array, where = as_array(leaf), f"inputs{jax.tree_util.keystr(path)}"
    if array.dtype.kind in "OSUMm":
        raise TypeError(
            f"{where} must hold numbers; it has {array.dtype}. Give categories as whole numbers "
            "and dates as elapsed time, or leave it out."
        )
    precision.check_values(where, array)
    with jax.ensure_compile_time_eval():  # The copy is safe from changes to the user's array.
        return jax.device_put(array.astype(jax.dtypes.canonicalize_dtype(array.dtype)))


def arrays_of(inputs: Inputs) -> tuple[jax.Array, ...]:
    """The leaves that may change without compiling."""
    return tuple(leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array))


def form_of(inputs: Inputs) -> Inputs:
    """`inputs` without the values of its arrays."""
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype) if isinstance(x, jax.Array) else x, inputs
    )


def shapes_of(form: Inputs) -> list[jax.ShapeDtypeStruct]:
    """The places of a form that arrays fill."""
    return [leaf for leaf in jax.tree.leaves(form) if isinstance(leaf, jax.ShapeDtypeStruct)]


def filled(form: Inputs, arrays: Iterable[Any]) -> Inputs:
    """The inputs of this form that have these arrays."""
    rest = iter(arrays)
    return jax.tree.map(lambda x: next(rest) if isinstance(x, jax.ShapeDtypeStruct) else x, form)


def same_form(first: Inputs, second: Inputs) -> bool:
    """Whether one program serves both forms."""
    our_tree: Any
    (ours, our_tree), (theirs, their_tree) = jax.tree.flatten(first), jax.tree.flatten(second)
    return our_tree == their_tree and all(
        a is b or (isinstance(a, jax.ShapeDtypeStruct | str) and a == b)
        for a, b in zip(ours, theirs, strict=True)
    )


def digest(inputs: Inputs) -> str | None:
    """What a stored run remembers of the arrays; None if there are none. The first simulations,
    by which it knows the rest of the model, need not read every element."""
    arrays, total = arrays_of(inputs), hashlib.sha256()
    if not arrays or is_traced(arrays):
        return None
    for array in arrays:
        values = np.asarray(key_words(array) if is_typed(array) else array)
        total.update(f"{values.dtype.name}{values.shape}".encode() + values.tobytes())
    return total.hexdigest()
