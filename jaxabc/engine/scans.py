"""One worker's part of a search, all in one program: for a GPU, a mesh or a traced run."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxabc.core import counts
from jaxabc.core.rng.keys import Stream, key_at
from jaxabc.core.types import Array, Key, PyTree
from jaxabc.core.weights import ranked
from jaxabc.engine.packing import Packing
from jaxabc.engine.placement import over_lanes

Draw = Callable[[PyTree, Key], tuple[PyTree, Array]]
"""`draw(shared, key) -> (row, score)`. The score is inf to reject, and NaN if invalid."""


class Found(NamedTuple):
    """What one worker has: its rows, and those it dropped at exactly `threshold`."""

    rows: Any
    scores: Any
    threshold: Any
    tied: Any
    invalid: Any


def count_equal(scores: Array, threshold: Array) -> jax.Array:
    """How many scores equal a finite threshold."""
    return jnp.sum((scores == threshold) & (threshold < jnp.inf), dtype=jnp.int32)


def block_keys(key: Key, cursor: counts.Count, part: PyTree, done: Array, block: int) -> Key:
    """The next block's keys. Lanes past the end repeat the last, so that none beyond it is made."""
    offset, count = part[:2]
    lanes = jnp.clip(done + jnp.arange(block), 0, jnp.maximum(count - 1, 0))
    return key_at(key, Stream.SIMULATOR, counts.advance(cursor, offset + lanes))


def matters(scores: Array, threshold: Array) -> jax.Array:
    """Whether any score is to be kept or counted."""
    return jnp.any(~(scores > threshold) & (scores != jnp.inf))


class _Carry(NamedTuple):
    found: Found
    filled: Array
    done: Array
    keys: Key


@dataclasses.dataclass(frozen=True)
class Scan:
    """Rows under the threshold are appended to a buffer, which is sorted and cut only when it is
    full: about log₂(count / size) times in all."""

    draw: Draw
    packing: Packing
    size: int
    block: int

    def __call__(self, shared: PyTree, part: PyTree) -> Found:
        key, inputs, cursor, threshold = shared
        count, capacity = part[1], 2 * self.size + self.block

        def has_room(carry: _Carry) -> Array:
            return (carry.done < count) & (carry.filled <= 2 * self.size)

        def simulate(carry: _Carry) -> _Carry:
            rows, scores = over_lanes(self.draw, inputs, carry.keys)
            scores = jnp.where(jnp.arange(self.block) < count - carry.done, scores, jnp.inf)
            found, filled = self._append(carry.found, carry.filled, rows, scores)
            done = carry.done + self.block
            # Carrying the keys stops XLA from making them again in each kernel that reads them.
            return _Carry(found, filled, done, block_keys(key, cursor, part, done, self.block))

        def fill_and_cut(carry: _Carry) -> _Carry:
            carry = lax.while_loop(has_room, simulate, carry)
            return carry._replace(
                found=self._cut(carry.found), filled=jnp.minimum(carry.filled, self.size)
            )

        zero = jnp.int32(0)
        rows = jnp.zeros((capacity, self.packing.width), jnp.uint32)
        found = Found(rows, jnp.full(capacity, jnp.inf, threshold.dtype), threshold, zero, zero)
        start = _Carry(found, zero, zero, block_keys(key, cursor, part, zero, self.block))
        found = lax.while_loop(lambda carry: carry.done < count, fill_and_cut, start).found
        return found._replace(rows=found.rows[: self.size], scores=found.scores[: self.size])

    def _append(
        self, found: Found, filled: Array, rows: PyTree, scores: Array
    ) -> tuple[Found, Array]:
        def keep(state: PyTree) -> PyTree:
            _, found, filled = state
            better = scores < found.threshold
            ranks = jnp.cumsum(better, dtype=jnp.int32)
            places = jnp.where(better, filled + ranks - 1, len(found.scores))
            found = found._replace(
                rows=found.rows.at[places].set(self.packing.pack(rows), mode="drop"),
                scores=found.scores.at[places].set(scores, mode="drop"),
                tied=found.tied + count_equal(scores, found.threshold),
                invalid=found.invalid + jnp.isnan(scores).sum(dtype=jnp.int32),
            )
            return False, found, filled + ranks[-1]

        # A loop that runs at most once: unlike `lax.cond`, it leaves the buffer in place.
        needed = matters(scores, found.threshold)
        return lax.while_loop(lambda state: state[0], keep, (needed, found, filled))[1:]

    def _cut(self, found: Found) -> Found:
        scores, order = ranked(found.scores)
        threshold = jnp.minimum(found.threshold, scores[self.size - 1])
        tied = jnp.where(threshold == found.threshold, found.tied, 0)
        return Found(
            found.rows.at[: self.size].set(found.rows[order[: self.size]]),
            jnp.where(jnp.arange(len(scores)) < self.size, scores, jnp.inf),
            threshold,
            tied + count_equal(scores[self.size :], threshold),
            found.invalid,
        )
