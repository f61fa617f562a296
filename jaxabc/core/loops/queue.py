"""Runs one loop for many items, a few lanes at a time.

A fixed number of lanes works through the queue. Once enough of them are idle, their items are put
back and the next in the queue take their place. Large arrays never enter a lane: they stay in their
tables, and a step hands back its edits. Those are written at the start of the next step, so that
every read follows the writing and XLA needs no copy.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc.core.loops import edits, fusing
from jaxabc.core.loops.blocks import read, write
from jaxabc.core.loops.edits import Edit, Row
from jaxabc.core.machine import TRACING_FOR_CPU
from jaxabc.core.model.costs import Cost
from jaxabc.core.pytrees import select, varying
from jaxabc.core.settings import PLAIN_SWITCH, is_set

_FUSED_LANES, _MOST_FUSED_OPERATIONS = 64, 20_000
_CPU_LANES, _FEWEST_CPU_LANES, _CPU_OPERATIONS = 1024, 8, 2**22
_GPU_LANES = 2**15


@dataclasses.dataclass(frozen=True, eq=False)
class Loop:
    """A traced loop.

    Attributes:
        step: A jaxpr from its constants and the state to the next state, and whether to go on.
        own: For each constant, whether every item has its own.
    """

    step: Any
    own: tuple[bool, ...]

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Of the constants and then the state, for one item."""
        return [v.aval.shape for v in (*self.step.constvars, *self.step.invars)]


class _Lanes(NamedTuple):
    """What the lanes hold: an item, whether it goes on, its small arrays, and unwritten edits."""

    item: Array
    alive: Array
    values: dict[int, Array]
    pending: dict[int, Edit]


def run(loop: Loop, values: Sequence[Array], alive: Array) -> list[Array]:
    """The last states. `values` are the constants and first states, with items first unless they
    are shared, and `alive` says which items have a step to take."""
    if not len(alive):
        return list(values[len(loop.own) :])
    tabled = _tabled(loop, values)
    on_cpu = functools.partial(_on_cpu, loop, tabled)
    if TRACING_FOR_CPU.get():
        return on_cpu(values, alive)
    elsewhere = functools.partial(_work, loop, tabled, _GPU_LANES, False)
    return lax.platform_dependent(values, alive, cpu=on_cpu, default=elsewhere)


def _on_cpu(loop: Loop, tabled: frozenset[int], values: Sequence[Array], alive: Array) -> Any:
    def few(item: Array, values: Sequence[Array]) -> Any:
        shared, stores = _split(loop, tabled, values)
        step = functools.partial(_step, loop, tabled, True, shared, stores)
        return jax.vmap(step, -1)(item, item > 0, _load(stores, tabled, item))

    traced = jax.make_jaxpr(few)(np.zeros(_FUSED_LANES, np.int32), values).jaxpr
    operations = Cost.of(traced).operations / _FUSED_LANES
    if (
        operations <= _MOST_FUSED_OPERATIONS
        and fusing.can_fuse(traced)
        and not is_set(PLAIN_SWITCH)
    ):
        return fusing.fused(
            functools.partial(_work, loop, tabled, _FUSED_LANES, True), values, alive
        )
    width = int(np.clip(_CPU_OPERATIONS // (operations + 1), _FEWEST_CPU_LANES, _CPU_LANES))
    return _work(loop, tabled, 1 << width.bit_length() - 1, False, values, alive)


def _tabled(loop: Loop, values: Sequence[Array]) -> frozenset[int]:
    """The large arrays of each item's own, less those that a step makes anew."""
    first, own = len(loop.own), (*loop.own, *[True] * len(loop.step.invars))
    found = {
        i for i, shape in enumerate(loop.shapes) if own[i] and np.prod(shape) > edits.LARGEST_SMALL
    }

    def drop_remade(values: Sequence[Array]) -> None:
        rows: list[Any] = [
            Row(x.reshape(len(x), -1), 0, x.shape[1:]) if i in found else x[0] if own[i] else x
            for i, x in enumerate(values)
        ]
        for i, new in enumerate(edits.evaluate(loop.step, rows)[:-1], first):
            if i in found and not (isinstance(new, Row) and new.table is rows[i].table):
                found.remove(i)

    before = None
    while max(found, default=-1) >= first and found != before:
        before = set(found)
        jax.eval_shape(lambda values: drop_remade(values), values)  # A new function traces anew.
    return frozenset(found)


def _split(loop: Loop, tabled: frozenset[int], values: Sequence[Array]) -> Any:
    """The shared constants; and the items' own arrays, of which the large ones are flattened."""
    shared = {i: values[i] for i, is_own in enumerate(loop.own) if not is_own}
    own = ((i, x) for i, x in enumerate(values) if i not in shared)
    return shared, {i: x.reshape(len(x), -1) if i in tabled else x for i, x in own}


def _load(stores: dict[int, Array], tabled: frozenset[int], item: Array) -> dict[int, Array]:
    """The small arrays of these items, with the lanes last: only that axis is vectorised."""
    small = ((i, x.at[item]) for i, x in stores.items() if i not in tabled)
    found = ((i, x.get(mode="promise_in_bounds", wrap_negative_indices=False)) for i, x in small)
    return {i: jnp.moveaxis(x, 0, -1) for i, x in found}


def _step(
    loop: Loop,
    tabled: frozenset[int],
    is_fused: bool,
    shared: dict[int, Array],
    stores: dict[int, Array],
    item: Array,
    alive: Array,
    values: dict[int, Array],
) -> tuple[Array, dict[int, Array], dict[int, Edit]]:
    """One step of one lane, which changes nothing unless it is `alive`."""
    rows = {i: Row(stores[i], item, loop.shapes[i]) for i in tabled}
    inputs = shared | values | rows
    barrier = fusing.kept_apart if is_fused else lax.optimization_barrier
    *state, goes_on = edits.evaluate(loop.step, [inputs[i] for i in range(len(inputs))], barrier)
    changed, pending = {}, {}
    for i, new in enumerate(state, len(loop.own)):
        if i not in tabled:
            changed[i] = select(alive, jnp.asarray(edits.whole(new), values[i].dtype), values[i])
        elif new.edits:
            places, written = map(jnp.stack, zip(*new.edits, strict=True))
            pending[i] = Edit(jnp.where(alive, places, -1), written)
    return alive & goes_on, changed, pending


def _work(
    loop: Loop,
    tabled: frozenset[int],
    width: int,
    is_fused: bool,
    values: Sequence[Array],
    alive: Array,
) -> list[Array]:
    count, first = len(alive), len(loop.own)
    if is_fused and width // 8 <= count < width:  # Fewer lanes are not vectorised, and take longer.
        padded = [
            x if i < first and not loop.own[i] else x[np.arange(width) % count]
            for i, x in enumerate(values)
        ]
        last = _work(loop, tabled, width, True, padded, jnp.pad(alive, (0, width - count)))
        return [x[:count] for x in last]
    width, (shared, stores) = min(width, count), _split(loop, tabled, values)
    enter = _write_in_turn if is_fused else _write_at_once

    def settled(tables: dict[int, Array], lanes: _Lanes) -> dict[int, Array]:
        return {i: enter(x, lanes.item, lanes.pending[i]) for i, x in tables.items()}

    def advance(lanes: _Lanes, constants: dict[int, Array], tables: Any = None) -> _Lanes:
        step = functools.partial(_step, loop, tabled, is_fused, shared, stores | (tables or {}))
        return _Lanes(
            lanes.item,
            *jax.vmap(step, -1, (0, -1, 0))(lanes.item, lanes.alive, constants | lanes.values),
        )

    def loaded(states: dict[int, Array], item: Array, goes_on: Array) -> Any:
        constants = _load({i: x for i, x in stores.items() if i < first}, tabled, item)
        return _Lanes(item, goes_on, _load(states, tabled, item), {}), constants

    states = {i: x for i, x in stores.items() if i >= first and i not in tabled}
    item = jnp.arange(width, dtype=jnp.int32)
    edited = {}
    if max(tabled, default=-1) >= first:
        edited = jax.eval_shape(lambda: advance(*loaded(states, item, alive[:width]))).pending
    none = {i: Edit(*(jnp.full(x.shape, -1).astype(x.dtype) for x in e)) for i, e in edited.items()}

    def stretch(carry: Any) -> Any:
        states, tables, item, goes_on, queued = carry
        lanes, constants = loaded(states, item, goes_on)
        enough = jnp.where(queued < count, width - max(width // (8 if is_fused else 4), 1), 0)

        def step(carry: Any) -> Any:
            tables = settled(*carry)
            return tables, advance(carry[1], constants, tables)

        tables, lanes = lax.while_loop(
            lambda carry: carry[1].alive.sum(dtype=jnp.int32) > enough,
            step,
            varying((tables, lanes._replace(pending=none)), values, alive),
        )
        states = (_put_in_turn if is_fused else _put_at_once)(states, item, lanes.values)
        idle = (~lanes.alive).astype(jnp.int32)
        ranks = (
            (np.tri(width, dtype=np.int32).T * idle[:, None]).sum(0) if is_fused else idle.cumsum()
        )
        following = queued + ranks.astype(jnp.int32) - 1
        takes = ~lanes.alive & (following < count)
        item = jnp.where(takes, following, item)
        goes_on = jnp.where(takes, alive[item], lanes.alive)
        return states, settled(tables, lanes), item, goes_on, following[-1] + 1

    start = (states, {i: stores[i] for i in edited}, item, alive[:width], jnp.int32(width))
    states, tables, *_ = lax.while_loop(
        lambda carry: carry[3].any() | (carry[4] < count), stretch, varying(start, values, alive)
    )
    last = stores | states | tables
    return [last[i].reshape(x.shape) for i, x in enumerate(values) if i >= first]


def _put_at_once(stores: dict[int, Array], item: Array, values: dict[int, Array]) -> Any:
    return {
        i: x.at[item].set(jnp.moveaxis(values[i], -1, 0), unique_indices=True)
        for i, x in stores.items()
    }


def _put_in_turn(stores: dict[int, Array], item: Array, values: dict[int, Array]) -> Any:
    def put(lane: Array, stores: dict[int, Array]) -> dict[int, Array]:
        return {i: write(x, read(item, lane), read(values[i], lane, -1)) for i, x in stores.items()}

    return lax.fori_loop(0, len(item), put, stores)


def _write_at_once(table: Array, item: Array, pending: Edit) -> Array:
    places, count = pending.place, pending.place.shape[1]
    later = (places[:, :, None] == places[:, None]) & ~np.tri(count, dtype=bool)
    places = jnp.where((places < 0) | later.any(axis=2), table.shape[1], places)
    return table.at[item[:, None], places].set(pending.value, mode="drop")


def _write_in_turn(table: Array, item: Array, pending: Edit) -> Array:
    rows = jnp.repeat(item, pending.place.shape[1])
    places, values = pending.place.ravel(), pending.value.ravel()

    def enter(i: Array, table: Array) -> Array:
        row, place = read(rows, i), read(places, i)
        old = lax.dynamic_slice(table, (row, place), (1, 1), allow_negative_indices=False)
        new = jnp.where(place < 0, old, read(values, i))
        return lax.dynamic_update_slice(table, new, (row, place), allow_negative_indices=False)

    return lax.fori_loop(0, len(rows), enter, table)
