"""From the text of an allele or a genotype to numbers, with NaN for what is missing."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from jaxabc.io.readers.cells import is_missing, is_number, plain, to_float
from jaxabc.io.readers.sheet import Sheet

MAX_ALLELE = 998
Where = Callable[[int], str]
"""The start of a message about a locus's cell in this row."""

_MISSING_CODES = (0, -1, -9, -99, -999, 999)
_ALLELE = r"(\d{1,3}(?:\.\d)?|-9+|-1|[?.*-]|NA)"
_PAIR = re.compile(rf"[(\[]?{_ALLELE}(?: ?[/|:_,-] ?| ){_ALLELE}[)\]]?", re.IGNORECASE)
_MANY = re.compile(r"\d{2,3}([/|]\d{2,3}){2,}")
_Y_LOCUS = re.compile(r"(dys|dyf|dxys)\d+\w*|y?gata(h4|a10|c4|a7)\w*|ygata\w+|yca\w+")


def is_y_locus(name: str) -> bool:
    return _Y_LOCUS.fullmatch(plain(name)) is not None


def is_genotype(cell: str) -> bool:
    """Whether a cell holds a number, or several alleles."""
    return is_number(cell) or is_pair(cell) or is_polyploid(cell)


def is_pair(cell: str) -> bool:
    """Whether a cell holds two alleles. `9,3` is one, with a decimal comma, and `-9` is none."""
    return _PAIR.fullmatch(cell) is not None and not (
        re.fullmatch(r"\d+,[1-3]", cell) or is_missing(cell)
    )


def is_polyploid(cell: str) -> bool:
    return _MANY.fullmatch(cell) is not None


def to_number(cell: str) -> float:
    """A cell's number; NaN for a missing allele, and infinity for anything else."""
    try:
        number = to_float(cell, "," if "," in cell else ".")
    except ValueError:
        return np.inf
    return np.nan if number in _MISSING_CODES else number


def to_numbers(cells: Sequence[str]) -> np.ndarray:
    known = {cell: to_number(cell) for cell in set(cells)}
    return np.array([known[cell] for cell in cells], float)


def known_numbers(cells: Sequence[str]) -> np.ndarray:
    """The same with NaN for text too, by which to judge what a column is."""
    numbers = to_numbers(cells)
    return np.where(abs(numbers) < 1e15, numbers, np.nan)


def are_alleles(numbers: np.ndarray) -> np.ndarray:
    """Which are missing, whole, or an intermediate allele such as 17.2."""
    tenths = np.nan_to_num(numbers, nan=1, posinf=0, neginf=0).clip(0, MAX_ALLELE + 1) * 10
    exact = np.isclose(tenths, tenths.round(), rtol=0, atol=1e-4)
    intermediate = (tenths.round() % 10 <= 5) & (tenths < 700)
    return (
        (tenths >= 10) & (tenths <= 10 * MAX_ALLELE) & exact & (intermediate | (tenths % 10 == 0))
    )


def read_single(cells: Sequence[str], where: Where) -> np.ndarray:
    """One allele from each cell."""
    numbers = to_numbers(cells)
    for row in np.flatnonzero(~are_alleles(numbers))[:1]:
        if np.isinf(numbers[row]):
            raise ValueError(
                f"{where(row)} is not a number. Correct it, or write 0 if the allele is missing."
            )
        raise ValueError(f"{where(row)} is not a number of repeats, or a length in whole bases.")
    return numbers


def read_column(sheet: Sheet, column: int) -> np.ndarray:
    """One allele from each cell of a table's column."""
    return read_single(sheet.column(column), lambda row: sheet.where(row, column))


def read_pairs(cells: Sequence[str], where: Where) -> np.ndarray:
    """Two alleles from each cell such as `120/124`, as an array of shape (cells, 2)."""
    halves: dict[str, tuple[str, ...]] = {}
    for row, cell in enumerate(cells):
        if cell in halves:
            continue
        if found := _PAIR.fullmatch(cell):
            halves[cell] = found.groups()
        elif np.isnan(to_number(cell)):
            halves[cell] = ("", "")
        elif is_number(cell):
            raise ValueError(
                f"{where(row)} could be a homozygote, or lack an allele. "
                f"Write {cell}/{cell} or {cell}/0."
            )
        else:
            raise ValueError(f"{where(row)} is not two alleles. Did a spreadsheet make it a date?")
    return np.stack([read_single([halves[c][i] for c in cells], where) for i in (0, 1)], axis=1)


def find_widths(loci: Sequence[Sequence[str]]) -> list[int]:
    """The digits in a genotype of each locus: 4 or 6 if diploid, and 2 or 3 if haploid.

    A spreadsheet strips the zeros that lead 098102 and 0102; it has if no code starts with one.
    """
    codes = [{code for code in locus if code.strip("0")} for locus in loci]
    widths = [
        max(map(len, known or locus), default=0) for known, locus in zip(codes, loci, strict=True)
    ]
    if not any(code[0] == "0" for known in codes for code in known):
        every = set().union(*codes)
        small = all(len(code) == 3 and code[1] == "0" for code in every)
        small = small and len({code[0] for code in every}) > 1 and any(c[0] == c[2] for c in every)
        for locus, known in enumerate(codes):
            if widths[locus] == 3 and (small or 4 in widths):
                widths[locus] = 4
            elif widths[locus] == 4 and 5 in widths and all(c[-3:-2] == "0" for c in known):
                widths[locus] = 6
    return [{1: 2, 5: 6}.get(width, width) for width in widths]


def read_packed(codes: Sequence[str], width: int, where: Where) -> np.ndarray:
    """Alleles from codes such as `120124`, as an array of shape (codes, ploidy)."""
    known: dict[str, int] = {}
    for row, code in enumerate(codes):
        if code in known:
            continue
        stripped = len(code) == width - 1 or (width, len(code), code[1:2]) == (6, 4, "0")
        fits = len(code) == width or (stripped and code[:1] != "0") or not code.strip("0")
        if not (code.isascii() and code.isdecimal() and fits and width in (2, 3, 4, 6)):
            raise ValueError(
                f"{where(row)} is not a genotype. Those of a locus must have the same number of "
                "digits: 4 or 6 if diploid, 2 or 3 if haploid."
            )
        known[code] = int(code)
    numbers = np.array([known[code] for code in codes])
    alleles = np.stack(np.divmod(numbers, 10 ** (width // 2)) if width > 3 else [numbers], axis=1)
    return np.where((alleles == 0) | (alleles == 999), np.nan, alleles)
