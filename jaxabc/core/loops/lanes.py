"""Code written for a whole block of simulations, called as if for one.

`vmap` alone puts the lanes first and runs every loop until its slowest lane ends. The simulators
here put the lanes last, where short axes vectorise, and sort them by their work.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxabc.core.machine import TRACING_FOR_CPU
from jaxabc.core.pytrees import take

MOST_COMPARED_ROWS = 96
"""Up to this, a vectorised pass over all the rows of a table is quicker than looking some up."""

_SMALLEST_GROUP = 256
_MOST_GROUPS = 16
# A larger batch is one for a GPU, where small groups would be a long chain of tiny kernels.
_LARGEST_CPU_BATCH, _SMALLEST_GPU_GROUP = 2**13, 2**15


def pooled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function of one simulation from one that is written for a whole batch.

    Under any depth of `vmap`, `function` is called once, with all the simulations. It can then lay
    out its arrays as it likes, or sort the simulations by their work.

    Args:
        function: Its arguments and results have a row for each simulation, and each row of the
            results depends on that row alone. Keyword arguments are static.

    Returns:
        The function of one row.

    Examples:
        >>> total = jaxabc.pooled(lambda rows: sum(rows.T))
        >>> jax.vmap(total)(jnp.arange(6).reshape(2, 3)).tolist()
        [3, 12]
    """

    @functools.cache
    def for_options(**options: Any) -> Callable[..., Any]:
        # `function` may read the flag, so what it traces is remembered for each value apart.
        traced = {flag: jax.jit(functools.partial(function, **options)) for flag in (False, True)}
        block = jax.custom_batching.custom_vmap(lambda *args: traced[TRACING_FOR_CPU.get()](*args))

        @block.def_vmap
        def merge(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
            def flatten(has_axis: bool, leaf: Array) -> Array:
                leaf = leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))
                return lax.collapse(leaf, 0, 2)

            results = block(*jax.tree.map(flatten, tuple(batched), arguments))
            results = jax.tree.map(lambda leaf: leaf.reshape(size, -1, *leaf.shape[1:]), results)
            return results, jax.tree.map(lambda _: True, results)

        return block

    @functools.wraps(function)
    def one_lane(*arguments: Any, **options: Any) -> Any:
        arguments = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], arguments)
        return jax.tree.map(lambda leaf: leaf[0], for_options(**options)(*arguments))

    return one_lane


def in_groups(function: Callable[..., Any], work: Array, *arguments: Any) -> Any:
    """`function(*arguments)`, run on groups of lanes of like `work`, one group after another."""
    lanes = len(work)
    smallest = _SMALLEST_GROUP if lanes <= _LARGEST_CPU_BATCH else _SMALLEST_GPU_GROUP
    groups = min(lanes // smallest, _MOST_GROUPS)
    if groups < 2:
        return function(*arguments)
    # One integer holds the work's leading bits and the lane: far quicker to sort than a pair.
    lane_mask = 2 ** lanes.bit_length() - 1
    lane = jnp.arange(lanes, dtype=jnp.int32)
    leading = lax.bitcast_convert_type(work.astype(jnp.float32), jnp.int32) & ~lane_mask
    order = lax.sort(leading | lane, is_stable=False) & lane_mask
    spare = -lanes % groups
    place = jnp.zeros_like(lane).at[order].set(lane + spare)
    members = jnp.pad(order, (spare, 0), mode="edge").reshape(groups, -1)
    results = lax.map(lambda group: function(*take(arguments, group)), members)
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[place], results)


def fold_rows(
    update: Callable[..., Array], value: Array, *tables: Array, unroll: int = 16
) -> Array:
    """Apply `value = update(value, number, *rows)` for each row of the tables, in order.

    Each `unroll` rows make one vectorised kernel, several times quicker than a reduction or a scan.
    The tables are padded with zeros to a whole number of kernels, so `update` must ignore any row
    whose number is past their end.
    """
    blocks = -(-len(tables[0]) // unroll)
    size = -(-len(tables[0]) // blocks)
    spare = blocks * size - len(tables[0])
    padded = [jnp.pad(table, ((0, spare), (0, 0))).reshape(blocks, size, -1) for table in tables]

    step = jax.jit(update)

    def block(index: int | Array, value: Array) -> Array:
        rows = zip(*(jnp.unstack(table[index]) for table in padded), strict=True)
        for offset, row in enumerate(rows):
            value = step(value, index * size + offset, *row)
        return value

    return block(0, value) if blocks == 1 else lax.fori_loop(0, blocks, block, value)


def stored(count: Array) -> Array:
    """Whole numbers from 0 to 2**24, unchanged, but computed once however often they are used.

    XLA copies cheap arithmetic into every kernel that reads its result, but never a division.
    """
    value = count.astype(jnp.float32)
    return (value / jnp.where(value < 0, value, 1)).astype(jnp.int32)


def running_sum(rows: Array, *, reverse: bool = False) -> Array:
    """The cumulative sum down the first axis, added in one fixed order at any number of lanes."""
    first = jnp.zeros_like(rows[0])
    return lax.scan(lambda total, row: (total + row,) * 2, first, rows, reverse=reverse)[1]


def look_up(table: Array, row: Array) -> Array:
    """Entry `row[lane]` of each lane, for rows that are known to exist."""
    flat = table.ravel().at[_flat_index(table, row)]
    return flat.get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(table: Array, row: Array, amount: Array) -> Array:
    """Add to entry `row[lane]` of each lane of a flattened table; rows past its end are dropped."""
    flat = table.at[_flat_index(table, row)]
    return flat.add(amount.astype(table.dtype), mode="drop", wrap_negative_indices=False)


def _flat_index(table: Array, row: Array) -> Array:
    return row.astype(int) * row.shape[-1] + jnp.arange(row.shape[-1])
