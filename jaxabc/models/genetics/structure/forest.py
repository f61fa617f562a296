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
from jaxabc.core.settings import PLAIN_SWITCH, is_set
from jaxabc.models.genetics.structure import events
from jaxabc.models.genetics.structure.timeline import Timeline
from jaxabc.random import to_uniform, words

ROWS = 8
"""The mergers are padded to a multiple of this."""

_STEPS = 16


class Forest(NamedTuple):
    """A table of its nodes has a row for each leaf and then each merger, from the most recent, and
    a column for each tree. It is flattened.

    Attributes:
        children: The place in such a table of the node below each branch, as (2, mergers, trees).
        lengths: Of those branches, in generations; 0 for the mergers that only pad.
        is_whole: For each tree; False if its lineages never met.
    """

    children: Array
    lengths: Array
    is_whole: Array

    def sum_up(self, leaves: np.ndarray) -> Array:
        """The table that has, for each node, the sum of the values of the `leaves` below it."""
        children, count = self.children.ravel(), self.children.shape[2]
        first, total = count * len(leaves), len(children) // 2

        def add(merger: Array, table: Array) -> Array:
            left, right = (read(table, read(children, merger + x)) for x in (0, total))
            return write(table, first + merger, left + right)

        start = jnp.asarray(np.pad(np.repeat(leaves, count), (0, total)))
        return for_each(0, first - count, add, start, unroll=4)

    def hand_down(
        self, size: int, roots: Array, changes: Array, change: Callable[..., Array]
    ) -> Array:
        """The values of the `size` leaves of whole trees, as (trees, leaves, ...). A node's is
        `change` of its parent's and of the entry of `changes` for its branch."""
        children, count, shape = self.children.ravel(), len(roots), roots.shape[1:]
        first, changes = count * size, changes.reshape(len(children), *shape)

        def inherit(step: Array, table: Array) -> Array:
            merger = first - count - 1 - (step >> 1)
            branch = merger + (step & 1) * (len(children) // 2)
            value = change(read(table, first + merger), read(changes, branch))
            return write(table, read(children, branch), value)

        start = lax.collapse(jnp.broadcast_to(roots, (2 * size - 1, *roots.shape)), 0, 2)
        table = for_each(0, 2 * (first - count), inherit, start)
        return table[:first].reshape(size, count, *shape).swapaxes(0, 1)


def grow(keys: Array, timeline: Timeline, copies: Sequence[int], present: Array) -> Forest:
    """For each tree t, the genealogy of the first `present[t, i]` of the `copies[i]` leaves of each
    sample i."""
    count, size, bags = len(keys), sum(copies), events.Bags.of(timeline, copies)
    rows = -(-size // ROWS) * ROWS  # Of mergers. The last takes the steps that are none.
    tree, slots = np.arange(count), np.zeros(bags.starts[-1] + 1, np.uint32)
    spare = (size + rows) * count - 1
    for start, own in zip(
        bags.starts, np.split(np.arange(size), np.cumsum(copies)[:-1]), strict=False
    ):
        slots[start : start + len(own)] = own
    zero, wanted = jnp.zeros(count, jnp.int32), present.sum(axis=1) - 1
    counts = [*present.T, *[zero] * (len(bags.homes) - len(copies))]
    first = events.State(
        zero * 0.0, zero * 0.0, zero, zero, zero, counts, [zero + x for x in bags.homes]
    )
    ages = [jnp.tile(x, n) for x, n in zip(timeline.ages, copies, strict=True)]
    tables = (
        jnp.asarray((slots[:, None] * count + tree).ravel(), jnp.uint32),
        jnp.zeros(2 * rows * count, jnp.uint32),
        jnp.concatenate([*ages, jnp.zeros(rows * count)]),
    )
    # A block of several is for a CPU. Few lanes are not vectorised, and gain nothing.
    is_fused = count >= 8 and not is_set(PLAIN_SWITCH)
    keep = fusing.kept_apart if is_fused else lambda x: lax.optimization_barrier(x)

    def step(state: events.State, draws: events.Draws) -> Any:
        after, edit = events.step(timeline, bags, keep, state, draws)
        node = jnp.where(edit.merges, (size + state.mergers) * count + tree, spare)
        places = [x * count + tree for x in edit[:3]]
        return after, (*(x.astype(jnp.uint32) for x in (*places, node)), after.time)

    def record(log: Any, entry: Array, tables: Any) -> Any:
        lineages, children, times = tables
        leaving, joined, last, node, time = (read(x, entry) for x in log)
        left, right = node - count * size, node + count * (rows - size)
        children = write(children, left, read(lineages, leaving))
        children = write(children, right, read(lineages, joined))
        one = read(children, left)  # Read back, or XLA would copy the lineages.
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
    children = children.reshape(2, rows, count)

    def spans(above: Array, below: Array, mergers: Array) -> Array:
        return jnp.where(jnp.arange(rows)[:, None] < mergers, jnp.maximum(above - below, 0), 0)

    above, below = times[count * size :].reshape(rows, count), apart(take, times, children)
    return Forest(children, apart(spans, above, below, mergers), mergers == wanted)


def _draws(keys: Array, first: Array, growing: int) -> events.Draws:
    """For the next steps, as (steps, trees)."""
    numbers = first + jnp.arange(_STEPS, dtype=jnp.uint32)[:, None]
    word, choice, *waits = (words(keys, numbers, stream=i) for i in range(3 + growing))
    return events.Draws(word, to_uniform(choice), [-jnp.log(to_uniform(x)) for x in waits])
