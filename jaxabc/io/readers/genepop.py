"""Genepop files: genotypes at unlinked microsatellite loci."""

import io
import itertools
import numbers
import re
from collections.abc import Sequence

import numpy as np

from jaxabc.core.words import counted, listing, printable
from jaxabc.io.atomic import PathLike
from jaxabc.io.extras import require
from jaxabc.io.readers.dataset import Dataset, finish
from jaxabc.io.readers.sheet import MAX_BYTES, Columns, choose_columns
from jaxabc.io.readers.text import POP_LINE, read_text

_UNITS = (6, 5, 4, 3, 2)


def read_genepop(
    path: PathLike,
    *,
    columns: Columns = None,
    populations: Sequence[int] | None = None,
    repeat_length: int | Sequence[int] | None = None,
) -> Dataset:
    """Read gene copies at unlinked loci; model them with `microsatellites(linked=False)`.

    A missing allele is NaN: give the model `missing=numpy.isnan(values)`. Needs Biopython.

    Args:
        path: A Genepop file with two or three digits an allele.
        columns: The loci, by name, position from 1 or range `first:last`; by default all.
        populations: The populations to pool, by position from 1; by default all.
        repeat_length: The bases in a repeat, for all loci or for each; 1 if the alleles are repeat
            numbers already. By default it is found from the spacing of each locus's alleles.

    Returns:
        A `Dataset` whose `values` are repeat numbers, up to a constant for each locus, of shape
        (gene copies, loci). A diploid individual gives two rows, which are not haplotypes.
    """
    notes: list[str] = []
    names, text = _tidy(read_text(path, notes, max_bytes=MAX_BYTES), path)
    record = require("Bio.PopGen.GenePop", "bio").read(io.StringIO(text))
    loci = list(range(len(names))) if columns is None else choose_columns(names, columns, path)
    names = [names[locus] for locus in loci]
    individuals = _pool(record.populations, populations, path, notes)
    sizes = np.array(
        [
            [[size or 0 for size in genotypes[locus]] for locus in loci]
            for _, genotypes in individuals
        ]
    )
    _note_missing(sizes, [name for name, _ in individuals], names, path, notes)
    copies = sizes.transpose(0, 2, 1).reshape(-1, len(loci))
    rows = [name for name, _ in individuals for _ in range(sizes.shape[2])]
    return finish(_to_repeats(copies, repeat_length, names, notes), rows, names, notes)


def _tidy(text: str, path: PathLike) -> tuple[list[str], str]:
    """Check each line, and give the loci's names and the text in the form that Biopython reads."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    starts = [position for position, (_, line) in enumerate(lines) if POP_LINE.fullmatch(line)]
    # A title such as "Pop data" is not the start of a population.
    first = next((position for position in starts if position > 0), None)
    if first is None or first + 1 == len(lines):
        raise ValueError(f"{path} is not a Genepop file: it has no individuals after a line 'Pop'.")
    codes = lines[first + 1][1].rpartition(",")[2].replace('"', " ").split()
    names = _locus_names([line for _, line in lines[:first]], len(codes), lines[first + 1][0], path)
    tidy, pending = ["title", *(f"locus{locus}" for locus in range(len(names)))], False
    digits = max(map(len, codes), default=0)
    for number, line in lines[first:]:
        if POP_LINE.fullmatch(line):
            pending = True
            continue
        tidy.extend(["Pop"] * pending)
        tidy.append(_tidy_individual(line, len(names), digits, f"{path}, line {number}"))
        pending = False
    return names, "\n".join(tidy)


def _locus_names(lines: list[str], count: int, line: int, path: PathLike) -> list[str]:
    for separators in (r"[,\t\n]", r"[,\s]"):
        for start in (1, 0):  # The title may be a blank line.
            names = [name.strip(' "') for name in re.split(separators, "\n".join(lines[start:]))]
            if count and len(names := [name for name in names if name]) == count:
                return names
    raise ValueError(
        f"{path}, line {line}: {counted(count, 'genotype')}, which is not the number of loci "
        "named between the title and the first 'Pop'."
    )


def _tidy_individual(line: str, num_loci: int, digits: int, where: str) -> str:
    name, comma, rest = line.replace('"', " ").rpartition(",")
    codes = rest.split()
    if not comma:
        raise ValueError(f"{where}: a comma must follow the individual's name.")
    if len(codes) != num_loci:
        raise ValueError(f"{where}: {counted(len(codes), 'genotype')} for {num_loci} loci.")
    # A spreadsheet strips the leading zeros of 098102 and of 000000.
    digits = {5: 6}.get(digits, digits)
    for code in codes:
        whole = len(code) == digits or (len(code) == digits - 1 and digits > 3) or code == "0"
        if not (code.isascii() and code.isdecimal() and whole and digits in (2, 3, 4, 6)):
            raise ValueError(
                f"{where}: '{printable(code)}' is not a genotype. All must have the same number of "
                "digits: 4 or 6 if diploid, 2 or 3 if haploid."
            )
    return f"{name.replace(',', ' ').strip()}, {' '.join(code.zfill(digits) for code in codes)}"


def _pool(found: list, wanted: Sequence[int] | None, path: PathLike, notes: list[str]) -> list:
    if not found:
        raise ValueError(f"{path} has no individuals.")
    if wanted is None:
        if len(found) > 1:
            notes.append(
                f"Pooled {sum(map(len, found)):,} individuals of {len(found)} populations. "
                "Choose among them with the populations option."
            )
        wanted = range(1, len(found) + 1)
    if not len(wanted) or not set(wanted) <= set(range(1, len(found) + 1)):
        raise ValueError(f"populations must list numbers from 1 to {len(found)} for {path}.")
    return [individual for number in sorted(set(wanted)) for individual in found[number - 1]]


def _note_missing(
    sizes: np.ndarray, individuals: list[str], loci: list[str], path: PathLike, notes: list[str]
) -> None:
    missing = sizes == 0
    if empty := list(itertools.compress(loci, (~missing).sum(axis=(0, 2)) < 2)):
        raise ValueError(
            f"{path} has fewer than two known alleles at {listing(empty)}. "
            "Choose the other loci with the columns option."
        )
    if missing.any():
        who = [f"{individuals[i]} (no. {i + 1})" for i in np.flatnonzero(missing.any(axis=(1, 2)))]
        notes.append(
            f"Each locus uses the gene copies it has; missing are "
            f"{counted(int(missing.sum()), 'allele')} of {listing(who)}."
        )


def _to_repeats(
    sizes: np.ndarray, given: int | Sequence[int] | None, loci: list[str], notes: list[str]
) -> np.ndarray:
    if given is None:
        units = [_find_unit(column[column > 0]) for column in sizes.T]
        found = listing(f"{locus} {unit}" for locus, unit in zip(loci, units, strict=True))
        notes.append(
            f"Bases in a repeat, from the spacing of alleles: {found}. "
            "Set them with the repeat length option."
        )
    else:
        units = list(np.atleast_1d(given)) * (len(loci) if np.size(given) == 1 else 1)
        if len(units) != len(loci) or not all(
            isinstance(unit, numbers.Integral) and unit > 0 for unit in units
        ):
            raise ValueError(f"repeat_length must be a positive integer, or {len(loci)} of them.")
    repeats = np.full(sizes.shape, np.nan, np.float32)
    for locus, unit in enumerate(units):
        known = sizes[:, locus] > 0
        lengths = sizes[known, locus]
        offset = np.bincount(lengths % unit).argmax()
        repeats[known, locus], partial = np.divmod(lengths - offset, unit)
        if partial.any():
            notes.append(
                f"Intermediate alleles of {printable(loci[locus])} count whole repeats: "
                f"{listing(np.unique(lengths[partial > 0]))}."
            )
    return repeats


def _find_unit(sizes: np.ndarray) -> int:
    """The longest repeat that fits all alleles, or all but a few rare ones among many."""
    alleles = np.unique(sizes)
    if len(alleles) == 1:
        return 1
    for unit in _UNITS:
        offset = np.bincount(sizes % unit).argmax()
        fitting = np.mean(alleles % unit == offset)
        if fitting == 1 or (fitting >= 0.8 and np.mean(sizes % unit == offset) >= 0.9):
            return unit
    return 1
