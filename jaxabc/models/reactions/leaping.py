"""Tau-leaping: many events at once, for large counts. It is approximate.

A leap is as long as lets no rate change by much more than the share `tolerance` (Cao, Gillespie and
Petzold 2006). Its events are Poisson, at the rates expected half-way (Gillespie 2001). Where a leap
would hold only a few, one exact event is simulated instead, so scarce species are nearly exact.
A leap that would make a count negative is drawn again at half the length.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc import random
from jaxabc.core.loops.lanes import stored
from jaxabc.core.loops.while_loop import while_loop
from jaxabc.core.pytrees import float_dtype, select
from jaxabc.core.rng.threefry import key_pair
from jaxabc.core.types import Key, Params
from jaxabc.models.reactions.exact import Stretch, apply, next_event
from jaxabc.models.reactions.network import Counts, Network

_FEWEST_EVENTS = 4
_LARGEST_COUNT = 2.0**31 - 2**20


def advance(
    tolerance: float,
    network: Network,
    key: Key,
    params: Params,
    counts: Counts,
    duration: Array,
    most: Array,
) -> Stretch:
    """As `exact.advance`, but a leap counts as one event."""
    changes = network.changes
    orders = [
        max(
            (max(sum(r.needs), 1) for r in network.reactions if r.needs[i] or not r.is_mass_action),
            default=0,
        )
        for i in range(len(counts))
    ]

    def totals(weights: np.ndarray, values: Array) -> list[Array]:
        zero = jnp.zeros_like(values[0])
        return [
            sum((int(w) * values[j] for j, w in enumerate(row) if w), zero) for row in weights.T
        ]

    def step(
        state: tuple[Counts, Array, Array, Array, Array],
    ) -> tuple[Counts, Array, Array, Array, Array]:
        counts, left, remainder, caution, number = state
        rates = network.rates(counts, params)
        drifts, variances = (totals(weights, jnp.stack(rates)) for weights in (changes, changes**2))
        length = jnp.full_like(left, jnp.inf)
        for count, order, drift, variance in zip(counts, orders, drifts, variances, strict=True):
            if order:
                room = jnp.maximum(tolerance / order * count, 1)
                length = jnp.minimum(length, jnp.minimum(room / abs(drift), room**2 / variance))
        chosen, wait = next_event(rates, key_pair(key), number)
        leaps = caution * length * sum(rates) >= _FEWEST_EVENTS
        length = jnp.minimum(caution * length, left)
        middle = tuple(
            jnp.maximum(x + d * length / 2, 0) for x, d in zip(counts, drifts, strict=True)
        )
        means = jnp.where(leaps, jnp.stack(network.rates(middle, params)) * length, 0)
        events = random.poisson(key, means, stream=number + 1)
        leapt = tuple(
            x + d.astype(x.dtype) for x, d in zip(counts, totals(changes, events), strict=True)
        )
        rough = jnp.stack(counts) + jnp.stack(totals(changes, means))
        fails = jnp.isnan(wait) | (events < 0).any() | (rough > _LARGEST_COUNT).any()
        stands = ~leaps | (jnp.stack(leapt) >= 0).all()
        single = select(wait < left, apply(network, counts, stored(chosen)), counts)
        owed = jnp.where(fails, jnp.nan, jnp.where(leaps, length * stands, wait))
        after = jnp.where(leaps & stands & (owed == left), 0, left - (owed + remainder))
        counts = select(leaps, select(stands, leapt, counts), single)
        remainder += owed - (left - after)
        return counts, after, remainder, jnp.where(stands, 1, caution / 2), number + 1

    start = (counts, duration, jnp.zeros_like(duration), jnp.ones((), float_dtype()), jnp.int32(0))
    (counts, left, _, _, steps), finished = while_loop(
        lambda state: state[1] > 0, step, start, max_steps=most + 1
    )
    return Stretch(counts, jnp.maximum(steps - 1, 0), finished & ~jnp.isnan(left))
