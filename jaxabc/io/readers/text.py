"""From a user's file to clean text. Every reader decodes its input here."""

import codecs
import contextlib
import gzip
import io
import re
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

from jaxabc.io.atomic import PathLike

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet, a Word document or a ZIP archive",
    b"\xd0\xcf\x11\xe0": "an Excel or Word file",
    b"%PDF": "a PDF",
    b"{\\rtf": "rich text",
    b"PAR1": "a Parquet file",
    b"RDX2\n": "an R workspace",
    b"RDX3\n": "an R workspace",
    b"X\n\x00\x00": "an R object",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array",
    b"BCF\x02": "a BCF file",
    b"BAM\x01": "a BAM file",
    b"\x6c\x1b\x01": "a PLINK bed file",
    b"ABIF": "an ABI trace",
    b"$FL2": "an SPSS file",
    b"\xfd7zXZ": "an xz archive",
    b"BZh9": "a bzip2 archive",
}
_ODD_SPACES = re.compile("[\u00a0\u2007\u2009\u202f\u3000]")
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\u200b\ufeff]")
_CODE_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)
_UNDECODED = re.compile("[\udc80-\udcff]")


def read_text(path: PathLike, notes: list[str], *, max_bytes: int) -> str:
    """The file's text, with plain line ends and spaces. It may be compressed with gzip."""
    content = read_bytes(path, max_bytes + 1)
    if len(content) > max_bytes:
        raise ValueError(
            f"{path} is larger than {max_bytes // 2**20} MB, the limit for this kind of file."
        )
    text = decode(content, path, notes)
    if not text.strip():
        raise ValueError(f"{path} is empty.")
    return text


def read_bytes(path: PathLike, limit: int) -> bytes:
    """At most `limit` bytes from the start of a file, after any decompression."""
    with _opened(path) as file:
        # One call would reserve the whole limit, however small the file.
        pieces = []
        while limit > 0 and (piece := file.read(min(limit, 2**20))):
            pieces.append(piece)
            limit -= len(piece)
        return b"".join(pieces)


def read_blocks(path: PathLike, notes: list[str], size: int) -> Iterator[str]:
    """The text of a file of any length, in whole lines of about `size` characters at a time."""
    start = read_bytes(path, 2**14)
    decode(start, path, [])
    wide = wide_encoding(start)
    with _opened(path) as file:
        stream = io.TextIOWrapper(file, wide or "utf-8", "replace" if wide else "surrogateescape")
        while block := stream.read(size):
            yield _clean(block + stream.readline(), notes)
            notes = []


@contextlib.contextmanager
def _opened(path: PathLike) -> Iterator[IO[bytes]]:
    if Path(path).is_dir():
        raise IsADirectoryError(f"{path} is a folder: give the path of a file.")
    with open(path, "rb") as file:
        if file.peek(2)[:2] != b"\x1f\x8b":
            yield file
            return
        try:
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file))
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a truncated or damaged gzip file: {error}.") from None


def decode(content: bytes, path: PathLike, notes: list[str]) -> str:
    """Decode by the byte-order mark, else as UTF-8, with any other byte as Windows-1252."""
    for signature, kind in _NOT_TEXT.items():
        if content.startswith(signature):
            raise ValueError(f"{path} is {kind}. Save it as plain text, such as CSV.")
    if wide := wide_encoding(content):
        text = content.decode(wide, errors="replace")
    else:
        text = content.decode("utf-8", errors="surrogateescape")
    if len(re.findall("[\x00-\x08\x0e-\x19]", text[:4096])) > max(4, len(text[:4096]) // 20):
        raise ValueError(
            f"{path} is a binary file, not text. If it is DIYABC's reftable.bin, export it as text."
        )
    return _clean(text, notes)


def numbered_lines(text: str) -> list[tuple[int, str]]:
    """The lines that are not blank, without the padding and quotes that a spreadsheet adds."""
    lines = (line.replace('"', " ").strip().rstrip(",; \t") for line in text.split("\n"))
    return [(number, line) for number, line in enumerate(lines, 1) if line]


def _clean(text: str, notes: list[str]) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFC", _ODD_SPACES.sub(" ", _mend_legacy(text, notes)))
    if any(sign in text for sign in "\x1b\x00\x1a\u200b\ufeff"):
        text = _INVISIBLE.sub("", text)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return _CODE_FENCE.sub("", text) if "```" in text else text


def wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[0:1000:2], content[1:1000:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros) and letters.count(0) == 0:
            return encoding
    return None


def _mend_legacy(text: str, notes: list[str]) -> str:
    """Numbers and bases are ASCII in every code page, so a wrong guess can only misspell names."""
    first = _UNDECODED.search(text)
    if first is None:
        return text
    line = text.count("\n", 0, first.start()) + 1
    notes.append(
        f"Line {line} is not UTF-8, and was read as Windows-1252. "
        "If names look wrong, save the file as UTF-8."
    )
    letters = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return text.translate(letters)
