"""NEXUS, with the counts of haplotypes that PopART and DnaSP add to it."""

import re

from jaxabc.core.words import counted, listing, printable
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.alignments.nexus_matrix import read_matrix
from jaxabc.io.readers.alignments.records import Alignment
from jaxabc.io.readers.dataset import UNKNOWN_POPULATION, ambiguous

MAX_BYTES = 16 * 2**20

_BLOCK = r"\bbegin\s+({})\s*;(.*?)(\bend(block)?\s*(;|\Z)|\Z)"
_WORD = r"""'[^']*'|"[^"]*"|[^\s,]+"""
_FREQUENCY = re.compile(r"^[ \t]*\[(\S+):\s+(\d+)\s", re.MULTILINE)
_Counts = list[tuple[str, str, int]]


def parse(text: str, path: PathLike, notes: list[str], *, chosen: bool) -> Alignment:
    """Read the first matrix. `chosen` is whether the user has picked populations."""
    if len(text) > MAX_BYTES:
        raise ValueError(
            f"{path} is larger than {MAX_BYTES // 2**20} MB, the limit for NEXUS. Save it as FASTA."
        )
    bare = text
    for _ in range(3):  # Comments may be nested.
        bare = re.sub(r"\[[^][]*\]", "", bare)
    records = read_matrix(bare, path)
    names = [name for name, _ in records]
    listed = dict(_FREQUENCY.findall(text)) if re.search(r"\[Hap#\s+Freq", text, re.I) else {}
    if block := re.search(_BLOCK.format("traits"), bare, re.I | re.S):
        source, (populations, counts) = "TRAITS block", _read_traits(block[2], names, path)
        if not chosen:
            _check_one_grouping(counts, listed, path)
    elif block := re.search(_BLOCK.format("geotags"), bare, re.I | re.S):
        source, counts = "GEOTAGS block", _read_places(block[2], names, path)
        populations = list(dict.fromkeys(place for _, place, _ in counts))
    elif listed:
        source, populations = "list of frequencies", []
        counts = [(name, "", int(count)) for name, count in listed.items()]
    else:
        return Alignment(records)
    positions = {_key(name): position for position, name in enumerate(names)}
    positions |= {name: position for position, name in enumerate(names)}
    if strangers := {name: 0 for name, _, _ in counts if _key(name) not in positions}:
        raise ValueError(f"The {source} of {path} has no sequence for {listing(strangers)}.")
    carriers = [(positions.get(name, positions[_key(name)]), pop, n) for name, pop, n in counts]
    if absent := sorted(set(range(len(names))) - {position for position, *_ in carriers}):
        notes.append(f"Counted once what the {source} lacks: {listing(names[i] for i in absent)}.")
        populations += [UNKNOWN_POPULATION] * bool(populations)
        carriers += [(position, UNKNOWN_POPULATION, 1) for position in absent]
    notes.append(f"Took the {source} as the number of individuals with each sequence.")
    return Alignment(records, carriers, populations)


def _key(name: str) -> str:
    return name.replace(" ", "_").casefold()


def _words(text: str) -> list[str]:
    return [word.strip("'\"") for word in re.findall(_WORD, text)]


def _rows(block: str, names: list[str], path: PathLike) -> list[list[str]]:
    """The rows of a block's matrix, each led by its sequence's name."""
    matrix = re.search(r"\bmatrix\b([^;]*);", block, re.IGNORECASE)
    if matrix is None:
        raise ValueError(f"{path} has a block of traits with no complete matrix: is it truncated?")
    rows = [words for line in matrix[1].split("\n") if (words := _words(line))]
    if not re.search(r"\blabels\s*=\s*no\b|\bnolabels\b", block, re.IGNORECASE):
        return rows
    if len(rows) != len(names):
        raise ValueError(f"{path} has {len(rows)} rows of traits for {len(names)} sequences.")
    return [[name, *row] for name, row in zip(names, rows, strict=True)]


def _read_traits(block: str, names: list[str], path: PathLike) -> tuple[list[str], _Counts]:
    rows = _rows(block, names, path)
    found = re.search(r"\btraitlabels\b([^;]*);", block, re.IGNORECASE)
    width = len(rows[0]) - 1 if rows else 0
    labels = _words(found[1]) if found else [str(trait + 1) for trait in range(width)]
    missing = re.search(r"\bmissing\s*=\s*([^\s;])", block, re.IGNORECASE)
    counts = []
    for name, *cells in rows:
        cells = ["0" if cell == (missing[1] if missing else "?") else cell for cell in cells]
        if len(cells) != len(labels) or not all(map(str.isdecimal, cells)):
            raise ValueError(
                f"{path}: the traits of {printable(name)} are '{listing(cells)}', and not "
                f"{counted(len(labels), 'count')} of individuals, for {listing(labels)}."
            )
        counts += [(name, label, int(cell)) for label, cell in zip(labels, cells, strict=True)]
    return labels, counts


def _check_one_grouping(counts: _Counts, listed: dict[str, str], path: PathLike) -> None:
    """Traits such as place and year side by side would count each individual twice."""
    totals: dict[str, int] = {}
    for name, _, count in counts:
        totals[name] = totals.get(name, 0) + count
    traits = list(dict.fromkeys(trait for _, trait, _ in counts))
    first = dict.fromkeys(totals, 0)
    halves = False
    for position in range(len(traits) - 1):
        for name, _, count in counts[position :: len(traits)]:
            first[name] += count
        halves |= len(totals) > 3 and all(2 * first[name] == totals[name] for name in totals)
    over = any(totals.get(name, 0) > int(count) for name, count in listed.items())
    if over or (halves and len(traits) > 2):
        raise ambiguous(
            path,
            f"the traits ({listing(traits)})",
            "separate populations",
            "several groupings of the same individuals",
            "populations",
        )


def _read_places(block: str, names: list[str], path: PathLike) -> _Counts:
    """A row has a latitude, a longitude and perhaps a count. Each place is a population."""
    counts = []
    for name, *cells in _rows(block, names, path):
        if len(cells) not in (2, 3) or not all(map(str.isdecimal, cells[2:])):
            raise ValueError(f"{path}: the place of {printable(name)} is not two coordinates.")
        counts.append((name, " ".join(cells[:2]), int(cells[2]) if cells[2:] else 1))
    return counts
