"""Passes up and down a block of genealogies, which are laid end to end for one flat loop."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc.core.loops.blocks import apart, for_each, read, take, write
from jaxabc.models.genetics.structure.coalescent import Genealogy


class Forest(NamedTuple):
    """A table of its nodes has the leaves of every tree, and then the mergers of every tree.

    Attributes:
        children: The row in such a table of the node below each branch, as (2, trees, mergers).
        lengths: Of those branches, in generations; 0 for padding.
    """

    children: Array
    lengths: Array

    @classmethod
    def of(cls, trees: Genealogy, ages: Sequence[Array], copies: Sequence[int]) -> "Forest":
        """From trees with a leading axis, and for each sample its time in each."""
        count, mergers = trees.times.shape
        tree, halves = np.arange(count, dtype=np.uint32)[:, None], np.uint32([0, 16])[:, None, None]

        def rows(words: Array) -> Array:
            node = (words >> halves) & 0xFFFF
            inner = node + tree * mergers + (count - 1) * (mergers + 1)
            return jnp.where(node <= mergers, node + tree * (mergers + 1), inner)

        children = apart(rows, trees.children)
        leaves = [jnp.tile(age[:, None], n) for age, n in zip(ages, copies, strict=True)]
        times = jnp.concatenate([jnp.hstack(leaves).ravel(), trees.times.ravel()])
        is_real = jnp.arange(mergers) < trees.mergers[:, None]
        below = apart(take, times, children)
        return cls(children, jnp.where(is_real, jnp.maximum(trees.times - below, 0), 0))

    def sum_up(self, leaves: np.ndarray) -> Array:
        """The table that has, for each node, the sum of the values of the `leaves` below it."""
        (left, right), count = self.children.reshape(2, -1), self.children.shape[1]
        first = count * len(leaves)

        def add(merger: Array, table: Array) -> Array:
            total = read(table, read(left, merger)) + read(table, read(right, merger))
            return write(table, first + merger, total)

        start = jnp.pad(jnp.asarray(np.tile(leaves, count)), (0, len(left)))
        return for_each(0, len(left), add, start, unroll=2)

    def hand_down(self, roots: Array, changes: Array, change: Callable[..., Array]) -> Array:
        """The leaves' values, as (trees, leaves, ...). A node's is `change` of its parent's and of
        the entry of `changes` for its branch."""
        _, count, mergers = self.children.shape
        first, total = count * (mergers + 1), count * mergers
        children, changes = self.children.ravel(), changes.reshape(2 * total, *roots.shape[1:])

        def inherit(step: Array, table: Array) -> Array:
            merger = total - 1 - (step >> 1)
            branch = merger + (step & 1) * total
            value = change(read(table, first + merger), read(changes, branch))
            return write(table, read(children, branch), value)

        inner = jnp.repeat(roots, mergers, axis=0)
        start = jnp.concatenate([jnp.zeros((first, *roots.shape[1:]), roots.dtype), inner])
        table = for_each(0, 2 * total, inherit, start)
        return table[:first].reshape(count, mergers + 1, *roots.shape[1:])
