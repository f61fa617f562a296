"""The storage behind a table: named arrays that share their first axis, read a block at a time."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol, TypeVar

import numpy as np

T = TypeVar("T")

Columns = dict[str, np.ndarray]
"""Arrays under the keys "params/NAME", "records/NAME", "summaries" and "data/NAME"."""

Shapes = dict[str, tuple[tuple[int, ...], np.dtype]]
"""The shape and type of one row of each array."""


class Source(Protocol):
    """Rows in memory or on disk."""

    @property
    def shapes(self) -> Shapes: ...

    def __len__(self) -> int: ...

    def blocks(self, keys: Sequence[str]) -> Iterator[Columns]:
        """All rows in order, in blocks of any size."""

    def whole(self, key: str) -> np.ndarray:
        """One array, in memory."""

    def take(self, rows: np.ndarray, keys: Sequence[str]) -> Columns:
        """The rows at these positions, which are sorted."""


class MemorySource:
    """Rows that are in memory."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns

    @property
    def shapes(self) -> Shapes:
        return shapes_of(self.columns)

    def __len__(self) -> int:
        return num_rows(self.columns)

    def blocks(self, keys: Sequence[str]) -> Iterator[Columns]:
        yield {key: self.columns[key] for key in keys}

    def whole(self, key: str) -> np.ndarray:
        return self.columns[key]

    def take(self, rows: np.ndarray, keys: Sequence[str]) -> Columns:
        return {key: self.columns[key][rows] for key in keys}


class SomeSummaries:
    """The rows of another source, with only the summaries at some places."""

    def __init__(self, source: Source, places: Sequence[int]) -> None:
        self._source, self._places = source, list(places)

    @property
    def shapes(self) -> Shapes:
        shapes = self._source.shapes
        return shapes | {"summaries": ((len(self._places),), shapes["summaries"][1])}

    def __len__(self) -> int:
        return len(self._source)

    def blocks(self, keys: Sequence[str]) -> Iterator[Columns]:
        return map(self._chosen, self._source.blocks(keys))

    def whole(self, key: str) -> np.ndarray:
        return self._chosen({key: self._source.whole(key)})[key]

    def take(self, rows: np.ndarray, keys: Sequence[str]) -> Columns:
        return self._chosen(self._source.take(rows, keys))

    def _chosen(self, columns: Columns) -> Columns:
        return {k: x[:, self._places] if k == "summaries" else x for k, x in columns.items()}


def shapes_of(columns: Columns) -> Shapes:
    return {key: (array.shape[1:], array.dtype) for key, array in columns.items()}


def row_bytes(shapes: Shapes) -> int:
    return sum(math.prod(shape) * dtype.itemsize for shape, dtype in shapes.values())


def allocate(shapes: Shapes, count: int) -> Columns:
    return {key: np.empty((count, *shape), dtype) for key, (shape, dtype) in shapes.items()}


def num_rows(columns: Columns) -> int:
    return len(next(iter(columns.values())))


def pick(columns: Columns, rows: np.ndarray | slice) -> Columns:
    return {key: array[rows] for key, array in columns.items()}


def join(blocks: Sequence[Columns]) -> Columns:
    if len(blocks) == 1:
        return blocks[0]
    return {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0]}


def group(columns: dict[str, T], prefix: str) -> dict[str, T]:
    """The entries under `prefix/`, by their own names."""
    found = (key for key in columns if key.startswith(f"{prefix}/"))
    return {key.partition("/")[2]: columns[key] for key in found}


def rechunk(blocks: Iterable[Columns], size: int) -> Iterator[Columns]:
    """The same rows in blocks of exactly `size`, but for the last."""
    pending: list[Columns] = []
    held = 0
    for block in blocks:
        start, count = 0, num_rows(block)
        while start < count:
            stop = min(count, start + size - held)
            pending.append(pick(block, slice(start, stop)))
            held, start = held + stop - start, stop
            if held == size:
                yield join(pending)
                pending, held = [], 0
    if pending:
        yield join(pending)
