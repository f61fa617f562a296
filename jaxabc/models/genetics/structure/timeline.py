"""What a lineage meets on its way back through a history."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxabc.models.genetics.structure.history import History, Sample
from jaxabc.models.genetics.structure.template import Quantity, value_of

NOWHERE = 255
NOTHING = NOWHERE << 8 | NOWHERE
"""An event's code is its source << 8 | its destination."""


class Stop(NamedTuple):
    """A moment at which rates change. Each lineage in `source` then moves to `dest` with the
    probability 1 − exp(−`hazard`); or all do, if that is None. `rank` is its place in time."""

    time: Any
    source: int = NOWHERE
    dest: int = NOWHERE
    hazard: Any = None
    rank: Any = None


class Stretch(NamedTuple):
    """From `time` back, a pair merges at `rate` × exp(`growth` × the time since then)."""

    time: Any
    rate: Any
    growth: Any

    def rise(self, now: Array) -> Array:
        """The factor by which the rate has grown."""
        return jnp.exp(jnp.minimum(self.growth * (now - self.time), 80))


class Flow(NamedTuple):
    """Between two times, each lineage in `source` moves to `dest` at `rate`."""

    source: int
    dest: int
    rate: Any
    begins: Any
    ends: Any


class Timeline(NamedTuple):
    """All in generations, and backward in time.

    Attributes:
        stretches: For each deme, its epochs from the most recent.
        grows: For each deme, whether its size is anywhere not constant.
        homes: Where each sample starts: its deme, or a place of its own until its time comes.
        ages: The time of each sample.
    """

    stretches: list[list[Stretch]]
    grows: list[bool]
    flows: list[Flow]
    stops: list[Stop]
    homes: list[int]
    ages: list[Array]

    @classmethod
    def of(
        cls,
        history: History,
        samples: Sequence[Sample],
        ploidy: float,
        values: Mapping[str, Any],
        count: int,
    ) -> "Timeline":
        """For `count` draws: every number is a vector."""

        def number(quantity: Quantity) -> Array:
            return jnp.broadcast_to(jnp.asarray(value_of(quantity, values), float), count)

        unit = number(history.generation_time)

        @functools.cache  # One value for one moment, so that its events are exactly tied.
        def when(quantity: Quantity) -> Array:
            return lax.optimization_barrier(number(quantity) / unit)

        stretches = []
        for deme in history.demes:
            own, start = list[Stretch](), deme.start_time
            for end, old, new in deme.epochs:
                change = jnp.log(number(new) / number(old)) / (when(start) - when(end))
                own.insert(
                    0, Stretch(when(end), 1 / (ploidy * number(new)), 0.0 if old == new else change)
                )
                start = end
            stretches.append(own)
        flows = []
        for source, dest, rate, first, last in history.migrations:
            pair = history.demes[source], history.demes[dest]
            begins = jnp.maximum(*(when(x.end_time) for x in pair)) if last is None else when(last)
            ends = (
                jnp.minimum(*(when(x.start_time) for x in pair)) if first is None else when(first)
            )
            flows.append(Flow(dest, source, number(rate), begins, ends))
        homes = [x.deme if x.time == 0 else len(history.demes) + i for i, x in enumerate(samples)]
        stops = [x._replace(time=when(x.time)) for x in _stops(history, samples, homes, number)]
        stops = [
            x._replace(
                rank=sum(
                    (jnp.int32(y.time <= x.time if j < i else y.time < x.time))
                    for j, y in enumerate(stops)
                )
            )
            for i, x in enumerate(stops)
        ]
        grows = [any(old != new for _, old, new in deme.epochs) for deme in history.demes]
        return cls(stretches, grows, flows, stops, homes, [when(x.time) for x in samples])

    def stretch_at(self, deme: int, now: Array) -> Stretch:
        """The epoch of a deme at a time."""
        epoch, *others = self.stretches[deme]
        for older in others:
            pairs = zip(older, epoch, strict=True)
            epoch = Stretch(*(jnp.where(now >= older.time, *pair) for pair in pairs))
        return epoch

    def stop_at(self, rank: Any) -> tuple[Any, Any, Any]:
        """Its time; its hazard, which is negative if all move, and None if that is so of all stops;
        and its code. Past the last stop, the time is infinite and nothing happens."""
        limit: Any = jnp.inf
        hazard, code = None, jnp.int32(NOTHING)
        for stop in self.stops:
            limit = jnp.where(stop.rank == rank, stop.time, limit)
            if stop.source != NOWHERE:
                code = jnp.where(stop.rank == rank, stop.source << 8 | stop.dest, code)
            if stop.hazard is not None:
                hazard = jnp.where(stop.rank == rank, stop.hazard, -1 if hazard is None else hazard)
        return limit, hazard, code


def _stops(
    history: History, samples: Sequence[Sample], homes: list[int], number: Any
) -> list[Stop]:
    """In the order that a lineage meets those of the same time, which is still a `Quantity`."""

    def leaving(time: Quantity, deme: int, shares: Sequence[tuple[int, Any]]) -> Iterator[Stop]:
        left = jnp.ones(())
        for dest, share in shares:
            chance = jnp.where(left > 0, jnp.minimum(number(share) / left, 1), 0)
            yield Stop(time, deme, dest, jnp.abs(jnp.log1p(-chance)))
            left -= number(share)

    stops = [
        Stop(x.time, home, x.deme) for x, home in zip(samples, homes, strict=True) if home != x.deme
    ]
    for pulse in reversed(history.pulses):
        stops += leaving(*pulse)
    for i, deme in enumerate(history.demes):
        if deme.ancestors:
            stops += leaving(deme.start_time, i, deme.ancestors[:-1])
            stops.append(Stop(deme.start_time, i, deme.ancestors[-1][0]))
    others: list[Any] = [epoch.end_time for deme in history.demes for epoch in deme.epochs]
    others += [time for x in history.migrations for time in (x.start_time, x.end_time)]
    taken = {None, 0.0, math.inf, *(stop.time for stop in stops)}
    return stops + [Stop(time) for time in dict.fromkeys(others) if time not in taken]
