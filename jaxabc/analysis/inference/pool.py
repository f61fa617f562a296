"""The simulations that `infer` keeps from round to round, and their learned distances."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxabc.analysis.fitting.coordinates import Coordinates
from jaxabc.analysis.fitting.networks import in_chunks
from jaxabc.analysis.fitting.transport import Transport
from jaxabc.analysis.inference.ranks import RankDistance
from jaxabc.core.pytrees import Struct, float_dtype, take
from jaxabc.core.types import Array
from jaxabc.engine.runner import Engine

_BLOCK, _BLOCKS_PER_WORKER = 128, 32
# Added to distances in proportion to a uniform draw, so that ties favour no round.
_TIE_BREAK = 1e-4


class Pool(Struct):
    """Simulations, a row each. `lots` holds uniform draws: for ties, the order, and `side`."""

    points: Any
    records: dict[str, Any]
    summaries: Any
    lots: Any
    distances: Any

    @classmethod
    def of(cls, rng: np.random.Generator, points: Array, records: Any, summaries: Array) -> "Pool":
        """New rows, which have not been measured."""
        lots = rng.random((len(points), 3), np.float32)
        return cls(points, records, summaries, lots, np.zeros(len(points), float_dtype()))

    def __len__(self) -> int:
        return len(self.points)

    @property
    def ranks(self) -> np.ndarray:
        """The distances with their ties broken."""
        return self.distances + _TIE_BREAK * self.lots[:, 0]

    def side(self, count: int) -> np.ndarray:
        """To which of `count` equal shares each row belongs."""
        return (self.lots[:, 2] * count).astype(int)

    def within(self, radius: float) -> "Pool":
        """The rows of rank up to `radius`."""
        return take(self, np.flatnonzero(self.ranks <= radius))

    def nearest(self, count: int) -> "Pool":
        """The `count` nearest rows, the nearest first."""
        ranks = self.ranks
        chosen = np.argpartition(ranks, min(count, len(self)) - 1)[:count]
        return take(self, chosen[np.argsort(ranks[chosen])])

    def around(self, observed: np.ndarray, count: int, used: np.ndarray | None = None) -> "Pool":
        """The `count` rows whose `used` summaries are plainly nearest, in their present order.

        Under a diffuse prior few rows resemble the observation, and a network trained on all would
        not tell those apart. The rows are halved repeatedly, each time by their own ranks.
        """
        pool, columns = self, slice(None) if used is None else used
        while len(pool) > count:
            summaries = pool.summaries[:, columns]
            ranks = RankDistance(summaries, observed[columns])(summaries)
            nearest = np.lexsort((pool.lots[:, 0], ranks))[: max(len(pool) // 2, count)]
            pool = take(pool, np.sort(nearest))
        return pool

    def shuffled(self, count: int | None = None) -> "Pool":
        """The first `count` rows in a random order that is the same in every round."""
        return take(self, np.argsort(self.lots[:, 1])[:count])


def join(pools: Sequence[Pool]) -> Pool:
    """All the rows of several pools."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *pools)


def measure(engine: Engine, transport: Transport, pool: Pool) -> Pool:
    """The pool with the distances that `transport` gives; infinite where it gives none."""
    if not len(pool):
        return pool
    shared = jax.device_put(transport)
    size = engine.workers.count * _BLOCKS_PER_WORKER * _BLOCK
    found = in_chunks(
        lambda rows: engine.map_shards(_distances, shared, rows), pool.summaries, size
    )
    return pool.replace(distances=np.where(np.isnan(found), np.inf, found))


def _distances(transport: Transport, summaries: Array) -> jax.Array:
    blocks = summaries.reshape(-1, _BLOCK, summaries.shape[1])
    return jax.lax.map(transport.distances, blocks).ravel()


@dataclasses.dataclass(frozen=True)
class Targets:
    """What the network predicts: the points, then the records that can be moved with them.

    Attributes:
        continuous: The coordinates of continuous records.
        whole: The names of integer records, each spread over the unit interval around it.
    """

    continuous: Coordinates
    whole: tuple[str, ...]

    @classmethod
    def of(cls, pool: Pool, most: int) -> "Targets":
        """The targets for simulations like these, with records of up to `most` numbers in all."""
        sizes = np.cumsum([x[0].size for x in pool.records.values()])
        few = {
            k: x for (k, x), size in zip(pool.records.items(), sizes, strict=True) if size <= most
        }
        continuous = Coordinates.of(few, {}, pool.summaries)
        whole = [k for k, x in few.items() if k not in continuous.names and np.all(x % 1 == 0)]
        return cls(continuous, tuple(whole))

    def gather(self, rng: np.random.Generator, pool: Pool) -> np.ndarray:
        """A row of targets for each simulation."""
        columns = [pool.points]
        if self.continuous.parts:
            columns.append(in_chunks(self.continuous.flatten, pool.records))
        for name in self.whole:
            values = pool.records[name].reshape(len(pool), -1)
            columns.append(values + rng.uniform(-0.5, 0.5, values.shape))
        return np.concatenate(columns, axis=1, dtype=float_dtype())

    def scatter(self, pool: Pool, targets: np.ndarray) -> Pool:
        """The pool with its points and records taken from rows of targets."""
        size, records = pool.points.shape[1], dict(pool.records)
        start = size + self.continuous.size
        if self.continuous.parts:
            records |= in_chunks(self.continuous.restore, targets[:, size:start])
        for name in self.whole:
            old = pool.records[name]
            new = targets[:, start : start + old[0].size].round().reshape(old.shape)
            records[name] = new.clip(old.min(axis=0), old.max(axis=0)).astype(old.dtype)
            start += old[0].size
        return pool.replace(points=targets[:, :size], records=records)
