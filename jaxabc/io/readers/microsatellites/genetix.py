"""GENETIX: two counts; each locus with its alleles; each population with its size and members."""

import collections
import re

from jaxabc.core.words import printable
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.microsatellites.genepop import Individual, check_lengths, collect
from jaxabc.io.readers.microsatellites.genotypes import Genotypes
from jaxabc.io.readers.text import numbered_lines


def parse(text: str, path: PathLike, notes: list[str]) -> Genotypes:
    lines = collections.deque(numbered_lines(text))

    def take(pattern: str, what: str) -> tuple[int, str]:
        if not lines:
            raise ValueError(f"{path} is a GENETIX file that ends before {what}: is it truncated?")
        number, line = lines.popleft()
        if not re.fullmatch(pattern, line):
            raise ValueError(
                f"{path}, line {number}: GENETIX has {what} here, not '{printable(line)}'."
            )
        return number, line

    def take_count(what: str) -> int:
        return int(take(r"\d+(\s+\D.*)?", what)[1].split()[0])

    num_loci, declared = take_count("the number of loci"), take_count("the number of populations")
    loci = []
    for _ in range(num_loci):
        loci.append(take(".*", "a locus's name")[1])
        listed = take(r"[\d\s]+", "a locus's alleles")[1].split()
        while len(listed) <= int(listed[0]):
            listed += take(r"[\d\s]+", "a locus's alleles")[1].split()
    individuals, populations = [], list[str]()
    while lines:
        name = take(".*", "a population's name")[1]
        populations.append(f"{name} ({len(populations) + 1})" if name in populations else name)
        for _ in range(take_count("a population's size")):
            number, line = take(r".*\d{3}", f"a member of {printable(name)}")
            words = line.split()
            label, codes = " ".join(words[:-num_loci]), words[-num_loci:]
            if len(codes[0]) > 6:  # A name that fills its ten places touches the first genotype.
                label, codes[0] = f"{label} {codes[0][:-6]}".strip(), codes[0][-6:]
            individuals.append(Individual(number, label, codes, populations[-1]))
    if not individuals or not loci:
        raise ValueError(f"{path} is a GENETIX file with no genotypes.")
    check_lengths(individuals, num_loci, path)
    if len(populations) != declared:
        notes.append(f"The second line declares {declared} populations; read {len(populations)}.")
    return collect(loci, individuals, path)
