"""Runs a range of simulations and keeps those of lowest score, in constant memory.

Of equal scores the earlier index is kept, and the others are counted. What is kept depends on the
range alone, not on how it is cut among steps, workers and batches.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxabc.core import counts
from jaxabc.core.keys import Stream, key_at
from jaxabc.core.pytrees import Struct, float_dtype
from jaxabc.engine.packing import Packing
from jaxabc.engine.runner import Engine

Draw = Callable[[Any, Any], tuple[Any, Any]]
"""`draw(shared, key) -> (row, score)`. The score is inf to reject, and NaN if invalid."""


class Search(Struct):
    """A search between two steps.

    Attributes:
        rows: The packed rows kept, in order of score and then of index.
        scores: Their scores; inf where a place is still empty.
        tied: Rows that were dropped although they score the same as the last one kept.
        cursor: The index of the next simulation, and so the number made.
        stop: The index at which the sampler wants to look again.
        invalid: Simulations that scored NaN.
    """

    rows: Any
    scores: Any
    tied: counts.Count
    cursor: counts.Count
    stop: counts.Count
    invalid: counts.Count

    @classmethod
    def empty(cls, packing: Packing, size: int, cursor: counts.Count = None) -> "Search":
        """A search with `size` places, and nothing to do yet."""
        zero = counts.from_int(0)
        cursor = zero if cursor is None else cursor
        rows = np.zeros((size, packing.width), np.uint32)
        return cls(rows, np.full(size, np.inf, float_dtype()), zero, cursor, cursor, zero)

    def cleared(self) -> "Search":
        """The same search with every place empty."""
        return self.replace(
            scores=jnp.full_like(self.scores, jnp.inf), tied=jnp.zeros(2, jnp.uint32)
        )

    def refilled(self, rows: Any, scores: Any) -> "Search":
        """The same search holding other packed rows."""
        scores, order = _ranked(scores)
        return self.cleared().replace(rows=rows[order], scores=scores)

    def count_within(self, score: Any) -> jax.Array:
        """How many simulations scored `score` or less. Beyond the last kept, a lower bound."""
        kept = jnp.sum((self.scores <= score) & (self.scores < jnp.inf))
        return kept + jnp.where(self.scores[-1] <= score, counts.to_float(self.tied), 0)

    def remaining(self) -> Any:
        """Simulations left before `stop`."""
        if isinstance(self.cursor, jax.core.Tracer) or isinstance(self.stop, jax.core.Tracer):
            return counts.gap(self.cursor, self.stop)
        left = counts.to_number(self.stop) - counts.to_number(self.cursor)
        return np.int32(min(max(left, 0), counts.LARGEST_STEP))


def advance(
    engine: Engine, draw: Draw, packing: Packing, key: Any, shared: Any, search: Search
) -> Search:
    """Run the search toward its `stop`, for as long as the engine likes one step to last."""
    workers = engine.workers.count
    task = _Scan(draw, packing, len(search.scores), engine.batch_size)
    xp: Any = jnp if engine.traced else np

    def work(limit: Any) -> tuple[Search, Any]:
        count = xp.minimum(search.remaining(), limit)
        share = -(-count // workers)
        offsets = xp.minimum(xp.arange(workers + 1, dtype=np.int32) * share, count)
        parts = (offsets[:-1], offsets[1:] - offsets[:-1])
        threshold = xp.asarray(search.scores)[-1]
        found = engine.workers.spread(task, (key, shared, search.cursor, threshold), parts)
        return engine.call(_merge, search, found, count), count

    if engine.knows_values and not search.remaining():
        return search
    return engine.paced(task, workers * engine.batch_size, work)


class _Found(NamedTuple):
    """What one worker has: its rows, and those it dropped at exactly `threshold`."""

    rows: Any
    scores: Any
    threshold: Any
    tied: Any
    invalid: Any


def _ranked(scores: Any) -> tuple[jax.Array, jax.Array]:
    """Scores, which are never negative, in order; they sort faster as integers."""
    words = lax.bitcast_convert_type(jnp.abs(scores), f"int{8 * scores.dtype.itemsize}")
    words, order = lax.sort((words, lax.iota(jnp.int32, len(scores))), num_keys=1, is_stable=True)
    return lax.bitcast_convert_type(words, scores.dtype), order


def _equal(scores: Any, threshold: Any) -> jax.Array:
    return jnp.sum((scores == threshold) & (threshold < jnp.inf), dtype=jnp.int32)


def _merge(search: Search, found: _Found, count: Any) -> Search:
    size = len(search.scores)
    scores, order = _ranked(jnp.concatenate([search.scores, found.scores.ravel()]))
    rows = jnp.concatenate([search.rows, found.rows.reshape(-1, search.rows.shape[1])])
    threshold = scores[size - 1]
    dropped = _equal(scores[size:], threshold)
    dropped += jnp.sum(jnp.where(found.threshold == threshold, found.tied, 0), dtype=jnp.int32)
    return search.replace(
        rows=rows[order[:size]],
        scores=scores[:size],
        tied=counts.advance(jnp.where(search.scores[-1] == threshold, search.tied, 0), dropped),
        cursor=counts.advance(search.cursor, count),
        invalid=counts.advance(search.invalid, found.invalid.sum()),
    )


class _Carry(NamedTuple):
    found: _Found
    filled: Any
    done: Any
    keys: Any


@dataclasses.dataclass(frozen=True)
class _Scan:
    """One worker's part of a search. Rows under the threshold are appended to a buffer, which is
    sorted and cut only when it is full: about log₂(count / size) times in all."""

    draw: Draw
    packing: Packing
    size: int
    block: int

    def __call__(self, shared: Any, part: Any) -> _Found:
        key, inputs, cursor, threshold = shared
        offset, count = part
        capacity = 2 * self.size + self.block

        def keys_from(done: Any) -> Any:
            # Lanes past the end repeat the last simulation, so that none beyond it is made.
            lanes = jnp.clip(done + jnp.arange(self.block), 0, jnp.maximum(count - 1, 0))
            return key_at(key, Stream.SIMULATOR, counts.advance(cursor, offset + lanes))

        def has_room(carry: _Carry) -> Any:
            return (carry.done < count) & (carry.filled <= 2 * self.size)

        def simulate(carry: _Carry) -> _Carry:
            rows, scores = jax.vmap(self.draw, (None, 0))(inputs, carry.keys)
            scores = jnp.where(jnp.arange(self.block) < count - carry.done, scores, jnp.inf)
            found, filled = self._append(carry.found, carry.filled, rows, scores)
            done = carry.done + self.block
            # Carrying the keys stops XLA from making them again in each kernel that reads them.
            return _Carry(found, filled, done, keys_from(done))

        def fill_and_cut(carry: _Carry) -> _Carry:
            carry = lax.while_loop(has_room, simulate, carry)
            return carry._replace(
                found=self._cut(carry.found), filled=jnp.minimum(carry.filled, self.size)
            )

        zero = jnp.int32(0)
        rows = jnp.zeros((capacity, self.packing.width), jnp.uint32)
        found = _Found(rows, jnp.full(capacity, jnp.inf, threshold.dtype), threshold, zero, zero)
        start = _Carry(found, zero, zero, keys_from(zero))
        found = lax.while_loop(lambda carry: carry.done < count, fill_and_cut, start).found
        return found._replace(rows=found.rows[: self.size], scores=found.scores[: self.size])

    def _append(self, found: _Found, filled: Any, rows: Any, scores: Any) -> tuple[_Found, Any]:
        def keep(state: Any) -> Any:
            _, found, filled = state
            better = scores < found.threshold
            ranks = jnp.cumsum(better, dtype=jnp.int32)
            places = jnp.where(better, filled + ranks - 1, len(found.scores))
            found = found._replace(
                rows=found.rows.at[places].set(self.packing.pack(rows), mode="drop"),
                scores=found.scores.at[places].set(scores, mode="drop"),
                tied=found.tied + _equal(scores, found.threshold),
                invalid=found.invalid + jnp.isnan(scores).sum(dtype=jnp.int32),
            )
            return False, found, filled + ranks[-1]

        # A loop that runs at most once: unlike `lax.cond`, it leaves the buffer in place.
        needed = jnp.any(~(scores > found.threshold) & (scores != jnp.inf))
        return lax.while_loop(lambda state: state[0], keep, (needed, found, filled))[1:]

    def _cut(self, found: _Found) -> _Found:
        scores, order = _ranked(found.scores)
        threshold = jnp.minimum(found.threshold, scores[self.size - 1])
        tied = jnp.where(threshold == found.threshold, found.tied, 0)
        return _Found(
            found.rows.at[: self.size].set(found.rows[order[: self.size]]),
            jnp.where(jnp.arange(len(scores)) < self.size, scores, jnp.inf),
            threshold,
            tied + _equal(scores[self.size :], threshold),
            found.invalid,
        )
