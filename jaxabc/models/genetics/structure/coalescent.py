"""The structured coalescent (Notohara 1990), an event at a time.

Lineages lie in bags, each a range of one array. A deme holds whole bags, so that all its lineages
reach an ancestor in one step. Every step takes the same time however large the sample is, and
nothing grows with the number of migrations, so there is no limit on them.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc.core.loops.blocks import read, write
from jaxabc.core.loops.while_loop import while_loop
from jaxabc.core.rng.threefry import Pair, threefry
from jaxabc.models.genetics.structure.timeline import NOWHERE, Stretch, Timeline
from jaxabc.random import to_index, to_uniform

MOST_COPIES = 2**15
"""Two nodes' numbers share a word."""

_MERGE, _ALL = 254, 1 << 16


class Genealogy(NamedTuple):
    """Nodes 0 to n − 1 are the sample, and node n + i is merger i, from the most recent.

    Attributes:
        children: For each merger, the two nodes below it, in the halves of a word.
        times: Of each merger, in generations.
        mergers: How many there are: under n − 1 if some of the sample are absent. The rest is padding.
        is_whole: False if the lineages never met.
    """

    children: Array
    times: Array
    mergers: Array
    is_whole: Array


class _State(NamedTuple):
    time: Array
    remainder: Array  # Of Kahan's sum.
    number: Array
    stop: Array  # The rank of the next.
    passed: Array  # The lineages that have been found to stay, at this stop.
    counts: list[Array]  # For each bag.
    places: list[Array]  # The deme that holds each bag.
    lineages: Array
    mergers: Array
    children: Array
    times: Array


def genealogy(
    words: Pair, timeline: Timeline, copies: Sequence[int], present: Sequence[Array]
) -> Genealogy:
    """The tree of the first `present[i]` of the `copies[i]` leaves of each sample i."""
    size = sum(copies)
    entered = {x.dest for x in timeline.flows}
    entered |= {x.dest for x in timeline.stops if x.hazard is not None}
    homes = [*timeline.homes, *sorted(entered - set(timeline.homes))]
    inboxes = {deme: homes.index(deme) for deme in sorted(entered)}
    rooms = [size if bag in inboxes.values() else copies[bag] for bag in range(len(homes))]
    starts = [0, *itertools.accumulate(rooms)]
    lineages = np.zeros(starts[-1] + 1, np.uint32)  # The last is written when no other is.
    for start, leaves in zip(
        starts, np.split(np.arange(size), np.cumsum(copies)[:-1]), strict=False
    ):
        lineages[start : start + len(leaves)] = leaves
    zero, wanted = jnp.int32(0), sum(present) - 1
    first = _State(
        *(jnp.zeros(()), jnp.zeros(()), jnp.uint32(0), zero, zero),
        counts=[*present, *[zero] * (len(homes) - len(present))],
        places=list(map(jnp.int32, homes)),
        lineages=jnp.asarray(lineages),
        mergers=zero,
        children=jnp.zeros(size - 1, jnp.uint32),
        times=jnp.zeros(size - 1),
    )

    def step(state: _State) -> _State:
        streams = range(2 + sum(timeline.grows) // 2)
        drawn = [word for i in streams for word in threefry(words, (state.number, jnp.uint32(i)))]
        state, event = _next_event(timeline, homes, state, drawn[1:])
        return _apply(state, event, drawn[0], starts, inboxes, size)

    last, _ = while_loop(
        lambda x: (x.mergers < wanted) & (x.time < jnp.inf), step, first, max_steps=2**31 - 1
    )
    return Genealogy(last.children, last.times, last.mergers, last.mergers == wanted)


class _Event(NamedTuple):
    """Lineages go from `source`, which has `size`, to `dest`, or two merge. `rank` is the one that
    goes: −1 for any, `_ALL` for all."""

    source: Array
    dest: Array
    size: Array
    rank: Array


def _next_event(
    timeline: Timeline, homes: list[int], state: _State, words: list[Array]
) -> tuple[_State, _Event]:
    """The state with its clock moved on to the next event, which is yet to be applied."""
    now, reach = state.time, [{home} for home in homes]
    for _, stop, own in itertools.product(timeline.stops, timeline.stops, reach):
        if stop.hazard is None and stop.source in own:
            own.add(stop.dest)
    bags = list(zip(state.counts, state.places, reach, strict=True))
    sizes = [
        sum((jnp.where(place == deme, x, 0) for x, place, own in bags if deme in own), jnp.int32(0))
        for deme in range(len(timeline.stretches))
    ]
    lineages = [size.astype(float) for size in sizes]

    # Mergers come first, where the floats of a uniform draw are densest.
    steady, growing = [], []
    for deme, (k, stretches) in enumerate(zip(lineages, timeline.stretches, strict=True)):
        epoch = stretches[0]
        for older in stretches[1:]:
            epoch = Stretch(
                *(jnp.where(now >= older.time, *x) for x in zip(older, epoch, strict=True))
            )
        rate = k * (k - 1) * (epoch.rate / 2)
        if timeline.grows[deme]:
            rate *= jnp.exp(jnp.minimum(epoch.growth * (now - epoch.time), 80))
            growing.append((deme << 8 | _MERGE, rate, epoch.growth))
        else:
            steady.append((deme << 8 | _MERGE, rate))
    for flow in timeline.flows:
        rate = jnp.where((now >= flow.begins) & (now < flow.ends), flow.rate, 0)
        steady.append((flow.source << 8 | flow.dest, rate * lineages[flow.source]))
    totals = list(itertools.accumulate((rate for _, rate in steady), initial=jnp.zeros(())))
    uniform, code = to_uniform(words[0]), jnp.int32(NOWHERE << 8 | NOWHERE)
    for (kind, _), total in reversed(list(zip(steady, totals[1:], strict=True))):
        code = jnp.where(uniform * totals[-1] < total, kind, code)
    wait = _exponential(words[1]) / jnp.abs(totals[-1])
    for (kind, rate, growth), word in zip(growing, words[2:], strict=False):
        flat = _exponential(word) / jnp.abs(rate)
        bent = jnp.where(growth * flat > -1, jnp.log1p(growth * flat) / growth, jnp.inf)
        own_wait = jnp.where((growth == 0) | (flat == jnp.inf), flat, bent)
        code, wait = jnp.where(own_wait < wait, kind, code), jnp.minimum(own_wait, wait)
    code, owed = lax.optimization_barrier((code, wait + state.remainder))

    # An event after the next stop is forgotten, which is exact since waiting has no memory.
    limit, hazard, planned = jnp.inf, jnp.float32(-1), jnp.int32(NOWHERE << 8 | NOWHERE)
    for stop in timeline.stops:
        is_next = stop.rank == state.stop
        limit = jnp.where(is_next, stop.time, limit)
        planned = jnp.where(is_next, stop.source << 8 | stop.dest, planned)
        hazard = hazard if stop.hazard is None else jnp.where(is_next, stop.hazard, hazard)
    later = now + owed
    stops = ~(later < limit)
    code = jnp.where(stops, planned, code)
    source, size = code >> 8, jnp.int32(0)
    for deme, own_size in enumerate(sizes):
        size = jnp.where(source == deme, own_size, size)
    rank, goes_on, passed = jnp.where(stops, _ALL, -1), False, state.passed
    if any(stop.hazard is not None for stop in timeline.stops):
        # Those that leave are found one at a time from the last, by geometric skips.
        skipped = jnp.minimum(-jnp.log(uniform) / jnp.abs(hazard), MOST_COPIES).astype(jnp.int32)
        passed = lax.optimization_barrier(passed + skipped)
        is_partial = stops & (hazard >= 0)
        goes_on = is_partial & (passed < size)
        rank, passed = jnp.where(is_partial, size - 1 - passed, rank), jnp.where(goes_on, passed, 0)
        size = jnp.where(is_partial & ~goes_on, 0, size)
    state = state._replace(
        time=jnp.where(stops, limit, jnp.maximum(later, now)),
        remainder=jnp.where(stops, 0, owed - (later - now)),
        number=state.number + 1,
        stop=state.stop + (stops & ~jnp.asarray(goes_on)),
        passed=passed,
    )
    return state, lax.optimization_barrier(_Event(source, code & 255, size, rank.astype(jnp.int32)))


def _exponential(word: Array) -> Array:
    return -jnp.log(to_uniform(word))


def _apply(
    state: _State, event: _Event, word: Array, starts: list[int], inboxes: dict[int, int], size: int
) -> _State:
    """A lineage leaves its bag, whose last fills the gap; it joins another, or another bag."""
    merges = (event.dest == _MERGE) & (event.size > 1)
    moves = (event.dest != _MERGE) & (event.rank != _ALL) & (event.size > 0)
    first = jnp.where(event.rank < 0, to_index(word, event.size), event.rank)
    second = to_index(word * event.size.astype(jnp.uint32), event.size - 1)  # From the bits left.
    first, second = lax.optimization_barrier((first, second + (second >= first)))

    spare: Any = jnp.int32(starts[-1])
    leaving, last, joined, counts = spare, spare, spare, []
    for start, count, place in zip(starts, state.counts, state.places, strict=False):
        held = jnp.where(place == event.source, count, 0)
        is_here = (merges | moves) & (first >= 0) & (first < held)
        leaving = jnp.where(is_here, start + first, leaving)
        last = jnp.where(is_here, start + count - 1, last)
        joined = jnp.where(merges & (second >= 0) & (second < held), start + second, joined)
        counts.append(count - is_here)
        first, second = first - held, second - held
    for deme, bag in inboxes.items():
        arrives = moves & (event.dest == deme)
        joined = jnp.where(arrives, starts[bag] + state.counts[bag], joined)
        counts[bag] += arrives
    leaving, last, joined = lax.optimization_barrier((leaving, last, joined))
    one, other, filler = map(functools.partial(read, state.lineages), (leaving, joined, last))
    new = jnp.where(merges, (size + state.mergers).astype(jnp.uint32), one)
    lineages = write(state.lineages, joined, new)
    passes = event.rank == _ALL
    return state._replace(
        counts=counts,
        places=[jnp.where(passes & (x == event.source), event.dest, x) for x in state.places],
        lineages=write(lineages, leaving, jnp.where(joined == last, new, filler)),
        mergers=state.mergers + merges,
        children=write(state.children, state.mergers, one | other << 16),
        times=write(state.times, state.mergers, state.time),
    )
