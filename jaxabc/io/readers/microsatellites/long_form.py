"""Tables with a row for each locus of each individual, as genotyping software exports them."""

import re

from jaxabc.core.words import listing, printable
from jaxabc.io.readers.cells import is_missing, plain
from jaxabc.io.readers.microsatellites import alleles, labels
from jaxabc.io.readers.microsatellites.genotypes import MAX_ALLELES
from jaxabc.io.readers.sheet import Sheet

_MARKER = re.compile(r"(marker|locus|loci|microsatellite|ssr|str)(name|id)?")


def from_long_form(sheet: Sheet, notes: list[str]) -> Sheet:
    """A row for each individual, from a table with a row for each of its loci."""
    words = [c for c in range(len(sheet.names)) if _MARKER.fullmatch(plain(sheet.names[c]))]
    held = [
        c
        for c in sheet.numeric
        if re.fullmatch(r"(allele?|a|genotype)[1-9ab]?", plain(sheet.names[c]))
    ]
    held = held or [c for c in sheet.numeric if not labels.is_named_label(sheet.names[c])]
    marker = next((c for c in words if c not in held), None)
    if marker is None or not held:
        return sheet
    others = [c for c in range(len(sheet.names)) if c not in (marker, *held)]
    population = labels.named_population(sheet, others)
    individual = labels.find_individual(sheet, others, population)
    if individual is None:
        individual = next((c for c in others if c != population), None)
    kept = [column for column in (individual, population) if column is not None]
    loci = {name: place for place, name in enumerate(dict.fromkeys(sheet.column(marker)))}
    keys = [tuple(row[column] for column in kept) for row in sheet.rows]
    named = list(zip(keys, sheet.column(marker), strict=True))
    if len({(key[:1], locus) for key, locus in named}) == len(keys):  # The name alone is enough.
        first = {key[:1]: key for key in reversed(keys)}
        keys = [first[key[:1]] for key in keys]
    if len(set(keys)) * len(loci) * len(held) > MAX_ALLELES:
        raise ValueError(f"{sheet.path} has more than {MAX_ALLELES:,} alleles in all, the limit.")
    cells: dict[tuple[str, ...], dict[str, list[str]]] = {}
    lines: dict[tuple[str, ...], int] = {}
    for key, line, row in zip(keys, sheet.lines, sheet.rows, strict=True):
        found = [row[column] for column in held]
        if individual is None or row[marker] in cells.setdefault(key, {}):
            raise ValueError(
                f"{sheet.path}, line {line}: {printable(row[marker])} is twice in one individual."
            )
        if len(found) == 2 and not is_missing(found[0]) and not found[1]:
            raise ValueError(
                f"{sheet.path}, line {line}: one allele could be a homozygote, or lack the other. "
                "Write it twice, or write 0 for the second."
            )
        cells[key][row[marker]] = found
        lines.setdefault(key, line)
    notes.append(
        f"Took each row as one locus of one individual: {printable(sheet.title(marker))} as the "
        f"locus, and {listing(map(sheet.title, held))} as its alleles."
    )
    blank = [""] * len(held)
    rows = [
        [*key, *(c for name in loci for c in own.get(name, blank))] for key, own in cells.items()
    ]
    names = ["individual", "population"][: len(kept)] + [name for name in loci for _ in held]
    numeric = [
        c for c in range(len(kept), len(names)) if any(alleles.is_genotype(row[c]) for row in rows)
    ]
    return Sheet(sheet.path, sheet.separator, names, rows, list(lines.values()), numeric)
