"""Single-step mutation down genealogies, for up to eight linked loci at a time.

Nearly all branches change each locus by a few repeats at most. One vectorised pass draws those
changes and marks the other branches, which are then drawn in full from the same random words, a
chunk at a time. The changes are summed down the tree with two loci in each 32-bit word.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc.core.loops.blocks import apart, for_each, read, repeat_while, take, write
from jaxabc.core.rng.threefry import Pair, key_pair, threefry
from jaxabc.core.types import Key
from jaxabc.models.genetics.stepwise import skellam
from jaxabc.models.genetics.stepwise.genealogy import draw_parents

MAX_LOCI = 8

MAX_MUTATIONS = 1e7
"""The most mutations expected from root to leaf: 16 bits hold 10 sd of their net change."""

_CHUNK = 128
_FIRST_STREAM = 16  # Lower ones are the genealogy's.
_BIAS = 8  # Added to a quick change, to make it a hexadecimal digit other than 0.


def mutate(tree_keys: Array, keys: Key, depths: Array, num_loci: int) -> Array:
    """The repeat numbers of the leaves less that of the root, as (trees, loci, leaves).

    Args:
        tree_keys: for each tree, the random key of its shape.
        keys: for each tree, the random key of its mutations.
        depths: for each inner node, the mutations expected at a locus from there to the present.
        num_loci: at most `MAX_LOCI`.
    """
    num_trees, num_leaves = depths.shape
    parents = draw_parents(tree_keys, num_leaves)
    means = _branch_means(parents, depths)
    pairs = _sum_down(parents, draw_steps(keys, means, num_loci))
    repeats = apart(_unpack_leaves, pairs.reshape(-1, 2, num_trees, num_leaves))
    return repeats.reshape(num_trees, -1, num_leaves)[:, :num_loci]


def _unpack_leaves(pairs: Array) -> Array:
    # Adding half a field's range undoes the borrow that a negative low field took from the high.
    high = jnp.arange(2, dtype=jnp.int32)[:, None]
    return ((pairs[:, 1].swapaxes(0, 1)[:, :, None] + high * 0x8000) << (16 - 16 * high)) >> 16


def _branch_means(parents: Array, depths: Array) -> Array:
    """The mutations expected at a locus on the branch above each node, as (2, trees, nodes)."""
    above = apart(lambda: take(depths.ravel(), parents)).reshape(2, *depths.shape)
    inner = jnp.arange(2)[:, None, None] == 0
    return apart(lambda: jnp.maximum(above - jnp.where(inner, depths, 0), 0))


def draw_steps(keys: Key, means: Array, num_loci: int) -> Array:
    """The changes as (pairs of loci, branches): the first of a pair plus 2¹⁶ times the second."""

    def unpack(digits: Array) -> Array:
        shifts = 4 * jnp.arange(-(-num_loci // 2), dtype=jnp.uint32)[:, None]
        steps = ((digits >> shifts) & 0x000F000F).astype(jnp.int32) - _BIAS * 0x00010001
        return jnp.where(digits == 0, 0, steps)

    digits = apart(lambda: _quick_digits(keys, means, num_loci)).ravel()
    return _add_full_draws(keys, means, num_loci, apart(unpack, digits), *_find_zeros(digits))


def _words(keys: Key, branches: Array, pair: Array | int) -> Pair:
    """The random words of both loci of a pair."""
    return threefry(key_pair(keys), (branches, jnp.asarray(_FIRST_STREAM + pair, jnp.uint32)))


def _quick_digits(keys: Key, means: Array, num_loci: int) -> Array:
    """A word for each branch, with a digit for each locus; 0 if the branch needs a full draw."""
    branches = jnp.arange(2 * means.shape[2], dtype=jnp.uint32).reshape(2, 1, -1)
    pairs = [_words(keys[:, None], branches, pair) for pair in range(-(-num_loci // 2))]
    words = [word for pair in pairs for word in pair][:num_loci]
    digits = jnp.full(means.shape, _BIAS * 0x11111111, jnp.uint32)
    resolved = means <= skellam.QUICK_MEAN
    for locus, change in enumerate(skellam.quick_changes(words, means)):
        digits += change.astype(jnp.uint32) << (4 * (locus // 2) + 16 * (locus % 2))
        resolved &= jnp.abs(change) < skellam.QUICK_SIZE
    return jnp.where(resolved, digits, 0)


def _find_zeros(digits: Array) -> tuple[Array, Array]:
    """The indices of the zeros, padded for a last chunk, and their number.

    They are marked by bits, up to 32 to a word, and the loop visits only words and set bits.
    """
    num_bits = math.gcd(len(digits), 32)
    num_words = len(digits) // num_bits

    def pack(digits: Array) -> Array:
        rows = enumerate(jnp.split(digits, num_bits))
        return functools.reduce(lax.add, ((row == 0) * np.uint32(1 << bit) for bit, row in rows))

    masks = apart(pack, digits)

    def visit(state: tuple[Array, ...]) -> tuple[Array, ...]:
        word, seen, count, positions = state
        left = jnp.where(word < num_words, read(masks, word) & ~seen, 0)
        lowest = left & -left
        positions = write(positions, count, lax.population_count(lowest - 1) * num_words + word)
        done = left == lowest
        return word + done, jnp.where(done, 0, seen | lowest), count + (left != 0), positions

    start = (*jnp.zeros(3, jnp.uint32), jnp.zeros(len(digits) + _CHUNK, jnp.uint32))
    *_, count, positions = repeat_while(lambda state: state[0] < num_words, visit, start, stride=64)
    return positions, count


def _add_full_draws(
    keys: Key, means: Array, num_loci: int, steps: Array, positions: Array, count: Array
) -> Array:
    """Add to `steps` the changes of the first `count` branches in `positions`."""
    loci = jnp.arange(num_loci, dtype=jnp.uint32)[:, None]
    _, num_trees, num_leaves = means.shape

    def draw(flat: Array, listed: Array) -> Array:
        rows, nodes = jnp.divmod(flat, num_leaves)
        halves, trees = jnp.divmod(rows, num_trees)
        own, branches = lax.optimization_barrier((take(keys, trees), halves * num_leaves + nodes))
        first, second = _words(own, branches, loci >> 1)
        words = lax.optimization_barrier(jnp.where(loci & 1, second, first))
        changes = skellam.changes(words, take(means.ravel(), flat))
        return jnp.where(listed, changes, 0) << (16 * (loci & 1)).astype(jnp.int32)

    def chunk(number: Array, steps: Array) -> Array:
        listed = number * _CHUNK + jnp.arange(_CHUNK, dtype=jnp.uint32) < count
        flat = jnp.where(listed, lax.dynamic_slice_in_dim(positions, number * _CHUNK, _CHUNK), 0)
        slots, changes = (loci >> 1) * means.size + flat, apart(draw, flat, listed)
        return steps.at[slots.ravel()].add(changes.ravel(), mode="promise_in_bounds")

    num_chunks = (count + _CHUNK - 1) // _CHUNK
    return lax.fori_loop(jnp.uint32(0), num_chunks, chunk, steps.ravel()).reshape(steps.shape)


def _sum_down(parents: Array, steps: Array) -> Array:
    """Add to each column of `steps` those of the node's ancestors."""

    def inherit(node: Array, steps: Array) -> Array:
        return write(steps, node, read(steps, node, 1) + read(steps, read(parents, node), 1), 1)

    return for_each(0, len(parents), inherit, steps, unroll=2)
