"""Exact simulation, an event at a time: the direct method of Gillespie (1977).

Two things keep it exact in float32. The time left is a sum of two floats, so that half a million
small waits do not drift. And a reaction is chosen among whole numbers, 2**30 to the total rate, to
which each rate is rounded up or down at random: one with 1e-10 of the total still has its chance.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc.core.loops.lanes import stored
from jaxabc.core.loops.while_loop import while_loop
from jaxabc.core.pytrees import float_dtype
from jaxabc.core.rng.threefry import key_pair, threefry
from jaxabc.core.types import Key, Params
from jaxabc.models.reactions.network import Counts, Network
from jaxabc.random import to_uniform

_TICKS = 2**30
_MOST_COMPARED = 48


class Stretch(NamedTuple):
    """Where a stretch of time ended.

    Attributes:
        events: The events in it.
        is_valid: False if it reached the limit on events, or met a negative or NaN rate.
    """

    counts: Counts
    events: Array
    is_valid: Array


def advance(
    network: Network, key: Key, params: Params, counts: Counts, duration: Array, most: Array
) -> Stretch:
    """The counts after `duration`, by at most `most` events.

    An event that falls after the end is forgotten, which is exact since waiting has no memory.
    """
    words = key_pair(key)

    def step(state: tuple[Counts, Array, Array, Array]) -> tuple[Counts, Array, Array, Array]:
        counts, left, remainder, number = state
        chosen, wait = next_event(network.rates(counts, params), words, number)
        owed = wait + remainder  # Kahan's sum.
        after = left - owed
        # Stored, so that no two species can see choices that were rounded differently.
        chosen = stored(jnp.where(after > 0, chosen, len(network.reactions)))
        return apply(network, counts, chosen), after, owed - (left - after), number + 1

    start = (counts, duration, jnp.zeros_like(duration), jnp.int32(0))
    (counts, left, _, steps), finished = while_loop(
        lambda state: state[1] > 0, step, start, max_steps=most + 1
    )
    return Stretch(counts, jnp.maximum(steps - 1, 0), finished & ~jnp.isnan(left))


def next_event(
    rates: list[Array], words: tuple[Array, Array], number: Array
) -> tuple[Array, Array]:
    """The next reaction's position, and the wait for it: infinite if none can happen, and NaN if
    a rate is negative, infinite or NaN. The position may be that of no reaction, past the last."""
    first, second = threefry(words, (number.astype(jnp.uint32), jnp.uint32(0)))
    total, least = functools.reduce(jnp.add, rates), functools.reduce(jnp.minimum, rates)
    # The ticks to spare keep rounding from pushing a reaction out. They belong to no reaction, and
    # are waited for like the rest, so every rate is as it should be (thinning).
    spare = len(rates) * 2.0**-22 + 2.0**-20
    share = (1 - spare) / jnp.where((least >= 0) & (total < jnp.inf), total, jnp.nan)
    rounding = to_uniform((second << 22) | 2**21, float_dtype())
    tick = lax.bitcast_convert_type(first >> 2, jnp.int32)
    chosen = reached = jnp.int32(0)
    for rate in rates:
        reached += (rate * (share * _TICKS) + rounding).astype(jnp.int32)
        chosen += reached <= tick
    return chosen, -jnp.log(to_uniform(second, float_dtype())) * jnp.abs(share)


def apply(network: Network, counts: Counts, chosen: Array) -> Counts:
    """The counts after the reaction at position `chosen`, if there is one."""
    changes = network.changes
    if len(changes) > _MOST_COMPARED:
        row = jnp.asarray(np.pad(changes, ((0, 1), (0, 0))))[chosen]
        return tuple(count + row[i] for i, count in enumerate(counts))

    def changed(count: Array, column: np.ndarray) -> Array:
        change = jnp.int32(0)
        for position in np.flatnonzero(column).tolist():
            change = jnp.where(chosen == position, column[position], change)
        return count + change

    return tuple(map(changed, counts, changes.T))
