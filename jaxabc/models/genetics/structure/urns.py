"""A SNP in a history without migration, from counts of lineages alone: no tree is built.

Between two stops each deme is a coalescent of its own, so going back only its number of lineages is
needed, and the mutation falls on a moment in proportion to that number. Given the numbers, a deme's
lineages are exchangeable. So going forward, the carriers grow as in Pólya's urn, and are divided at
each stop by drawing without replacement. The law is that of `markers.one_mutation` on a forest.

Every value has the loci on its last axis. A draw is named by its locus, stream and step, so it does
not depend on the other loci of the block.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc.core.pytrees import varying
from jaxabc.core.rng.threefry import threefry
from jaxabc.models.genetics.structure.timeline import Timeline
from jaxabc.random import to_uniform, words

_STRIDE = 8
_END = 1e37  # Stands for infinity, which would give NaN when it is subtracted or has no weight.
_WAITS, _PLACING, _SPLITS, _LEAVING, _RETURNING, _SHARING = (i << 24 for i in range(6))


class _Mutation(NamedTuple):
    """A point that is uniform on the `length` of the branches so far. Its `site` is the number of
    its span, which is one deme between two stops, << 16 | the lineages that the span then has."""

    length: Array
    site: Array


class _Interval(NamedTuple):
    """What happened between two stops, and at the older.

    Attributes:
        before, after: The lineages in each place, at its recent end and at its old.
        moved: Those that the stop then took from its source to its destination.
    """

    before: Array
    after: Array
    moved: Array


def can_number(timeline: Timeline) -> bool:
    """Whether its spans are few enough for a mutation's `site`."""
    return (len(timeline.stops) + 1) * len(timeline.stretches) < 2**15


def carriers(keys: Array, timeline: Timeline, present: Array) -> tuple[Array, Array]:
    """How many of the `present[locus, sample]` copies carry one mutation that is placed uniformly
    on the locus's genealogy, as (samples, loci); and whether all its lineages met, on branches
    whose length a float can hold."""
    demes, numbers = len(timeline.stretches), np.arange(len(timeline.stops) + 1, dtype=np.int32)
    places = np.arange(max(demes - 1, *timeline.homes) + 1)[:, None]
    zero, shape = jnp.zeros(len(keys), jnp.int32), (len(numbers), len(keys))
    ends, hazards, codes = timeline.stop_at(numbers[:, None])
    ends, codes = jnp.broadcast_to(ends, shape), jnp.broadcast_to(codes, shape)
    hazards = None if hazards is None else jnp.broadcast_to(hazards, shape)

    def spans(number: Array) -> Array:
        return number * demes + np.arange(demes, dtype=np.int32)

    def at(counts: Array, place: Array) -> Array:
        return functools.reduce(jnp.add, jnp.unstack(jnp.where(places == place, counts, 0)))

    def shifted(counts: Array, code: Array, change: Array) -> Array:
        code, change = lax.optimization_barrier((code, change))
        return counts + change * (jnp.int32(places == code & 255) - (places == code >> 8))

    def back(carry: Any, stop: Any) -> Any:
        (now, before, mutation), (number, end, hazard, code) = carry, stop
        epochs = [timeline.stretch_at(deme, now) for deme in range(demes)]
        growth = jnp.stack([zero + x.growth for x in epochs])
        rates = jnp.stack([x.rate * x.rise(now) for x in epochs])
        others = functools.reduce(jnp.add, jnp.unstack(before)) - before[:demes]
        duration = jnp.minimum(end - now, _END)
        each = spans(number), before[:demes], others, rates, growth if any(timeline.grows) else None
        mutation, after = lax.scan(lambda x, deme: _drift(keys, duration, x, *deme), mutation, each)
        after = jnp.concatenate([after, before[demes:]])
        moved = at(after, code >> 8)
        if hazard is not None:
            tried, chance = jnp.where(hazard >= 0, moved, 0), -jnp.expm1(-hazard)
            moved += _urn(keys, _LEAVING + number, tried, chance, zero + 1, 0) - tried
        return (end, shifted(after, code, moved), mutation), _Interval(before, after, moved)

    def forward(derived: Array, stop: Any) -> tuple[Array, None]:
        number, code, (before, after, moved) = stop
        staying, marked = at(after, code & 255), at(derived, code & 255)
        returned = _share(keys, _RETURNING + number, marked, moved, staying)
        derived = shifted(derived, code, -returned)

        def split(deme: Any) -> Array:
            span, before, after, marked = deme
            is_here = mutation.site >> 16 == span
            marked = jnp.where(is_here, 1, marked)
            after = jnp.where(is_here, mutation.site & 0xFFFF, after)
            draws = jnp.where(marked > 0, before - after, 0)
            return marked + _urn(keys, _SPLITS + span, draws, marked, after, 1)

        grown = lax.map(split, (spans(number), before[:demes], after[:demes], derived[:demes]))
        return jnp.concatenate([grown, derived[demes:]]), None

    homes = np.equal(places, timeline.homes)
    first = jnp.stack([sum((present[:, i] for i in np.flatnonzero(x)), zero) for x in homes])
    start = varying((zero * 0.0, first, _Mutation(zero * 0.0, zero - 1)), keys)
    (_, last, mutation), intervals = lax.scan(back, start, (numbers, ends, hazards, codes))
    derived, _ = lax.scan(forward, 0 * last, (numbers, codes, intervals), reverse=True)

    found, marked, left = [], list(derived), list(first)
    for sample, home in enumerate(timeline.homes):
        own, left[home] = marked[home], left[home] - present[:, sample]
        if home in timeline.homes[sample + 1 :]:
            own = _share(keys, _SHARING + sample, own, present[:, sample], left[home])
        found.append(own)
        marked[home] -= own
    is_measured = (mutation.site >= 0) & (mutation.length < jnp.inf)
    return jnp.stack(found), is_measured & (functools.reduce(jnp.add, jnp.unstack(last)) == 1)


def _drift(
    keys: Array,
    duration: Array,
    mutation: _Mutation,
    span: Array,
    count: Array,
    others: Array,
    rate: Array,
    growth: Array | None,
) -> tuple[_Mutation, Array]:
    """Kingman's coalescent in one deme, for a `duration`: the mutation, and the lineages left.

    A pair merges at `rate` × exp(`growth` × time). The `clock` is the time that the mergers so far
    would have taken without growth. A last lineage is a branch only if there are `others`.
    """

    def time_of(clock: Array) -> Array:
        if growth is not None:
            bent = jnp.where(growth * clock > -1, jnp.log1p(growth * clock) / growth, _END)
            clock = jnp.where((growth == 0) | (clock >= _END), clock, bent)
        return jnp.minimum(clock, duration)

    def waits_from(done: Array) -> Array:
        numbers = done + np.arange(_STRIDE, dtype=np.int32)[:, None]
        drawn = lax.optimization_barrier(words(keys, numbers, stream=_WAITS + span))
        k = jnp.maximum(count - numbers, 1).astype(float)
        return jnp.minimum(-jnp.log(to_uniform(drawn)) / jnp.abs(k * (k - 1) * (rate / 2)), _END)

    def measure(done: Array, *inputs: Array) -> tuple[list[Array], list[Array]]:
        """The clock and the length before the stride, and after each of its steps."""
        # Given its own inputs, each use is one kernel; XLA would store every step that two share.
        waits, clock, length = lax.optimization_barrier(inputs)
        clocks = list(itertools.accumulate(waits, initial=clock))
        lengths, fewest = [length], jnp.where(others > 0, 0, 1)
        for step, (new, old) in enumerate(itertools.pairwise(map(time_of, clocks))):
            level = count - done - step
            lengths.append(lengths[-1] + jnp.where(level > fewest, level * (old - new), 0))
        return clocks, lengths

    def stride(state: Any) -> Any:
        done, clock, merged, (length, site) = state
        inputs = waits_from(done), clock, length
        lengths = measure(done, *inputs)[1]
        point = to_uniform(words(keys, done, stream=_PLACING + span)) * lengths[-1]
        for step, (start, end) in enumerate(itertools.pairwise(lengths)):
            site = jnp.where(
                (point >= start) & (end > start), span << 16 | count - done - step, site
            )
        merged += sum(jnp.int32(time_of(x) < duration) for x in measure(done, *inputs)[0][1:])
        clock, length = measure(done, *inputs)[0][-1], measure(done, *inputs)[1][-1]
        return done + _STRIDE, clock, merged, _Mutation(length, site)

    def goes_on(state: Any) -> Array:
        done, _, merged, _ = state
        return ((merged == done) & (done < count) & (duration > 0)).any()

    start = varying((jnp.int32(0), 0.0 * count, 0 * count, mutation), keys)
    _, _, merged, mutation = lax.while_loop(goes_on, stride, start)
    return mutation, count - merged


def _share(keys: Array, stream: Any, marked: Array, taken: Array, rest: Array) -> Array:
    """How many of the `marked` lineages are among those `taken`, rather than the `rest`."""
    fewer = jnp.minimum(taken, rest)
    draws, favourable = jnp.minimum(marked, fewer), jnp.maximum(marked, fewer)
    hits = _urn(keys, stream, draws, favourable, taken + rest, -1)
    return jnp.where(taken <= rest, hits, marked - hits)


def _urn(
    keys: Array, stream: Any, draws: Array, favourable: Array, total: Array, change: int
) -> Array:
    """The favourable balls among some `draws`, each of which adds `change` to its own kind: 1 for
    Pólya's urn, 0 for a binomial, and −1 for a hypergeometric."""
    pair = keys[:, 0], keys[:, 1]
    draws, favourable, total = (x.astype(float) for x in (draws, favourable, total))

    def stride(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, hits = state
        for step in range(0, _STRIDE, 2):
            for extra, word in enumerate(threefry(pair, (done + step, jnp.uint32(stream)))):
                number = (done + step + extra).astype(float)
                is_hit = to_uniform(word) * (total + change * number) < favourable + change * hits
                hits += is_hit & (number < draws)
        return done + _STRIDE, hits

    most = draws.max()
    start = varying((jnp.int32(0), 0 * draws), keys)
    return lax.while_loop(lambda state: state[0] < most, stride, start)[1].astype(jnp.int32)
