"""DNA alignments, with the counts and populations that their files give."""

import re

import numpy as np

from jaxabc.core.extras import require
from jaxabc.core.words import counted, listing, printable
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers import formats
from jaxabc.io.readers.alignments import clustal, fasta, mega, nexus, phylip, samples
from jaxabc.io.readers.alignments.bases import UNKNOWN, encode
from jaxabc.io.readers.alignments.records import Alignment, check_count, parse_with_biopython
from jaxabc.io.readers.dataset import Dataset, Populations, choose_populations, finish
from jaxabc.io.readers.text import read_text

MAX_BYTES = 128 * 2**20
MAX_BASES = 2**28

_SITES = r"(sites|positions|characters)"
_CONSTANT = rf"(invaria(ble|nt)|monomorphic|constant|conserved)[ _]{_SITES}"
_VARIABLE = rf"\b(variable|polymorphic|segregating)[ _]{_SITES}"
_REMOVED = re.compile(
    rf"{_CONSTANT}(?![^\n]{{0,20}}not (removed|excluded))[^\n]{{0,20}}"
    rf"(removed|excluded|deleted|omitted|not (included|considered))|"
    rf"(removed|without|excluding) (the |all )?{_CONSTANT}|"
    rf"only (the )?{_VARIABLE}|{_VARIABLE} (only|on chromosome)",
    re.IGNORECASE,
)


def read_alignment(path: PathLike, *, populations: Populations = None) -> Dataset:
    """Read aligned DNA sequences. The format is found from the content. Needs Biopython.

    A haplotype with a count gives that many rows. A site at which any sequence has a gap or an
    ambiguous base is dropped. Sequences of unequal length are refused. U is read as T, and a dot as
    the first sequence's base.

    Args:
        path: A FASTA, PHYLIP, NEXUS, Clustal, MEGA, Stockholm, MSF, Arlequin or DIYABC file.
        populations: The populations to keep, by name or position from 1; by default all.

    Returns:
        A `Dataset` whose `values` are int8, of shape (sequences, sites): A, G, C, T are 0, 1, 2, 3.

    Examples:
        >>> with open("sample.fasta", "w") as file:
        ...     _ = file.write(">a\\nAGCT\\n>b\\nAGCC\\n")
        >>> jaxabc.read_alignment("sample.fasta").values.tolist()
        [[0, 1, 2, 3], [0, 1, 2, 2]]
    """
    notes: list[str] = []
    text = read_text(path, notes, max_bytes=MAX_BYTES)
    alignment = _parse(text, path, notes, chosen=populations is not None)
    bases = encode(alignment.records, path)
    rows, members = _expand(alignment, populations, bases.shape[1], path, notes)
    names = [alignment.records[row][0] for row in rows]
    bases = bases[rows]
    kept = _complete_sites(bases, names, path, notes)
    bases = bases[:, kept]
    stated = _REMOVED.search(text[: 2**16]) or _REMOVED.search(text[-(2**12) :])
    if stated or (bases.shape[1] >= 20 and (bases != bases[0]).any(axis=0).all()):
        cause = "The file says that its" if stated else "Every site varies, so perhaps the"
        notes.append(
            f"{cause} invariable sites were removed. A rate for each site is then far too high: "
            "use the whole alignment."
        )
    return finish(bases, names, map(str, np.flatnonzero(kept) + 1), notes, members)


def _parse(text: str, path: PathLike, notes: list[str], *, chosen: bool) -> Alignment:
    kind, start = formats.locate(text)
    if kind is None and (found := re.search(r"^[ \t]*>", text[: 2**16], re.MULTILINE)):
        kind, start = "FASTA", found.start()
    if kind is None:
        raise ValueError(
            f"{path} is not an alignment: FASTA starts with '>', NEXUS with '#NEXUS', MEGA with "
            "'#MEGA', Arlequin with '[Profile]', and PHYLIP with its numbers of rows and sites."
        )
    if kind == "Arlequin":
        return samples.parse_arlequin(text, path, notes)
    if kind == "Genepop":
        return samples.parse_diyabc(text, path, notes)
    if kind == "FASTA":  # Its first record may be empty.
        start = min(start, *(m.start() for m in re.finditer(r"(?m)^[ \t]*>", text[: 2**16])))
    if title := text[:start].strip():
        if re.fullmatch(r"[ACGTN\s-]{20,}", title.split("\n")[-1], re.IGNORECASE):
            raise ValueError(f"{path} starts with a sequence that has no name.")
        notes.append(f"Skipped the text above the alignment: '{printable(title)}'.")
    text = text[start:].strip() + "\n"
    parsers = {
        "FASTA": lambda: fasta.parse(text, path),
        "PHYLIP": lambda: phylip.parse(text, path),
        "NEXUS": lambda: nexus.parse(text, path, notes, chosen=chosen),
        "Clustal": lambda: clustal.parse(text, path),
        "MEGA": lambda: mega.parse(text, path),
        "Stockholm": lambda: _parse_gapped(text, "stockholm", path),
        "MSF": lambda: _parse_gapped(text, "msf", path),
    }
    if kind not in parsers:
        raise formats.mismatch(path, kind, "an alignment that can be read. Convert it to FASTA")
    require("Bio", "bio")
    return parsers[kind]()


def _parse_gapped(text: str, dialect: str, path: PathLike) -> Alignment:
    """The formats in which a dot is a gap."""
    text = re.sub(r"(?i)\A# stockholm.*", "# STOCKHOLM 1.0", text)
    if dialect == "msf" and not text.startswith("!!"):  # The line above the counts is a title.
        text = f"!!NA_MULTIPLE_ALIGNMENT\n\nfile {text}"
    records = parse_with_biopython(text, dialect, path)
    return Alignment([(name, letters.replace(".", "-")) for name, letters in records])


def _expand(
    alignment: Alignment, wanted: Populations, length: int, path: PathLike, notes: list[str]
) -> tuple[np.ndarray, list[str]]:
    """The record of each sampled sequence, and its population."""
    carriers = alignment.carriers or [(row, "", 1) for row in range(len(alignment.records))]
    members = [name for _, name, _ in carriers] if alignment.populations else []
    counts = np.array([min(count, MAX_BASES) for _, _, count in carriers])
    counts = choose_populations(members, counts, wanted, path, notes, alignment.populations)
    total = int(counts.sum())
    if total < 2:
        raise ValueError(f"{path} has {counted(total, 'sequence')}; two or more are needed.")
    check_count(total, path)
    if total * length > MAX_BASES:
        raise ValueError(f"{path} has more than {MAX_BASES:,} bases in all, the limit.")
    repeated = np.repeat(np.arange(len(carriers)), counts)
    rows = np.array([row for row, _, _ in carriers])[repeated]
    if total > (distinct := len(np.unique(rows))):
        notes.append(f"By their counts, {counted(distinct, 'haplotype')} give {total:,} sequences.")
    return rows, [members[carrier] for carrier in repeated] if members else []


def _complete_sites(
    bases: np.ndarray, names: list[str], path: PathLike, notes: list[str]
) -> np.ndarray:
    unknown = bases == UNKNOWN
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
    return ~dropped
