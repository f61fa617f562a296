"""A sweep's folder: a manifest, and Parquet shards that are named by the simulations they hold.

`part-START-STOP.parquet` holds simulations START to STOP − 1, and appears whole or not at all. So
the names alone say what is done, and writers share nothing but the folder. The manifest is JSON in
the metadata of `_manifest.parquet`, a file of no rows: Polars refuses a folder with other kinds of
file in it.
"""

import contextlib
import dataclasses
import hashlib
import itertools
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxabc.core.arguments import same_simulations
from jaxabc.core.results.posterior import Info
from jaxabc.core.status import warn
from jaxabc.core.tables import storage
from jaxabc.core.tables.storage import Columns, Shapes
from jaxabc.core.tables.table import Table
from jaxabc.io import parquet
from jaxabc.io.archive import check_header
from jaxabc.io.atomic import PathLike, lock
from jaxabc.io.results import read_info

FORMAT_VERSION = 1
MANIFEST = "_manifest.parquet"
_SHARD = re.compile(r"part-(\d+)-(\d+)\.parquet")
_REMAKE = " Delete it and run the sweep again to remake its rows."


@dataclasses.dataclass(frozen=True)
class Manifest:
    """What a sweep is of.

    Attributes:
        key: The words of the key, and the name of its generator.
        given: A digest of the parameter values swept over; None for draws from the prior.
        fingerprint: Values from the first simulations, which tell one model from another.
        num_simulations: The most that any run has asked for.
        inputs: A digest of the model's inputs; None, and not stored, if it has none.
    """

    key: dict[str, Any]
    info: Info
    shapes: Shapes
    given: str | None
    fingerprint: list[list[float]]
    num_simulations: int
    inputs: str | None = None

    @property
    def layout(self) -> parquet.Layout:
        return parquet.make_layout(self.shapes, self.info.summary_names)

    @property
    def stamp(self) -> str:
        """A digest that every shard of this sweep carries."""
        text = json.dumps([self.key, self.layout, self.given, *filter(None, [self.inputs])])
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def prng_key(self) -> jax.Array:
        words = jax.device_put(np.array(self.key["words"], np.uint32))
        return jax.random.wrap_key_data(words, impl=self.key["generator"])

    def difference(self, other: "Manifest") -> str | None:
        """What keeps the rows of two sweeps from being joined, in words."""
        if self.key != other.key:
            return "key"
        if self.given != other.given:
            return "set of parameter values"
        if self.inputs != other.inputs:
            return "set of inputs"
        if bool(storage.group(self.shapes, "data")) != bool(storage.group(other.shapes, "data")):
            return "keep_data"
        if self.layout != other.layout:
            return "model"
        if self.shapes != other.shapes:
            return "model or float precision"
        ours, theirs = np.array(self.fingerprint), np.array(other.fingerprint)
        return None if same_simulations(ours, theirs) else "model"


class Shard(NamedTuple):
    start: int
    stop: int
    path: Path


def write_manifest(folder: Path, manifest: Manifest) -> None:
    header = {"format": "jaxabc", "version": FORMAT_VERSION, "kind": "sweep"}
    content = vars(manifest) | {"info": dataclasses.asdict(manifest.info)}
    if manifest.inputs is None:
        del content["inputs"]
    content["shapes"] = {
        key: [shape, dtype.name] for key, (shape, dtype) in manifest.shapes.items()
    }
    content["fingerprint"] = [list(map(repr, row)) for row in manifest.fingerprint]
    metadata = {"jaxabc": json.dumps(header | content)}
    parquet.write(
        folder / MANIFEST, [storage.allocate(manifest.shapes, 0)], manifest.layout, metadata
    )


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        raise ValueError(
            f"{folder} is not a jaxabc sweep: it has no {MANIFEST}. For Parquet files from another "
            "tool, use jaxabc.Table.from_file."
        )
    with parquet.opened(path) as file:
        text = (file.metadata.metadata or {}).get(b"jaxabc", b"null")
    try:
        content = json.loads(text)
    except ValueError:
        raise ValueError(f"{path} is damaged: its metadata are not JSON.") from None
    check_header(content, path, "sweep", FORMAT_VERSION)
    try:
        content["info"] = read_info(content["info"])
        content["shapes"] = {k: (tuple(s), np.dtype(t)) for k, (s, t) in content["shapes"].items()}
        content["fingerprint"] = [list(map(float, row)) for row in content["fingerprint"]]
        content.setdefault("inputs", None)
        return Manifest(*(content[field.name] for field in dataclasses.fields(Manifest)))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: it is not a whole manifest ({error}).") from None


def write_shard(folder: Path, manifest: Manifest, start: int, blocks: Sequence[Columns]) -> None:
    stop = start + sum(map(storage.num_rows, blocks))
    path = folder / f"part-{start:015d}-{stop:015d}.parquet"
    parquet.write(
        path, blocks, manifest.layout, {"jaxabc.shard": f"{manifest.stamp} {start} {stop}"}
    )


def list_shards(folder: Path) -> list[Shard]:
    """The shards in the order of their simulations."""
    found = ((_SHARD.fullmatch(path.name), path) for path in folder.iterdir())
    shards = sorted(Shard(int(name[1]), int(name[2]), path) for name, path in found if name)
    for earlier, later in itertools.pairwise(shards):
        if later.start < earlier.stop:
            raise ValueError(f"{later.path} repeats rows of {earlier.path.name}.{_REMAKE}")
    return shards


def check_shard(shard: Shard, manifest: Manifest) -> None:
    """Read a shard's footer, to see that the file is whole and is what its name says."""
    with parquet.opened(shard.path, _REMAKE) as file:
        found = (file.metadata.metadata or {}).get(b"jaxabc.shard"), file.metadata.num_rows
    if found != (f"{manifest.stamp} {shard.start} {shard.stop}".encode(), shard.stop - shard.start):
        raise ValueError(f"{shard.path} does not belong to this sweep, or was renamed.{_REMAKE}")


@contextlib.contextmanager
def writing(folder: Path, manifest: Manifest, rank: int, world_size: int) -> Iterator[None]:
    """Admit one writer of a share of the sweep, having changed nothing if it is refused.

    Writers with one count and world size have disjoint shares, so only those may run together.
    """
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; a sweep needs a folder.")
    plan = f"of-{world_size}-for-{manifest.num_simulations}"
    with contextlib.ExitStack() as held:
        with lock(folder / MANIFEST, what=folder, patience=600):
            for marker in folder.glob(".rank-*.lock"):
                if not marker.name.endswith(f"-{plan}.lock"):
                    with lock(folder / marker.stem[1:], what=folder):
                        pass
            held.enter_context(lock(folder / f"rank-{rank}-{plan}", what=folder))
            _register(folder, manifest)
        yield


def _register(folder: Path, manifest: Manifest) -> None:
    if not (folder / MANIFEST).exists():
        if any(folder.glob("*.parquet")):
            raise ValueError(
                f"{folder} holds Parquet files but no {MANIFEST}. Nothing was overwritten: choose "
                "a new folder."
            )
        write_manifest(folder, manifest)
        return
    stored = read_manifest(folder)
    if difference := stored.difference(manifest):
        raise ValueError(
            f"The sweep in {folder} was made with a different {difference}. Nothing was "
            "overwritten: use the same arguments, or another folder."
        )
    if (count := manifest.num_simulations) > stored.num_simulations:
        write_manifest(folder, dataclasses.replace(stored, num_simulations=count))


def remove_partial(folder: Path, share: Sequence[range]) -> None:
    """Remove what killed writers left of shards in `share`."""
    for path in folder.glob(".part-*.partial"):
        name = _SHARD.search(path.name)
        if name and any(int(name[1]) in rows for rows in share):
            path.unlink(missing_ok=True)


def open_table(folder: Path, manifest: Manifest, shards: Sequence[Shard]) -> Table:
    """The simulations below the manifest's count that these shards hold."""
    limit = manifest.num_simulations
    parts = [parquet.Part(s.path, min(s.stop, limit) - s.start) for s in shards if s.start < limit]
    source = parquet.ParquetSource(folder, parts, manifest.shapes, manifest.layout, _REMAKE)
    return Table(source, manifest.info, key=manifest.prng_key(), independent=manifest.given is None)


def load_sweep(path: PathLike) -> Table:
    """Open a sweep, finished or not."""
    folder = Path(path).absolute()
    manifest, shards = read_manifest(folder), list_shards(folder)
    for shard in shards:
        check_shard(shard, manifest)
    table = open_table(folder, manifest, shards)
    if len(table) < manifest.num_simulations:
        warn(
            f"The sweep in {path} is unfinished: it has {len(table):,} of "
            f"{manifest.num_simulations:,} simulations. Run it again to make the rest."
        )
    return table
