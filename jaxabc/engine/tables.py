"""`simulate`: a table of simulations in memory. Also the stream of rows that a sweep writes."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxabc.core.arguments import check_count, suggest
from jaxabc.core.data.labels import as_array
from jaxabc.core.data.precision import check_range
from jaxabc.core.data.vectors import named_leaves
from jaxabc.core.model.model import Model
from jaxabc.core.pytrees import is_traced
from jaxabc.core.results.posterior import Info
from jaxabc.core.status import Status, warn
from jaxabc.core.tables import storage
from jaxabc.core.tables.storage import Columns, MemorySource
from jaxabc.core.tables.table import Table
from jaxabc.core.types import Devices, Key, NamedArrays
from jaxabc.engine.progress import Progress
from jaxabc.engine.python.steps import standing_in
from jaxabc.engine.resources import check_memory
from jaxabc.engine.simulation import Simulations


def simulate(
    key: Key,
    model: Model,
    n: float | None = None,
    *,
    params: Mapping[str, Any] | None = None,
    keep_data: bool = False,
    batch_size: int | None = None,
    devices: Devices = None,
    progress: bool = True,
) -> Table:
    """Draw `n` parameter values from the prior, simulate at each, and keep all of it in memory.

    Row i is simulation i of `rejection` and of `sweep` with the same key. Ctrl-C returns the rows
    made so far. It also works inside `jax.jit`.

    Args:
        key: A PRNG key.
        model: The model.
        n: The number of simulations; by default, one for each row of `params`.
        params: Values to use instead of the prior's, as arrays by name with a row for each. A
            larger `n` goes through them again.
        keep_data: Whether to keep what the simulator returns, as `table.data`.
        batch_size, devices, progress: As for `rejection`.

    Returns:
        The table, in memory.

    Examples:
        >>> def simulator(key, params):
        ...     return {"x": params["mu"] + jax.random.normal(key)}
        >>> model = jaxabc.Model({"mu": dist.Normal(0, 1)}, simulator)
        >>> table = jaxabc.simulate(jax.random.key(0), model, 5000, progress=False)
        >>> table.params["mu"].shape, table.summaries.shape
        ((5000,), (5000, 1))
    """
    stream = RowStream(
        Simulations(key, model, batch_size=batch_size, devices=devices), params, keep_data
    )
    count, status = stream.count(n), Status.SUCCESS
    if stream.traced:
        found = stream.rows(0, count)
    else:
        check_memory(count * stream.row_bytes, f"A table of {count:,} simulations")
        with stream.stopping_together(), Progress("simulate", progress) as bar:
            found = _gather(stream, count, bar)
    if (made := storage.num_rows(found)) < count:
        status = Status.INTERRUPTED
        warn(f"simulate stopped early, with {made:,} of {count:,} simulations: {status.message}.")
    return Table(
        MemorySource(found),
        Info.of(stream.model, "table"),
        stream.model,
        key,
        params is None,
        status,
    )


def _gather(stream: "RowStream", count: int, bar: Progress) -> Columns:
    found: Columns = {}
    done = 0
    try:
        for piece in stream.pieces(range(count)):
            found = found or storage.allocate(storage.shapes_of(piece), count)
            for name, array in piece.items():
                found[name][done : done + len(array)] = array
            done += storage.num_rows(piece)
            bar.show(functools.partial(describe, done, count))
    except KeyboardInterrupt:
        if not done:
            raise
    return storage.pick(found, slice(done))


def describe(done: int, count: int) -> tuple[float, str]:
    """The progress bar's fraction and text."""
    return done / max(count, 1), f"{done:,} of {count:,} simulations"


class RowStream:
    """The rows of a table by index, from the prior or from given parameter values."""

    def __init__(
        self, simulations: Simulations, params: NamedArrays | None, keep_data: bool
    ) -> None:
        self._simulations, self._keep_data = simulations, bool(keep_data)
        self.given = None if params is None else _check_params(params, simulations.model)
        self.model = simulations.model
        self.traced = simulations.engine.traced
        self.stopping_together = simulations.engine.workers.stopping_together
        self.row_bytes = simulations.row_bytes(self._keep_data)

    def count(self, n: float | None) -> int:
        """The number of rows that the user's `n` stands for."""
        if n is None and self.given is not None:
            return storage.num_rows(self.given)
        return check_count("n, the number of simulations,", n)

    def rows(self, start: int, count: int, given: Columns | None = None) -> Columns:
        """Rows start, ..., start + count − 1; at the `given` parameters, if there are any."""
        if given is None and self.given is not None:
            index = np.arange(start, start + count) % storage.num_rows(self.given)
            given = storage.pick(self.given, index)
        rows = self._simulations.rows(start, count, given, self._keep_data)
        found = {f"params/{name}": array for name, array in rows.params.items()}
        found |= {f"records/{name}": array for name, array in rows.records.items()}
        found["summaries"] = rows.summaries
        if self._keep_data:
            leaves = named_leaves(rows.data, "data")
            found |= {f"data/{name[5:]}": array for name, array in leaves if array.size}
        return found

    def probes(self, count: int, given: Columns | None = None) -> Columns:
        """The first rows, as far as they serve to tell this model from another."""
        with standing_in(self.model.signature().hosts, self._simulations.key):
            return self.rows(0, count, given)

    def pieces(self, rows: range) -> Iterator[Columns]:
        """A range of rows, in pieces that each take a moment and little memory."""
        start = rows.start
        while start < rows.stop:
            make = functools.partial(self.rows, start)
            piece, count = self._simulations.piece(
                rows.stop - start, len(rows), self._keep_data, make
            )
            start += count
            yield piece


def _check_params(params: NamedArrays, model: Model) -> Columns:
    wanted = model.signature().params
    if not isinstance(params, Mapping) and not hasattr(params, "columns"):
        raise TypeError("params must be a dict of arrays, with a row for each simulation.")
    for name in getattr(params, "columns", params):
        if name not in wanted:
            raise ValueError(f"The model has no parameter {name!r}. {suggest(name, wanted)}")
    found = {}
    for name, spec in wanted.items():
        if name not in params:
            raise ValueError(f"params lacks {name!r}; give values for each of {list(wanted)}.")
        values = jax.numpy.asarray(params[name]) if is_traced(params) else as_array(params[name])
        if values.shape == spec.shape:
            values = values[None]
        if values.shape[1:] != spec.shape or not values.size or values.dtype.kind not in "biuf":
            raise ValueError(
                f"params[{name!r}] must be numbers of shape {('rows', *spec.shape)}; "
                f"got {values.shape}."
            )
        if not is_traced(values) and spec.dtype.kind != "f" and (values % 1 != 0).any():
            raise ValueError(f"params[{name!r}] must be whole numbers, as in the prior.")
        if not is_traced(values):
            check_range(
                f"params[{name!r}]", values.astype(float if spec.dtype.kind == "f" else int)
            )
        found[name] = values.astype(spec.dtype)
    lengths = {name: len(values) for name, values in found.items()}
    count = max(lengths.values())
    if not set(lengths.values()) <= {1, count}:
        raise ValueError(f"params must have one value, or one number of rows; they have {lengths}.")
    rows: dict[str, Any] = {
        n: x if len(x) == count else x.repeat(count, 0) for n, x in found.items()
    }
    return rows
