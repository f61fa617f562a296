"""Genepop, with the marks of inheritance and the sequences that DIYABC adds."""

import dataclasses
import itertools
import re

import numpy as np

from jaxabc.core.words import counted, printable
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.formats import POP_LINE
from jaxabc.io.readers.microsatellites.alleles import find_widths, read_packed
from jaxabc.io.readers.microsatellites.genotypes import Genotypes
from jaxabc.io.readers.text import numbered_lines

_MARK = re.compile(r"\s*<([AHXYM])>", re.IGNORECASE)


@dataclasses.dataclass
class Individual:
    """A line of genotypes, each as it is written."""

    line: int
    name: str
    codes: list[str]
    population: str = ""


def parse(text: str, path: PathLike, notes: list[str]) -> Genotypes:
    loci, individuals = read_lines(text, path)
    kinds = [mark[1].upper() if (mark := _MARK.search(name)) else "" for name in loci]
    for locus, code in enumerate(individuals[0].codes):
        kinds[locus] = "sequence" if code.startswith("<") else kinds[locus]
    for individual in individuals if {"X", "sequence"} & set(kinds) else ():
        individual.codes = [
            "0"
            if kind == "sequence"
            else code.ljust(6, "0")
            if kind == "X" and len(code) == 3
            else code
            for kind, code in zip(kinds, individual.codes, strict=True)
        ]
    return collect([_MARK.sub("", name) for name in loci], individuals, path, kinds)


def collect(
    loci: list[str],
    individuals: list[Individual],
    path: PathLike,
    kinds: list[str] | None = None,
    width: int | None = None,
) -> Genotypes:
    """Genotypes from codes such as 120124. Each has `width` digits, if the file says so."""
    columns = list(zip(*(individual.codes for individual in individuals), strict=True))
    widths = [width] * len(loci) if width else find_widths(columns)
    alleles: list[np.ndarray] = []
    for codes, digits in zip(columns, widths, strict=True):

        def where(row: int, codes: tuple[str, ...] = codes) -> str:
            return f"{path}, line {individuals[row].line}: '{printable(codes[row])}'"

        alleles.append(read_packed(codes, digits, where))
    names = [individual.name or str(row) for row, individual in enumerate(individuals, 1)]
    members = [individual.population for individual in individuals]
    return Genotypes(loci, names, alleles, members, linked=False, kinds=kinds or [])


def read_lines(text: str, path: PathLike) -> tuple[list[str], list[Individual]]:
    """The loci's names with their marks, and the individuals."""
    lines = numbered_lines(re.sub(r",[ \t]*\n(?=[ \t]*\d+\s[\d \t]*$)", ", ", text, flags=re.M))
    # A title such as "Pop data", or a locus such as Pop12, is not the start of a population.
    first = next(
        (
            position
            for position in range(1, len(lines) - 1)
            if POP_LINE.fullmatch(lines[position][1])
            and re.search(r",\s*[\d<]", lines[position + 1][1])
        ),
        None,
    )
    if first is None:
        raise ValueError(f"{path} is not a Genepop file: it has no individuals after a line 'Pop'.")
    groups: list[tuple[str, list[Individual]]] = []
    for number, line in lines[first:]:
        name, comma, rest = line.rpartition(",")
        if POP_LINE.fullmatch(line):
            groups.append((line[3:].strip(" \t_"), []))
        elif comma:
            codes = re.sub(r"\]\s+\[", "][", rest).split()
            groups[-1][1].append(Individual(number, name.replace(",", " ").strip(), codes))
        elif groups[-1][1] and re.fullmatch(r"[\d\s]+", line):  # Genotypes may go on below.
            groups[-1][1][-1].codes += line.split()
        else:
            raise ValueError(f"{path}, line {number}: a comma must follow the individual's name.")
    groups = [group for group in groups if group[1]]
    _name_populations(groups)
    individuals = list(itertools.chain.from_iterable(members for _, members in groups))
    loci = _locus_names([line for _, line in lines[:first]], individuals[0], path)
    check_lengths(individuals, len(loci), path)
    return loci, individuals


def check_lengths(individuals: list[Individual], num_loci: int, path: PathLike) -> None:
    for individual in individuals:
        if len(individual.codes) != num_loci:
            found = counted(len(individual.codes), "genotype")
            raise ValueError(f"{path}, line {individual.line}: {found} for {num_loci} loci.")


def _name_populations(groups: list[tuple[str, list[Individual]]]) -> None:
    """By the words after `Pop`, or the name that all members share; failing that, by position."""
    names = [
        title or (members[0].name if len({member.name for member in members}) == 1 else "")
        for title, members in groups
    ]
    usable = len(set(names)) == len(names) and all(name and not name.isdecimal() for name in names)
    for position, (_, members) in enumerate(groups):
        for member in members:
            member.population = names[position] if usable else str(position + 1)


def _locus_names(lines: list[str], first: Individual, path: PathLike) -> list[str]:
    lines = [_MARK.sub(r"<\1>", line) for line in lines]
    for separators in (r"[,\t\n]", r"[,\s]"):
        for start in (1, 0):  # The title may be a blank line.
            names = [name.strip() for name in re.split(separators, "\n".join(lines[start:]))]
            if first.codes and len(names := [name for name in names if name]) == len(first.codes):
                return names
    raise ValueError(
        f"{path}, line {first.line}: {counted(len(first.codes), 'genotype')}, which is not the "
        "number of loci named between the title and the first 'Pop'."
    )
