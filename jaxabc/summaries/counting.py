"""Counts the values that lie below each of some edges."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc.core.loops.lanes import MOST_COMPARED_ROWS, fold_rows
from jaxabc.summaries.sorting import by_platform, sort_keys

_COLUMNS, _ROWS_IN_A_KERNEL = 32, 16


def count_below(keys: Array, edges: Array) -> Array:
    """For each edge, how many keys are less. Both are integers of one type."""
    if len(edges) > MOST_COMPARED_ROWS:
        return jnp.searchsorted(sort_keys(keys), edges).astype(jnp.int32)
    if len(keys) <= _COLUMNS:
        return _at_once(keys, edges)
    return by_platform(keys, edges, cpu=_in_columns, default=_at_once)


def _at_once(keys: Array, edges: Array) -> Array:
    return jnp.sum(keys < edges[:, None], axis=1, dtype=jnp.int32)


def _in_columns(keys: Array, edges: Array) -> Array:
    """XLA's CPU sum of comparisons is scalar. A count for each of some columns is vectorised."""
    greatest = np.array(np.iinfo(keys.dtype).max, keys.dtype)
    rows = -(-len(keys) // _COLUMNS)
    kernels = -(-rows // _ROWS_IN_A_KERNEL)
    rows += -rows % kernels  # So that `fold_rows` adds none of its own.
    table = jnp.pad(keys, (0, rows * _COLUMNS - len(keys)), constant_values=greatest)
    counts = fold_rows(
        lambda counts, _, row: counts + (row < edges[:, None]),
        jnp.zeros((len(edges), _COLUMNS), jnp.int32),
        table.reshape(rows, _COLUMNS),
        unroll=_ROWS_IN_A_KERNEL,
    )
    return counts.sum(axis=1, dtype=jnp.int32)
