"""The columns of a table that hold both alleles in a cell, as `120/124` or as `120124`."""

import functools
import re

import numpy as np

from jaxabc.core.words import listing
from jaxabc.io.readers.dataset import ambiguous
from jaxabc.io.readers.microsatellites import alleles, labels, pairs
from jaxabc.io.readers.microsatellites.pairs import Groups, Values
from jaxabc.io.readers.sheet import Sheet


def find_joined(sheet: Sheet, values: Values, chosen: bool, named: Groups) -> list[int]:
    """The columns that hold both alleles in a cell, if that is how the table is laid out."""
    kinds = {column: column_kind(sheet, column) for column in values}
    whole = [column for column, kind in kinds.items() if kind in ("pair", "packed")]
    single = [column for column, kind in kinds.items() if kind == "single"]
    if not chosen:
        single = sorted(set(single) - set(labels.leading_labels(sheet, values)))
    on_y = {column for column in values if alleles.is_y_locus(sheet.names[column])}
    whole, single = ([c for c in columns if c not in on_y] for columns in (whole, single))
    if 2 * len(named) > len(whole) or len(on_y) >= max(len(whole), 1):
        return []
    if single and all(kinds[column] == "packed" for column in whole):
        # Without its leading zero, 0102 looks like one allele.
        both = sorted(whole + single)
        widths = alleles.find_widths([_codes(sheet, column) for column in both])
        if min(widths) >= 4 and all(
            re.fullmatch(r"[1-9]0?\d|0", code) or len(code) > 3
            for c in single
            for code in set(_codes(sheet, c))
        ):
            return both
    if whole and single and (chosen or len(whole) <= len(single)):
        if not chosen and len(single) > 2 * len(whole):
            return []
        raise ambiguous(
            sheet.path,
            "the loci",
            f"{listing(map(sheet.title, whole), 6)}, with two alleles in a cell",
            f"{listing(map(sheet.title, single), 6)}, with one",
            "columns",
        )
    return whole


def _codes(sheet: Sheet, column: int) -> list[str]:
    cells = sheet.column(column)
    codes = {cell: _code(cell) for cell in set(cells)}
    return [codes[cell] for cell in cells]


def _code(cell: str) -> str:
    """The digits of a genotype, which a spreadsheet may have written as 1.20124E+05."""
    number = alleles.to_number(cell)
    if np.isnan(number):
        return "0"
    return f"{number:.0f}" if number.is_integer() and not re.fullmatch("[0-9]+", cell) else cell


def column_kind(sheet: Sheet, column: int) -> str:
    """What most cells hold: a `single` allele, a `pair`, both `packed` as 120124, or `other`."""
    cells = sheet.column(column)
    absent = {cell for cell in set(cells) if np.isnan(alleles.to_number(cell))}
    cells = [cell for cell in cells if cell not in absent]
    cells = cells[:: len(cells) // 500 + 1]
    numbers = alleles.to_numbers(cells)
    distinct = len(set(cells)) == len(cells)
    if 2 * sum(map(alleles.is_pair, cells)) > len(cells):
        # Names such as 3-1, 3-2 count from 1, and never repeat.
        named = distinct and column == 0 and any(re.search(r"\D0*1$", cell) for cell in cells)
        return "other" if named else "pair"
    if 2 * sum(bool(re.fullmatch(r"\d{4,6}", _code(cell))) for cell in cells) > len(cells):
        years = ((numbers > 1900) & (numbers < 2100)).all() and not any(
            c[:2] == c[2:] for c in cells
        )
        halves = np.divmod(numbers[np.isfinite(numbers)], 1000 if numbers.max() > 9999 else 100)
        alike = pairs.share_alleles(*halves) or not distinct or (column > 0 and len(cells) < 8)
        return "packed" if alike and not years else "other"
    if numbers.size and 2 * alleles.are_alleles(numbers).sum() <= numbers.size:
        return "other"
    fractions = np.round(numbers[np.isfinite(numbers)] % 1, 3)
    return "other" if (fractions > 0.35).sum() > max(1, 0.2 * fractions.size) else "single"


def read_joined(sheet: Sheet, loci: list[int]) -> list[np.ndarray]:
    packed = [c for c in loci if not any(map(alleles.is_pair, set(sheet.column(c))))]
    codes = {column: _codes(sheet, column) for column in packed}
    widths = dict(zip(packed, alleles.find_widths(list(codes.values())), strict=True))
    found = []
    for column in loci:
        where = functools.partial(sheet.where, column=column)
        if column in packed:
            found.append(alleles.read_packed(codes[column], max(widths[column], 4), where))
        else:
            found.append(alleles.read_pairs(sheet.column(column), where))
    return found
