"""Simulations by index, every one of them kept: the source of tables and sweeps."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxabc.core import counts
from jaxabc.core.model.hosts import HostedSimulator
from jaxabc.core.model.model import Model, check_model, data_shapes, template_of
from jaxabc.core.priors.prior import Params
from jaxabc.core.pytrees import take
from jaxabc.core.rng.keys import Stream, check_key, key_at
from jaxabc.core.settings import jit_is_disabled, usual_settings
from jaxabc.core.simulation import Rows, sample_prior, simulate_one
from jaxabc.core.space import Space
from jaxabc.core.types import Array, Devices, Key, PyTree
from jaxabc.engine.placement import over_lanes
from jaxabc.engine.programs import Use
from jaxabc.engine.python.steps import standing_in
from jaxabc.engine.runner import Engine

_CHUNK_BYTES, _PIECE_BYTES = 2**22, 2**24
_PROBES = 64


class Simulations:
    """The simulations of one key and model. Number i is the same as `rejection`'s number i."""

    def __init__(
        self, key: Key, model: Model, *, batch_size: int | None = None, devices: Devices = None
    ) -> None:
        self.key, self.model = check_key(key), check_model(model, key)
        self.engine = Engine(
            key, label="simulate", model=self.model, batch_size=batch_size, devices=devices
        )
        self._by_hand = jit_is_disabled() and not self.engine.traced
        self._block: int | None = None
        self._row_bytes: dict[bool, int] = {}

    def row_bytes(self, keep_data: bool = False) -> int:
        """The size of one row."""
        if keep_data not in self._row_bytes:
            signature = self.model.signature()
            leaves = [*signature.params.values(), *signature.records.values()]
            if keep_data:
                leaves += jax.tree.leaves(self._data_shapes())
            size = sum(math.prod(x.shape) * x.dtype.itemsize for x in leaves)
            self._row_bytes[keep_data] = size + 4 * len(self.model.summary_names)
        return self._row_bytes[keep_data]

    def _data_shapes(self) -> PyTree:
        if self._by_hand:
            return self.model.signature().data
        if isinstance(self.model.simulator, HostedSimulator):
            one = functools.partial(simulate_one, self.model, keep_data=True)
            return jax.eval_shape(one, self.key, self.model.signature().params).data
        with usual_settings():
            return data_shapes(self.model)

    def rows(
        self,
        start: int,
        count: int,
        params: Params | None = None,
        keep_data: bool = False,
    ) -> Rows:
        """Simulations start, ..., start + count − 1: NumPy arrays, unless JAX is tracing.

        `params`, with `count` rows, takes the place of the prior's draws. One compiled program
        serves every `start` and `count`; but a costly simulator's block follows `count`, or what
        has been measured.
        """
        if self._by_hand:
            rows = self._one_by_one(start, count, params, keep_data)
        elif self.engine.tunes and self._block is None:
            rows = self._in_pieces(start, count, params, keep_data)
        else:
            block = self._block or self.engine.block_for(count)
            rows = self._in_blocks(start, count, params, keep_data, block)
        return rows.replace(
            params={name: rows.params[name] for name in self.model.parameter_names},
            records={name: rows.records[name] for name in self.model.record_names},
        )

    def piece(
        self, left: int, total: int, keep_data: bool, make: Callable[[int], PyTree]
    ) -> tuple[PyTree, int]:
        """`make(count)`, which calls `rows`, and that count: as many of the rows that are `left` of
        a `total` as take a moment and little memory."""
        engine = self.engine

        def in_blocks(block: int) -> tuple[tuple[PyTree, int], int]:
            least = engine.least_step(block)
            most = max(_PIECE_BYTES // (self.row_bytes(keep_data) * least), 1) * least

            def work(limit: Array) -> tuple[tuple[PyTree, int], int]:
                count = min(int(limit), most, left)
                return (make(count), count), count if count < int(limit) - least else int(limit)

            self._block = block
            try:
                made = engine.paced(("rows", block), least, work)
            finally:
                self._block = None
            return made, made[1]

        return engine.tuned(("rows", keep_data), engine.block_for(total), left, in_blocks)

    def _in_pieces(self, start: int, count: int, params: Params | None, keep_data: bool) -> Rows:
        def make(size: int) -> Rows:
            return self.rows(start + done, size, take(params, slice(done, done + size)), keep_data)

        pieces, done = [], 0
        while done < count:
            rows, size = self.piece(count - done, count, keep_data, make)
            pieces.append(rows)
            done += size
        return jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)

    def _one_by_one(self, start: int, count: int, params: Params | None, keep_data: bool) -> Rows:
        """Under `jax.disable_jit` the simulator is called from Python, and sees plain arrays."""
        found = []
        for i in range(count):
            with usual_settings():
                index, row = counts.from_int(start + i), take(params, i)
                key, chosen = _arguments(template_of(self.model), self.key, index, row)
            found.append(simulate_one(self.model, key, chosen, keep_data))
        return jax.tree.map(lambda *parts: np.stack(parts), *found)

    def _in_blocks(
        self, start: int, count: int, params: Params | None, keep_data: bool, block: int
    ) -> Rows:
        engine, workers = self.engine, self.engine.workers.count
        block = min(block, count) if engine.traced else block
        capacity = (
            -(-count // workers) if engine.traced else _CHUNK_BYTES // self.row_bytes(keep_data)
        )
        task = _Chunk(keep_data, block, max(-(-capacity // block), 1) * block)
        xp = engine.xp
        given = None if params is None else {name: xp.asarray(x) for name, x in params.items()}
        pieces = []
        for first in range(0, count, workers * task.capacity):
            size = min(workers * task.capacity, count - first)
            share = -(-size // (workers * block)) * block
            edges = first + np.minimum(np.arange(workers + 1) * share, size)
            starts = np.stack([counts.from_int(start + int(edge)) for edge in edges[:-1]])
            sizes = np.diff(edges).astype(np.int32)
            chosen = given and take(
                given, np.minimum(edges[:-1, None] + np.arange(task.capacity), count - 1)
            )
            found = engine.workers.spread(task, (self.key, self.model), (starts, sizes, chosen))
            found = jax.tree.map(xp.asarray, found)
            pieces += [take(found, (i, slice(n))) for i, n in enumerate(sizes)]
        return jax.tree.map(lambda *parts: xp.concatenate(parts), *pieces)


def _parameters(model: Model, key: Key, given: Params | None) -> Params:
    return sample_prior(model, key) if given is None else Space(model).cast(given)


@functools.partial(jax.jit, static_argnums=0)
def _arguments(
    model: Model, key: Key, index: counts.Count, given: Params | None
) -> tuple[Key, Params]:
    key = key_at(key, Stream.SIMULATOR, index)
    return key, _parameters(model, key, given)


def probe(model: Model, key: Key) -> Rows:
    """A few simulations, which tell one model from another by what it does."""
    device = jax.local_devices()[0]
    engine = Engine(key, label="probe", model=model, devices=device)
    block = min(engine.batch_size, _PROBES)
    part = (counts.from_int(0), np.int32(_PROBES), None)
    chunk = _Chunk(False, block, -(-_PROBES // block) * block)
    with standing_in(model.signature().hosts, key):
        rows = engine.workers.call(chunk, (key, model), part, use=Use.ONCE)
    return jax.tree.map(lambda x: np.asarray(x)[:_PROBES], rows)


@dataclasses.dataclass(frozen=True)
class _Chunk:
    """Up to `capacity` consecutive simulations; it works only on the blocks that are needed."""

    keep_data: bool
    block: int
    capacity: int

    def __call__(self, shared: tuple[Key, Model], part: PyTree) -> Rows:
        (key, model), (start, count, given) = shared, part

        def lanes(number: Array | int) -> jax.Array:
            return jnp.clip(
                number * self.block + jnp.arange(self.block), 0, jnp.maximum(count - 1, 0)
            )

        def keys_of(number: Array | int) -> Key:
            return key_at(key, Stream.SIMULATOR, counts.advance(start, lanes(number)))

        def one(_: None, lane: tuple[Key, Params | None]) -> Rows:
            return simulate_one(model, lane[0], _parameters(model, *lane), self.keep_data)

        @jax.jit  # Traced once, for both its shapes and its use.
        def simulate(keys: Key, params: Params | None) -> Rows:
            return over_lanes(one, None, (keys, params))

        def add_block(number: Array | int, carry: PyTree) -> PyTree:
            rows, keys = carry
            new = simulate(keys, take(given, lanes(number)))
            rows = jax.tree.map(
                lambda old, x: lax.dynamic_update_slice_in_dim(old, x, number * self.block, 0),
                rows,
                new,
            )
            return rows, keys_of(number + 1)

        keys = keys_of(0)
        shapes = simulate.eval_shape(keys, take(given, lanes(0)))
        rows = jax.tree.map(lambda x: jnp.zeros((self.capacity, *x.shape[1:]), x.dtype), shapes)
        return lax.fori_loop(0, -(-count // self.block), add_block, (rows, keys))[0]
