"""Sorts many rows at once with a bitonic network (Batcher 1968), since XLA's CPU sort is scalar.

Each stage compares every position i with i xor a mask, and leaves the lesser value first. With the
lanes on the last axis a stage is a few vector instructions a position. The masks are data, so the
program has the same size for any number of values.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc.core.loops.lanes import pooled
from jaxabc.core.machine import TRACING_FOR_CPU

_WIDTH = 32  # Lanes sorted side by side. With fewer, the loop over them costs more than its work.
_FEWEST_VALUES = 1024  # In all lanes. Fewer are not worth a network's compiling.


def by_platform(*args: Array, cpu: Callable[..., Array], default: Callable[..., Array]) -> Array:
    """`lax.platform_dependent`, which traces only the CPU's form where no other can run."""
    if TRACING_FOR_CPU.get():
        return cpu(*args)
    return lax.platform_dependent(*args, cpu=cpu, default=default)


def to_keys(values: Array) -> Array:
    """Integers in the order of the values. The zeros share one; so do the NaNs, the greatest."""
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return values.astype(jnp.int32) if values.dtype == bool else values
    kind = np.dtype(f"int{8 * values.dtype.itemsize}")
    bits, greatest = lax.bitcast_convert_type(values, kind), np.iinfo(kind).max
    size, infinity = bits & greatest, np.array(np.inf, values.dtype).view(kind)
    return jnp.where(size > infinity, greatest, jnp.where(bits < 0, -size, size))


def from_keys(keys: Array, dtype: np.dtype) -> Array:
    """The inverse of `to_keys`."""
    if not jnp.issubdtype(dtype, jnp.floating):
        return keys.astype(dtype)
    bits = jnp.where(keys < 0, -keys | np.iinfo(keys.dtype).min, keys)
    return lax.bitcast_convert_type(bits, dtype)


@pooled
def sort_keys(keys: Array) -> Array:
    """A vector of integers, in rising order."""

    def plain(keys: Array) -> Array:
        return lax.sort(keys, is_stable=False)

    if keys.size < _FEWEST_VALUES or keys.shape[1] < 2:
        return plain(keys)
    return by_platform(keys, cpu=_in_groups, default=plain)


def _in_groups(keys: Array) -> Array:
    """Sort each row, `_WIDTH` of them at a time, so that they stay in cache through the stages."""
    lanes, count = keys.shape
    keys = lax.optimization_barrier(keys)  # Or they would be computed in the transposed order.
    if lanes <= _WIDTH // 2:
        return _in_columns(keys)
    width = max(_WIDTH, min(2 ** (lanes.bit_length() - 1), 2 ** (2**15 // count).bit_length() // 2))
    groups = jnp.pad(keys, ((0, -lanes % width), (0, 0))).reshape(-1, width, count).mT
    masks = _in_steps(_masks(count))
    if len(groups) == 1:
        return _down_rows(groups[0], masks).T[:lanes]
    return lax.collapse(lax.map(lambda group: _down_rows(group, masks), groups).mT, 0, 2)[:lanes]


def _in_columns(keys: Array) -> Array:
    """With too few lanes, each is folded into several columns, which are sorted and then merged.

    A position's leading bits are its column, so only a few stages compare two columns.
    """
    lanes, count = keys.shape
    width = _next_power(lanes)
    columns = _WIDTH // width
    rows = _next_power(-(-count // columns))
    padding = ((0, width - lanes), (0, rows * columns - count))
    keys = jnp.pad(keys, padding, constant_values=np.array(np.iinfo(keys.dtype).max, keys.dtype))
    table = keys.reshape(width, columns, rows).T.reshape(rows, _WIDTH)
    row, place = jnp.arange(rows), jnp.arange(_WIDTH)

    def across(level: Array, stage: Array, table: Array) -> Array:
        flips = stage == 0
        mask = jnp.where(flips, (2 << level) - 1, 1 << (level - stage))
        partner = place ^ (mask * width)
        other = _pick(table, jnp.where(flips, rows - 1 - row, row))[:, partner]
        return jnp.where(partner < place, jnp.maximum(table, other), jnp.minimum(table, other))

    def merge(level: Array, table: Array) -> Array:
        table = lax.fori_loop(0, level + 1, lambda stage, x: across(level, stage, x), table)
        return _down_rows(table, _in_steps(_halvings(rows.bit_length() - 1)))

    table = _down_rows(table, _in_steps(_masks(rows)))
    table = lax.fori_loop(0, columns.bit_length() - 1, merge, table)
    return table.reshape(rows, columns, width).T.reshape(width, -1)[:lanes, :count]


def _down_rows(table: Array, masks: np.ndarray) -> Array:
    """Apply stages to each column. A partner past the end counts as the greatest of values."""

    def after(table: Array, masks: Sequence[Array], row: Array) -> Array:
        if not masks:
            return _pick(table, row)
        partner = row ^ masks[-1]
        partner = jnp.where(partner < len(table), partner, row)
        own, other = after(table, masks[:-1], row), after(table, masks[:-1], partner)
        return jnp.where((partner < row)[:, None], jnp.maximum(own, other), jnp.minimum(own, other))

    def step(table: Array, masks: Array) -> tuple[Array, None]:
        # Two kernels write there and back, where the result of one would be copied.
        for pair in masks:
            table = lax.optimization_barrier(after(table, list(pair), jnp.arange(len(table))))
        return table, None

    return lax.scan(step, table, jnp.asarray(masks))[0]


def _pick(table: Array, rows: Array) -> Array:
    return table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _masks(count: int) -> list[int]:
    """Each merge compares a run with the next one reversed, and then halves ever shorter runs."""
    levels = range((count - 1).bit_length())
    return [mask for level in levels for mask in ((2 << level) - 1, *_halvings(level))]


def _halvings(level: int) -> list[int]:
    return [1 << bit for bit in reversed(range(level))]


def _in_steps(masks: list[int]) -> np.ndarray:
    """Two kernels a step, of two stages each. A mask of zero changes nothing."""
    return np.array(masks + [0] * (-len(masks) % 4), np.int32).reshape(-1, 2, 2)


def _next_power(count: int) -> int:
    return 1 << (count - 1).bit_length()
