"""The genealogies of a block of loci, laid end to end so that one flat loop walks them all.

Events are drawn for all loci at once, some steps at a time, and then applied to the lineages one by
one. Nothing grows with the number of migrations, so there is no limit on them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc.core.loops import fusing
from jaxabc.core.loops.blocks import apart, for_each, read, take, write
from jaxabc.core.pytrees import varying
from jaxabc.core.rng.threefry import threefry
from jaxabc.core.settings import PLAIN_SWITCH, is_set
from jaxabc.models.genetics.structure import events
from jaxabc.models.genetics.structure.timeline import Timeline
from jaxabc.random import to_uniform

_STEPS = 16


class Forest(NamedTuple):
    """A table of its nodes has the leaves of every tree, and then the mergers of every tree, each
    tree's from the most recent.

    Attributes:
        children: The row in such a table of the node below each branch, as (2, trees, mergers).
        lengths: Of those branches, in generations. A tree of fewer leaves is padded with 0.
        is_whole: For each tree; False if its lineages never met.
    """

    children: Array
    lengths: Array
    is_whole: Array

    def sum_up(self, leaves: np.ndarray) -> Array:
        """The table that has, for each node, the sum of the values of the `leaves` below it."""
        (left, right), count = self.children.reshape(2, -1), self.children.shape[1]
        first = count * len(leaves)

        def add(merger: Array, table: Array) -> Array:
            total = read(table, read(left, merger)) + read(table, read(right, merger))
            return write(table, first + merger, total)

        start = jnp.pad(jnp.asarray(np.tile(leaves, count)), (0, len(left)))
        return for_each(0, len(left), add, start, unroll=2)

    def hand_down(self, roots: Array, changes: Array, change: Callable[..., Array]) -> Array:
        """The leaves' values, as (trees, leaves, ...). A node's is `change` of its parent's and of
        the entry of `changes` for its branch."""
        _, count, mergers = self.children.shape
        first, total = count * (mergers + 1), count * mergers
        children, changes = self.children.ravel(), changes.reshape(2 * total, *roots.shape[1:])

        def inherit(step: Array, table: Array) -> Array:
            merger = total - 1 - (step >> 1)
            branch = merger + (step & 1) * total
            value = change(read(table, first + merger), read(changes, branch))
            return write(table, read(children, branch), value)

        inner = jnp.repeat(roots, mergers, axis=0)
        start = jnp.concatenate([jnp.zeros((first, *roots.shape[1:]), roots.dtype), inner])
        table = for_each(0, 2 * total, inherit, start)
        return table[:first].reshape(count, mergers + 1, *roots.shape[1:])


def grow(keys: Array, timeline: Timeline, copies: Sequence[int], present: Array) -> Forest:
    """For each tree t, the genealogy of the first `present[t, i]` of the `copies[i]` leaves of each
    sample i."""
    count, size, bags = len(keys), sum(copies), events.Bags.of(timeline, copies)
    tree, room, spare = np.arange(count), bags.starts[-1] + 1, count * (2 * size - 1)
    slots = np.zeros(room, int)
    for start, own in zip(
        bags.starts, np.split(np.arange(size), np.cumsum(copies)[:-1]), strict=False
    ):
        slots[start : start + len(own)] = own
    zero, wanted = jnp.zeros(count, jnp.int32), present.sum(axis=1) - 1
    counts = [*present.T, *[zero] * (len(bags.homes) - len(copies))]
    first = events.State(
        zero * 0.0, zero * 0.0, zero, zero, zero, counts, [zero + x for x in bags.homes]
    )
    ages = jnp.hstack([jnp.tile(x[:, None], n) for x, n in zip(timeline.ages, copies, strict=True)])
    tables = (
        jnp.asarray((slots + size * tree[:, None]).ravel(), jnp.uint32),
        jnp.zeros((count * (size - 1) + 1, 2), jnp.uint32),
        jnp.pad(ages.ravel(), (0, spare + 1 - ages.size)),
    )
    # A block of several is for a CPU. Few lanes are not vectorised, and gain nothing.
    is_fused = count >= 8 and not is_set(PLAIN_SWITCH)
    keep = fusing.kept_apart if is_fused else lambda x: lax.optimization_barrier(x)

    def step(state: events.State, draws: events.Draws) -> Any:
        after, edit = events.step(timeline, bags, keep, state, draws)
        node = jnp.where(edit.merges, count * size + tree * (size - 1) + state.mergers, spare)
        places = [x + tree * room for x in edit[:3]]
        return after, (*(x.astype(jnp.uint32) for x in (*places, node)), after.time)

    def record(log: Any, entry: Array, tables: Any) -> Any:
        lineages, children, times = tables
        leaving, joined, last, node, time = (read(x, entry) for x in log)
        pair = jnp.stack([read(lineages, leaving), read(lineages, joined)])
        children = write(children, node - count * size, pair)
        one = read(children, node - count * size)[0]  # Read back, or XLA would copy the lineages.
        lineages = write(lineages, joined, jnp.where(node == spare, one, node))
        return write(lineages, leaving, read(lineages, last)), children, write(times, node, time)

    def stretch(carry: Any) -> Any:
        number, state, tables = carry
        draws = _draws(keys, number, sum(timeline.grows))
        state, log = lax.scan(step, state, draws)
        apply = functools.partial(record, [x.ravel() for x in log])
        return (
            number + _STEPS,
            state,
            for_each(0, _STEPS * count, apply, tables, unroll=4 if is_fused else 1),
        )

    def goes_on(carry: Any) -> Array:
        return ((carry[1].mergers < wanted) & (carry[1].time < jnp.inf)).any() & (
            carry[0] < 2**31 - 1
        )

    def run(first: events.State, tables: Any) -> Any:
        _, last, tables = lax.while_loop(
            goes_on, stretch, varying((jnp.uint32(0), first, tables), keys)
        )
        return last.mergers, *tables[1:]

    mergers, children, times = fusing.fused(run, first, tables) if is_fused else run(first, tables)
    children = apart(lambda x: x[:-1].T.reshape(2, count, -1), children)
    lengths = times[count * size : -1].reshape(count, -1) - apart(take, times, children)
    is_real = jnp.arange(size - 1) < mergers[:, None]
    return Forest(children, jnp.where(is_real, jnp.maximum(lengths, 0), 0), mergers == wanted)


def _draws(keys: Array, first: Array, growing: int) -> events.Draws:
    """For the next steps, as (steps, trees)."""

    def drawn(
        stream: int, convert: Callable[[Array], Array], first: Array, low: Array, high: Array
    ) -> Array:
        numbers = first + jnp.arange(_STEPS, dtype=jnp.uint32)[:, None]
        return convert(threefry((low, high), (numbers, jnp.uint32(stream)))[0])

    kinds = [lambda x: x, to_uniform, *[lambda x: -jnp.log(to_uniform(x))] * (1 + growing)]
    word, uniform, *rest = (drawn(*kind, first, *keys.T) for kind in enumerate(kinds))
    return events.Draws(word, uniform, rest)
