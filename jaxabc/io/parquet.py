"""Rows of a table as Parquet files: their columns, and reading them a block at a time."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from jax.typing import DTypeLike

from jaxabc.core import machine
from jaxabc.core.data.vectors import element_names
from jaxabc.core.extras import require
from jaxabc.core.tables import storage
from jaxabc.core.tables.storage import Columns, Shapes
from jaxabc.core.tables.table import Table
from jaxabc.core.types import DataFrame
from jaxabc.io import atomic

Layout = dict[str, list[str]]
"""For each array of a table, its columns in the file: one for each element, or one of lists."""

_GROUP_BYTES = 2**22


def make_layout(shapes: Shapes, summary_names: Sequence[str]) -> Layout:
    """The user's own names; where two clash, the later gets a prefix such as `summary.`."""
    layout: Layout = {}
    taken: set[str] = set()
    for key, (shape, _) in shapes.items():
        kind, _, name = key.partition("/")
        if kind == "data":
            names = [f"data.{name}" if name else "data"]
        else:
            names = list(summary_names) if kind == "summaries" else element_names(name, shape)
        layout[key] = []
        for column in names:
            while column in taken:
                column = f"{'summary' if kind == 'summaries' else kind}.{column}"
            layout[key].append(column)
            taken.add(column)
    return layout


def to_arrow(block: Columns, layout: Layout) -> pa.Table:
    """A block's arrays as named columns."""
    arrays = {}
    for key, names in layout.items():
        array = block[key]
        matrix = array.reshape(len(array), math.prod(array.shape[1:]))
        if key.startswith("data/") and array.ndim > 1:
            arrays[names[0]] = pa.FixedSizeListArray.from_arrays(matrix.ravel(), matrix.shape[1])
        else:
            arrays |= {name: pa.array(matrix[:, i]) for i, name in enumerate(names)}
    return pa.table(arrays)


def to_pandas(table: Table) -> DataFrame:
    """All rows of a table as a data frame."""
    require("pandas", "plot")
    shapes = table.source.shapes
    block = {key: np.asarray(table.source.whole(key)) for key in shapes}
    return to_arrow(block, make_layout(shapes, table.summary_names)).to_pandas()


def write(
    path: Path, blocks: Sequence[Columns], layout: Layout, metadata: Mapping[str, str]
) -> None:
    """Write one file atomically, with a checksum on each page."""
    table = pa.concat_tables(to_arrow(block, layout) for block in blocks)
    rows = max(_GROUP_BYTES // storage.row_bytes(storage.shapes_of(blocks[0])), 1024)
    with atomic.replace(path) as file:
        pq.write_table(
            table.replace_schema_metadata(metadata),
            file,
            row_group_size=rows,
            compression="snappy" if any(key.startswith("data/") for key in layout) else "none",
            use_dictionary=[name for name in table.column_names if _repeats(table[name])],
            write_statistics=False,
            write_page_checksum=True,
            write_batch_size=2**14,
        )


def _repeats(column: pa.ChunkedArray) -> bool:
    """Counts and grids shrink well with a dictionary. Nothing shrinks random floats."""
    if pa.types.is_nested(column.type):
        return False
    start = column.slice(0, 1024).to_numpy()
    return 2 * len(np.unique(start)) < len(start)


@contextlib.contextmanager
def opened(path: Path, advice: str = "") -> Iterator[pq.ParquetFile]:
    """Open a file, and name it in any error while it is read."""
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            yield file
    except (FileNotFoundError, PermissionError, MemoryError):
        raise
    except (pa.ArrowException, OSError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise ValueError(f"{path} is truncated or damaged: {cause}.{advice}") from None


@dataclasses.dataclass(frozen=True)
class Part:
    """A file, and how many of its first rows belong to the table."""

    path: Path
    rows: int


@dataclasses.dataclass(frozen=True)
class ParquetSource:
    """Rows on disk. `advice` ends the message about a damaged file."""

    path: Path
    parts: Sequence[Part]
    shapes: Shapes
    layout: Layout
    advice: str = ""

    def __len__(self) -> int:
        return sum(part.rows for part in self.parts)

    def blocks(self, keys: Sequence[str]) -> Iterator[Columns]:
        for part in self.parts:
            with opened(part.path, self.advice) as file:
                left = part.rows
                for block in self._read(file, keys):
                    yield storage.pick(block, slice(left))
                    left -= storage.num_rows(block)
                    if left <= 0:
                        break
            if left > 0:
                raise ValueError(f"{part.path} has lost {left:,} rows.{self.advice}")

    def whole(self, key: str) -> np.ndarray:
        shapes = {key: self.shapes[key]}
        needed = len(self) * storage.row_bytes(shapes)
        if needed > machine.USABLE_SHARE * machine.host_memory_bytes():
            raise MemoryError(
                f"Reading {key} of {self.path} whole would need {needed / 1e9:,.1f} GB of memory. "
                "Use the table's reject, quantile, take or blocks, which read a block at a time."
            )
        array, start = storage.allocate(shapes, len(self))[key], 0
        for block in self.blocks([key]):
            array[start : start + len(block[key])] = block[key]
            start += len(block[key])
        return array

    def take(self, rows: np.ndarray, keys: Sequence[str]) -> Columns:
        found = storage.allocate({key: self.shapes[key] for key in keys}, len(rows))
        first = 0
        for part in self.parts:
            low, high = np.searchsorted(rows, [first, first + part.rows])
            if low < high:
                self._take_from(part, rows[low:high] - first, storage.pick(found, slice(low, high)))
            first += part.rows
        return found

    def _take_from(self, part: Part, rows: np.ndarray, into: Columns) -> None:
        with opened(part.path, self.advice) as file:
            sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
            starts = np.cumsum([0, *sizes])
            for group in np.unique(np.searchsorted(starts, rows, side="right") - 1):
                start = starts[group]
                for block in self._read(file, list(into), [int(group)]):
                    low, high = np.searchsorted(rows, [start, start + storage.num_rows(block)])
                    for key, array in block.items():
                        into[key][low:high] = array[rows[low:high] - start]
                    start += storage.num_rows(block)

    def _read(
        self, file: pq.ParquetFile, keys: Sequence[str], groups: list[int] | None = None
    ) -> Iterator[Columns]:
        names = list(dict.fromkeys(name for key in keys for name in self.layout[key]))
        most = _GROUP_BYTES // storage.row_bytes({key: self.shapes[key] for key in keys})
        size = 1 << max(most, 1).bit_length() - 1
        for group in range(file.num_row_groups) if groups is None else groups:
            for batch in file.iter_batches(size, [group], names, use_threads=False):
                yield {key: from_arrow(batch, self.layout[key], *self.shapes[key]) for key in keys}


def from_arrow(
    batch: Any, names: Sequence[str], shape: tuple[int, ...], dtype: DTypeLike
) -> np.ndarray:
    """One array from its columns. A null becomes NaN."""
    parts = []
    for name in names:
        column = batch.column(name)
        values = column.flatten() if pa.types.is_nested(column.type) else column
        if values.null_count and np.dtype(dtype).kind != "f":
            raise ValueError(f"The column {name!r} has missing values. Remove those rows.")
        parts.append(values.to_numpy(zero_copy_only=False))
    if sum(map(len, parts)) != len(batch) * math.prod(shape):
        raise ValueError(f"The lists in the columns {list(names)[:5]} differ in length.")
    if len(parts) == 1:
        return parts[0].astype(dtype, copy=False).reshape(len(batch), *shape)
    # Each column stays contiguous, which is the order in which distances read them.
    joined = np.concatenate([part.reshape(len(batch), -1).T for part in parts], dtype=dtype)
    return joined.T.reshape(len(batch), *shape)
