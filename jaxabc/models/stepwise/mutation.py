"""Single-step mutation down genealogies, for up to eight linked loci at a time.

Nearly all branches change each locus by a few repeats at most. One vectorised pass draws those
changes and marks the other branches, which are then drawn in full from the same random words, a
chunk at a time. The changes are summed down the tree with two loci in each 32-bit word.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc.core.threefry import Pair, key_words, threefry
from jaxabc.models.stepwise import skellam
from jaxabc.models.stepwise.blocks import flatten, for_each, read, repeat_while, take, write

MAX_LOCI = 8

MAX_MUTATIONS = 1e7
"""The most mutations expected from root to leaf: 16 bits hold 10 sd of their net change."""

_CHUNK = 64
_FIRST_STREAM = 16  # Lower ones are the genealogy's.
_BIAS = 8  # Added to a quick change, to make it a hexadecimal digit other than 0.


def mutate(keys: Array, parents: Array, depths: Array, num_loci: int) -> Array:
    """The repeat numbers of the leaves less that of the root, as (trees, loci, leaves).

    Args:
        keys: a random key for each tree.
        parents: as `grow_trees` gives them.
        depths: for each inner node, the mutations expected at a locus from there to the present.
        num_loci: at most `MAX_LOCI`.
    """
    num_trees, num_leaves = depths.shape
    starts = jnp.arange(num_trees, dtype=jnp.uint32)[:, None] * (2 * num_leaves)
    parents = flatten(parents + starts)
    depths = flatten(jnp.pad(depths, ((0, 0), (0, num_leaves))))
    means = jnp.maximum(take(depths, parents) - depths, 0).reshape(num_trees, -1)
    pairs = _sum_down(parents, _draw_steps(keys, means, num_loci))
    pairs = pairs.reshape(-1, num_trees, 2 * num_leaves)[..., num_leaves:].swapaxes(0, 1)
    # Adding half a field's range undoes the borrow that a negative low field took from the high.
    high = jnp.arange(2, dtype=jnp.int32)[:, None]
    repeats = ((pairs[:, :, None] + high * 0x8000) << (16 - 16 * high)) >> 16
    return repeats.reshape(num_trees, -1, num_leaves)[:, :num_loci]


def _draw_steps(keys: Array, means: Array, num_loci: int) -> Array:
    """The changes as (pairs of loci, branches): the first of a pair plus 2¹⁶ times the second."""
    digits = flatten(_quick_digits(keys, means, num_loci))
    shifts = 4 * jnp.arange(-(-num_loci // 2), dtype=jnp.uint32)[:, None]
    steps = ((digits >> shifts) & 0x000F000F).astype(jnp.int32) - _BIAS * 0x00010001
    steps = jnp.where(digits == 0, 0, steps)
    return _add_full_draws(keys, means, num_loci, steps, *_positions(digits == 0))


def _words(keys: Array, branches: Array, pair: Array | int) -> Pair:
    """The random words of both loci of a pair."""
    return threefry(key_words(keys), (branches, jnp.asarray(_FIRST_STREAM + pair, jnp.uint32)))


def _quick_digits(keys: Array, means: Array, num_loci: int) -> Array:
    """A word for each branch, with a digit for each locus; 0 if the branch needs a full draw."""
    branches = jnp.arange(means.shape[1], dtype=jnp.uint32)
    pairs = [_words(keys[:, None], branches, pair) for pair in range(-(-num_loci // 2))]
    words = [word for pair in pairs for word in pair][:num_loci]
    digits = jnp.full(means.shape, _BIAS * 0x11111111, jnp.uint32)
    resolved = means <= skellam.QUICK_MEAN
    for locus, change in enumerate(skellam.quick_changes(words, means)):
        digits += change.astype(jnp.uint32) << (4 * (locus // 2) + 16 * (locus % 2))
        resolved &= jnp.abs(change) < skellam.QUICK_SIZE
    return jnp.where(resolved, digits, 0)


def _positions(marked: Array) -> tuple[Array, Array]:
    """The indices that are marked, padded for a last chunk, and their number.

    The marks are packed 32 to a word, and the loop visits only the words and their set bits.
    """
    num_words = -(-len(marked) // 32)
    rows = jnp.pad(marked, (0, 32 * num_words - len(marked))).reshape(32, num_words)
    masks = sum(jnp.where(row, np.uint32(1 << bit), np.uint32(0)) for bit, row in enumerate(rows))

    def visit(state: tuple[Array, ...]) -> tuple[Array, ...]:
        word, seen, count, positions = state
        left = jnp.where(word < num_words, read(jnp.asarray(masks), word) & ~seen, 0)
        lowest = left & -left
        positions = write(positions, count, lax.population_count(lowest - 1) * num_words + word)
        done = left == lowest
        return word + done, jnp.where(done, 0, seen | lowest), count + (left != 0), positions

    start = (*jnp.zeros(3, jnp.uint32), jnp.zeros(len(marked) + _CHUNK, jnp.uint32))
    *_, count, positions = repeat_while(lambda state: state[0] < num_words, visit, start, stride=64)
    return positions, count


def _add_full_draws(
    keys: Array, means: Array, num_loci: int, steps: Array, positions: Array, count: Array
) -> Array:
    """Add to `steps` the changes of the first `count` branches in `positions`."""
    loci = jnp.arange(num_loci, dtype=jnp.uint32)[:, None]

    def chunk(number: Array, steps: Array) -> Array:
        listed = number * _CHUNK + jnp.arange(_CHUNK, dtype=jnp.uint32) < count
        flat = jnp.where(listed, lax.dynamic_slice_in_dim(positions, number * _CHUNK, _CHUNK), 0)
        trees, branches = jnp.divmod(flat, means.shape[1])
        first, second = _words(take(keys, trees), branches, loci >> 1)
        changes = skellam.changes(jnp.where(loci & 1, second, first), take(means.ravel(), flat))
        changes = jnp.where(listed, changes, 0) << (16 * (loci & 1)).astype(jnp.int32)
        slots = (loci >> 1) * means.size + flat
        return steps.at[slots.ravel()].add(flatten(changes), mode="promise_in_bounds")

    num_chunks = (count + _CHUNK - 1) // _CHUNK
    return lax.fori_loop(jnp.uint32(0), num_chunks, chunk, flatten(steps)).reshape(steps.shape)


def _sum_down(parents: Array, steps: Array) -> Array:
    """Add to each column of `steps` those of the node's ancestors."""

    def inherit(node: Array, steps: Array) -> Array:
        return write(steps, node, read(steps, node, 1) + read(steps, read(parents, node), 1), 1)

    return for_each(0, len(parents), inherit, steps)
