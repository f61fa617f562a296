"""Compositions: rows of proportions, percentages or counts."""

import itertools
import re

import numpy as np

from jaxabc.core.words import counted, listing
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.dataset import Dataset, finish
from jaxabc.io.readers.sheet import Columns, Sheet, is_label, plain, read_sheet

_ROUNDING = 0.01
_TOTAL = re.compile(r"n|counts?|total\w*|sum|samplesize")


def read_compositions(path: PathLike, *, columns: Columns = None) -> Dataset:
    """Read a table with a row for each sample and a column for each part.

    Every row is divided by its sum. Rows with a missing value, or of zeros alone, are dropped.

    Args:
        path: A CSV or TSV file.
        columns: The parts, by name, position from 1 or range `first:last`. By default they are the
            columns that sum to 1 or 100; if none do, all columns of numbers but labels and totals.

    Returns:
        A `Dataset` whose `values`, of shape (samples, parts), are rows of proportions.
    """
    notes: list[str] = []
    sheet = read_sheet(path, notes)
    parts = _find_parts(sheet, notes) if columns is None else sheet.choose(columns)
    if len(parts) < 2:
        raise ValueError(
            f"A composition needs two or more columns of numbers. Choose them with the columns "
            f"option; {path} has: {listing(sheet.names, 30)}."
        )
    values = sheet.numbers(parts)
    for row, position in np.argwhere((values < 0) | np.isinf(values))[:1]:
        raise ValueError(f"{sheet.where(row, parts[position])} is not an amount of 0 or more.")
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
        itertools.compress(sheet.row_names(), kept),
        [sheet.names[part] for part in parts],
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


def _find_parts(sheet: Sheet, notes: list[str]) -> list[int]:
    measured = [
        column
        for column in sheet.numeric
        if not is_label(sheet.names[column]) and not _TOTAL.fullmatch(plain(sheet.names[column]))
    ]
    sample = {column: _sample(sheet, column) for column in sheet.numeric}
    parts = _closed_columns(sample, measured) or _without_sum(sample, measured)
    sheet.note_unused(parts, "parts", notes)
    return parts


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
