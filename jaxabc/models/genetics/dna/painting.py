"""From a list of mutation events to an alignment, for a block of trees (lanes last).

The events come site by site, and within a site from the root down. Only the current site is held,
as two bits a leaf. An event that changes a base changes it in a range of leaves, which is noted
at the range's two ends; a running sum over the leaves then gives the alignment. A hash of each
sequence is kept up too, so that haplotypes are counted without writing the sequences out: the
compiler drops whatever the summaries do not use.

The hash is Σ base × (a random 64-bit word for the site), in two halves modulo 2³². Two different
sequences share it with probability at most 2⁻⁶².
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc import random
from jaxabc.core.loops.blocks import in_blocks
from jaxabc.core.loops.lanes import (
    MOST_COMPARED_ROWS,
    add_at,
    fold_rows,
    look_up,
    running_sum,
    stored,
)
from jaxabc.core.pytrees import Struct
from jaxabc.models.genetics.distinct import count_distinct
from jaxabc.models.genetics.dna.alignments import Alignment
from jaxabc.models.genetics.dna.clades import Clades, bit, bits_from, word_starts
from jaxabc.models.genetics.dna.substitution import Jumps
from jaxabc.models.genetics.trees import Tree

_HASH_KEY = np.array([0x243F6A88, 0x85A308D3], np.uint32)
_HALVES = np.array([[0], [1]], np.uint32)
_KINDS = np.array([[1], [2], [3]], np.int32)


class Event(NamedTuple):
    """A possible change of base, one in each lane. Events come at the rate of the `Jumps`.

    Attributes:
        site: Its site; the number of sites, or more, if the lane has no event left.
        first: Whether it is the first at its site.
        ancestor: If so, the base at the root.
        epoch: It falls while there are `epoch + 2` lineages.
        lineage: Which of them it falls on: 0 for the leftmost, else 1 + the merger on its left.
        chance: A uniform number that decides the new base. A small one means a change.
    """

    site: Array
    first: Array
    ancestor: Array
    epoch: Array
    lineage: Array
    chance: Array


class Canvas(Struct):
    """An alignment in the making. Its last three tables are held flattened.

    Attributes:
        planes: The low and the high bit of each leaf's base at the current site, 32 to a word.
            They are held relative to the ancestor, by exclusive or.
        ancestor: The base at the root at the current site.
        tallies: How many leaves have the ancestor ^ 1, ^ 2 and ^ 3 there.
        variable_sites: The number of variable sites before the current one.
        hashes: The two halves of each leaf's hash, without the last event. For a large sample
            they are held like `steps`, so that an event need not pass over the leaves.
        last: That event's range of leaves, and what it adds to their hashes. Adding it a step
            late keeps XLA from computing the amount afresh for every leaf.
        steps: Each leaf's base at each site, less that of the leaf before.
        counts: The leaves that each base has gained at each site.
        ancestors: One more than the root's base at each site that has an event, else 0.
    """

    planes: tuple[Array, ...]
    ancestor: Array
    tallies: Array
    variable_sites: Array
    hashes: Array
    last: tuple[Array, Array, Array]
    steps: Array
    counts: Array
    ancestors: Array


class Painter:
    """Applies events to a block of trees. The arguments lead with the lane axis."""

    def __init__(self, tree: Tree, jumps: Jumps, num_sites: int) -> None:
        self.num_leaves, self.num_sites, self.labels = tree.num_leaves, num_sites, tree.labels
        self.lanes, self.word_starts = len(tree.splits), word_starts(tree.num_leaves)
        self.is_small = tree.num_leaves <= MOST_COMPARED_ROWS
        self.thresholds = jnp.moveaxis(jumps.thresholds, 0, -1)
        self.clades = Clades(tree.splits.T.astype(jnp.int32))

    def blank(self) -> Canvas:
        """The canvas before any event."""

        def zeros(rows: int = 1, dtype: type = jnp.int32) -> Array:
            return jnp.zeros(rows * self.lanes, dtype)

        hashes = zeros(2 * self.num_leaves, jnp.uint32)
        return Canvas(
            planes=(jnp.zeros((len(self.word_starts), self.lanes), jnp.uint32),) * 2,
            ancestor=zeros(),
            tallies=jnp.zeros((3, self.lanes), jnp.int32),
            variable_sites=zeros(),
            hashes=hashes.reshape(2, self.num_leaves, -1) if self.is_small else hashes,
            last=(zeros(), zeros(), jnp.zeros((2, self.lanes), jnp.uint32)),
            steps=zeros(self.num_leaves * self.num_sites, jnp.int8),
            counts=zeros(self.num_sites * 4),
            ancestors=zeros(self.num_sites, jnp.int8),
        )

    def paint(self, canvas: Canvas, event: Event) -> Canvas:
        """The canvas after one more event."""
        first, stop = self.clades.below(event.epoch, event.lineage)
        ancestor = jnp.where(event.first, event.ancestor, canvas.ancestor)
        low, high = (self._bit_of(plane, first) & ~event.first for plane in canvas.planes)
        old = ancestor ^ low ^ 2 * high.astype(jnp.int32)
        change = sum(event.chance < pick(old, row) for row in self.thresholds)
        outcome = stored(4 * jnp.where(event.site < self.num_sites, change, 0) + old)
        old, change = outcome & 3, outcome >> 2
        inside = bits_from(first - self.word_starts) & ~bits_from(stop - self.word_starts)
        planes = tuple(
            jnp.where(event.first, 0, plane) ^ jnp.where(change >> shift & 1, inside, 0)
            for shift, plane in enumerate(canvas.planes)
        )
        # The leaves below an event all have one base, since no younger event has come yet.
        gains = (old ^ change == ancestor ^ _KINDS).astype(jnp.int32) - (old == ancestor ^ _KINDS)
        tallies = jnp.where(event.first, 0, canvas.tallies) + gains * (stop - first)
        site = jnp.minimum(event.site, self.num_sites - 1)
        return self._note(canvas, site, first, stop, old, old ^ change).replace(
            planes=planes,
            ancestor=ancestor,
            tallies=tallies,
            variable_sites=canvas.variable_sites + (event.first & self._varies(canvas.tallies)),
            ancestors=add_at(canvas.ancestors, event.site, event.first * (ancestor + 1)),
        )

    def finish(self, canvas: Canvas, background: Array, valid: Array) -> Alignment:
        """The alignments, lanes first, given the bases of the sites that have no event."""
        ancestors = canvas.ancestors.reshape(self.num_sites, -1)
        root = jnp.where(ancestors > 0, ancestors - 1, background).astype(jnp.int8)
        bases = root + running_sum(canvas.steps.reshape(self.num_leaves, self.num_sites, -1))
        positions = jnp.argsort(self.labels, axis=1)
        gained = canvas.counts.reshape(self.num_sites, 4, -1)
        counts = gained + jnp.int32(self.num_leaves) * (root[:, None] == jnp.arange(4)[:, None])
        variable = canvas.variable_sites + self._varies(canvas.tallies)
        return Alignment(
            bases=jnp.moveaxis(bases, -1, 0)[jnp.arange(self.lanes)[:, None], positions],
            counts=jnp.moveaxis(counts, -1, 0),
            variable_sites=jnp.where(valid, variable.astype(float), jnp.nan),
            haplotypes=jnp.where(valid, self._count_haplotypes(canvas), jnp.nan),
        )

    def _note(
        self, canvas: Canvas, site: Array, first: Array, stop: Array, old: Array, new: Array
    ) -> Canvas:
        """Enter in the tables that the leaves from `first` to `stop` go from `old` to `new`."""
        amounts = (new - old).astype(jnp.uint32) * random.words(_HASH_KEY, site, stream=_HALVES)
        steps, counts = canvas.steps, canvas.counts
        for sign, end, base in ((1, first, new), (-1, stop, old)):
            steps = add_at(steps, end * self.num_sites + site, sign * (new - old))
            counts = add_at(counts, 4 * site + base, sign * (stop - first))
        return canvas.replace(
            hashes=self._hashes(canvas), last=(first, stop, amounts), steps=steps, counts=counts
        )

    def _bit_of(self, plane: Array, leaf: Array) -> Array:
        if self.is_small:
            return functools.reduce(jnp.bitwise_or, plane & bit(leaf - self.word_starts)) != 0
        return look_up(plane, leaf >> 5) & bit(leaf & 31) != 0

    def _varies(self, tallies: Array) -> Array:
        """Whether some leaves, but not all, have one of the bases that the root has not."""
        one, two, three = ((tally > 0) & (tally < self.num_leaves) for tally in tallies)
        return one | two | three

    def _hashes(self, canvas: Canvas) -> Array:
        """The canvas's `hashes`, with its last event."""
        hashes, (first, stop, amounts) = canvas.hashes, canvas.last
        if self.is_small:
            leaf = jnp.arange(self.num_leaves, dtype=jnp.int32)[:, None]
            return hashes + jnp.where((first <= leaf) & (leaf < stop), amounts[:, None], 0)
        for half, amount in enumerate(amounts):
            hashes = add_at(add_at(hashes, 2 * first + half, amount), 2 * stop + half, -amount)
        return hashes

    def _count_haplotypes(self, canvas: Canvas) -> Array:
        hashes = self._hashes(canvas)
        if self.is_small:
            return _count_by_pairs(*hashes)
        hashes = running_sum(hashes.reshape(self.num_leaves, 2, -1))
        count = in_blocks(_count_by_table, self.num_leaves)
        return jax.vmap(count, 1)(hashes[:, 0], hashes[:, 1])


def pick(base: Array, values: Array) -> Array:
    """`values[base]` in each lane, for a table of four rows."""
    low = (base & 1) == 0
    purine, pyrimidine = (jnp.where(low, values[row], values[row + 1]) for row in (0, 2))
    return jnp.where(base < 2, purine, pyrimidine)


def base_bounds(weights: Array) -> Array:
    """The three cumulative shares that divide (0, 1) among four rows of weights."""
    earlier = np.arange(4)[:, None, None] <= np.arange(3)[:, None]
    return jnp.divide(sum(weights[base] * earlier[base] for base in range(4)), sum(weights))


def draw_base(word: Array, bounds: Array) -> Array:
    """A base for each random word, given `base_bounds`."""
    chance = random.to_uniform(word)
    return (chance > bounds[0]).astype(jnp.int32) + (chance > bounds[1]) + (chance > bounds[2])


def _count_by_table(low: Array, high: Array) -> Array:
    return count_distinct(high >> 1, low, high)  # The lowest bit is the least even.


def _count_by_pairs(low: Array, high: Array) -> Array:
    """The number of distinct hashes: the sum over the leaves of 1 / (the leaves with that hash)."""

    def count(copies: Array, row: Array, row_low: Array, row_high: Array) -> Array:
        return copies + ((row_low == low) & (row_high == high)) * jnp.int32(row < len(low))

    copies = fold_rows(count, jnp.zeros(low.shape, jnp.int32), low, high)
    return jnp.round((1 / copies.astype(float)).sum(0))
