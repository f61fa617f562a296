"""Four kinds of mutation on a block of genealogies. Each result has a row for each tree."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc import random
from jaxabc.core.loops.blocks import apart, take
from jaxabc.core.rng.threefry import threefry
from jaxabc.models.genetics.stepwise.mutation import MAX_MUTATIONS, draw_steps
from jaxabc.models.genetics.structure.forest import ROWS, Forest

_UNCHANGED = 0b11100100  # Two bits for what each of the four bases becomes.


class Packing(NamedTuple):
    """A count for each sample, as the digits of as few words as hold them, so that they are added
    all at once. A single word is the place of the counts in a joint spectrum, in C order."""

    copies: tuple[int, ...]
    words: tuple[int, ...]
    units: tuple[int, ...]

    @classmethod
    def of(cls, copies: Sequence[int]) -> "Packing":
        places, word, unit = list[tuple[int, int]](), 0, 1
        for size in reversed(copies):
            if unit * (size + 1) >= 2**31:
                word, unit = word + 1, 1
            places.insert(0, (word, unit))
            unit *= size + 1
        return cls(tuple(copies), *zip(*places, strict=True))

    def below(self, forest: Forest, nodes: Array) -> list[Array]:
        """The packed counts of the leaves below some nodes."""
        each = [np.int32(np.equal(self.words, i)) * self.units for i in range(self.words[0] + 1)]
        tables = (forest.sum_up(np.repeat(x, self.copies).astype(np.int32)) for x in each)
        return [take(table, nodes) for table in tables]

    def unpack(self, packed: Sequence[Array]) -> Array:
        """The counts, on a new last axis."""
        digits = zip(self.copies, self.words, self.units, strict=True)
        return jnp.stack([packed[word] // unit % (size + 1) for size, word, unit in digits], -1)


def branches(forest: Forest, packing: Packing) -> tuple[list[Array], Array]:
    """For infinite sites: each branch's packed descendants, and its length."""
    real = slice(sum(packing.copies) - 1)
    found = packing.below(forest, forest.children[:, real]), forest.lengths[:, real]
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2).T, found)


def one_mutation(keys: Array, forest: Forest, packing: Packing) -> list[Array]:
    """The packed carriers of one mutation, placed uniformly on the branches: by choosing among
    groups of them, and then within the group."""
    tree, levels = jnp.arange(len(keys)), [forest.lengths.reshape(-1, len(keys))]
    while len(levels[-1]) > 2 * ROWS:
        levels[-1] = jnp.pad(levels[-1], ((0, -len(levels[-1]) % ROWS), (0, 0)))
        groups = levels[-1].reshape(-1, ROWS, len(keys))
        levels.append(apart(lambda x: functools.reduce(jnp.add, jnp.unstack(x, axis=1)), groups))
    row = _choose(keys, 0, list(levels.pop()))
    for stream, level in enumerate(reversed(levels), 1):
        places = (row * ROWS + jnp.arange(ROWS)[:, None]) * len(keys) + tree
        weights = apart(take, level.ravel(), places.astype(jnp.uint32))
        row = row * ROWS + _choose(keys, stream, list(weights))
    return packing.below(forest, forest.children.ravel()[row * len(keys) + tree])


def _choose(keys: Array, stream: int, weights: list[Array]) -> Array:
    """A position in the list, in proportion to its weight."""
    *ends, total = itertools.accumulate(weights)
    level = random.to_uniform(random.words(keys, 0, stream=stream)) * total
    return functools.reduce(jnp.add, (jnp.int32((end <= level) & (end < total)) for end in ends))


def repeat_numbers(keys: Array, forest: Forest, size: int, rate: Array) -> Array:
    """Single steps, counted from the root's repeats; NaN past `MAX_MUTATIONS` on a branch."""
    means = (forest.lengths * rate).swapaxes(1, 2)
    is_valid = (means <= MAX_MUTATIONS).all(axis=(0, 2))[:, None]
    steps = draw_steps(keys, jnp.where(is_valid, means, 0), 1).reshape(means.shape).swapaxes(1, 2)
    repeats = forest.hand_down(size, jnp.zeros(len(keys), jnp.int32), steps, jnp.add)
    return jnp.where(is_valid, repeats, jnp.nan)


def bases(
    keys: Array,
    forest: Forest,
    size: int,
    rate: Array,
    kappa: Array,
    shares: np.ndarray,
    num_sites: int,
) -> Array:
    """Sequences under F84, as `models.f84` defines it, with `rate` changes a site and generation.

    Only the last event of either kind on a branch shows, so each site needs one draw there.
    """
    groups = shares.reshape(2, 2).sum(axis=1)
    within = shares[::2] / np.where(groups > 0, groups, 1)
    swaps = float(2 * within @ shares[1::2])
    events = forest.lengths * (rate / (1 - float(shares @ shares) + kappa * swaps))
    anew = -jnp.expm1(-events)[..., None]
    in_group = (1 - anew) * -jnp.expm1(-events * kappa)[..., None]
    ends, half = np.cumsum(shares)[:3].tolist(), -(-num_sites // 2)

    def uniforms(streams: Array) -> Array:
        words = (keys[:, :1], keys[:, 1:])
        pair = threefry(words, (jnp.arange(half, dtype=jnp.uint32), streams[..., None]))
        return random.to_uniform(jnp.concatenate(pair, -1)[..., :num_sites])

    def drawn(level: Array, scale: Array | float) -> Array:
        return functools.reduce(jnp.add, (jnp.int32(level >= end * scale) for end in ends))

    def outcomes(anew: Array, in_group: Array) -> Array:
        level = uniforms(1 + jnp.arange(2 * anew.shape[1], dtype=jnp.uint32).reshape(2, -1, 1))
        purine, pyrimidine = (jnp.int32(level - anew >= float(x) * in_group) for x in within)
        kept = jnp.where(
            level - anew < in_group, purine * 0x05 + (2 + pyrimidine) * 0x50, _UNCHANGED
        )
        return jnp.where(level < anew, drawn(level, anew) * 0x55, kept).astype(jnp.uint8)

    roots = drawn(uniforms(jnp.zeros(1, jnp.uint32)), 1.0).astype(jnp.uint8)
    changes = apart(outcomes, anew, in_group)
    return forest.hand_down(size, roots, changes, lambda base, to: (to >> 2 * base) & 3).astype(
        jnp.int8
    )
