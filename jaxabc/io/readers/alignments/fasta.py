"""FASTA."""

import io
import re

from jaxabc.core.extras import require
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.alignments.records import Alignment, check_count


def parse(text: str, path: PathLike) -> Alignment:
    text = re.sub(r"\n[ \t]+>", "\n>", re.sub(r"\n;[^\n]*", "", text))
    check_count(text.count("\n>") + 1, path)
    records = require("Bio.SeqIO.FastaIO", "bio").SimpleFastaParser(io.StringIO(text))
    return Alignment([(title.strip(), "".join(letters.split())) for title, letters in records])
