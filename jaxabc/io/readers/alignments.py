"""DNA alignments in FASTA, PHYLIP, NEXUS and Clustal format."""

import collections
import io
import re
import warnings

import numpy as np

from jaxabc.core.words import counted, listing, printable
from jaxabc.io.atomic import PathLike
from jaxabc.io.extras import require
from jaxabc.io.readers.dataset import Dataset, finish
from jaxabc.io.readers.text import read_text

MAX_BYTES = 128 * 2**20
MAX_NEXUS_BYTES = 16 * 2**20
MAX_SEQUENCES = 200_000

_Records = list[tuple[str, str]]
_UNKNOWN, _SAME, _FOREIGN = 4, 5, 6
_CODES = np.full(256, _FOREIGN, np.int8)
for _code, _letters in enumerate(["A", "G", "C", "TU", "RYSWKMBDHVNX?-~", "."]):
    _CODES[list((_letters + _letters.lower()).encode())] = _code
_STARTS = {
    "fasta": r"[ \t]*>",
    "nexus": r"[ \t]*#nexus",
    "phylip": r"[ \t]*\d+[ \t]+\d+[ \ta-z]*$",
    "clustal": r"clustal",
}


def read_alignment(path: PathLike) -> Dataset:
    """Read aligned DNA sequences. The format is found from the content. Needs Biopython.

    A site at which any sequence has a gap or an ambiguous base is dropped. Sequences of unequal
    length are refused. U is read as T, and a dot as the first sequence's base.

    Returns:
        A `Dataset` whose `values` are int8, of shape (sequences, sites): A, G, C, T are 0, 1, 2, 3.
    """
    notes: list[str] = []
    records = _parse(read_text(path, notes, max_bytes=MAX_BYTES), path, notes)
    names = [name for name, _ in records]
    bases = _encode(records, path)
    unknown = bases == _UNKNOWN
    dropped = unknown.any(axis=0)
    worst = printable(names[unknown.sum(axis=1).argmax()])
    if dropped.all():
        raise ValueError(
            f"Every site of {path} has a gap or an ambiguous base in some sequence. "
            f"Remove the least complete sequences, starting with {worst}."
        )
    if dropped.any():
        advice = f" The least complete sequence is {worst}." if dropped.mean() > 0.1 else ""
        notes.append(
            f"Dropped {dropped.sum():,} of {dropped.size:,} sites for a gap or an ambiguous base: "
            f"{listing(np.flatnonzero(dropped) + 1)}.{advice}"
        )
    return finish(bases[:, ~dropped], names, map(str, np.flatnonzero(~dropped) + 1), notes)


def _parse(text: str, path: PathLike, notes: list[str]) -> _Records:
    pattern = "|".join(f"^(?P<{name}>{start})" for name, start in _STARTS.items())
    found = re.search(pattern, text[: 2**16], re.IGNORECASE | re.MULTILINE)
    if found is None:
        raise ValueError(
            f"{path} is not an alignment: FASTA starts with '>', NEXUS with '#NEXUS', and PHYLIP "
            "with the numbers of sequences and sites."
        )
    if title := text[: found.start()].strip():
        if re.fullmatch(r"[ACGTN\s-]{20,}", title.split("\n")[-1], re.IGNORECASE):
            raise ValueError(f"{path} starts with a sequence that has no name.")
        notes.append(f"Skipped the text above the alignment: '{printable(title)}'.")
    text = text[found.start() :].strip() + "\n"
    require("Bio", "bio")
    if found.lastgroup == "fasta":
        return _parse_fasta(text, path)
    if found.lastgroup == "phylip":
        return _parse_phylip(text, path)
    if found.lastgroup == "nexus":
        return _parse_nexus(text, path)
    return _parse_with_biopython(text, "clustal", path)


def _check_count(count: int, path: PathLike) -> None:
    if count > MAX_SEQUENCES:
        raise ValueError(f"{path} has more than {MAX_SEQUENCES:,} sequences, the limit.")


def _parse_fasta(text: str, path: PathLike) -> _Records:
    text = re.sub(r"\n[ \t]+>", "\n>", re.sub(r"\n;[^\n]*", "", text))
    _check_count(text.count("\n>") + 1, path)
    records = require("Bio.SeqIO.FastaIO", "bio").SimpleFastaParser(io.StringIO(text))
    return [(title.strip(), "".join(sequence.split())) for title, sequence in records]


def _parse_nexus(text: str, path: PathLike) -> _Records:
    if len(text) > MAX_NEXUS_BYTES:
        raise ValueError(
            f"{path} is larger than {MAX_NEXUS_BYTES // 2**20} MB, the limit for NEXUS. "
            "Save it as FASTA."
        )
    nexus = require("Bio.Nexus.Nexus", "bio").Nexus()
    # Blocks for other programs, such as trees, are of no use here and often fail to parse.
    if first := re.search(r"^[ \t]*begin\s+(data|taxa|characters)\s*;", text, re.I | re.M):
        text = "#NEXUS\n" + text[first.start() :]
    last = re.search(r"\bmatrix\s", text, re.IGNORECASE)
    end = re.compile(r";\s*end(block)?\s*;", re.IGNORECASE).search(text, last.end() if last else 0)
    try:
        nexus.read(io.StringIO(text[: end.start()] + ";\nend;\n" if end else text))
    except Exception as error:  # Biopython raises many kinds on malformed text.
        raise _malformed(path, "NEXUS", error) from None
    if not nexus.matrix:
        raise ValueError(f"{path} has no complete NEXUS matrix: is it truncated?")
    unknown = str.maketrans(dict.fromkeys({nexus.gap or "-", nexus.missing or "?"}, "?"))
    return [(name, str(nexus.matrix[name]).translate(unknown)) for name in nexus.taxlabels]


def _parse_phylip(text: str, path: PathLike) -> _Records:
    """Try each dialect, and take the first that gives the declared size and only bases."""
    header, _, body = text.partition("\n")
    count, length = map(int, re.findall(r"\d+", header))
    _check_count(count, path)
    lines = [line.rstrip().replace("\t", " ") for line in body.split("\n") if line.strip()]
    attempts: list[_Records] = []
    for dialect, content in (
        ("phylip-relaxed", lines),
        ("phylip-relaxed", _unwrap(lines, length)),
        ("phylip", lines),
        ("phylip-sequential", lines),
    ):
        # Biopython refuses dots, so they pass through it under another sign.
        source = f"{count} {length}\n" + "\n".join(content).replace(".", "\x01") + "\n"
        try:
            parsed = _parse_with_biopython(source, dialect, path)
        except ValueError:
            continue
        records = [(name.replace("\x01", "."), row.replace("\x01", ".")) for name, row in parsed]
        if all(len(row) == length for _, row in records):
            if not any((_code_bytes(row) == _FOREIGN).any() for _, row in records):
                return records
            attempts.insert(0, records)
        else:
            attempts.append(records)
    if attempts and len(lines) % count == 0:
        _encode(attempts[0], path)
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


def _parse_with_biopython(text: str, dialect: str, path: PathLike) -> _Records:
    readers = require("Bio.AlignIO", "bio")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            alignment = readers.read(io.StringIO(text), dialect)
    except Exception as error:  # Biopython raises many kinds on malformed text.
        raise _malformed(path, dialect, error) from None
    return [(record.id, str(record.seq)) for record in alignment]


def _malformed(path: PathLike, dialect: str, error: Exception) -> ValueError:
    cause = printable(error, 200) or "it ends too soon"
    return ValueError(f"{path} is not valid {dialect}: {cause}.")


def _code_bytes(sequence: str) -> np.ndarray:
    ascii_only = sequence if sequence.isascii() else re.sub(r"[^\x00-\x7f]", "!", sequence)
    return _CODES[np.frombuffer(ascii_only.encode(), np.uint8)]


def _encode(records: _Records, path: PathLike) -> np.ndarray:
    if len(records) < 2:
        raise ValueError(f"{path} has {counted(len(records), 'sequence')}; two or more are needed.")
    rows = [_code_bytes(sequence) for _, sequence in records]
    for (name, sequence), row in zip(records, rows, strict=True):
        for site in np.flatnonzero(row == _FOREIGN)[:1]:
            raise ValueError(
                f"{path}: sequence {printable(name)} has '{printable(sequence[site])}' at site "
                f"{site + 1}, which is not a base. Only DNA and RNA can be read."
            )
    usual = collections.Counter(map(len, rows)).most_common(1)[0][0]
    if odd := [f"{name} has {len(row)}" for name, row in records if len(row) != usual]:
        raise ValueError(
            f"The sequences of {path} differ in length: most have {usual} sites, but "
            f"{listing(odd, 5)}. Align them first."
        )
    if usual == 0:
        raise ValueError(f"The sequences of {path} are empty.")
    bases = np.stack(rows)
    if (bases[0] == _SAME).any():  # Then dots are gaps, not matches.
        return np.minimum(bases, _UNKNOWN)
    return np.where(bases == _SAME, bases[0], bases)
