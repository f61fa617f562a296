"""Compositions: rows of proportions, percentages or counts."""

import itertools
import re

import numpy as np

from jaxabc.core.words import counted, listing
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.cells import Columns, is_label, plain
from jaxabc.io.readers.dataset import Dataset, ambiguous, finish
from jaxabc.io.readers.sheet import Sheet, read_sheet

_ROUNDING = 0.01
_COUNT = re.compile(r"n|counts?|samplesize")
_TOTAL = re.compile(r"total\w*|sum")
_ELEMENT = re.compile(r"(C|H|O|P|K|S|Ca|Mg|Na|Fe|Si|Al)([^A-Za-z].*)?")


def read_compositions(
    path: PathLike, *, columns: Columns = None, sheet: str | int | None = None
) -> Dataset:
    """Read a table with a row for each sample and a column for each part.

    Every row is divided by its sum. Rows with a missing value, or of zeros alone, are dropped.

    Args:
        path: A CSV or TSV file, or a workbook.
        columns: The parts, by name, position from 1 or range `first:last`. By default they are the
            columns that sum to 1 or 100; if none do, all columns of numbers but labels and totals.
        sheet: A workbook's sheet, by name or position from 1; by default the only one with data.

    Returns:
        A `Dataset` whose `values`, of shape (samples, parts), are rows of proportions.

    Examples:
        >>> with open("diet.csv", "w") as file:
        ...     _ = file.write("bird,fish,krill\\na,25,75\\nb,100,0\\n")
        >>> jaxabc.read_compositions("diet.csv", columns="fish:krill").values.tolist()
        [[0.25, 0.75], [1.0, 0.0]]
    """
    notes: list[str] = []
    table = read_sheet(path, notes, sheet)
    parts = _find_parts(table) if columns is None else table.choose(columns)
    if len(parts) < 2:
        raise ValueError(
            f"A composition needs two or more columns of numbers. Choose them with the columns "
            f"option; {path} has: {listing(table.names, 30)}."
        )
    table.note_reading({"the parts": parts}, notes)
    values = table.numbers(parts)
    for row, position in np.argwhere((values < 0) | np.isinf(values))[:1]:
        raise ValueError(f"{table.where(row, parts[position])} is not an amount of 0 or more.")
    sums = values.sum(axis=1)
    for dropped, cause in ((np.isnan(sums), "a missing value"), (sums == 0, "only zeros")):
        if dropped.any():
            notes.append(f"Dropped {_rows(dropped, f'with {cause}')}.")
    kept = sums > 0
    if not kept.any():
        raise ValueError(
            f"Every row of {path} has a missing value or only zeros. Write 0 for none."
        )
    _note_rescaling(sums, kept, notes)
    return finish(
        values[kept] / sums[kept, None],
        itertools.compress(table.row_names(), kept),
        [table.names[part] for part in parts],
        notes,
    )


def _rows(mask: np.ndarray, description: str) -> str:
    numbers = np.flatnonzero(mask) + 1
    return f"{counted(len(numbers), 'row')} {description} (data rows: {listing(numbers)})"


def _note_rescaling(sums: np.ndarray, kept: np.ndarray, notes: list[str]) -> None:
    off = {whole: kept & (abs(sums / whole - 1) > _ROUNDING * 1.0001) for whole in (1, 100)}
    whole = min(off, key=lambda whole: off[whole].sum())
    if 2 * off[whole].sum() > kept.sum():
        notes.append(
            "The rows do not sum to 1 or 100, so they were read as counts or amounts, and each was "
            "divided by its sum."
        )
    elif off[whole].any():
        notes.append(f"Rescaled {_rows(off[whole], f'whose sum is not {whole}')}.")


def _find_parts(sheet: Sheet) -> list[int]:
    sample = {column: _sample(sheet, column) for column in sheet.numeric}
    names = {column: plain(sheet.names[column]) for column in sheet.numeric}
    totals = [column for column, name in names.items() if _TOTAL.fullmatch(name)]
    # Total C and Total N are parts, and so is an N beside other elements.
    totals = [column for column in totals if len(totals) == 1 or names[column] in ("total", "sum")]
    chemical = any(map(_ELEMENT.fullmatch, sheet.names))
    counts = [
        column
        for column, name in names.items()
        if _COUNT.fullmatch(name)
        and _is_whole(sample[column])
        and not (chemical and sheet.names[column].startswith("N"))
    ]
    measured = [c for c in names if not is_label(sheet.names[c]) and c not in (*totals, *counts)]
    return _closed_columns(sample, measured) or _without_labels(
        sheet, sample, _without_sum(sample, measured)
    )


def _is_whole(values: np.ndarray) -> bool:
    return not (values[~np.isnan(values)] % 1).any()


def _without_labels(sheet: Sheet, sample: dict[int, np.ndarray], parts: list[int]) -> list[int]:
    """Leave out the columns whose numbers name or date the rows, whatever they are called."""
    years = [c for c in parts if _is_whole(sample[c]) and (abs(sample[c] - 1975) < 125).all()]
    if len(years) == 1 and len(parts) > 2:
        if max(np.nanmax(sample[c], initial=0) for c in parts if c not in years) > 1000:
            raise ambiguous(sheet.path, sheet.title(years[0]), "a year", "a part", "columns")
        parts = [column for column in parts if column not in years]
    for end in (0, -1):
        while len(parts) > 2 and _numbers_rows(sheet, sample, parts, end):
            parts = [column for column in parts if column != parts[end]]
    return parts


def _numbers_rows(sheet: Sheet, sample: dict[int, np.ndarray], parts: list[int], end: int) -> bool:
    """Whether the first or the last column is a row's number; an error if it may be."""
    column = parts[end]
    values = sample[column]
    if len(values) < 3 or not _is_whole(values):
        return False
    steps = np.diff(values)
    alone = not any(_is_whole(sample[other]) for other in parts if other != column)
    rising, even = (steps > 0).all(), (steps == steps[0]).all()
    counting = rising and even and (steps[0] == 1 or len(sheet.rows) > len(values))
    if (counting and len(values) > 3) or (rising and alone and values[0] <= 1):
        return True
    ordered = (steps >= 0).all() and (steps.any() or alone) and (alone or len(values) > 6)
    distinct = len(np.unique(values)) == len(values)
    if end == 0 and (counting or ordered or (alone and distinct)):
        raise ambiguous(sheet.path, sheet.title(column), "a label", "a part", "columns")
    return False


def _sample(sheet: Sheet, column: int) -> np.ndarray:
    """Up to 400 values from all over a column; a cell that is not a number counts as missing."""
    values = []
    for row in sheet.rows[:: len(sheet.rows) // 400 + 1]:
        try:
            values.append(float(row[column].rstrip("% ").replace(",", ".")))
        except ValueError:
            values.append(np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _closed_columns(sample: dict[int, np.ndarray], measured: list[int]) -> list[int]:
    """The set of columns whose sum is nearest to 1 or 100, if it is that in most rows."""
    candidates = [list(sample), measured]
    for dropped in range(1, 4 if len(measured) <= 16 else 2 if len(measured) <= 200 else 1):
        size = max(len(measured) - dropped, 0)
        candidates.extend(map(list, itertools.combinations(measured, size)))
    best, smallest = [], np.inf
    for columns in (columns for columns in candidates if len(columns) > 1):
        values = np.stack([sample[column] for column in columns], axis=1)
        values = values[~np.isnan(values).any(axis=1)]
        # Sparse counts often sum to 1 by chance.
        for whole in (1, 100) if (values % 1).any() or columns is measured else (100,):
            error = abs(values.sum(axis=1) / whole - 1)
            if error.size and np.mean(error <= _ROUNDING * 1.0001) >= 0.75:
                score = np.minimum(error, 2 * _ROUNDING).mean()
                if score < smallest - 1e-9:
                    best, smallest = columns, score
    return best


def _without_sum(sample: dict[int, np.ndarray], measured: list[int]) -> list[int]:
    """Leave out a column that is the sum of all the others."""
    if len(measured) < 3:
        return measured
    half = sum(sample[column] for column in measured) / 2
    known = ~np.isnan(half)
    sums = [c for c in measured if np.allclose(sample[c][known], np.asarray(half)[known], 1e-3)]
    return [column for column in measured if [column] != sums]
