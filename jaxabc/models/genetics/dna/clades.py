"""The leaves below any point of a tree, for a block of trees (lanes last)."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc.core.loops.lanes import add_at, look_up, running_sum, stored

MOST_MAPPED_LEAVES = 128
"""Up to this, a map of each epoch's lineages is quicker than a search. It takes n² bits."""

_ALL = np.uint32(2**32 - 1)


class Clades:
    """Finds ranges of leaves, given the trees' `splits` with the lanes last."""

    def __init__(self, splits: Array) -> None:
        self.num_leaves = len(splits) + 1
        self.starts = jnp.pad(splits, ((1, 0), (0, 0)))
        self.is_mapped = self.num_leaves <= MOST_MAPPED_LEAVES
        self.tables = [_edges(splits)] if self.is_mapped else _oldest_mergers(splits)

    def below(self, epoch: Array, lineage: Array) -> tuple[Array, Array]:
        """The first leaf of a lineage, and that of the next lineage of its epoch."""
        first = look_up(self.starts, lineage)
        return first, (self._read_stop if self.is_mapped else self._search_stop)(epoch, first)

    def _read_stop(self, epoch: Array, first: Array) -> Array:
        (table,) = self.tables
        stop, num_words = jnp.full_like(first, self.num_leaves), table.shape[1]
        for word in reversed(range(num_words)):
            later = look_up(table, epoch * num_words + word) & bits_from(first + 1 - 32 * word)
            lowest = 31 - lax.clz(later & -later).astype(jnp.int32)
            stop = jnp.where(later == 0, stop, 32 * word + lowest)
        return stored(stop)

    def _search_stop(self, epoch: Array, first: Array) -> Array:
        """Pass ever shorter runs of gaps that have all closed by the epoch."""
        gap = first
        for level, table in reversed(list(enumerate(self.tables))):
            gap = stored(jnp.where(look_up(table, gap) > epoch, gap + 2**level, gap))
        return gap + 1


def _edges(splits: Array) -> Array:
    """For each epoch, a bit at the first leaf of every lineage but the leftmost."""
    return running_sum(bit(splits[:, None] - word_starts(len(splits) + 1)))


def _oldest_mergers(splits: Array) -> list[Array]:
    """Row i of table k is the oldest merger in the 2ᵏ gaps after leaf i; 0 if there are fewer."""
    size, lanes = splits.shape
    dtype = jnp.int16 if size < 2**15 else jnp.int32
    mergers = jnp.broadcast_to(jnp.arange(size)[:, None], splits.shape)
    tables = [add_at(jnp.zeros((size + 1) * lanes, dtype), splits - 1, mergers).reshape(-1, lanes)]
    for level in range(size.bit_length() - 1):
        table = lax.optimization_barrier(tables[-1])
        tables[-1] = table
        tables.append(jnp.minimum(table, jnp.pad(table[2**level :], ((0, 2**level), (0, 0)))))
    return tables


def word_starts(num_leaves: int) -> np.ndarray:
    """The first leaf of each word of 32 bits, as a column."""
    return np.arange(0, num_leaves, 32, dtype=np.int32)[:, None]


def bit(position: Array) -> Array:
    """The word with one bit set, or none if the position is outside it."""
    return jnp.uint32(1) << position.astype(jnp.uint32)


def bits_from(position: Array) -> Array:
    """The word with every bit from `position` on set."""
    return _ALL << jnp.maximum(position, 0).astype(jnp.uint32)
