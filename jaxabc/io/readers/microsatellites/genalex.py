"""GenAlEx: a row of counts, a row of titles and a header, above a row for each individual."""

import itertools

import numpy as np

from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.cells import is_number, is_text
from jaxabc.io.readers.microsatellites.alleles import is_y_locus, read_column, to_numbers
from jaxabc.io.readers.microsatellites.genotypes import Genotypes
from jaxabc.io.readers.microsatellites.pairs import locus_name, named_as_copies, share_alleles
from jaxabc.io.readers.sheet import Row, Sheet

_FIRST_LOCUS = 2


def find_start(rows: list[Row]) -> int | None:
    """The position of the row that counts the loci, individuals and populations, if any does."""
    for position, (_, cells) in enumerate(rows[:5]):
        if len(cells) >= 3 and all(map(str.isdecimal, cells[:3])):
            below = [[*row, "", ""][:3] for _, row in rows[position + 1 : position + 4]]
            titled = len(below) > 1 and not is_number(below[0][2])
            named = any(is_text(row[2]) for row in below[:2]) or _sizes(cells)
            return position if titled and named and int(cells[0]) else None
        if sum(map(is_number, cells)) > 1:
            break
    return None


def parse(rows: list[Row], path: PathLike, notes: list[str]) -> Genotypes:
    counts = rows[0][1]
    num_loci, num_individuals = int(counts[0]), int(counts[1])
    untitled = is_text([*rows[1][1], "", ""][2]) and not is_text([*rows[2][1], "", ""][2])
    titles, names = ([], rows[1][1]) if untitled else (rows[1][1], rows[2][1])
    body = [row for row in rows[3 - untitled :] if any(row[1][1:])]
    if len(body) != num_individuals or not body:
        raise ValueError(
            f"{path} is a GenAlEx file that declares {num_individuals:,} individuals, but has "
            f"{len(body):,} rows: is it truncated? If not, correct its first row."
        )
    width = max(len(names), _FIRST_LOCUS + 2, *(len(cells) for _, cells in body))
    cells = [row + [""] * (width - len(row)) for _, row in body]
    sheet = Sheet(path, "", names + [""] * (width - len(names)), cells, [n for n, _ in body], [])
    ploidy = _find_ploidy(sheet, num_loci)
    end = _FIRST_LOCUS + ploidy * num_loci
    for line, row in body:
        if len(row) < end <= len(names):
            raise ValueError(f"{path}, line {line}: {len(row)} fields where the loci need {end}.")
    groups = [range(start, start + ploidy) for start in range(_FIRST_LOCUS, end, ploidy)]
    roles = {"the individual": [0], "the population": [1], "alleles": range(_FIRST_LOCUS, end)}
    if any(sheet.names[end:]) or any(any(row[end:]) for row in cells):
        sheet.note_reading(roles, notes)
    return Genotypes(
        [locus_name([sheet.names[c] for c in group]) or sheet.title(group[0]) for group in groups],
        [row[0] or str(number) for number, row in enumerate(cells, 1)],
        [np.stack([read_column(sheet, column) for column in group], axis=1) for group in groups],
        _populations(sheet.column(1), _sizes(counts), titles[3:]),
    )


def _sizes(counts: list[str]) -> list[int]:
    """The sizes of the populations, if they add up."""
    sizes = [int(cell) for cell in counts[3 : 3 + int(counts[2])] if cell.isdecimal()]
    return sizes if sum(sizes) == int(counts[1]) else []


def _find_ploidy(sheet: Sheet, num_loci: int) -> int:
    """The columns to a locus. An empty column parts the loci from coordinates."""
    rest = range(_FIRST_LOCUS, len(sheet.names))
    filled = len(list(itertools.takewhile(lambda c: sheet.names[c] or any(sheet.column(c)), rest)))
    first, *others = sheet.names[_FIRST_LOCUS : _FIRST_LOCUS + max(filled, 1)]
    blanks = len(list(itertools.takewhile(lambda name: not name, others))) if first else 0
    if blanks > 1 and filled >= 3 * num_loci:
        raise ValueError(f"{sheet.path} is a GenAlEx file of polyploids, which cannot be read.")
    if filled == num_loci and not blanks:
        return 1
    if filled >= 2 * num_loci:
        a, b = (to_numbers(sheet.column(_FIRST_LOCUS + copy)) for copy in (0, 1))
        if filled == 2 * num_loci and not is_y_locus(first) and num_loci > 2:
            return 2
        return 2 if named_as_copies(first, others[0]) or share_alleles(a, b) else 1
    if filled > num_loci and not blanks and is_text(sheet.rows[0][_FIRST_LOCUS + num_loci]):
        return 1
    raise ValueError(
        f"{sheet.path} is a GenAlEx file that declares {num_loci} loci, but has {filled} columns "
        "of alleles. Correct its first row."
    )


def _populations(column: list[str], sizes: list[int], titles: list[str]) -> list[str]:
    """Those of the second column, unless only the first two rows tell them apart."""
    if not sizes or (all(column) and len(set(column)) >= len(sizes)):
        return column if all(column) else []
    names = titles[: len(sizes)]
    if len(set(names) - {""}) < len(sizes):
        names = [str(position + 1) for position in range(len(sizes))]
    return [name for name, size in zip(names, sizes, strict=True) for _ in range(size)]
