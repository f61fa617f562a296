"""Coalescent trees as arrays of fixed shape.

A tree is drawn with its n leaves in a row and no branches crossing. Every merger then joins two
neighbouring runs of leaves, so it is named by the gap between them, and the descendants of every
branch are a range of positions. In Kingman's coalescent the n − 1 gaps close in a uniformly random
order, and while k lineages remain the next merger comes at rate k (k − 1) / 2.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc import random
from jaxabc.core.arguments import check_count
from jaxabc.core.loops.blocks import apart, for_each, in_blocks, read, write
from jaxabc.core.loops.lanes import MOST_COMPARED_ROWS, fold_rows, pooled, running_sum
from jaxabc.core.pytrees import Struct
from jaxabc.core.rng.threefry import key_pair
from jaxabc.core.types import Key

__all__ = ["Branches", "Tree", "coalescent"]

# The streams of a key that a tree uses.
_AGES, _SPLITS, _LABELS = range(3)


class Branches(NamedTuple):
    """The 2 n − 2 branches of a tree, parents before children.

    Branches 2 i and 2 i + 1 hang from merger i, on its left and its right.

    Attributes:
        first: The position of the branch's first descendant.
        stop: One past the position of its last.
        length: Its length, in the units of the ages.
        parent: The branch above it, or −1 at the root.
    """

    first: Array
    stop: Array
    length: Array
    parent: Array


class Tree(Struct):
    """A genealogy of n leaves. `tree.replace(ages=...)` puts it on another clock.

    Attributes:
        ages: The ages of the n − 1 mergers, the root's first.
        splits: For each merger, the position of the first leaf on its right: a permutation of
            1, ..., n − 1.
        labels: For each position, the member of the sample that sits there.

    Examples:
        >>> tree = jaxabc.models.Tree(np.array([3.0, 1.0]), np.array([1, 2]), np.arange(3))
        >>> tree.num_leaves, float(tree.height), float(tree.length)
        (3, 3.0, 7.0)
    """

    ages: Array
    splits: Array
    labels: Array

    @property
    def num_leaves(self) -> int:
        """The size of the sample."""
        return self.ages.shape[-1] + 1

    @property
    def height(self) -> Array:
        """The age of the most recent common ancestor; its mean is 2 (1 − 1 / n)."""
        return self.ages[..., 0]

    @property
    def length(self) -> Array:
        """The sum of the branches' lengths; its mean is 2 (1 + 1/2 + ... + 1 / (n − 1))."""
        return self.height + self.ages.sum(-1)

    @property
    def durations(self) -> Array:
        """How long there are 2, 3, ..., n lineages."""
        return -jnp.diff(self.ages, append=0)

    @property
    def balance(self) -> Array:
        """The number of leaves on the smaller side of the root."""
        return jnp.minimum(self.splits[..., 0], self.num_leaves - self.splits[..., 0])

    def branches(self) -> Branches:
        """The branches of one tree, in time and memory of order n²; use `vmap` for several.

        Returns:
            For each of the 2 n − 2 branches, parents first: the positions from `first` to `stop` of
            the leaves below it, its `length` and its `parent`.
        """
        mergers, gap = jnp.arange(self.num_leaves - 1), self.splits[:, None]
        older = mergers < mergers[:, None]
        left = jnp.where(older & (self.splits < gap), self.splits, 0).max(1)
        right = jnp.where(older & (self.splits > gap), self.splits, self.num_leaves).min(1)
        first = jnp.stack([left, self.splits], 1).ravel()
        stop = jnp.stack([self.splits, right], 1).ravel()
        inside = (first[:, None] < self.splits) & (self.splits < stop[:, None])
        below = jnp.where(inside, mergers, len(mergers)).min(1)
        length = jnp.repeat(self.ages, 2) - jnp.append(self.ages, 0)[below]
        above = jnp.full(len(mergers), -1).at[below].set(jnp.arange(len(below)), mode="drop")
        return Branches(first, stop, length, jnp.repeat(above, 2))


def coalescent(key: Key, num_leaves: int) -> Tree:
    """A tree from Kingman's coalescent, in which each pair of lineages merges at rate 1.

    Args:
        key: A PRNG key.
        num_leaves: The size of the sample.

    Returns:
        The tree, with its ages in coalescent units.

    Examples:
        >>> tree = jaxabc.models.coalescent(jax.random.key(0), 10)
        >>> tree.num_leaves, tree.ages.shape
        (10, (9,))
    """
    num_leaves = check_count("num_leaves", num_leaves, minimum=2)
    return _coalescent(jnp.stack(key_pair(key), -1), num_leaves=num_leaves)


def merger_rates(num_leaves: int) -> Array:
    """The rates at which 2, 3, ..., n lineages become one fewer."""
    lineages = jnp.arange(2, num_leaves + 1, dtype=float)
    return lineages * (lineages - 1) / 2


def shuffled(keys: Key, size: int, stream: int) -> Array:
    """A uniform permutation of `range(size)` for each of a row of keys, as a column."""
    if size > MOST_COMPARED_ROWS:
        shuffle = functools.partial(_shuffle_rows, size=size, stream=stream)
        return jax.vmap(in_blocks(shuffle, size), out_axes=1)(jnp.stack(key_pair(keys), -1))
    number = jnp.arange(size, dtype=jnp.int32)[:, None]
    offsets = random.to_index(random.words(keys, number, stream=stream), number + 1)

    def swap_places(places: Array, row: Array, offset: Array) -> Array:
        """One step of Fisher and Yates's shuffle, applied to every element's place."""
        return jnp.where(
            (places == row) | (places == row - offset), places ^ row ^ (row - offset), places
        )

    return fold_rows(swap_places, jnp.broadcast_to(number, offsets.shape), offsets)


def _shuffle_rows(keys: Array, size: int, stream: int) -> Array:
    """The same steps, each moving only two entries, with a row for each key."""
    number, total = jnp.arange(size, dtype=jnp.uint32), len(keys) * size
    starts = size * jnp.arange(len(keys), dtype=jnp.uint32)[:, None]

    def choose() -> Array:
        offsets = random.to_index(random.words(keys[:, None], number, stream=stream), number + 1)
        return starts + number - offsets.astype(jnp.uint32)

    def swap(place: Array, elements: Array) -> Array:
        other = read(others, place)
        return write(write(elements, place, read(elements, other)), other, place)

    def invert(place: Array, places: Array) -> Array:
        return write(places, read(elements, place), place)

    others, empty = apart(choose).ravel(), jnp.zeros(total, jnp.uint32)
    elements = for_each(0, total, swap, empty)
    return (for_each(0, total, invert, empty).reshape(-1, size) - starts).astype(jnp.int32)


@pooled
def _coalescent(keys: Key, *, num_leaves: int) -> Tree:
    words = random.words(keys, jnp.arange(num_leaves - 1)[:, None], stream=_AGES)
    durations = -jnp.log(random.to_uniform(words)) / merger_rates(num_leaves)[:, None]
    return Tree(
        ages=running_sum(durations, reverse=True).T,
        splits=1 + shuffled(keys, num_leaves - 1, _SPLITS).T,
        labels=shuffled(keys, num_leaves, _LABELS).T,
    )
