"""Tables of Y-STR haplotypes: a row for each man or haplotype, a column for each locus."""

import re

import numpy as np

from jaxabc.core.words import counted, listing
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.dataset import Dataset, finish
from jaxabc.io.readers.sheet import Columns, Sheet, is_label, plain, read_sheet

MAX_ALLELES = 20_000_000
_MAX_REPEATS = 999
_COUNT = re.compile(r"n|num|counts?|freq|frequency|men|males|individuals|(number|no|n)of\w+|nobs")
_LOCUS = re.compile(r"(dys|dyf|dxys)\d+\w*|y?gata\w+|yca\w+")
_TWO_COPIES = re.compile(r"\d+(\.\d)? ?[-,/] ?\d\d+(\.\d)?")


def read_haplotypes(
    path: PathLike, *, columns: Columns = None, count: str | int | None = None
) -> Dataset:
    """Read the repeat numbers of haploid individuals at linked loci.

    A row with a missing allele (empty, NA or 0) is dropped. An intermediate allele such as 17.2
    counts its whole repeats.

    Args:
        path: A CSV or TSV file.
        columns: The loci, by name, position from 1 or range `first:last`. By default they are all
            columns of numbers but labels and the count; where most are named like Y-STRs (DYS19),
            those alone.
        count: The column that says how many individuals share a row. By default it is the one
            named `n`, `count`, `frequency` or the like, if there is one.

    Returns:
        A `Dataset` whose `values` are int32, of shape (individuals, loci).
    """
    notes: list[str] = []
    sheet = read_sheet(path, notes)
    chosen = [] if columns is None else sheet.choose(columns)
    counter = _find_count(sheet, chosen) if count is None else sheet.choose([count])[0]
    if counter in chosen:
        raise ValueError(f"Column {count!r} cannot be both the count and a locus.")
    loci = chosen or _find_loci(sheet, counter, notes)
    alleles = _read_alleles(sheet, loci, notes)
    copies = _read_counts(sheet, counter, notes)
    missing = np.isnan(alleles).any(axis=1)
    if missing.any():
        notes.append(
            f"Dropped {counted(int(copies[missing].sum()), 'individual')} with a missing allele "
            f"(data rows: {listing(np.flatnonzero(missing) + 1)})."
        )
    copies[missing] = 0
    if copies.sum() < 2:
        raise ValueError(f"{path} has fewer than two individuals with no missing allele.")
    if copies.sum() * len(loci) > MAX_ALLELES:
        raise ValueError(f"{path} has more than {MAX_ALLELES:,} alleles in all, the limit.")
    rows = np.repeat(np.arange(len(copies)), copies.astype(int))
    names = sheet.row_names()
    return finish(
        alleles[rows].astype(np.int32),
        [names[row] for row in rows],
        [sheet.names[locus] for locus in loci],
        notes,
    )


def _find_count(sheet: Sheet, loci: list[int]) -> int | None:
    found = [c for c in sheet.numeric if _COUNT.fullmatch(plain(sheet.names[c])) and c not in loci]
    if len(found) > 1:
        names = listing(sheet.names[column] for column in found)
        raise ValueError(f"{sheet.path} has several columns of counts ({names}): choose the count.")
    return found[0] if found else None


def _find_loci(sheet: Sheet, counter: int | None, notes: list[str]) -> list[int]:
    loci = [
        column
        for column in sheet.numeric
        if column != counter
        and not is_label(sheet.names[column])
        and not _COUNT.fullmatch(plain(sheet.names[column]))
        and 2 * sum(bool(_TWO_COPIES.fullmatch(row[column])) for row in sheet.rows)
        < len(sheet.rows)
    ]
    named = [column for column in loci if _LOCUS.fullmatch(plain(sheet.names[column]))]
    loci = named if 2 * len(named) > len(loci) else loci
    if not loci:
        raise ValueError(
            f"Found no loci in {sheet.path}. Choose them with the columns option; "
            f"it has: {listing(sheet.names, 30)}."
        )
    sheet.note_unused(loci if counter is None else [*loci, counter], "columns read", notes)
    return loci


def _read_alleles(sheet: Sheet, loci: list[int], notes: list[str]) -> np.ndarray:
    alleles = sheet.numbers(loci)
    alleles[(alleles == 0) | (alleles == -9) | (alleles == -1)] = np.nan
    tenths = np.nan_to_num(alleles, nan=1, posinf=0, neginf=0).clip(0, _MAX_REPEATS + 1) * 10
    wrong = (tenths < 10) | (tenths > 10 * _MAX_REPEATS) | ~np.isclose(tenths, tenths.round())
    for row, position in np.argwhere(wrong)[:1]:
        raise ValueError(f"{sheet.where(row, loci[position])} is not a number of repeats.")
    partial = np.flatnonzero((tenths.round() % 10).any(axis=1)) + 1
    if partial.size:
        notes.append(f"Intermediate alleles count whole repeats (data rows: {listing(partial)}).")
    return np.floor(alleles)


def _read_counts(sheet: Sheet, counter: int | None, notes: list[str]) -> np.ndarray:
    if counter is None:
        return np.ones(len(sheet.rows))
    copies = sheet.numbers([counter])[:, 0]
    whole = np.isfinite(copies) & (copies >= 0) & (copies == copies.round())
    for row in np.flatnonzero(~whole)[:1]:
        raise ValueError(f"{sheet.where(row, counter)} is not a whole number of individuals.")
    notes.append(
        f"Column {listing([sheet.names[counter]])} counts individuals: "
        f"{copies.sum():,.0f} in {counted(len(copies), 'row')}."
    )
    return copies
