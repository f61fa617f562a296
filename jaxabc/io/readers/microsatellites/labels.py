"""The columns of a table of genotypes that are not loci: names, populations, counts and sums."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from jaxabc.core.words import counted, listing
from jaxabc.io.readers.cells import is_label, is_missing, plain
from jaxabc.io.readers.dataset import UNKNOWN_POPULATION, ambiguous
from jaxabc.io.readers.microsatellites.alleles import is_y_locus
from jaxabc.io.readers.microsatellites.pairs import Values, comes_twice, is_serial
from jaxabc.io.readers.microsatellites.repeats import SHORTEST_FRAGMENT
from jaxabc.io.readers.sheet import Sheet

_COUNT = re.compile(r"n|num|counts?|freq|frequency|men|males|individuals|(number|no|n)of\w+|nobs")
_POPULATION = re.compile(r"((sub)?pop(ulation|n|data)?s?|deme)(id|no|number|code|name)?")
_PLACE = re.compile(
    r"(sampl(e|ing))?(site|locality|location|region|group|colony|country|river|lake|island|breed|"
    r"stratum|strata|station|plot|cluster)(id|no|number|code|name)?"
)
_INDIVIDUAL = re.compile(r"(sample|specimen|ind|indiv|individual|animal)?(id|name|no|code)?|label")
_SEXES = {"m", "f", "u", "male", "female", "unknown", ""}


def is_named_label(name: str) -> bool:
    """Whether a column's name says that it is not a locus."""
    known = (_COUNT, _POPULATION, _PLACE)
    unnamed = not plain(name) or plain(name).startswith("unnamed")
    return any(p.fullmatch(plain(name)) for p in known) or (is_label(name) and not unnamed)


def find_count(sheet: Sheet, loci: Sequence[int]) -> int | None:
    found = [c for c in sheet.numeric if _COUNT.fullmatch(plain(sheet.names[c])) and c not in loci]
    if len(found) > 1:
        names = listing(sheet.names[column] for column in found)
        raise ValueError(f"{sheet.path} has several columns of counts ({names}): choose the count.")
    return found[0] if found else None


def read_counts(sheet: Sheet, counter: int, notes: list[str]) -> np.ndarray:
    copies = sheet.numbers([counter])[:, 0]
    whole = np.isfinite(copies) & (copies >= 0) & (copies == copies.round())
    for row in np.flatnonzero(~whole)[:1]:
        raise ValueError(f"{sheet.where(row, counter)} is not a whole number of individuals.")
    notes.append(
        f"Column {listing([sheet.names[counter]])} counts individuals: "
        f"{copies.sum():,.0f} in {counted(len(copies), 'row')}."
    )
    return copies


def named_population(sheet: Sheet, others: Sequence[int]) -> int | None:
    for pattern in (_POPULATION, _PLACE):
        for column in others:
            if pattern.fullmatch(plain(sheet.names[column])) and any(sheet.column(column)):
                return column
    return None


def guess_population(sheet: Sheet, others: Sequence[int]) -> int | None:
    """The first column whose words repeat, or whose numbers come in blocks."""
    for column in others:
        cells = [cell for cell in sheet.column(column) if cell]
        kinds = {cell.casefold() for cell in cells}
        if (is_label(sheet.names[column]) and plain(sheet.names[column])) or kinds <= _SEXES:
            continue
        blocks = len(list(itertools.groupby(cells))) == len(kinds)
        if len(kinds) < len(cells) and 2 * len(cells) >= len(sheet.rows):
            if column not in sheet.numeric and "haplo" not in plain(sheet.names[column]):
                return column
            if blocks and all(map(str.isdecimal, cells)):
                return column
    return None


def read_populations(cells: list[str]) -> list[str]:
    """A name that is written once, above empty or merged cells, holds for those too."""
    filled = [cell for cell in cells if cell]
    if cells[0] and len(set(filled)) == len(filled):
        return [filled[count - 1] for count in np.cumsum([bool(cell) for cell in cells])]
    return [cell or UNKNOWN_POPULATION for cell in cells]


def find_individual(sheet: Sheet, others: Sequence[int], population: int | None) -> int | None:
    """The column of names: one that is called so, or else the first that tells most rows apart."""
    others = [c for c in others if c != population and not all(map(is_missing, sheet.column(c)))]
    for column in others:
        if plain(sheet.names[column]) and _INDIVIDUAL.fullmatch(plain(sheet.names[column])):
            return column
    within = [] if population is None else sheet.column(population)
    words = [column for column in others if column not in sheet.numeric]
    for column in [*words, *others]:
        if len(set(sheet.column(column))) == len(sheet.rows) and column in words:
            return column
    first = others[: 3 if len(sheet.rows) >= 6 else 1]  # In four rows, pairs prove little.
    twice = [column for column in first if comes_twice(sheet.column(column), within)]
    distinct = [c for c in others if 3 * len(set(sheet.column(c))) > len(sheet.rows)]
    return next(iter(twice + [c for c in distinct if c in words or c == 0]), None)


def leading_labels(sheet: Sheet, values: Values) -> list[int]:
    """The first columns, while their numbers count the rows or the groups of rows."""
    found = []
    for column in list(values)[:-1]:
        cells = sheet.column(column)
        name = sheet.names[column]
        if is_y_locus(name) or is_serial(name) or not all(map(str.isdecimal, cells)):
            break
        numbers = np.array([float(cell) for cell in cells])
        if comes_twice(cells) and len(cells) >= 6:
            numbers = numbers[::2]
        steps, size = np.diff(numbers), len(numbers)
        counting = (steps == 1).all() and (numbers[0] <= 1 or size >= 6)
        distinct = len(set(numbers)) == size >= (12 if (steps > 0).all() else 25)
        grouping = (steps >= 0).all() and numbers[0] <= 1 and size > 2
        # Sorted counts of haplotypes rise from 1 too, but end in numbers that come once.
        grouping = grouping and (len(cells) > size or (numbers == numbers[-1]).sum() > 1)
        unnamed = column == 0 and not plain(name) and len(set(numbers)) == size
        if not (counting or distinct or grouping or unnamed):
            break
        found.append(column)
    return found


def sums(sheet: Sheet, values: Values) -> list[int]:
    """The columns that add up the two before them, the two after them, or all the others."""
    columns, found = list(values), []
    total = np.sum(list(values.values()), axis=0)
    for position, column in enumerate(columns if len(columns) > 2 else []):
        named = re.search(r"sum|total|\+", sheet.names[column], re.IGNORECASE) is not None
        sides = columns[max(position - 2, 0) : position], columns[position + 1 : position + 3]
        options = [[values[a], values[b]] for a, b in (side for side in sides if len(side) == 2)]
        for parts in [*options, [total - values[column]]]:
            known = np.isfinite(values[column] + sum(parts))
            equal = known.any() and np.allclose(values[column][known], np.sum(parts, 0)[known])
            varied = known.sum() > 2 and all(np.ptp(part[known]) > 0 for part in parts)
            if equal and (named or varied):
                found.append(column)
                break
    return found


def off_scale(values: Values) -> list[int]:
    """The few columns whose numbers are of another order than the alleles of the rest."""
    known = {c: v[np.isfinite(v)] for c, v in values.items() if np.isfinite(v).any()}
    if len(known) < 2:
        return []
    middles = {column: np.median(numbers) for column, numbers in known.items()}
    usual = np.sort(list(middles.values()))[len(known) // 2]
    lowest = np.sort([numbers.min() for numbers in known.values()])[len(known) // 2]
    return [
        column
        for column, middle in middles.items()
        if (known[column].min() <= 1 and lowest >= 6)
        or (
            (middle >= SHORTEST_FRAGMENT) != (usual >= SHORTEST_FRAGMENT)
            and not 1 / 3 < middle / usual < 3
        )
    ]


def check_uncounted(
    sheet: Sheet, values: Values, loci: Sequence[int], spare: Sequence[int]
) -> None:
    """Stop at a column that may count haplotypes under a name that does not say so."""
    if len({tuple(row[column] for column in loci) for row in sheet.rows}) < len(sheet.rows):
        return
    for column in spare:
        numbers = values[column][np.isfinite(values[column])]
        if numbers.size and numbers.min() <= 2 and numbers.max() > 1 and not (numbers % 1).any():
            raise ambiguous(
                sheet.path,
                sheet.title(column),
                "the number of individuals with each haplotype",
                "something to leave out by naming the loci as the columns",
                "count",
            )
