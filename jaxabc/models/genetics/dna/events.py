"""Mutation events held as a sorted list, so that a chain can keep them and change a few.

Events form a Poisson process on the tree's branches at every site, at the rate of the `Jumps`.
Each is tied to an epoch and a lineage, not to an age, so the times of the tree can change and
leave the sequences as they are.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc import random
from jaxabc.core.loops.lanes import pooled, stored
from jaxabc.core.pytrees import Struct, static
from jaxabc.core.types import Key
from jaxabc.models.genetics.dna.alignments import Alignment
from jaxabc.models.genetics.dna.painting import Canvas, Event, Painter, base_bounds, draw_base
from jaxabc.models.genetics.dna.substitution import Jumps
from jaxabc.models.genetics.trees import Tree

EMPTY = np.uint32(2**32 - 1)
"""The place of a slot that holds no event."""

_MARK_KEY = np.array([0xA4093822, 0x299F31D0], np.uint32)


class Events(Struct):
    """The events on one tree.

    Attributes:
        count: Their number. If it is more than the slots, the sample's summaries are NaN.
        places: (site × n + epoch) × n + lineage for each, in rising order; then `EMPTY`.
        seeds: A random word for each, which decides its new base and, if it is the first at its
            site, the base at the root.
        num_leaves: n.
    """

    count: Array
    places: Array
    seeds: Array
    num_leaves: int = static()

    def encode(self, site: Array, epoch: Array, lineage: Array) -> Array:
        """The place of an event."""
        site, epoch, lineage = (part.astype(jnp.uint32) for part in (site, epoch, lineage))
        return (site * self.num_leaves + epoch) * self.num_leaves + lineage

    def decode(self, place: Array) -> tuple[Array, ...]:
        """The site, epoch and lineage of a place. Of `EMPTY`'s, only the site is out of range."""
        size = self.num_leaves
        parts = place // size**2, jnp.minimum(place // size % size, size - 2), place % size
        return tuple(part.astype(jnp.int32) for part in parts)

    def exchange(self, removed: Array, place: Array, seed: Array, word: Array) -> "Events":
        """Drop the event in slot `removed`, if there is one, and add one unless `place` is `EMPTY`.

        The random `word` orders the new event among any others at its place.
        """
        slots = jnp.arange(len(self.places), dtype=jnp.int32)
        drops, adds = removed < self.count, place != EMPTY
        removed = jnp.where(drops, removed, len(slots))
        bounds = jnp.searchsorted(self.places, jnp.stack([place, place + 1]))
        low, high = bounds - (removed < bounds)
        added = jnp.where(adds, low + random.to_index(word, high - low + 1), len(slots))
        source = slots - (slots > added)
        shift = source + (source >= removed) - slots

        def edit(column: Array, new: Array) -> Array:
            earlier = lax.pad(column, EMPTY, [(1, -1, 0)])
            later = lax.pad(column, EMPTY, [(-1, 1, 0)])
            kept = jnp.where(shift == 0, column, jnp.where(shift < 0, earlier, later))
            return jnp.where(slots == added, new, kept)

        return self.replace(
            count=self.count + adds - drops,
            places=edit(self.places, place),
            seeds=edit(self.seeds, seed),
        )


@pooled
def gammas_by_epoch(keys: Key, events: Events) -> tuple[Array, Array]:
    """The number m of events in each epoch, and a Gamma(1 + m) draw for it."""
    epochs = jnp.arange(events.num_leaves - 1)[:, None]

    def exponential(index: Array, stream: int) -> Array:
        return -jnp.log(random.to_uniform(random.words(keys, index, stream=stream)))

    def add(slot: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        epoch = jnp.where(slot < events.count, events.decode(events.places[:, slot])[1], -1)
        return totals[0] + (epoch == epochs), totals[1] + (epoch == epochs) * exponential(slot, 0)

    first = exponential(epochs, 1)
    counts, gammas = lax.fori_loop(0, _used_slots(events), add, (jnp.zeros_like(first), first))
    return counts.T, gammas.T


@pooled
def align(keys: Key, tree: Tree, events: Events, jumps: Jumps, *, num_sites: int) -> Alignment:
    """The sequences that the events make. The key gives the bases of the sites that have none."""
    painter, bounds = Painter(tree, jumps, num_sites), base_bounds(jumps.frequencies.T)

    def paint(slot: Array, state: tuple[Array, Canvas]) -> tuple[Array, Canvas]:
        previous_site, canvas = state
        site, epoch, lineage = map(stored, events.decode(events.places[:, slot]))
        seed = events.seeds[:, slot]
        ancestor = stored(draw_base(random.words(_MARK_KEY, seed, stream=0), bounds))
        chance = random.to_uniform(random.words(_MARK_KEY, seed, stream=1))
        site = jnp.minimum(site, num_sites)
        event = Event(site, site != previous_site, ancestor, epoch, lineage, chance)
        return site, painter.paint(canvas, event)

    start = jnp.full(len(keys), -1, jnp.int32), painter.blank()
    _, canvas = lax.fori_loop(0, _used_slots(events), paint, start)
    background = draw_base(random.words(keys, jnp.arange(num_sites)[:, None]), bounds)
    return painter.finish(canvas, background, events.count <= events.places.shape[1])


def _used_slots(events: Events) -> Array:
    """How far the fullest list of a block reaches: loops stop there, whatever the capacity."""
    return jnp.minimum(events.count.max(), events.places.shape[1])
