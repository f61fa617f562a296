"""What a reader returns, and how it reports what it changed."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxabc.core.status import warn
from jaxabc.core.words import listing


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """The content of a data file.

    Attributes:
        values: The array to give to `model.summarize`, with a row for each sampled unit.
        rows: A name for each row.
        columns: A name for each column: its site's position, its locus or its part.
        notes: What was dropped, rescaled or assumed. Each was also raised as a warning.
    """

    values: np.ndarray
    rows: tuple[str, ...]
    columns: tuple[str, ...]
    notes: tuple[str, ...] = ()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        size = f"{len(self.rows)} rows, {len(self.columns)} columns: {listing(self.columns)}"
        return "\n  ".join([f"Dataset({size})", *self.notes])


def finish(
    values: np.ndarray, rows: Iterable[str], columns: Iterable[str], notes: list[str]
) -> Dataset:
    """Build a reader's result, and warn its caller of each note."""
    for note in notes:
        warn(note)
    return Dataset(values, tuple(rows), tuple(columns), tuple(notes))
