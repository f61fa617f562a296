"""One pass over a table that keeps the nearest rows for each of many observations.

A search on the CPU shares `lowest` with it; `engine/scans.py` cannot, because a traced program
must keep its rows in buffers of fixed size, and so sorts where NumPy partitions.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc import random
from jaxabc.core import counts, kernels
from jaxabc.core.pytrees import float_dtype
from jaxabc.core.rng.keys import Stream, derive, key_at
from jaxabc.core.tables import storage
from jaxabc.core.tables.storage import Columns
from jaxabc.core.types import Array, Key
from jaxabc.distances import Distance

_MOST_ROWS = 2**16
_MOST_ELEMENTS = 2**22


def lowest(
    scores: np.ndarray,
    size: int,
    bound: float = np.inf,
    precedence: Callable[[np.ndarray], np.ndarray] | None = None,
) -> tuple[np.ndarray, Any, int]:
    """A mask of the `size` lowest scores up to `bound`, their threshold, and how many others tie.

    Ties go to the earliest positions, or to those of least `precedence(positions)`.
    """
    threshold = min(np.partition(scores, size - 1)[size - 1], bound)
    kept, equal = scores < threshold, np.flatnonzero(scores == threshold)
    room = size - np.count_nonzero(kept)
    if precedence is not None:
        equal = equal[np.argpartition(precedence(equal), room - 1)]
    kept[equal[:room]] = True
    return kept, threshold, len(equal[room:])


class Nearest:
    """The rows kept for one observation: the `size` of least reach, or any `size` within `epsilon`.

    Ties go to the earlier row where rows are independent draws. Otherwise, as on a grid, they go
    by a hash of the position, so that the order of the table cannot bias the result.
    """

    def __init__(self, size: int | None, epsilon: float | None, independent: bool) -> None:
        self.size, self.epsilon, self.independent = size, epsilon, independent
        self.threshold = float(np.finfo(float_dtype()).max) if epsilon is None else epsilon
        self.rows, self.reaches = [np.zeros(0, np.int64)], [np.zeros(0, float_dtype())]
        self.num_accepted = self.num_invalid = self.held = 0
        self.smallest = np.inf
        self._settled = False

    def offer(self, start: int, reach: np.ndarray) -> np.ndarray:
        """Consider the rows from `start` on, and give the positions among them that are kept."""
        bound = self.threshold
        if self.epsilon is None and not self.held and self.size and self.size < len(reach):
            bound = min(bound, np.partition(reach, self.size - 1)[self.size - 1])
        near = np.flatnonzero(reach <= bound)
        if not len(near):
            return near
        self.rows.append(near + start)
        self.reaches.append(reach[near])
        self.num_accepted += len(near)
        self.held += len(near)
        # Until the first settling, the threshold lets every row through.
        if self.size is None or self.held < self.size * (2 if self._settled else 1):
            return near
        self.settle()
        return self.rows[0][self.rows[0] >= start] - start

    def settle(self) -> None:
        """Drop the rows that can no longer be among the kept."""
        rows, reaches = np.concatenate(self.rows), np.concatenate(self.reaches)
        if self.size is not None and len(rows) >= self.size:
            scores = reaches if self.epsilon is None else np.zeros_like(reaches)
            hashed = None if self.independent else lambda tied: _scramble(rows[tied])
            kept, threshold, dropped = lowest(scores, self.size, precedence=hashed)
            if self.epsilon is None and float(threshold) < self.threshold:
                self.threshold, self.num_accepted = float(threshold), self.size + dropped
            rows, reaches, self._settled = rows[kept], reaches[kept], True
        self.rows, self.reaches, self.held = [rows], [reaches], len(rows)


def _scramble(rows: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser, a bijection of 64-bit integers."""
    x = rows.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)


def scan(
    blocks: Iterable[Columns],
    total: int,
    observed: np.ndarray,
    nearest: list[Nearest],
    distance: Distance,
    kernel: str,
    key: Key | None,
) -> tuple[np.ndarray, Columns]:
    """Offer every row to every observation. Gives the kept rows' sorted positions and contents."""
    width = observed.shape[1]
    size = min(_MOST_ROWS, _power_of_two(_MOST_ELEMENTS // (2 * width)), _power_of_two(total))
    chunk = min(_power_of_two(len(observed)), _power_of_two(_MOST_ELEMENTS // (2 * size * width)))
    chunks = [_padded(observed[i : i + chunk], chunk) for i in range(0, len(observed), chunk)]
    pool: list[Columns] = []
    start = pooled = 0
    for block in storage.rechunk(blocks, size):
        count = storage.num_rows(block)
        summaries = jax.device_put(_padded(block["summaries"], size).T)
        stretch = None
        if kernel != "uniform":
            stretch = _stretches(key, counts.from_int(start), size, kernel)
        wanted = np.zeros(count, bool)
        for number, targets in enumerate(chunks):
            reaches = np.asarray(_reaches(summaries, targets, distance, stretch))[:, :count]
            for kept, reach in zip(nearest[number * chunk :], reaches, strict=False):
                kept.num_invalid += int(np.count_nonzero(reach == np.inf))
                kept.smallest = kept.smallest if kept.held else min(kept.smallest, reach.min())
                wanted[kept.offer(start, reach)] = True
        rows = np.flatnonzero(wanted)
        if len(rows) or not pool:
            pool.append(storage.pick(block, rows) | {"row": rows + start})
        start, pooled = start + count, pooled + len(rows)
        if pooled > size + 2 * sum(kept.held for kept in nearest):
            pool = [_still_kept(pool, nearest)]
            pooled = storage.num_rows(pool[0])
    for kept in nearest:
        kept.settle()
    found = _still_kept(pool, nearest)
    return found.pop("row"), found


def _still_kept(pool: list[Columns], nearest: list[Nearest]) -> Columns:
    joined = storage.join(pool)
    live = np.concatenate([rows for kept in nearest for rows in kept.rows])
    mask = np.zeros(len(joined["row"]), bool)
    mask[np.searchsorted(joined["row"], live)] = True
    return storage.pick(joined, mask)


def _power_of_two(least: int) -> int:
    return 1 << max(least - 1, 0).bit_length()


def _padded(rows: np.ndarray, size: int) -> np.ndarray:
    with np.errstate(over="ignore"):
        rows = rows.astype(float_dtype(), copy=False)
    return rows if len(rows) == size else np.pad(rows, ((0, size - len(rows)), (0, 0)), "edge")


@functools.partial(jax.jit, static_argnums=(2, 3))
def _stretches(key: Key, start: counts.Count, size: int, kernel: str) -> jax.Array:
    """Each row's reach for a unit of distance, from the draws that `rejection` would use."""
    keys = key_at(key, Stream.SIMULATOR, counts.advance(start, jnp.arange(size)))
    uniform = jax.vmap(lambda key: random.uniform(derive(key, Stream.KERNEL)))(keys)
    return kernels.reach(kernel, jnp.ones((), float_dtype()), uniform)


@jax.jit
def _reaches(
    summaries: Array, observed: Array, distance: Distance, stretch: Array | None
) -> jax.Array:
    """The reach of each column of `summaries` for each row of `observed`; infinite if invalid."""
    distances = jax.vmap(jax.vmap(distance, (1, None)), (None, 0))(summaries, observed)
    valid = jnp.isfinite(distances) & (distances > -1e-4) & jnp.isfinite(summaries).all(axis=0)
    reach = jnp.maximum(distances, 0) * (1 if stretch is None else stretch)
    return jnp.where(valid, reach, jnp.inf)
