"""Clustal's blocks, under the header of whichever program wrote them."""

import re

from jaxabc.core.words import printable
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.alignments.records import Alignment, check_count, parse_with_biopython
from jaxabc.io.readers.formats import ALIGNED_LINE


def parse(text: str, path: PathLike) -> Alignment:
    """Biopython knows a few headers, and needs the marks of conserved sites in place: drop both."""
    lines = [line.strip() if re.search(r"\w", line) else "" for line in text.split("\n")]
    start = _first_row(lines)
    first = lines[start].split()[:1]
    width = max(len(line.split(None, 1)[0]) for line in lines if line)
    tidy = ["CLUSTAL"]
    for position in range(start, len(lines)):
        if words := lines[position].split():
            # The count of letters at a line's end is optional, and programs count differently.
            if len(words) < 2 or not all(map(str.isdecimal, words[2:])):
                line = printable(lines[position])
                raise ValueError(f"{path} is not valid Clustal: '{line}' is not a name and bases.")
            opens = position == start or (words[:1] == first and not lines[position - 1])
            tidy += [""] * opens + [f"{words[0]:<{width}} {words[1]}"]
    check_count([*tidy, "", ""].index("", 2) - 2, path)
    return Alignment(parse_with_biopython("\n".join(tidy) + "\n", "clustal", path))


def _first_row(lines: list[str]) -> int:
    """The position of the first line below the header."""
    rows = [
        (i, line.split()[1]) for i, line in enumerate(lines[:50]) if ALIGNED_LINE.fullmatch(line)
    ]
    rows = [(i, letters) for i, letters in rows if not lines[i].lower().startswith("clustal ")]
    start = rows[0][0] if rows else min(1, len(lines) - 1)
    while start > 1 and lines[start - 1] and len(lines[start - 1].split()) == 2:
        start -= 1  # A sequence with a letter that is no base must not pass for the header.
    return start
