"""The sequences in files that may also hold microsatellites: Arlequin's and DIYABC's."""

import re

from jaxabc.core.words import listing
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers import formats
from jaxabc.io.readers.alignments.records import Alignment
from jaxabc.io.readers.arlequin import parse_project
from jaxabc.io.readers.microsatellites.genepop import read_lines


def parse_arlequin(text: str, path: PathLike, notes: list[str]) -> Alignment:
    project = parse_project(text, path, notes, ("DNA",))
    if project.settings.get("genotypicdata") == "1":
        phased = project.settings.get("gameticphase", "1") == "1"
        doubt = "" if phased else " Their phase is unknown, so the haplotypes are not real ones."
        notes.append(f"Each individual gives two sequences.{doubt}")
    return _collect(
        [
            (
                entry.name,
                "".join(copy).replace(project.missing or "?", "?"),
                entry.population,
                entry.count,
            )
            for entry in project.entries
            for copy in entry.copies
        ]
    )


def parse_diyabc(text: str, path: PathLike, notes: list[str]) -> Alignment:
    loci, individuals = read_lines(text, path)
    found = [i for i, code in enumerate(individuals[0].codes) if code.startswith("<")]
    if not found:
        raise formats.mismatch(path, "Genepop", "an alignment")
    if len(found) > 1:
        raise ValueError(
            f"{path} is a DIYABC file with several loci of sequences "
            f"({listing(loci[i] for i in found)}). Save the one to fit as FASTA."
        )
    copies = [
        (individual.name, letters, individual.population, 1)
        for individual in individuals
        for letters in re.findall(r"\[([^]]*)\]", individual.codes[found[0]])
    ]
    notes.append(f"Took the sequences of {listing([loci[found[0]]])}.")
    if absent := [name for name, letters, _, _ in copies if not letters]:
        notes.append(f"Left out the individuals that have no sequence: {listing(absent)}.")
    return _collect([copy for copy in copies if copy[1]])


def _collect(copies: list[tuple[str, str, str, int]]) -> Alignment:
    """From the name, letters, population and count of each sequence."""
    positions: dict[tuple[str, str], int] = {}
    carriers = [
        (positions.setdefault((name, letters), len(positions)), population, count)
        for name, letters, population, count in copies
    ]
    return Alignment(list(positions), carriers, list(dict.fromkeys(copy[2] for copy in copies)))
