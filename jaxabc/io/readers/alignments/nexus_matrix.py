"""The matrix of a NEXUS file.

Biopython's parser takes quadratic time over match characters, and never returns from an unclosed
quote, so it is not used.
"""

import re

from jaxabc.core.words import counted, printable
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.alignments.records import Records, check_count

_MATRIX = re.compile(r"(?:^|;)[ \t]*matrix\s((?:'[^'\n]*'|[^;']+|')*+);", re.I | re.M)
_ROW = re.compile(r"""\s*(?:'((?:[^']|'')*)'|"([^"]*)"|(\S+))(.*)""")
_SYMBOLS = {"missing": "?", "gap": "-", "matchchar": "."}


def read_matrix(text: str, path: PathLike) -> Records:
    """The first matrix of sequences, from text without comments."""
    block = re.search(r"\bbegin\s+(data|characters)\s*;", text, re.IGNORECASE)
    matrix = _MATRIX.search(text, block.end() - 1) if block else None
    if matrix is None:
        raise ValueError(f"{path} has no complete NEXUS matrix: is it truncated?")
    commands = re.findall(r"\b(?:dimensions|format)\s([^;]*)", text[: matrix.start()], re.I)
    found = re.findall(r"""(\w+)(?:\s*=\s*["']?([^\s"']+))?""", " ".join(commands))
    settings = {key.lower(): value.lower() for key, value in found}
    if not all(
        settings.get(key, "").isdecimal() and int(settings[key]) for key in ("ntax", "nchar")
    ):
        raise ValueError(f"{path} is not valid NEXUS: it must declare NTAX and NCHAR.")
    for key in ("transpose", "nolabels"):
        if settings.get(key, "no") != "no":
            raise ValueError(f"{path} is NEXUS with {key.upper()}, which cannot be read.")
    count, length = int(settings["ntax"]), int(settings["nchar"])
    check_count(count, path)
    lines = [line for line in matrix[1].split("\n") if line.strip()]
    if settings.get("interleave", "no") == "no":
        records = _sequential(lines, length)
    else:
        records = _interleaved(lines, count, path)
    for name, letters in records:
        if len(letters) != length:
            raise ValueError(
                f"{path} is not valid NEXUS: {printable(name)} has {len(letters):,} sites, "
                f"where NCHAR is {length:,}."
            )
    if len(records) != count:
        found_count = counted(len(records), "sequence")
        raise ValueError(f"{path} is not valid NEXUS: it has {found_count}, and NTAX is {count:,}.")
    signs = {settings[key][0]: sign for key, sign in _SYMBOLS.items() if settings.get(key)}
    symbols = str.maketrans(signs | {old.upper()[0]: new for old, new in signs.items()})
    return [(name, letters.translate(symbols)) for name, letters in records]


def _split(line: str) -> tuple[str, str]:
    found = _ROW.match(line)
    assert found is not None
    return (found[1] or found[2] or found[3] or "").replace("''", "'"), _letters(found[4])


def _letters(text: str) -> str:
    """A choice of bases in brackets is one ambiguous site."""
    return re.sub(r"[({][^(){}]*[)}]", "N", "".join(text.split()))


def _sequential(lines: list[str], length: int) -> Records:
    records, remaining = [], iter(lines)
    for line in remaining:
        name, letters = _split(line)
        pieces, size = [letters], len(letters)
        while size < length and (more := next(remaining, None)):
            pieces.append(_letters(more))
            size += len(pieces[-1])
        records.append((name, "".join(pieces)))
    return records


def _interleaved(lines: list[str], count: int, path: PathLike) -> Records:
    rows, remaining = [], iter(lines)
    for line in remaining:
        name, letters = _split(line)
        rows.append((name, letters or _letters(next(remaining, ""))))
    names = [name for name, _ in rows[:count]]
    positions = {name: position for position, name in enumerate(names)}
    pieces: list[list[str]] = [[] for _ in names]
    for row, (name, letters) in enumerate(rows):
        if name not in positions:
            raise ValueError(f"{path} is not valid NEXUS: its first block lacks {printable(name)}.")
        pieces[row % count if names[row % count] == name else positions[name]].append(letters)
    return [(name, "".join(parts)) for name, parts in zip(names, pieces, strict=True)]
