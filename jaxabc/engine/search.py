"""Runs a range of simulations and keeps those of lowest score, in constant memory.

Of equal scores the earlier index is kept, and the others are counted. What is kept depends on the
range alone, not on how it is cut among steps, workers and batches.
"""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxabc.core import counts
from jaxabc.core.pytrees import Struct, float_dtype
from jaxabc.core.types import Array, Key, PyTree
from jaxabc.core.weights import ranked
from jaxabc.engine.cpu.gathers import Gather, lowest
from jaxabc.engine.cpu.numpy_rules import stable_order
from jaxabc.engine.packing import Packing
from jaxabc.engine.placement import OnOnlyRow, OnShards
from jaxabc.engine.runner import Engine
from jaxabc.engine.scans import Draw, Found, Scan, count_equal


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

    rows: Array
    scores: Array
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

    def refilled(self, rows: Array, scores: Array) -> "Search":
        """The same search holding other packed rows."""
        scores, order = ranked(scores)
        return self.cleared().replace(rows=rows[order], scores=scores)

    def count_within(self, score: Array) -> jax.Array:
        """How many simulations scored `score` or less. Beyond the last kept, a lower bound."""
        kept = jnp.sum((self.scores <= score) & (self.scores < jnp.inf))
        return kept + jnp.where(self.scores[-1] <= score, counts.to_float(self.tied), 0)

    def remaining(self) -> Array | np.int32:
        """Simulations left before `stop`."""
        if isinstance(self.cursor, jax.core.Tracer) or isinstance(self.stop, jax.core.Tracer):
            return counts.gap(self.cursor, self.stop)
        left = counts.to_number(self.stop) - counts.to_number(self.cursor)
        return np.int32(min(max(left, 0), counts.LARGEST_STEP))


def advance(
    engine: Engine, draw: Draw, packing: Packing, key: Key, shared: PyTree, search: Search
) -> Search:
    """Run the search toward its `stop`, for as long as the engine likes one step to last."""
    if engine.knows_values and not search.remaining():
        return search
    first = engine.search_block(search.stop)
    in_blocks = functools.partial(_advance, engine, draw, packing, key, shared, search)
    if not engine.tunes:
        return in_blocks(first)

    def work(block: int) -> tuple[Search, int]:
        after = in_blocks(block)
        return after, counts.to_number(after.cursor) - cursor

    cursor = counts.to_number(search.cursor)
    return engine.tuned((draw, packing), first, counts.to_number(search.stop) - cursor, work)


def _advance(
    engine: Engine,
    draw: Draw,
    packing: Packing,
    key: Key,
    shared: PyTree,
    search: Search,
    block: int,
) -> Search:
    workers, size = engine.workers, len(search.scores)
    name = (draw, packing, size, block)

    def on_devices(count: Array) -> Search:
        step = _OnDevices(Scan(draw, packing, size, block), workers.mesh)
        return workers.call_on_all(step, key, shared, search, count)

    def on_threads(count: Array) -> Search:
        threshold = np.asarray(search.scores)[-1]
        share = max(-(-int(count) // workers.count), engine.least_share(name))
        share += -share % block
        offsets = np.minimum(np.arange(workers.count + 1) * share, count).astype(np.int32)
        parts = [(a, b - a, threshold) for a, b in itertools.pairwise(offsets)]
        task = Gather(draw, packing, block)
        run = workers.bind(task, (key, shared, search.cursor), parts[0])
        if workers.rehearsing:
            return search
        keep = functools.partial(task.keep_lowest, run, size)
        found = workers.on_threads(keep, [part for part in parts if part[1]])
        return _merge_here(search, list(itertools.chain(*found)), int(count))

    def work(limit: Array) -> tuple[Search, Array]:
        count = engine.xp.minimum(search.remaining(), limit)
        return on_threads(count) if workers.threaded else on_devices(count), count

    return engine.paced(name, engine.least_step(block), work)


def _merge_here(search: Search, pieces: list[Found], count: int) -> Search:
    scores = np.asarray(search.scores)
    tied, invalid, cursor = map(counts.to_number, (search.tied, search.invalid, search.cursor))
    found = lowest([Found(search.rows, scores, scores[-1], tied, invalid), *pieces], len(scores))
    order = stable_order(np.abs(found.scores).view(f"i{scores.itemsize}"))
    tied, cursor, invalid = map(counts.from_int, (found.tied, cursor + count, found.invalid))
    return Search(
        found.rows.take(order, 0), found.scores[order], tied, cursor, search.stop, invalid
    )


@dataclasses.dataclass(frozen=True)
class _OnDevices:
    """A step of a search as one program. Each device makes the keys of its own range."""

    scan: Scan
    mesh: Mesh | None

    def __call__(self, key: Key, shared: PyTree, search: Search, count: Array) -> Search:
        devices = 1 if self.mesh is None else self.mesh.size
        offsets = jnp.minimum(
            jnp.arange(devices + 1, dtype=jnp.int32) * -(-count // devices), count
        )
        found = OnShards(OnOnlyRow(self.scan), self.mesh)(
            (key, shared, search.cursor, search.scores[-1]), (offsets[:-1], jnp.diff(offsets))
        )
        return _merge(search, found, count)


def _merge(search: Search, found: Found, count: Array) -> Search:
    size = len(search.scores)
    scores, order = ranked(jnp.concatenate([search.scores, found.scores.ravel()]))
    # Picked rather than joined, so that only the rows that are kept pass between devices.
    kept, new = order[:size], found.rows.reshape(-1, search.rows.shape[1])
    old, new = search.rows[jnp.minimum(kept, size - 1)], new[jnp.maximum(kept - size, 0)]
    threshold = scores[size - 1]
    dropped = count_equal(scores[size:], threshold)
    dropped += jnp.sum(jnp.where(found.threshold == threshold, found.tied, 0), dtype=jnp.int32)
    return search.replace(
        rows=jnp.where(kept[:, None] < size, old, new),
        scores=scores[:size],
        tied=counts.advance(jnp.where(search.scores[-1] == threshold, search.tied, 0), dropped),
        cursor=counts.advance(search.cursor, count),
        invalid=counts.advance(search.invalid, found.invalid.sum()),
    )
