"""Which population each sample of a VCF belongs to."""

import collections
import re
import unicodedata
from collections.abc import Mapping, Sequence

from jaxabc.core.words import counted, listing
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.text import numbered_lines, read_text

_LARGEST_FILE = 2**26
_NO_POPULATION = ("", "na", "nan", "none", "-", ".", "?")
_HEADINGS = r"(?i)#?(sample|ind|id|iid|name|accession)"


def read_members(
    members: PathLike | Mapping[str, str] | None, samples: Sequence[str], notes: list[str]
) -> dict[str, str]:
    """The population of each of the `samples` that has one, in the order that they are listed."""
    if members is None:
        notes.append("No file of populations was given, so all samples are in one, named 'all'.")
        return dict.fromkeys(samples, "all")
    known = set(samples)
    if hasattr(members, "items"):
        source, pairs = "The populations", [(str(a), str(b)) for a, b in members.items()]
    else:
        source, pairs = str(members), _pairs(members, known, notes)
    found: dict[str, str] = {}
    for sample, population in pairs:
        if found.setdefault(sample, population) != population:
            raise ValueError(f"{source} puts {sample} in both {found[sample]} and {population}.")
    if absent := [sample for sample in found if sample not in known]:
        notes.append(
            f"Listed, but not in the VCF: {counted(len(absent), 'sample')}, {listing(absent)}."
        )
    found = {a: b for a, b in found.items() if a in known and b.lower() not in _NO_POPULATION}
    if not found:
        raise ValueError(
            f"{source} gives a population to none of the VCF's samples, such as {samples[0]}. "
            "Each line is a sample's name and then its population's."
        )
    spellings: dict[str, str] = {}
    for name in found.values():
        plain = unicodedata.normalize("NFKC", name).casefold().strip(". ")
        if spellings.setdefault(plain, name) != name:
            raise ValueError(
                f"{source} has both {spellings[plain]!r} and {name!r}. Spell them alike."
            )
    if strays := [sample for sample in samples if sample not in found]:
        notes.append(
            f"Left out {counted(len(strays), 'sample')} of no population: {listing(strays)}."
        )
    return found


def _pairs(path: PathLike, known: set[str], notes: list[str]) -> list[tuple[str, str]]:
    """The samples are the column that names most; the next column, or else the one before, has
    their populations."""
    text = read_text(path, notes, max_bytes=_LARGEST_FILE)
    lines = [line for _, line in numbered_lines(text) if not line.startswith("#")]
    rows = [
        re.split(r"\s*[\t,;|]\s*" if re.search("[\t,;|]", x) else r"\s+", x.strip("| "))
        for x in lines
    ]
    rows = [[cell for cell in row if cell] for row in rows]
    matches = collections.Counter(i for row in rows for i, x in enumerate(row) if x in known)
    if not matches:
        return []
    column = max(sorted(matches, reverse=True), key=lambda i: (matches[i], i + 1 < len(rows[-1])))
    if all(len(row) == 2 for row in rows) and matches[0] == matches[column]:
        column = 0
    width = max(len(row) for row in rows if known.intersection(row))
    other = column + 1 if column + 1 < width or not column else column - 1
    pairs = [(row[column], (*row, "")[other]) for row in rows if len(row) > column]
    return [x for i, x in enumerate(pairs) if i or x[0] in known or not re.match(_HEADINGS, x[0])]
