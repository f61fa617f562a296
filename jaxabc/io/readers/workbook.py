"""Excel and OpenDocument workbooks. A sheet becomes text, and is then read as any other file."""

import csv
import io
import os
import re
import zipfile
from collections.abc import Iterable

from jaxabc.core.extras import require
from jaxabc.core.words import listing, printable
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.text import decode, read_bytes

_PACKING = 8  # How much longer a sheet is as XML than as CSV.
_DATA = re.compile(r"[-+\d][\d\s.,/|:%eE+-]*")


def is_workbook(path: PathLike) -> bool:
    start = read_bytes(path, 4)
    if start == b"PK\x03\x04" and zipfile.is_zipfile(path):
        try:
            with zipfile.ZipFile(path) as archive:
                return any(name.startswith(("xl/", "content.xml")) for name in archive.namelist())
        except zipfile.BadZipFile:
            return False
    return start == b"\xd0\xcf\x11\xe0"


def read_workbook(
    path: PathLike, notes: list[str], sheet: str | int | None, *, max_bytes: int, max_cells: int
) -> str:
    """One sheet with tabs between its cells, and its rows on the lines of the same numbers."""
    calamine = require("python_calamine", "bio")
    _check_size(path, max_bytes)
    try:
        # From an open file the format is found by content, and not by the name's ending.
        with open(path, "rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        names = list(book.sheet_names)
        shown = [
            s.name for s in book.sheets_metadata if s.visible == calamine.SheetVisibleEnum.Visible
        ]
        texts = {}
        for name in shown if sheet is None else [_find_sheet(names, sheet, path)]:
            cells = book.get_sheet_by_name(name)
            if cells.end and (cells.end[0] + 1) * (cells.end[1] + 1) > max_cells:
                raise ValueError(f"{path} has more than {max_cells:,} cells, the limit.")
            texts[name] = [
                list(map(_as_text, row)) for row in cells.to_python(skip_empty_area=False)
            ]
    except calamine.CalamineError as error:
        raise ValueError(
            f"{path} cannot be read as a spreadsheet: {printable(error, 200)}. Is it damaged, "
            "protected by a password, or a Word file?"
        ) from None
    filled = [name for name, rows in texts.items() if any(map(any, rows))]
    found = [name for name in filled if _has_data(texts[name])] or filled
    if not found:
        raise ValueError(f"{path} is empty{'' if sheet is None else ' in that sheet'}.")
    if len(found) > 1:
        raise ValueError(
            f"{path} has data in several sheets: {listing(found, 30)}. "
            "Choose one with the sheet option (--sheet)."
        )
    if len(names) > 1:
        notes.append(f"Read the sheet {printable(found[0])}, of {listing(names)}.")
    return decode(_joined(texts[found[0]]).encode(errors="replace"), path, notes)


def _check_size(path: PathLike, max_bytes: int) -> None:
    size, limit = os.path.getsize(path), _PACKING * max_bytes
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    if size > limit:
        raise ValueError(
            f"{path} unpacks to more than {limit // 2**20} MB, the limit for a workbook."
        )


def _find_sheet(names: list[str], wanted: str | int, path: PathLike) -> str:
    known: dict[str | int, str] = {}
    for position, name in enumerate(names, 1):
        known |= {position: name, str(position): name}
    known |= {name.strip().casefold(): name for name in names}
    if found := known.get(wanted.strip().casefold() if isinstance(wanted, str) else wanted):
        return found
    if str(wanted) in names:
        return str(wanted)
    raise ValueError(f"{path} has no sheet {wanted!r}. It has: {listing(names, 30)}.")


def _as_text(cell: object) -> str:
    if isinstance(cell, float):  # Digits past the 15th are the noise of a formula.
        return f"{cell:.15g}" if f"{cell:.15g}" == f"{cell:.9g}" else repr(cell).removesuffix(".0")
    return " ".join(str(cell).split())


def _has_data(rows: Iterable[list[str]]) -> bool:
    """Whether two rows have numbers, which a sheet of remarks has not."""
    found = (row for row in rows if any(_DATA.fullmatch(c) and c.count("-") < 2 for c in row))
    return next(found, None) is not None and next(found, None) is not None


def _joined(rows: list[list[str]]) -> str:
    margin = min(next(i for i, cell in enumerate(row) if cell) for row in rows if any(row))
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        row[margin:] if any(row) else [] for row in rows
    )
    return text.getvalue()
