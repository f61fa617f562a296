"""From letters to numbers."""

import collections
import re

import numpy as np

from jaxabc.core.words import listing, printable
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.alignments.records import Records

UNKNOWN, _SAME, FOREIGN = 4, 5, 6
_CODES = np.full(256, FOREIGN, np.int8)
for _code, _letters in enumerate(["A", "G", "C", "TU", "RYSWKMBDHVNX?-~", "."]):
    _CODES[list((_letters + _letters.lower()).encode())] = _code


def code_bytes(sequence: str) -> np.ndarray:
    ascii_only = sequence if sequence.isascii() else re.sub(r"[^\x00-\x7f]", "!", sequence)
    return _CODES[np.frombuffer(ascii_only.encode(), np.uint8)]


def encode(records: Records, path: PathLike) -> np.ndarray:
    """A row of codes for each record: 0 to 3 for A, G, C and T, and otherwise `UNKNOWN`."""
    if not records:
        raise ValueError(f"{path} has no sequences.")
    rows = [code_bytes(sequence) for _, sequence in records]
    for (name, sequence), row in zip(records, rows, strict=True):
        for site in np.flatnonzero(row == FOREIGN)[:1]:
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
        return np.minimum(bases, UNKNOWN)
    return np.where(bases == _SAME, bases[0], bases)
