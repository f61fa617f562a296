"""The microsatellites of an Arlequin project, which does not name its loci."""

import numpy as np

from jaxabc.core.words import counted, printable
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.arlequin import parse_project
from jaxabc.io.readers.microsatellites.alleles import read_single
from jaxabc.io.readers.microsatellites.genotypes import Genotypes


def parse(text: str, path: PathLike, notes: list[str]) -> Genotypes:
    project = parse_project(text, path, notes, ("MICROSAT", "STANDARD"))
    if project.kind == "STANDARD":
        notes.append("The DataType is STANDARD, so check that the alleles are sizes, not labels.")
    entries = project.entries
    ploidy, num_loci = len(entries[0].copies), len(entries[0].copies[0])
    cells = []
    for entry in entries:
        for copy in entry.copies:
            if len(copy) != num_loci or len(entry.copies) != ploidy:
                raise ValueError(
                    f"{path}, sample {printable(entry.population)}: {printable(entry.name)} has "
                    f"{counted(len(copy), 'allele')} on a line, where the first has {num_loci}."
                )
            cells += ["" if cell == project.missing else cell for cell in copy]

    def where(cell: int) -> str:
        entry = entries[cell // (ploidy * num_loci)]
        return f"{path}, Arlequin entry {printable(entry.name)}: '{printable(cells[cell])}'"

    alleles = read_single(cells, where).reshape(len(entries), ploidy, num_loci)
    return Genotypes(
        [f"locus {locus + 1}" for locus in range(num_loci)],
        [entry.name for entry in entries],
        list(alleles.transpose(2, 0, 1)),
        [entry.population for entry in entries],
        np.array([entry.count for entry in entries], float),
    )
