"""One CPU thread's part of a search. XLA only simulates, and NumPy picks what to keep: it does so
many times faster, and needs no compiling."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxabc.core.rng.keys import is_typed, key_of_type, key_words
from jaxabc.core.tables import nearest
from jaxabc.engine.packing import Packing
from jaxabc.engine.placement import over_lanes
from jaxabc.engine.scans import Draw, Found, block_keys, matters

_GATHERED_BYTES, _MOST_GATHERED_BLOCKS = 2**20, 64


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
            keys = block_keys(key, cursor, part, done, self.block)
            words = jnp.stack(lax.optimization_barrier(jnp.unstack(key_words(keys), axis=1)), 1)
            keys = key_of_type(words, keys.dtype) if is_typed(keys) else words
            rows, scores = over_lanes(self.draw, inputs, keys)
            scores = jnp.where(jnp.arange(self.block) < count - done, scores, jnp.inf)
            scores = lax.optimization_barrier(scores)
            columns = [*self.packing.columns(rows), lax.bitcast_convert_type(scores, jnp.uint32)]
            start = filled * width
            for column in columns:  # Joined first, they would be copied a word at a time.
                gathered = lax.dynamic_update_slice(
                    gathered, column.ravel(), (start,), allow_negative_indices=False
                )
                start += column.size
            return gathered, filled + matters(scores, threshold), done + self.block

        def has_room(carry: Any) -> Any:
            return (carry[1] < slots) & (carry[2] < count)

        empty, zero = jnp.zeros(slots * width, jnp.uint32), jnp.int32(0)
        gathered, filled, done = lax.while_loop(has_room, simulate, (empty, zero, zero))
        return gathered.reshape(slots, width), filled, done

    def keep_lowest(self, run: Callable[[Any], Any], size: int, part: Any) -> list[Found]:
        """Pieces that hold the part's `size` lowest scores, from calls of `run`: this program."""
        offset, count, threshold = part
        pieces, done = list[Found](), 0
        while done < count:
            if sum(len(piece.scores) for piece in pieces) >= 2 * size:
                pieces = [lowest(pieces, size)]
            threshold = min([threshold, *(piece.threshold for piece in pieces)])
            gathered, filled, made = run(
                (np.int32(offset + done), np.int32(count - done), threshold)
            )
            pieces.append(self._picked(gathered[:filled], threshold, size))
            done += int(made)
        return pieces

    def _picked(self, gathered: np.ndarray, threshold: Any, size: int) -> Found:
        scores = gathered[:, self.block * self.packing.width :].ravel().view(threshold.dtype)
        better = np.flatnonzero(scores < threshold)
        tied = np.count_nonzero(scores == threshold) if threshold < np.inf else 0
        found = Found(better, scores[better], threshold, tied, np.count_nonzero(np.isnan(scores)))
        if len(better) > size:
            found = lowest([found], size)
        slots, lanes = np.divmod(found.rows, self.block)
        rows, start = np.empty((len(slots), self.packing.width), np.uint32), 0
        for width in filter(None, self.packing.widths()):
            words = gathered[:, self.block * start : self.block * (start + width)]
            whole = f"V{4 * width}"  # NumPy moves one wide item far faster than its words.
            rows[:, start : start + width].view(whole)[:, 0] = words.view(whole)[slots, lanes]
            start += width
        return found._replace(rows=rows)


def lowest(pieces: Sequence[Found], size: int) -> Found:
    """The `size` lowest scores of at least as many, in the order given; of equal ones the first."""
    scores = np.concatenate([piece.scores for piece in pieces])
    kept, threshold, tied = nearest.lowest(scores, size, min(p.threshold for p in pieces))
    tied += sum(p.tied for p in pieces if p.threshold == threshold)
    chosen = np.flatnonzero(kept)
    return Found(
        np.concatenate([piece.rows for piece in pieces]).take(chosen, axis=0),
        scores[chosen],
        threshold,
        tied if threshold < np.inf else 0,
        sum(piece.invalid for piece in pieces),
    )
