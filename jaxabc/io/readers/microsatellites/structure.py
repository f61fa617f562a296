"""STRUCTURE. Its header names each locus once, and nothing else; otherwise it is a table."""

import itertools
import re

from jaxabc.io.readers.cells import is_label, is_missing, is_number, is_text
from jaxabc.io.readers.microsatellites.alleles import is_genotype, is_y_locus
from jaxabc.io.readers.sheet import Row


def complete_header(rows: list[Row], notes: list[str]) -> list[Row]:
    """The same rows, with a name for every column where the header has too few."""
    first = next((i for i, (_, cells) in enumerate(rows[:20]) if _holds_alleles(cells)), None)
    if not first:
        return rows
    line, header = rows[first - 1]
    if len(header) == 1 and len(rows[first][1]) > 1 and len(header[0].split()) > 1:
        if not all(re.search(r"\d", name) for name in header[0].split()):
            return rows
        header = header[0].split()  # Spaces here, and tabs below.
    loci = [name for name in header if name]
    # Rows of recessive alleles and of map distances have a number for each locus.
    start = first
    while (
        start < min(first + 2, len(rows) - 1)
        and len(filled := [cell for cell in rows[start][1] if cell]) == len(loci)
        and all(map(is_number, filled))
        and sum(map(bool, rows[-1][1])) > len(loci)
        and (len(rows[start][1]) < len(rows[-1][1]) or filled[0] == "-1")
    ):
        start += 1
    if start > first:
        notes.append("Skipped STRUCTURE's rows of map distances or recessive alleles.")
    body = [cells for _, cells in rows[start : start + 200]]
    width = max(max(i for i, cell in enumerate(cells) if cell) + 1 for cells in body)
    if len(header) < width or (not any(header[len(loci) :]) and len(loci) < width - 1):
        header = _widen(header, body, width) or header
    return [*rows[: first - 1], (line, header), *rows[start:]]


def _holds_alleles(cells: list[str]) -> bool:
    values = sum(is_genotype(cell) or (bool(cell) and is_missing(cell)) for cell in cells)
    return (
        values > 0
        and is_genotype(cells[-1]) | is_missing(cells[-1])
        and (values >= 2 or len(cells) <= 3)
        and not cells[0].startswith("#")
    )


def _widen(header: list[str], body: list[list[str]], width: int) -> list[str] | None:
    loci = [name for name in header if name]
    if header[0].startswith("#") or (len(header) > 1 and not all(map(is_text, loci))):
        return None
    if "" in header[header.index(loci[0]) : header.index(loci[-1])] and len(header) == width - 1:
        return [*header, ""]  # The last locus's second column has no name.
    labels = 0
    while labels < len(loci) and is_label(loci[labels]):
        labels += 1
    if labels:
        doubled = [name for name in loci[labels:] for _ in range(2)]
        return loci[:labels] + doubled if labels + len(doubled) == width > len(loci) + 1 else None
    two_rows = len(body) > 1 and all(
        a[0] == b[0] for a, b in zip(body[::2], body[1::2], strict=False)
    )
    text = max(
        (i for i, cell in enumerate(body[0][:width]) if is_text(cell) and not is_genotype(cell)),
        default=0,
    )
    single = all(is_number(cell) or is_missing(cell) for cell in body[0][text + 1 :])
    if not two_rows and single and 2 * len(loci) < width - text + (not is_text(body[0][0])):
        if any(map(is_y_locus, loci)):
            return None
        loci = [name for name in loci for _ in range(2)]
    elif not two_rows and len(loci) == width - 1:
        return None  # R's row names.
    extra = width - len(loci)
    # More columns than STRUCTURE has before its loci mean that this was a title.
    if not 0 <= extra <= 6 or (extra > 2 and len(header) == 1) or extra <= text - 1:
        return None
    if any(_is_like_alleles([row[c] for row in body if c < len(row)]) for c in range(1, extra)):
        return None
    return ["label", "pop", *(f"extra {n + 1}" for n in range(4))][:extra] + loci


def _is_like_alleles(cells: list[str]) -> bool:
    """Whether a column that would come before the loci changes too often to describe a sample."""
    numbers = [float(cell) for cell in cells if cell.isdecimal()]
    changes = sum(a != b for a, b in itertools.pairwise(numbers))
    return (
        bool(numbers) and min(numbers) > 4 and (changes >= len(set(numbers)) or min(numbers) > 59)
    )
