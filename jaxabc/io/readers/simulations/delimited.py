"""Text tables of any length. The first block sets the layout, and Arrow reads the rest."""

import dataclasses
import io
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.csv

from jaxabc.io.atomic import PathLike
from jaxabc.io.readers import sheet
from jaxabc.io.readers.cells import is_missing, plain

Found = tuple[list[str], dict[int, np.ndarray]]
"""The names of all columns, and the content of each by its position: floats, or else words."""

_IRREGULAR = ("#", "total", "sum", "mean", "average")
MODEL = re.compile(r"(scenario|model)s?(index|id|name|number)?|modindex")
"""The names of a column that says which model made each row."""


def model_columns(table: sheet.Sheet) -> list[int]:
    """The columns of words that name each row's model."""
    named = [c for c, name in enumerate(table.names) if MODEL.fullmatch(plain(name))]
    return [column for column in named if column not in table.numeric]


def from_sheet(table: sheet.Sheet, words: list[int]) -> dict[int, np.ndarray]:
    values = dict(zip(table.numeric, table.numbers(table.numeric).T, strict=True))
    return values | {column: np.array(table.column(column), str) for column in words}


def read_blocks(blocks: Iterator[str], path: PathLike, notes: list[str]) -> Found:
    """The columns of numbers, and any that names each row's model."""
    first = next(blocks, "")
    if not first.strip():
        raise ValueError(f"{path} is empty.")
    head = sheet.parse_sheet(first, path, notes, limited=False)
    words = model_columns(head)
    blank = [
        c for c, name in enumerate(head.names) if name and all(map(is_missing, head.column(c)))
    ]
    head = dataclasses.replace(head, numeric=sorted({*head.numeric, *blank} - set(words)))
    pieces = {column: [values] for column, values in from_sheet(head, words).items()}
    decimal, lines = head.decimal_mark(head.numeric), first.count("\n")
    for block in blocks:
        found = _read_regular(block, head, words, decimal)
        if found is None:
            rows = sheet.split_rows(block, head.separator, path, limited=False)
            table = sheet.fill_sheet(head, [(lines + n, cells) for n, cells in rows], notes)
            found = from_sheet(table, words)
        for column, values in found.items():
            pieces[column].append(values)
        lines += block.count("\n")
    joined = {column: np.concatenate(pieces.pop(column)) for column in sorted(pieces)}
    return head.names, {
        c: values
        for c, values in joined.items()
        if c in words or c not in blank or not np.isnan(values).all()
    }


def _read_regular(
    block: str, head: sheet.Sheet, words: list[int], decimal: str
) -> dict[int, np.ndarray] | None:
    """A block of plain rows, quickly; None if it needs the rules for tables."""
    if any(map(block.lower().__contains__, _IRREGULAR)):
        return None
    if head.separator == " ":
        block = "\n".join([" ".join(line.split()) for line in block.split("\n")])
    types = dict.fromkeys(map(str, head.numeric), pa.float64())
    types |= dict.fromkeys(map(str, words), pa.string())
    try:
        found = pyarrow.csv.read_csv(
            io.BytesIO(block.encode()),
            pyarrow.csv.ReadOptions(
                column_names=list(map(str, range(len(head.rows[0])))),
                use_threads=False,
                block_size=4 * len(block) + 1,
            ),
            pyarrow.csv.ParseOptions(delimiter=head.separator),
            pyarrow.csv.ConvertOptions(
                include_columns=list(types), column_types=types, decimal_point=decimal
            ),
        )
    except pa.ArrowException:
        return None
    values = {column: np.array(found[str(column)]) for column in head.numeric}
    if np.all([np.isnan(numbers) for numbers in values.values()], axis=0).any():
        return None  # A row of empty cells is no simulation.
    return values | {c: np.char.strip(np.array(found[str(c)].to_pylist(), str)) for c in words}
