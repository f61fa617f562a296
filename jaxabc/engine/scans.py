"""One worker's part of a search: a run of simulations, of which it keeps the lowest scores.

`Scan` does all of it in one program, for a GPU, a mesh or a traced run. On a CPU's threads,
`Gather` only simulates, and NumPy picks and sorts: it does so many times faster than XLA, and
needs no compiling.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxabc.core import counts
from jaxabc.core.keys import Stream, is_typed, key_at, key_words
from jaxabc.engine.numpy_rules import stable_order
from jaxabc.engine.packing import Packing

Draw = Callable[[Any, Any], tuple[Any, Any]]
"""`draw(shared, key) -> (row, score)`. The score is inf to reject, and NaN if invalid."""

_GATHERED_BYTES, _MOST_GATHERED_BLOCKS = 2**20, 64


class Found(NamedTuple):
    """What one worker has: its rows, and those it dropped at exactly `threshold`."""

    rows: Any
    scores: Any
    threshold: Any
    tied: Any
    invalid: Any


def ranked(scores: Any) -> tuple[jax.Array, jax.Array]:
    """Scores, which are never negative, in order; they sort faster as integers."""
    words = lax.bitcast_convert_type(jnp.abs(scores), f"int{8 * scores.dtype.itemsize}")
    words, order = lax.sort((words, lax.iota(jnp.int32, len(scores))), num_keys=1, is_stable=True)
    return lax.bitcast_convert_type(words, scores.dtype), order


def count_equal(scores: Any, threshold: Any) -> jax.Array:
    """How many scores equal a finite threshold."""
    return jnp.sum((scores == threshold) & (threshold < jnp.inf), dtype=jnp.int32)


def _keys(key: Any, cursor: Any, part: Any, done: Any, block: int) -> Any:
    """The next block's keys. Lanes past the end repeat the last, so that none beyond it is made."""
    offset, count = part[:2]
    lanes = jnp.clip(done + jnp.arange(block), 0, jnp.maximum(count - 1, 0))
    return key_at(key, Stream.SIMULATOR, counts.advance(cursor, offset + lanes))


def _matters(scores: Any, threshold: Any) -> jax.Array:
    """Whether any score is to be kept or counted."""
    return jnp.any(~(scores > threshold) & (scores != jnp.inf))


class _Carry(NamedTuple):
    found: Found
    filled: Any
    done: Any
    keys: Any


@dataclasses.dataclass(frozen=True)
class Scan:
    """Rows under the threshold are appended to a buffer, which is sorted and cut only when it is
    full: about log₂(count / size) times in all."""

    draw: Draw
    packing: Packing
    size: int
    block: int

    def __call__(self, shared: Any, part: Any) -> Found:
        key, inputs, cursor, threshold = shared
        count, capacity = part[1], 2 * self.size + self.block

        def has_room(carry: _Carry) -> Any:
            return (carry.done < count) & (carry.filled <= 2 * self.size)

        def simulate(carry: _Carry) -> _Carry:
            rows, scores = jax.vmap(self.draw, (None, 0))(inputs, carry.keys)
            scores = jnp.where(jnp.arange(self.block) < count - carry.done, scores, jnp.inf)
            found, filled = self._append(carry.found, carry.filled, rows, scores)
            done = carry.done + self.block
            # Carrying the keys stops XLA from making them again in each kernel that reads them.
            return _Carry(found, filled, done, _keys(key, cursor, part, done, self.block))

        def fill_and_cut(carry: _Carry) -> _Carry:
            carry = lax.while_loop(has_room, simulate, carry)
            return carry._replace(
                found=self._cut(carry.found), filled=jnp.minimum(carry.filled, self.size)
            )

        zero = jnp.int32(0)
        rows = jnp.zeros((capacity, self.packing.width), jnp.uint32)
        found = Found(rows, jnp.full(capacity, jnp.inf, threshold.dtype), threshold, zero, zero)
        start = _Carry(found, zero, zero, _keys(key, cursor, part, zero, self.block))
        found = lax.while_loop(lambda carry: carry.done < count, fill_and_cut, start).found
        return found._replace(rows=found.rows[: self.size], scores=found.scores[: self.size])

    def _append(self, found: Found, filled: Any, rows: Any, scores: Any) -> tuple[Found, Any]:
        def keep(state: Any) -> Any:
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
        needed = _matters(scores, found.threshold)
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


@dataclasses.dataclass(frozen=True)
class Gather:
    """Simulates until its buffer is full of blocks in which some score matters."""

    draw: Draw
    packing: Packing
    block: int

    def __call__(self, shared: Any, part: Any) -> Any:
        key, inputs, cursor = shared
        _, count, threshold = part
        width = self.block * (self.packing.width + threshold.dtype.itemsize // 4)
        slots = min(max(_GATHERED_BYTES // (4 * width), 1), _MOST_GATHERED_BLOCKS)

        def simulate(carry: Any) -> Any:
            gathered, filled, done = carry
            # The barrier stops XLA from making the keys again in each kernel that reads them.
            keys = _keys(key, cursor, part, done, self.block)
            words = jnp.stack(lax.optimization_barrier(jnp.unstack(key_words(keys), axis=1)), 1)
            keys = jax.random.wrap_key_data(words, dtype=keys.dtype) if is_typed(keys) else words
            rows, scores = jax.vmap(self.draw, (None, 0))(inputs, keys)
            scores = jnp.where(jnp.arange(self.block) < count - done, scores, jnp.inf)
            scores = lax.optimization_barrier(scores)
            columns = [*self.packing.columns(rows), lax.bitcast_convert_type(scores, jnp.uint32)]
            start = filled * width
            for column in columns:  # Joined first, they would be copied a word at a time.
                gathered = lax.dynamic_update_slice(
                    gathered, column.ravel(), (start,), allow_negative_indices=False
                )
                start += column.size
            return gathered, filled + _matters(scores, threshold), done + self.block

        def has_room(carry: Any) -> Any:
            return (carry[1] < slots) & (carry[2] < count)

        empty, zero = jnp.zeros(slots * width, jnp.uint32), jnp.int32(0)
        gathered, filled, done = lax.while_loop(has_room, simulate, (empty, zero, zero))
        return gathered.reshape(slots, width), filled, done

    def keep_lowest(self, run: Callable[[Any], Any], size: int, part: Any) -> Found:
        """What `Scan` would find, from calls of `run`, which is this program."""
        offset, count, threshold = part
        rows = np.zeros((size, self.packing.width), np.uint32)
        found = Found(rows, np.full(size, np.inf, threshold.dtype), threshold, 0, 0)
        widths, waiting = self.packing.widths(), list[Any]()
        ends = self.block * np.cumsum(widths)
        done = held = 0
        while done < count:
            rest = (np.int32(offset + done), np.int32(count - done), found.threshold)
            gathered, filled, made = run(rest)
            *columns, words = np.split(gathered[:filled], ends, axis=1)
            scores, done = words.copy().view(threshold.dtype), done + int(made)
            better = np.flatnonzero(scores < found.threshold)
            places = np.divmod(better, self.block)
            chosen = [
                column.reshape(filled, self.block, width)[places]
                for column, width in zip(columns, widths, strict=True)
            ]
            waiting.append((np.concatenate(chosen, axis=1), scores.take(better)))
            held += len(better)
            found = found._replace(
                tied=found.tied + _count_equal_here(scores, found.threshold),
                invalid=found.invalid + np.count_nonzero(np.isnan(scores)),
            )
            if held >= size or (held and done >= count):
                found, waiting, held = _cut_here(found, waiting), [], 0
        return found._replace(tied=np.int32(found.tied), invalid=np.int32(found.invalid))


def _count_equal_here(scores: np.ndarray, threshold: Any) -> Any:
    return np.count_nonzero(scores == threshold) if threshold < np.inf else 0


def _cut_here(found: Found, waiting: list[Any]) -> Found:
    rows, scores = map(np.concatenate, zip(found[:2], *waiting, strict=True))
    size, order = len(found.scores), stable_order(np.abs(scores).view(f"i{scores.itemsize}"))
    threshold = np.minimum(found.threshold, scores[order[size - 1]])
    tied = found.tied * (threshold == found.threshold)
    tied += _count_equal_here(scores[order[size:]], threshold)
    return Found(rows.take(order[:size], 0), scores[order[:size]], threshold, tied, found.invalid)
