"""What every format of alignment is read into."""

import dataclasses
import io
import warnings

from jaxabc.core.extras import require
from jaxabc.core.words import printable
from jaxabc.io.atomic import PathLike

MAX_SEQUENCES = 200_000

Records = list[tuple[str, str]]
"""Each sequence's name and letters."""


@dataclasses.dataclass
class Alignment:
    """The sequences of a file, and who carries them.

    Attributes:
        carriers: The position of a record, a population, and how many of its members have that
            sequence. None if each record is one individual of no stated population.
        populations: Their names, in the file's order.
    """

    records: Records
    carriers: list[tuple[int, str, int]] | None = None
    populations: list[str] = dataclasses.field(default_factory=list)


def check_count(count: int, path: PathLike) -> None:
    if count > MAX_SEQUENCES:
        raise ValueError(f"{path} has more than {MAX_SEQUENCES:,} sequences, the limit.")


def parse_with_biopython(text: str, dialect: str, path: PathLike) -> Records:
    readers = require("Bio.AlignIO", "bio")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            alignment = readers.read(io.StringIO(text), dialect)
    except Exception as error:  # Biopython raises many kinds on malformed text.
        raise malformed(path, dialect, error) from None
    return [(record.id, str(record.seq)) for record in alignment]


def malformed(path: PathLike, dialect: str, error: Exception) -> ValueError:
    cause = printable(error, 200) or "it ends too soon"
    return ValueError(f"{path} is not valid {dialect}: {cause}.")
