"""Tables as spreadsheets save them: finds the separator, the header and the rows of data."""

import collections
import csv
import dataclasses
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from jaxabc.core.words import counted, listing, printable
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.text import is_genepop, read_text

MAX_BYTES = 32 * 2**20
MAX_COLUMNS = 5_000
MAX_CELLS = 20_000_000

Columns = str | Sequence[str | int] | None
_Row = tuple[int, list[str]]

_SAMPLED_ROWS = 300
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)? ?%?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\D.*)?") for mark in ",."}
_MISSING = {
    "",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "-nan",
    "null",
    "none",
    "nd",
    "n.d.",
    "-",
    "–",
    "?",
    ".",
}
_INFINITE = {"inf", "+inf", "-inf", "infinity", "+infinity", "-infinity"}
_UNIT = re.compile(r"[(\[].*[)\]]|%|wt ?%|[mk]?g|ml|ppm|bp|repeats|percent|units?|-", re.I)
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|mean|average):?", re.I)
_LABEL = re.compile(
    r"|unnamed\d*|(sample|specimen|individual|ind|haplotype|hap|row|obs|site|station|plot|pop|"
    r"population|group|kit|record|case|bird|nest)?(id|no|nr|number|code|name)?|index|"
    r"year|month|day|date|time|age|sex|depth|lat|latitude|lon|long|longitude"
)


@dataclasses.dataclass(frozen=True)
class Sheet:
    """The cells of a table as text, below its header."""

    path: PathLike
    separator: str
    names: list[str]
    rows: list[list[str]]
    lines: list[int]
    numeric: list[int]
    """The columns in which most of the filled cells are numbers."""

    def choose(self, columns: str | Sequence[str | int]) -> list[int]:
        """Find the columns that the user named."""
        return choose_columns(self.names, columns, self.path)

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """These columns as floats, with NaN for a missing value."""
        cells = [[row[column] for row in self.rows] for column in columns]
        decimal = self.decimal_mark(columns)
        values = np.empty((len(self.rows), len(columns)))
        for position, column in enumerate(columns):
            for row, cell in enumerate(cells[position]):
                try:
                    values[row, position] = _to_float(cell, decimal)
                except ValueError:
                    raise ValueError(
                        f"{self.where(row, column)} is not a number. "
                        "Correct it, or leave the cell empty if the value is missing."
                    ) from None
        return values

    def decimal_mark(self, columns: Sequence[int]) -> str:
        """The decimal mark that these columns use; an error where `1,234` could be either."""
        marked = [
            (row, column, cells[column])
            for row, cells in enumerate(self.rows)
            for column in columns
            if "," in cells[column] and is_number(cells[column])
        ]
        if not marked:
            return "."
        if any(not _GROUPED[","].fullmatch(cell) for _, _, cell in marked):
            return ","
        if any(cell.count(",") > 1 or "." in cell for _, _, cell in marked):
            return "."
        if self.separator == ";":
            return ","
        raise ValueError(
            f"{self.where(*marked[0][:2])} could have a decimal comma or a thousands separator. "
            "Save the file with decimal points and without separators."
        )

    def where(self, row: int, column: int) -> str:
        """The start of a message about one cell."""
        name, cell = printable(self.names[column]), printable(self.rows[row][column])
        return f"{self.path}, line {self.lines[row]}, column {name}: '{cell}'"

    def row_names(self) -> list[str]:
        """The first column of text, or else the numbers of the data rows."""
        text = [column for column in range(len(self.names)) if column not in self.numeric]
        return [(text and row[text[0]]) or str(number) for number, row in enumerate(self.rows, 1)]

    def note_unused(self, used: Sequence[int], what: str, notes: list[str]) -> None:
        """Say which columns were picked, when some were not."""
        unused = [
            name or f"column {column + 1}"
            for column, name in enumerate(self.names)
            if column not in used and (name or any(row[column] for row in self.rows))
        ]
        if unused:
            notes.append(
                f"Left out {listing(unused)}; the {what} are "
                f"{listing(self.names[column] for column in used)}. "
                "Choose others with the columns option."
            )


def read_sheet(path: PathLike, notes: list[str]) -> Sheet:
    """Read a CSV, TSV or space-separated table."""
    return parse_sheet(read_text(path, notes, max_bytes=MAX_BYTES), path, notes)


def parse_sheet(text: str, path: PathLike, notes: list[str]) -> Sheet:
    """Find the table in the text of a file."""
    if is_genepop(text):
        raise ValueError(f"{path} is a Genepop file of microsatellites, not a table.")
    separator = _find_separator(text, path)
    rows = _split_all(text, separator, path)
    sample = [cells for _, cells in rows[:_SAMPLED_ROWS]]
    numeric = _numeric_columns(sample)
    if not numeric:
        raise ValueError(
            f"{path} has no column of numbers: it is not a table, or has no data rows."
        )
    names, start = _find_header(rows, numeric, notes)
    body = _without_footer(rows[start:], numeric, notes)
    if not body:
        raise ValueError(f"{path} has no data rows.")
    for line, cells in body:
        if any(cells[len(names) :]) or len(cells) <= numeric[-1]:
            hint = " Are there decimal commas?" if len(cells) > len(names) else ""
            raise ValueError(
                f"{path}, line {line}: {counted(len(cells), 'field')} where the table has "
                f"{len(names)}.{hint if separator == ',' else ''}"
            )
    cells_only = [cells + [""] * (len(names) - len(cells)) for _, cells in body]
    return Sheet(path, separator, names, cells_only, [line for line, _ in body], numeric)


def choose_columns(
    names: Sequence[str], columns: str | Sequence[str | int], path: PathLike
) -> list[int]:
    """Resolve names, positions from 1 and ranges `first:last`; in a list, or joined by commas."""
    if isinstance(columns, str):
        columns = [columns] if columns in names else [part.strip() for part in columns.split(",")]
    chosen: list[int] = []
    for wanted in columns:
        if isinstance(wanted, str) and ":" in wanted and wanted not in names:
            first, last = (_find_column(names, end, path) for end in wanted.split(":", 1))
            chosen.extend(range(min(first, last), max(first, last) + 1))
        else:
            chosen.append(_find_column(names, wanted, path))
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"Name each wanted column of {path} once. It has: {listing(names, 30)}.")
    return chosen


def plain(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def is_label(name: str) -> bool:
    """Whether a column's name says that it identifies or describes a row."""
    return _LABEL.fullmatch(plain(name)) is not None


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(_ascii(cell)) is not None or cell.lower() in _INFINITE


def _ascii(cell: str) -> str:
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")


def _is_text(cell: str) -> bool:
    return not is_number(cell) and cell.lower() not in _MISSING


def _to_float(cell: str, decimal: str) -> float:
    if cell.lower() in _MISSING:
        return np.nan
    if not is_number(cell):
        raise ValueError(cell)
    cell = _ascii(cell).rstrip("% ")
    grouping = "," if decimal == "." else "."
    if grouping in cell and _GROUPED[grouping].fullmatch(cell):
        if decimal == "," and "," not in cell:
            raise ValueError(cell)
        cell = cell.replace(grouping, "")
    return float(cell.replace(decimal, "."))


def _find_column(names: Sequence[str], wanted: str | int, path: PathLike) -> int:
    if isinstance(wanted, str):
        exact = [column for column, name in enumerate(names) if name == wanted]
        found = exact or [i for i, name in enumerate(names) if plain(name) == plain(wanted) != ""]
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(f"{path} has several columns named {wanted!r}: give a position.")
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    raise ValueError(f"{path} has no column {wanted!r}. It has: {listing(names, 30)}.")


def _split(text: str, separator: str, path: PathLike) -> Iterator[_Row]:
    """The rows that are neither blank nor comments, with their line numbers."""
    source = io.StringIO(text)
    lines = (line.strip().replace("\t", " ") for line in source) if separator == " " else source
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if len(row) > MAX_COLUMNS:
                raise ValueError(f"{path} has more than {MAX_COLUMNS:,} columns, the limit.")
            cells = [cell.strip() for cell in row]
            comment = cells and cells[0].startswith("#") and not any(cells[1:])
            if any(cells) and not comment:
                yield reader.line_num, cells
    except csv.Error:
        raise ValueError(
            f"{path}, line {reader.line_num}: a field is too long. Is a closing quote missing?"
        ) from None


def _split_all(text: str, separator: str, path: PathLike) -> list[_Row]:
    rows, width = [], 0
    for line, cells in _split(text, separator, path):
        rows.append((line, cells))
        width = max(width, len(cells))
        if width * len(rows) > MAX_CELLS:
            raise ValueError(f"{path} has more than {MAX_CELLS:,} cells, the limit.")
    return rows


def _find_separator(text: str, path: PathLike) -> str:
    """The separator that gives the most numbers, and spaces if none gives any."""
    start = text[: 2**20]
    scores = {}
    for separator in filter(start.__contains__, "\t;,|"):
        rows = itertools.islice(_split(start, separator, path), _SAMPLED_ROWS)
        scores[separator] = sum(sum(map(is_number, cells)) for _, cells in rows if len(cells) > 1)
    best = max(scores, key=scores.__getitem__, default=" ")
    return best if scores.get(best) else " "


def _numeric_columns(rows: list[list[str]]) -> list[int]:
    numbers: collections.Counter[int] = collections.Counter()
    text: collections.Counter[int] = collections.Counter()
    most = max((sum(map(is_number, cells)) for cells in rows), default=0)
    for cells in rows:
        if 2 * sum(map(is_number, cells)) > most:
            numbers.update(column for column, cell in enumerate(cells) if is_number(cell))
            text.update(column for column, cell in enumerate(cells) if _is_text(cell))
    return sorted(column for column in numbers if numbers[column] >= text[column])


def _find_header(rows: list[_Row], numeric: list[int], notes: list[str]) -> tuple[list[str], int]:
    """The names of the columns, and the position of the first data row."""
    first = next(
        (i for i, (_, cells) in enumerate(rows) if _share_of_numbers(cells, numeric) > 0.5), 0
    )
    width = len(rows[first][1])
    above = [i for i in range(first) if _is_words(rows[i][1])]
    named = [i for i in above if not _is_units(rows[i][1])] or above
    # The header is the fullest row of words above the data; of equals, the nearest.
    header = max(named, key=lambda i: (len(set(rows[i][1]) - {""}), i), default=None)
    if header is not None and sum(map(bool, rows[header][1])) >= min(2, len(numeric)):
        start = above[-1] + 1
    elif _is_numbered(rows[first][1]):
        header, start = first, first + 1
    else:
        notes.append("Found no header, so the columns are named by position.")
        return [f"column {column + 1}" for column in range(width)], above[-1] + 1 if above else 0
    if skipped := [line for i, (line, _) in enumerate(rows[:start]) if i != header]:
        notes.append(f"The header is on line {rows[header][0]}; skipped lines: {listing(skipped)}.")
    names = rows[header][1]
    if len(names) == width - 1 and _has_row_names(rows[start:]):
        names = ["", *names]
    return names, start


def _share_of_numbers(cells: list[str], numeric: list[int]) -> float:
    return sum(is_number(cells[i]) for i in numeric if i < len(cells)) / len(numeric)


def _is_words(cells: list[str]) -> bool:
    """Whether a row can be a title or a header, rather than data with missing values."""
    words, numbers = sum(map(_is_text, cells)), sum(map(is_number, cells))
    if not numbers and _is_units(cells):
        return True
    return words > numbers and (words > 1 or sum(map(bool, cells)) == 1)


def _is_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(_UNIT.fullmatch(cell) is not None for cell in filled) > len(filled)


def _is_numbered(cells: list[str]) -> bool:
    """Whether this is the header `,0,1,2` that pandas writes for unnamed columns."""
    return len(cells) > 2 and cells == ["", *map(str, range(len(cells) - 1))]


def _has_row_names(rows: list[_Row]) -> bool:
    """R's `write.table` leaves the column of row names out of the header."""
    first = [cells[0] for _, cells in rows]
    return any(cells[-1] for _, cells in rows) and len(set(first)) == len(first)


def _without_footer(rows: list[_Row], numeric: list[int], notes: list[str]) -> list[_Row]:
    """Drop rows of totals, and remarks below the table."""
    end = len(rows)
    while end and sum(map(bool, rows[end - 1][1])) == 1 and _is_remark(rows[end - 1][1]):
        end -= 1
    kept = [row for row in rows[:end] if not any(map(_TOTAL.fullmatch, row[1]))]
    if len(kept) > 4 and _is_sum_of_the_rest(kept, numeric):
        kept.pop()
    if dropped := sorted({line for line, _ in rows} - {line for line, _ in kept}):
        notes.append(f"Skipped totals or remarks on lines: {listing(dropped)}.")
    return kept


def _is_remark(cells: list[str]) -> bool:
    return " " in cells[0] and _is_text(cells[0])


def _is_sum_of_the_rest(rows: list[_Row], numeric: list[int]) -> bool:
    matches = 0
    for column in numeric:
        try:
            values = np.array([float(cells[column].replace(",", ".")) for _, cells in rows])
        except (ValueError, IndexError):
            continue
        if not np.isfinite(values).all() or not np.isclose(values[:-1].sum(), values[-1], 1e-3):
            return False
        matches += int(np.count_nonzero(values[:-1]) > 1)
    return matches > 1
