"""The standard coalescent as arrays of parents, in time linear in the sample size.

A tree grows from the root down. With n leaves, inner node k in 1..n − 1 is the event at which one
of k lineages, chosen uniformly, splits. Node 0 stands in as the root's parent, at the root's age.
"""

import jax.numpy as jnp
from jax import Array

from jaxabc import random
from jaxabc.core.loops.blocks import apart, for_each, in_blocks, read, write
from jaxabc.core.types import Key

_WAITS, _SPLITS, _PLACES = range(3)


def draw_ages(key: Key, num_leaves: int) -> Array:
    """The age of each inner node, in units in which a pair of lineages merges at rate 1."""
    nodes = jnp.arange(num_leaves)
    mean_waits = jnp.where(nodes > 0, 2 / (nodes * (nodes + 1.0)), 0)
    waits = mean_waits * random.exponential(key, num_leaves, stream=_WAITS)
    return in_blocks(_sum_from_last, num_leaves)(waits)


def _sum_from_last(waits: Array) -> Array:
    """A reversed `cumsum` of each row, which this loop does ten times sooner on a CPU."""

    def add(done: Array, ages: Array) -> Array:
        node = waits.shape[1] - 1 - done
        return write(ages, node, read(ages, node, 1) + read(ages, node + 1, 1), 1)

    return for_each(1, waits.shape[1], add, waits)


def draw_parents(keys: Key, num_leaves: int) -> Array:
    """The shape of a tree for each key, as one forest: the index of each node's parent.

    The inner nodes of every tree come first, tree by tree, and then the leaves of every tree, each
    tree's in random order. So a parent comes before its children.
    """
    nodes = jnp.arange(num_leaves, dtype=jnp.uint32)
    size = len(keys) * num_leaves
    starts = num_leaves * jnp.arange(len(keys), dtype=jnp.uint32)[:, None]

    def choose(stream: int, choices: Array) -> Array:
        choice = random.to_index(random.words(keys[:, None], nodes, stream=stream), choices)
        return size + starts + choice.astype(jnp.uint32)

    splits = apart(lambda: choose(_SPLITS, nodes)).ravel()
    places = apart(lambda: choose(_PLACES, nodes + 1)).ravel()

    # The leaves' entries hold the lineages so far, each as the node that it hangs from.
    def split(node: Array, parents: Array) -> Array:
        old, new = read(splits, node), read(places, node)
        parents = write(write(parents, node, read(parents, old)), old, node)
        return write(write(parents, size + node, read(parents, new)), new, node)

    return for_each(0, size, split, jnp.broadcast_to(starts, (2, len(keys), num_leaves)).ravel())
