"""FSTAT: the numbers of populations, loci, alleles and digits; the loci; a line an individual."""

import re

from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.microsatellites.genepop import Individual, check_lengths, collect
from jaxabc.io.readers.microsatellites.genotypes import Genotypes
from jaxabc.io.readers.text import numbered_lines


def parse(text: str, path: PathLike, notes: list[str]) -> Genotypes:
    lines = numbered_lines(text)
    declared, num_loci, _, digits = map(int, re.findall(r"\d+", lines[0][1]))
    loci = [line for _, line in lines[1 : num_loci + 1]]
    individuals = []
    for number, line in lines[num_loci + 1 :]:
        population, *codes = re.split(r"[\s,;]+", line)
        if not population.isdecimal():
            raise ValueError(
                f"{path}, line {number}: an FSTAT line starts with its population's number."
            )
        codes = ["0" if code.upper() == "NA" else code for code in codes]
        named = len(codes) > num_loci and not codes[num_loci].isdecimal()
        name, codes = (" ".join(codes[num_loci:]), codes[:num_loci]) if named else ("", codes)
        individuals.append(Individual(number, name, codes, str(int(population))))
    if not individuals or any(re.fullmatch(r"\d+(\s+\d+)+", name) for name in loci):
        raise ValueError(f"{path} lacks the {num_loci} loci or the individuals of an FSTAT file.")
    check_lengths(individuals, num_loci, path)
    if (found := len({individual.population for individual in individuals})) != declared:
        notes.append(f"The first line declares {declared} populations; read {found}.")
    ploidy = 1 + any(len(code.lstrip("0")) > digits for one in individuals for code in one.codes)
    wide = max(digits, 2)
    for individual in individuals:
        individual.codes = [_padded(code, digits, ploidy, wide) for code in individual.codes]
    return collect(loci, individuals, path, width=wide * ploidy)


def _padded(code: str, digits: int, ploidy: int, wide: int) -> str:
    """A code with `wide` digits an allele. FSTAT leaves out leading zeros, and allows one digit."""
    code = code.lstrip("0").zfill(digits * ploidy)
    return code[:-digits].zfill(wide * (ploidy - 1)) + code[-digits:].zfill(wide)
