"""From a user's file to clean text. Every reader decodes its input here."""

import codecs
import gzip
import itertools
import re
import unicodedata
import zlib
from pathlib import Path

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
}
_ODD_SPACES = re.compile("[\u00a0\u2007\u2009\u202f\u3000]")
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\u200b\ufeff]")
_CODE_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)
POP_LINE = re.compile(r'^[ \t"]*pop([ \t"][^,\n]*)?[ \t,;]*$', re.IGNORECASE | re.MULTILINE)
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
    if Path(path).is_dir():
        raise IsADirectoryError(f"{path} is a folder: give the path of a file.")
    with open(path, "rb") as file:
        if file.peek(2)[:2] != b"\x1f\x8b":
            return file.read(limit)
        try:
            return gzip.GzipFile(fileobj=file).read(limit)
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
        raise ValueError(f"{path} is a binary file, not text.")
    if not text.isascii():
        text = unicodedata.normalize("NFC", _ODD_SPACES.sub(" ", _mend_legacy(text, notes)))
    text = _INVISIBLE.sub("", text).replace("\r\r\n", "\n").replace("\r\n", "\n")
    text = text.replace("\r", "\n")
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


def is_genepop(text: str) -> bool:
    """Whether text has a line `Pop` followed by a name, a comma and a genotype."""
    return any(
        re.match(r'\s*[^\n]*,[ \t"]*\d{2,6}\s', text[line.end() : line.end() + 500] + "\n")
        for line in itertools.islice(POP_LINE.finditer(text), 3)
    )
