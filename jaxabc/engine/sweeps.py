"""`sweep`: simulations streamed to a folder of Parquet shards."""

import dataclasses
import functools
import hashlib
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxabc.core.arguments import check_count, check_seconds
from jaxabc.core.model import inputs
from jaxabc.core.model.model import Model
from jaxabc.core.results.posterior import Info
from jaxabc.core.rng.keys import is_typed, key_words
from jaxabc.core.status import Status, warn
from jaxabc.core.tables import storage
from jaxabc.core.tables.storage import Columns
from jaxabc.core.tables.table import Table
from jaxabc.core.types import Devices, Key
from jaxabc.engine.progress import Progress
from jaxabc.engine.recognition import fingerprint, is_same_model, nudged
from jaxabc.engine.simulation import Simulations
from jaxabc.engine.tables import RowStream, describe
from jaxabc.io.atomic import PathLike

if TYPE_CHECKING:
    from jaxabc.io.shards import Manifest

_SHARD_BYTES = 2**25
_STRIPES_A_RANK = 8
_PROBES, _PROBED_COLUMNS = 64, 64


def sweep(
    key: Key,
    model: Model,
    n: float | None,
    path: PathLike,
    *,
    params: Mapping[str, Any] | None = None,
    keep_data: bool = False,
    rank: int | None = None,
    world_size: int | None = None,
    shard_size: int | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    devices: Devices = None,
    progress: bool = True,
) -> Table:
    """Write the rows of `simulate(key, model, n)` to the folder `path`, in constant memory.

    Only the rows that the folder lacks are made: the same call resumes a sweep that was stopped in
    any way, and a larger `n` extends it. Another key or model is refused.

    Args:
        key, model, n, params, keep_data: As for `simulate`.
        path: The folder.
        rank, world_size: This job makes share `rank` (from 0) of `world_size`. Jobs need nothing
            in common but the folder. Under `jax.distributed`, by default each process is a rank.
        shard_size: The most rows in a file; by default those that fill 32 MB. A slow sweep also
            ends a file every few seconds at first, and every five minutes at the least.
        max_seconds: Stop, with everything saved, after this long.
        batch_size, devices, progress: As for `rejection`; the devices are this process's own.

    Returns:
        The `Table` on disk, with as many of the first `n` rows as the folder then holds.

    Examples:
        >>> def simulator(key, params):
        ...     return {"x": params["mu"] + jax.random.normal(key)}
        >>> model = jaxabc.Model({"mu": dist.Normal(0, 1)}, simulator)
        >>> len(jaxabc.sweep(jax.random.key(0), model, 100, "sims", progress=False))
        100
        >>> len(jaxabc.sweep(jax.random.key(0), model, 200, "sims", progress=False))  # Adds 100.
        200
    """
    from jaxabc.io import shards  # Imports pyarrow, which is slow to load.

    deadline, folder = time.monotonic() + check_seconds(max_seconds), Path(path).absolute()
    hosts_share = rank is None and world_size is None and jax.process_count() > 1
    rank, world_size = _check_rank(rank, world_size)
    if jax.process_count() > 1:
        devices = _own_devices(devices)
    stream = RowStream(
        Simulations(key, model, batch_size=batch_size, devices=devices), params, keep_data
    )
    if stream.traced:
        raise ValueError("sweep writes files, so it cannot run inside jax.jit; simulate can.")
    count = stream.count(n)
    shard_size = _SHARD_BYTES // stream.row_bytes + 1 if shard_size is None else shard_size
    shard_size = check_count("shard_size", shard_size)
    manifest = shards.Manifest(**_identity(key, stream), num_simulations=count)
    if (folder / shards.MANIFEST).is_file():
        manifest = _recognised(manifest, shards.read_manifest(folder), stream)
    share = _share(count, rank, world_size)
    with shards.writing(folder, manifest, rank, world_size):
        found = shards.list_shards(folder)
        done = [s for s in found if any(s.start < r.stop and r.start < s.stop for r in share)]
        for shard in done:
            shards.check_shard(shard, manifest)
        shards.remove_partial(folder, share)
        writer = _Writer(functools.partial(shards.write_shard, folder, manifest), shard_size)
        missing = [gap for rows in share for gap in _gaps(rows, done)]
        with Progress("sweep", progress) as bar:
            status = _fill(stream, missing, sum(map(len, share)), writer, bar, deadline)
    if hosts_share and status != Status.INTERRUPTED:
        from jax.experimental import multihost_utils

        multihost_utils.sync_global_devices("jaxabc.sweep")
    table = shards.open_table(folder, manifest, shards.list_shards(folder))
    if status != Status.SUCCESS:
        warn(
            f"sweep stopped early ({status}), with {len(table):,} of {count:,} simulations saved. "
            "Run it again to go on."
        )
    return dataclasses.replace(table, model=stream.model, status=status)


def check_made_by(path: PathLike, model: Model) -> None:
    """Raise unless the sweep in `path` holds draws from the prior of this very model."""
    from jaxabc.io import shards

    stored = shards.read_manifest(Path(path))
    key, keep_data = stored.prng_key(), bool(storage.group(stored.shapes, "data"))
    stream = RowStream(Simulations(key, model), None, keep_data)
    fresh = dataclasses.replace(stored, **_identity(key, stream))
    if difference := stored.difference(_recognised(fresh, stored, stream)):
        raise ValueError(
            f"The sweep in {path} was made with a different {difference}. Make it with the same "
            "file, prior and options."
        )


def _check_rank(rank: int | None, world_size: int | None) -> tuple[int, int]:
    if rank is None and world_size is None:
        return jax.process_index(), jax.process_count()
    if rank is None or world_size is None:
        raise ValueError("Give both rank and world_size, or neither.")
    rank, world_size = check_count("rank", rank, 0), check_count("world_size", world_size)
    if rank >= world_size:
        raise ValueError(f"rank counts from 0, so it must be below {world_size}; got {rank}.")
    return rank, world_size


def _own_devices(devices: Devices) -> list[Any]:
    if devices is None or isinstance(devices, int):
        return jax.local_devices()[:devices]
    listed = [devices] if isinstance(devices, jax.Device) else devices
    return [device for device in listed if device.process_index == jax.process_index()]


def _identity(key: Key, stream: RowStream) -> dict[str, Any]:
    """The manifest's fields. A model is known by what it simulates, whatever its code or JAX."""
    typed = key if is_typed(key) else jax.random.wrap_key_data(key)
    probes = stream.probes(_PROBES)
    digest = hashlib.sha256()
    for array in (stream.given or {}).values():
        digest.update(np.ascontiguousarray(array).data)
    return {
        "key": {"words": key_words(key).tolist(), "generator": str(jax.random.key_impl(typed))},
        "info": Info.of(stream.model, "table"),
        "shapes": storage.shapes_of(probes),
        "given": None if stream.given is None else digest.hexdigest(),
        "fingerprint": _fingerprint(probes).tolist(),
        "inputs": inputs.digest(stream.model.inputs),
    }


def _fingerprint(probes: Columns) -> np.ndarray:
    return fingerprint(probes.values(), _PROBED_COLUMNS)


def _recognised(fresh: "Manifest", stored: "Manifest", stream: RowStream) -> "Manifest":
    """`fresh`, with the stored fingerprint if rounding alone keeps the two apart."""
    adopted = dataclasses.replace(fresh, fingerprint=stored.fingerprint)
    if not stored.difference(fresh) or stored.difference(adopted):
        return fresh
    params = storage.group(stream.probes(_PROBES), "params")
    others = (_fingerprint(stream.probes(_PROBES, x)) for x in nudged(params))
    theirs, ours = np.array(stored.fingerprint), np.array(fresh.fingerprint)
    return adopted if is_same_model(theirs, ours, others, _fingerprint(params).shape[1]) else fresh


def _share(count: int, rank: int, world_size: int) -> list[range]:
    """A rank's stripes. They are spread over the range, so that an extension is shared out too."""
    stripes = world_size * _STRIPES_A_RANK if world_size > 1 else 1
    return [
        range(count * stripe // stripes, count * (stripe + 1) // stripes)
        for stripe in range(rank, stripes, world_size)
    ]


def _gaps(rows: range, shards: Sequence[Any]) -> Iterator[range]:
    """The parts of `rows` that no shard holds."""
    start = rows.start
    for shard in shards:
        if gap := range(start, min(shard.start, rows.stop)):
            yield gap
        start = max(start, shard.stop)
    if start < rows.stop:
        yield range(start, rows.stop)


def _fill(
    stream: RowStream,
    missing: list[range],
    total: int,
    writer: "_Writer",
    bar: Progress,
    deadline: float,
) -> Status:
    done = total - sum(map(len, missing))
    try:
        for rows in missing:
            start = rows.start
            for piece in stream.pieces(rows):
                writer.add(start, piece)
                start, done = start + storage.num_rows(piece), done + storage.num_rows(piece)
                bar.show(functools.partial(describe, done, total))
                if done < total and time.monotonic() > deadline:
                    return Status.MAX_SECONDS
    except KeyboardInterrupt:
        return Status.INTERRUPTED
    finally:
        writer.close()
    return Status.SUCCESS


class _Writer:
    """Gathers consecutive rows into shards, and writes one while the next is simulated."""

    def __init__(self, write: Callable[[int, list[Columns]], None], shard_size: int) -> None:
        self._write, self._shard_size = write, shard_size
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="jaxabc-writer")
        self._writing: Future[None] | None = None
        self._pending: list[tuple[int, Columns]] = []
        self._opened = self._flushed = time.monotonic()

    def add(self, start: int, piece: Columns) -> None:
        while count := storage.num_rows(piece):
            if self._pending and start != self._rows().stop:
                self._flush()
            room = self._shard_size - len(self._rows())
            self._pending.append((start, storage.pick(piece, slice(room))))
            if count >= room:
                self._flush()
            start, piece = start + room, storage.pick(piece, slice(room, None))
        # A kill loses about a twentieth of the time spent, between five seconds and five minutes.
        now = time.monotonic()
        if now - self._flushed > min(max((now - self._opened) / 20, 5), 300):
            self._flush()

    def close(self) -> None:
        """Write what is left, and raise if any write failed."""
        with self._thread:
            self._flush()
            self._wait()

    def _rows(self) -> range:
        if not self._pending:
            return range(0)
        (first, _), (last, piece) = self._pending[0], self._pending[-1]
        return range(first, last + storage.num_rows(piece))

    def _flush(self) -> None:
        self._wait()
        # Ctrl-C between these lines can lose the rows, but never write them twice.
        pending, self._pending = self._pending, []
        if pending:
            blocks = [piece for _, piece in pending]
            self._writing = self._thread.submit(self._write, pending[0][0], blocks)
        self._flushed = time.monotonic()

    def _wait(self) -> None:
        if self._writing is not None:
            self._writing.result()
