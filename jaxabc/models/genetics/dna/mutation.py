"""Finite-sites mutation on a tree, at a cost in proportion to the number of changes.

Lay each site's branches end to end, from the root down. Sites that never change are skipped by a
geometric draw. At the next site that does, the root's base and the first change are drawn given
that there is one. From there to the site's end events come at the fastest base's rate, and each
is a change with the present base's share of that rate. All of this is exact, and there is no
buffer to overflow: the loop runs until every lane has passed its last site.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxabc import random
from jaxabc.core.arguments import check_count
from jaxabc.core.loops.lanes import (
    MOST_COMPARED_ROWS,
    fold_rows,
    in_groups,
    look_up,
    pooled,
    running_sum,
    stored,
)
from jaxabc.core.pytrees import Struct
from jaxabc.core.rng.threefry import key_pair
from jaxabc.core.types import Key
from jaxabc.models.genetics.dna.alignments import Alignment
from jaxabc.models.genetics.dna.painting import Canvas, Event, Painter, base_bounds, draw_base, pick
from jaxabc.models.genetics.dna.substitution import Jumps, Substitution
from jaxabc.models.genetics.trees import Tree

# The streams of a key that mutation uses (a tree uses lower ones), and the words of an event's.
_BACKGROUND, _FIRST_EVENT = 8, 9
_GAP, _ANCESTOR, _START, _LINEAGE, _CHANCE = range(5)

MOST_EVENTS_A_SITE = 2.0**14
"""Past this mean, float32 could not hold an event's place, and one simulation takes a minute."""


def mutate(
    key: Key, tree: Tree, rate: ArrayLike, substitution: Substitution, num_sites: int
) -> Alignment:
    """Evolve sequences down a tree, from an ancestor in equilibrium. Sites can be hit many times.

    Args:
        key: A random key.
        tree: The genealogy of the sample.
        rate: Changes of base per site and unit of the tree's time: θ / 2 in coalescent units.
        substitution: The chain that a site follows, such as `f84(base_frequencies, kappa)`.
        num_sites: The length of the sequences.

    Returns:
        The sample's alignment. Its summaries are NaN, which samplers count as invalid, if the rate
        or a branch is negative or NaN, or a site expects more than 16,384 events.

    Examples:
        >>> @jax.jit
        ... def simulate(key):
        ...     first, second = jax.random.split(key)
        ...     tree = jaxabc.models.coalescent(first, 5)
        ...     chain = jaxabc.models.f84([0.25] * 4, kappa=2.0)
        ...     return jaxabc.models.mutate(second, tree, 0.05, chain, num_sites=30).bases
        >>> simulate(jax.random.key(0)).shape
        (5, 30)
    """
    num_sites = check_count("num_sites", num_sites)
    if jnp.ndim(rate) or tree.ages.ndim != 1:
        raise ValueError("mutate takes one tree and one rate; use jax.vmap for several.")
    keys = jnp.stack(key_pair(key), -1)
    return _mutate(
        keys, tree, jnp.asarray(rate, float), Jumps.of(substitution), num_sites=num_sites
    )


@pooled
def _mutate(keys: Key, tree: Tree, rate: Array, jumps: Jumps, *, num_sites: int) -> Alignment:
    group = partial(_mutate_group, num_sites=num_sites)
    return in_groups(group, rate * tree.length, keys, tree, rate, jumps)


class _Process(Struct):
    """The events of a block of trees, lanes last. Places along a site are in expected events."""

    keys: Key
    epoch_ends: Array
    span: Array
    shares: Array  # Each base's rate of change, as a share of the fastest.
    changing: Array  # The probability that a site changes, given each base at the root.
    ancestor_bounds: Array
    hazard: Array  # Minus the log probability that a site never changes.

    def advance(
        self, step: Array, site: Array, place: Array, num_sites: int
    ) -> tuple[Event, Array]:
        """The event after the one at `place` along `site`, and its own place."""

        def word(index: int) -> Array:
            return random.words(self.keys, index, stream=step)

        # What is left of the gap at the site's end is exponential again, and skips the next sites.
        gap = -jnp.log(random.to_uniform(word(_GAP)))
        excess = gap - (self.span - place)
        first = excess > 0
        skipped = jnp.clip(excess / self.hazard, 0, num_sites).astype(jnp.int32)
        site = jnp.where(first, jnp.minimum(site + 1 + skipped, num_sites), site)
        ancestor = stored(draw_base(word(_ANCESTOR), self.ancestor_bounds))
        share = pick(ancestor, self.shares)
        start = -jnp.log1p(-random.to_uniform(word(_START)) * pick(ancestor, self.changing)) / share
        place = jnp.where(first, jnp.minimum(start, self.span), place + gap)
        epoch = find_epoch(self.epoch_ends, place)
        chance = random.to_uniform(word(_CHANCE)) * jnp.where(first, share, 1)
        lineage = random.to_index(word(_LINEAGE), epoch + 2)
        return Event(site, first, ancestor, epoch, lineage, chance), place


def find_epoch(ends: Array, place: Array) -> Array:
    """The first row of `ends` that is above `place`; the last, if none is."""
    if len(ends) > MOST_COMPARED_ROWS:
        row = jnp.zeros(place.shape, jnp.int32)
        for bit in reversed(range((len(ends) - 1).bit_length())):
            trial = jnp.minimum(row + 2**bit, len(ends) - 1)
            row = stored(jnp.where(look_up(ends, trial - 1) > place, row, trial))
        return row
    later = fold_rows(
        lambda count, _, end: count + (end > place),
        jnp.zeros(place.shape, jnp.int32),
        ends,
        unroll=64,
    )
    return stored(len(ends) - jnp.maximum(later, 1))


def _mutate_group(keys: Key, tree: Tree, rate: Array, jumps: Jumps, *, num_sites: int) -> Alignment:
    painter = Painter(tree, jumps, num_sites)
    lengths = tree.durations.T * jnp.arange(2, tree.num_leaves + 1)[:, None]
    epoch_ends = running_sum(lengths * (rate * jumps.rate))
    span, shares, frequencies = epoch_ends[-1], painter.thresholds[-1], jumps.frequencies.T
    valid = (rate >= 0) & (span <= MOST_EVENTS_A_SITE) & (lengths >= 0).all(0)
    changing = -jnp.expm1(-shares * span)
    hazard = -jnp.log1p(-jnp.minimum((frequencies * changing).sum(0), 1))
    bounds = base_bounds(frequencies * changing)
    process = _Process(keys, epoch_ends, span, shares, changing, bounds, hazard)

    def next_event(state: tuple[Array, Array, Array, Canvas]) -> tuple[Array, Array, Array, Canvas]:
        step, site, place, canvas = state
        event, place = process.advance(step, site, place, num_sites)
        return step + 1, event.site, place, painter.paint(canvas, event)

    site = jnp.where(valid & (hazard > 0), -1, num_sites).astype(jnp.int32)
    state = (jnp.uint32(_FIRST_EVENT), site, span, painter.blank())
    canvas = lax.while_loop(lambda state: (state[1] < num_sites).any(), next_event, state)[-1]
    words = random.words(keys, jnp.arange(num_sites)[:, None], stream=_BACKGROUND)
    background = draw_base(words, base_bounds(frequencies * jnp.exp(-shares * span)))
    return painter.finish(canvas, background, valid)
