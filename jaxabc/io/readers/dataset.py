"""What a reader returns, and how it reports what it changed."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxabc.core.status import warn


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


def listing(items: Iterable[object], limit: int = 12) -> str:
    """Join names or numbers for a message, shortened and with no control character."""
    items = list(items)
    shown = ", ".join(printable(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit:,} more"


def printable(item: object, limit: int = 60) -> str:
    """Text from a file, made safe to show on one line of a terminal."""
    text = str(item)
    text = text if len(text) <= limit else text[: limit - 3] + "..."
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def counted(number: int, noun: str) -> str:
    """`1 row`, `2 rows`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
