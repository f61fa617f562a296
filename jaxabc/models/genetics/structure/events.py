"""The structured coalescent (Notohara 1990) as a chain of counts: which event comes next, and when.

Every value is a vector with an element for each locus. Lineages lie in bags, each a range of
slots. A deme holds whole bags, so that all its lineages reach an ancestor in one step. A step costs
the same however large the sample is.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxabc.models.genetics.structure.timeline import NOTHING, Timeline

Keep = Callable[[Array], Array]
"""Stores a value, so that it is computed once and all its readers see it rounded alike."""

_MERGE = 254
_ANY, _ALL = -1, 1 << 16


class Bags(NamedTuple):
    """Bag i starts in `homes[i]`, and has the slots from `starts[i]`; the last start is a spare
    slot. Lineages that move singly into a deme join its entry of `inboxes`."""

    homes: list[int]
    starts: list[int]
    inboxes: dict[int, int]

    @classmethod
    def of(cls, timeline: Timeline, copies: Sequence[int]) -> "Bags":
        entered = {x.dest for x in timeline.flows}
        entered |= {x.dest for x in timeline.stops if x.hazard is not None}
        homes = [*timeline.homes, *sorted(entered - set(timeline.homes))]
        inboxes = {deme: homes.index(deme) for deme in sorted(entered)}
        rooms = [sum(copies) if i in inboxes.values() else copies[i] for i in range(len(homes))]
        return cls(homes, [0, *itertools.accumulate(rooms)], inboxes)


class State(NamedTuple):
    """Attributes:
    remainder: Of Kahan's sum of the waits.
    stop: The rank of the next.
    passed: The lineages that have been found to stay, at this stop.
    counts, places: For each bag, its lineages and the deme that holds it.
    """

    time: Array
    remainder: Array
    stop: Array
    passed: Array
    mergers: Array
    counts: list[Array]
    places: list[Array]


class Draws(NamedTuple):
    """One step's randomness. There is a further exponential for each deme that grows."""

    word: Array
    uniform: Array
    exponentials: list[Array]


class Edit(NamedTuple):
    """The lineage in the slot `leaving` merges with that in `joined`, or is put there. Then the one
    in `last` fills its place."""

    leaving: Array
    joined: Array
    last: Array
    merges: Array


def step(timeline: Timeline, bags: Bags, keep: Keep, state: State, draws: Draws) -> Any:
    """The state after the next event, and what that does to the lineages."""
    sizes = _sizes(timeline, bags, state)
    code, wait = _race(timeline, keep, state.time, sizes, draws)
    limit, hazard, planned = timeline.stop_at(state.stop)

    # An event after the next stop is forgotten, which is exact since waiting has no memory.
    now, owed = state.time, keep(wait + state.remainder)
    time = keep(jnp.where(now + owed < limit, jnp.maximum(now + owed, now), limit))
    stops = ~(now + owed < limit)
    code = keep(jnp.where(stops, planned, code))
    size = jnp.zeros_like(code)
    for deme, own in enumerate(sizes):
        size = jnp.where(code >> 8 == deme, own, size)
    rank, passed, is_past = jnp.where(stops, _ALL, _ANY), state.passed, stops
    if hazard is not None:
        # Once the clock stands at such a stop, those that leave are found by geometric skips.
        passed += jnp.minimum(draws.exponentials[0] / jnp.abs(hazard), _ALL).astype(jnp.int32)
        is_partial = stops & (hazard >= 0)
        passed = keep(jnp.where(is_partial & (now >= limit), passed, -1))
        leaves = (passed >= 0) & (passed < size)
        is_past = stops & ~(is_partial & (passed < size))
        rank, passed = jnp.where(is_partial, size - 1 - passed, rank), jnp.where(leaves, passed, 0)
        size = jnp.where(is_partial & ~leaves, 0, size)
    state = state._replace(
        time=time,
        remainder=jnp.where(stops, 0, owed - (time - now)),
        stop=state.stop + is_past,
        passed=passed,
    )
    return _apply(bags, keep, state, code, keep(size), keep(rank.astype(jnp.int32)), draws.word)


def _sizes(timeline: Timeline, bags: Bags, state: State) -> list[Array]:
    """The lineages in each deme."""
    sizes = [jnp.zeros_like(state.stop)] * len(timeline.stretches)
    for home, count, place in zip(bags.homes, state.counts, state.places, strict=True):
        reached = {home}
        for _, stop in itertools.product(timeline.stops, repeat=2):
            if stop.hazard is None and stop.source in reached:
                reached.add(stop.dest)
        for deme in sorted(reached & set(range(len(sizes)))):
            sizes[deme] += jnp.where(place == deme, count, 0)
    return sizes


def _race(timeline: Timeline, keep: Keep, now: Array, sizes: list[Array], draws: Draws) -> Any:
    """The first event at today's rates, as source << 8 | destination, and the wait for it."""
    lineages, steady, growing = [size.astype(float) for size in sizes], [], []
    # Mergers come first, where the floats of a uniform draw are densest.
    for deme, k in enumerate(lineages):
        epoch = timeline.stretch_at(deme, now)
        rate = k * (k - 1) * (epoch.rate / 2)
        if timeline.grows[deme]:
            rate *= epoch.rise(now)
            growing.append((deme << 8 | _MERGE, rate, epoch.growth))
        else:
            steady.append((deme << 8 | _MERGE, rate))
    for flow in timeline.flows:
        rate = jnp.where((now >= flow.begins) & (now < flow.ends), flow.rate, 0)
        steady.append((flow.source << 8 | flow.dest, rate * lineages[flow.source]))
    totals = list(itertools.accumulate((rate for _, rate in steady), initial=jnp.zeros_like(now)))
    code = jnp.full(now.shape, NOTHING, jnp.int32)
    for (kind, _), total in reversed(list(zip(steady, totals[1:], strict=True))):
        code = jnp.where(draws.uniform * totals[-1] < total, kind, code)
    wait = draws.exponentials[0] / jnp.abs(totals[-1])
    for (kind, rate, growth), drawn in zip(growing, draws.exponentials[1:], strict=True):
        flat = drawn / jnp.abs(rate)
        bent = jnp.where(growth * flat > -1, jnp.log1p(growth * flat) / growth, jnp.inf)
        own = keep(jnp.where((growth == 0) | (flat == jnp.inf), flat, bent))
        code, wait = jnp.where(own < wait, kind, code), jnp.where(own < wait, own, wait)
    return code, wait


def _below(word: Array, size: Array) -> Array:
    """`random.to_index`, for a size below 2¹⁶."""
    size = size.astype(jnp.uint32)
    return (((word >> 16) * size + ((word & 0xFFFF) * size >> 16)) >> 16).astype(jnp.int32)


def _apply(
    bags: Bags, keep: Keep, state: State, code: Array, size: Array, rank: Array, word: Array
) -> tuple[State, Edit]:
    """Of the `size` lineages in the event's source, the one of this `rank` leaves its bag."""
    source, dest, spare = code >> 8, code & 255, bags.starts[-1]
    merges = (dest == _MERGE) & (size > 1)
    moves = (dest != _MERGE) & (rank != _ALL) & (size > 0)
    first = jnp.where(rank == _ANY, _below(word, size), rank)
    first = keep(jnp.where(merges | moves, first, -1))
    second = _below(word * size.astype(jnp.uint32), size - 1)  # From the bits that are left.
    second = jnp.where(merges, second + (second >= first), -1)

    def slot(rank: Array) -> Array:
        found: Any = spare
        for start, count, place in zip(bags.starts, state.counts, state.places, strict=False):
            found = jnp.where(rank >= 0, start + rank, found)
            rank -= jnp.where(place == source, count, 0)
        return found

    leaving, joined, last, counts = keep(slot(first)), slot(second), spare, []
    for (start, end), count in zip(itertools.pairwise(bags.starts), state.counts, strict=True):
        last = jnp.where(leaving >= start, start + count - 1, last)  # type: ignore[assignment]
        counts.append(count - ((leaving >= start) & (leaving < end)))
    for deme, bag in bags.inboxes.items():
        arrives = (first >= 0) & (dest == deme)
        joined = jnp.where(arrives, bags.starts[bag] + state.counts[bag], joined)
        counts[bag] += arrives
    places = [jnp.where((rank == _ALL) & (x == source), dest, x) for x in state.places]
    state = state._replace(counts=counts, places=places, mergers=state.mergers + merges)
    return state, Edit(leaving, joined, jnp.maximum(last, 0), merges)
