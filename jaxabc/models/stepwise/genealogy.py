"""The standard coalescent as arrays of parents, in time linear in the sample size."""

import jax.numpy as jnp
from jax import Array

from jaxabc.core import random
from jaxabc.models.stepwise.blocks import flatten, for_each, read, write

_WAITS, _SPLITS, _PLACES = range(3)


def grow_trees(keys: Array, num_leaves: int) -> tuple[Array, Array]:
    """Draw a genealogy for each key, from the root down: at each event a random lineage splits.

    With n leaves, node k in 1..n − 1 is the event that turns k lineages into k + 1, so a parent
    comes before its children. Nodes n..2n − 1 are the leaves, in random order. Node 0 stands in as
    the root's parent, at the root's age.

    Returns:
        The parent of each of the 2n nodes, and the age of the first n in coalescent units.
    """
    return _parents(keys, num_leaves), _ages(keys, num_leaves)


def _parents(keys: Array, num_leaves: int) -> Array:
    nodes = jnp.arange(num_leaves, dtype=jnp.uint32)
    size = len(keys) * num_leaves
    starts = num_leaves * jnp.arange(len(keys), dtype=jnp.uint32)[:, None]

    def choose(stream: int, choices: Array) -> Array:
        choice = random.to_index(random.words(keys[:, None], nodes, stream=stream), choices)
        return flatten(size + starts + choice.astype(jnp.uint32))

    splits, places = choose(_SPLITS, nodes), choose(_PLACES, nodes + 1)

    # The second half holds the lineages so far, each as the node that it hangs from.
    def split(node: Array, parents: Array) -> Array:
        old, new = read(splits, node), read(places, node)
        parents = write(write(parents, node, read(parents, old)), old, node)
        return write(write(parents, size + node, read(parents, new)), new, node)

    parents = for_each(0, size, split, jnp.zeros(2 * size, jnp.uint32)).reshape(2, len(keys), -1)
    return jnp.concatenate(jnp.maximum(parents, starts) - starts, axis=1)


def _ages(keys: Array, num_leaves: int) -> Array:
    """Running sums of the waits, from the present back; on a CPU a loop beats `cumsum`."""
    nodes = jnp.arange(num_leaves)
    mean_waits = jnp.where(nodes > 0, 2 / (nodes * (nodes + 1.0)), 0)
    uniforms = random.to_uniform(random.words(keys[:, None], nodes, stream=_WAITS))

    def add(done: Array, ages: Array) -> Array:
        node = num_leaves - 1 - done
        return write(ages, node, read(ages, node, 1) + read(ages, node + 1, 1), 1)

    return for_each(1, num_leaves, add, -mean_waits * jnp.log(uniforms))
