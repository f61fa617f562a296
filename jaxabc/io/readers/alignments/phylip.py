"""PHYLIP: strict or relaxed, interleaved or sequential."""

import re

from jaxabc.core.words import counted
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.alignments.bases import FOREIGN, code_bytes, encode
from jaxabc.io.readers.alignments.records import (
    Alignment,
    Records,
    check_count,
    parse_with_biopython,
)


def parse(text: str, path: PathLike) -> Alignment:
    """Try each dialect, and take the first that gives the declared size and only bases."""
    header, _, body = text.partition("\n")
    count, length = map(int, re.findall(r"\d+", header))
    check_count(count, path)
    if count == 0:  # Biopython would look for them for ever.
        raise ValueError(f"{path} declares no sequences in its first line.")
    lines = [line.rstrip().replace("\t", " ") for line in body.split("\n") if line.strip()]
    attempts: list[Records] = []
    for dialect, content in (
        ("phylip-relaxed", lines),
        ("phylip-relaxed", _unwrap(lines, length)),
        ("phylip", lines),
        ("phylip-sequential", lines),
    ):
        # Biopython refuses dots, so they pass through it under another sign.
        source = f"{count} {length}\n" + "\n".join(content).replace(".", "\x01") + "\n"
        try:
            parsed = parse_with_biopython(source, dialect, path)
        except ValueError:
            continue
        records = [(name.replace("\x01", "."), row.replace("\x01", ".")) for name, row in parsed]
        if all(len(row) == length for _, row in records):
            if not any((code_bytes(row) == FOREIGN).any() for _, row in records):
                return Alignment(records)
            attempts.insert(0, records)
        else:
            attempts.append(records)
    if attempts and len(lines) % count == 0:
        encode(attempts[0], path)
    raise ValueError(
        f"{path} does not hold the {counted(count, 'sequence')} of {counted(length, 'site')} "
        "that its first line declares: is it truncated?"
    )


def _unwrap(lines: list[str], length: int) -> list[str]:
    """Put each sequence of a sequential file with long names on one line."""
    records: list[list[str]] = []
    needed = 0
    for word in " ".join(lines).split():
        if needed <= 0:
            records.append([word])
            needed = length
        else:
            records[-1].append(word)
            needed -= len(word)
    return [" ".join(words) for words in records]
