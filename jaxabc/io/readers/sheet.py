"""Tables as spreadsheets save them: finds the separator, the header and the rows of data."""

import collections
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from jaxabc.core.words import counted, listing, printable
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers import formats, workbook
from jaxabc.io.readers.cells import (
    GROUPED,
    choose_columns,
    is_label,
    is_missing,
    is_number,
    is_text,
    plain,
    to_float,
)
from jaxabc.io.readers.text import read_text

MAX_BYTES = 32 * 2**20
MAX_COLUMNS = 5_000
MAX_CELLS = 20_000_000

Row = tuple[int, list[str]]
"""A line's number, and its cells."""
IsValue = Callable[[str], bool]

_SAMPLED_ROWS = 300
_UNIT = re.compile(r"[(\[].*[)\]]|%|wt ?%|[mk]?g|ml|ppm|bp|repeats|percent|units?|-", re.I)
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|mean|average):?", re.I)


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
                    values[row, position] = to_float(cell, decimal)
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
        if any(not GROUPED[","].fullmatch(cell) for _, _, cell in marked):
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

    def column(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def title(self, column: int) -> str:
        """A column's name, or its position if it has none."""
        return self.names[column] or f"column {column + 1}"

    def note_reading(self, roles: Mapping[str, Sequence[int]], notes: list[str]) -> None:
        """Say what each column was taken to be."""
        filled = [c for c, name in enumerate(self.names) if name or any(self.column(c))]
        notes.append(describe_reading(self.names, roles, filled))


def describe_reading(
    names: Sequence[str],
    roles: Mapping[str, Sequence[int]],
    filled: Iterable[int],
    option: str = "columns",
) -> str:
    """The note that gives each column's role. Those of `filled` that have none were left out."""

    def titles(columns: Iterable[int]) -> str:
        return listing((names[column] or f"column {column + 1}" for column in columns), 40)

    used = set(itertools.chain(*roles.values()))
    taken = "; ".join(f"{titles(columns)} as {role}" for role, columns in roles.items() if columns)
    if unused := titles(column for column in filled if column not in used):
        return f"Took {taken}. Left out {unused}. Choose others with the {option} option."
    return f"Took {taken}."


def read_source(path: PathLike, notes: list[str], sheet: str | int | None) -> str:
    """The text of a file, or one sheet of a workbook with tabs between its cells."""
    if workbook.is_workbook(path):
        return workbook.read_workbook(path, notes, sheet, max_bytes=MAX_BYTES, max_cells=MAX_CELLS)
    if sheet is not None:
        raise ValueError(f"{path} is not a workbook, so it has no sheet to choose.")
    return read_text(path, notes, max_bytes=MAX_BYTES)


def read_sheet(path: PathLike, notes: list[str], sheet: str | int | None = None) -> Sheet:
    """Read a CSV, TSV or space-separated table, or one in a workbook."""
    return parse_sheet(read_source(path, notes, sheet), path, notes)


def parse_sheet(text: str, path: PathLike, notes: list[str], *, limited: bool = True) -> Sheet:
    """Find the table in the text of a file."""
    if kind := formats.identify(text):
        raise formats.mismatch(path, kind, "a table: it has no column of numbers to read")
    separator = find_separator(text, path)
    return build_sheet(split_rows(text, separator, path, limited=limited), separator, path, notes)


def build_sheet(
    rows: list[Row], separator: str, path: PathLike, notes: list[str], is_value: IsValue = is_number
) -> Sheet:
    """Tell the header and the data from what surrounds them."""
    numeric = _numeric_columns([cells for _, cells in rows[:_SAMPLED_ROWS]], is_value)
    if not numeric:
        raise ValueError(
            f"{path} has no column of numbers: it is not a table, or has no data rows."
        )
    names, start = _find_header(rows, numeric, notes, is_value)
    sheet = fill_sheet(Sheet(path, separator, names, [], [], numeric), rows[start:], notes)
    if not sheet.rows:
        raise ValueError(f"{path} has no data rows.")
    late = [  # Columns that are empty at the top.
        column
        for column in range(len(names))
        if all(is_missing(row[column]) for row in sheet.rows[: _SAMPLED_ROWS - start])
        and any(is_value(row[column]) for row in sheet.rows)
    ]
    return dataclasses.replace(sheet, numeric=sorted({*numeric, *late}))


def fill_sheet(layout: Sheet, rows: list[Row], notes: list[str]) -> Sheet:
    """A table with the columns of `layout`, and those of `rows` that are data."""
    width, separator = len(layout.names), layout.separator
    body = _without_footer(rows, layout.names, layout.numeric, notes)
    # Between spaces an empty cell leaves no trace, so the fields of a short row have no place.
    needed = layout.numeric[-1] + 1
    if separator == " " and all(len(cells) < width for _, cells in body):
        needed = width
    for line, cells in body:
        if any(cells[width:]) or len(cells) < needed:
            hint = " Are there decimal commas?" if len(cells) > width and separator == "," else ""
            raise ValueError(
                f"{layout.path}, line {line}: {counted(len(cells), 'field')} where the table has "
                f"{width}.{hint}"
            )
    padded = [cells + [""] * (width - len(cells)) for _, cells in body]
    return dataclasses.replace(layout, rows=padded, lines=[line for line, _ in body])


def _split(text: str, separator: str, path: PathLike, limited: bool = False) -> Iterator[Row]:
    """The rows that are neither blank nor comments, with their line numbers."""
    source = io.StringIO(text)
    lines = (line.strip().replace("\t", " ") for line in source) if separator == " " else source
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if limited and len(row) > MAX_COLUMNS:
                raise ValueError(f"{path} has more than {MAX_COLUMNS:,} columns, the limit.")
            cells = [cell.strip() for cell in row]
            comment = cells and cells[0].startswith("#") and not any(cells[1:])
            if any(cells) and not comment:
                yield reader.line_num, cells
    except csv.Error:
        raise ValueError(
            f"{path}, line {reader.line_num}: a field is too long. Is a closing quote missing?"
        ) from None


def split_rows(text: str, separator: str, path: PathLike, *, limited: bool = True) -> list[Row]:
    """The cells of each row that is neither blank nor a comment."""
    rows, width = [], 0
    for line, cells in _split(text, separator, path, limited):
        rows.append((line, cells))
        width = max(width, len(cells))
        if width * len(rows) > MAX_CELLS:
            raise ValueError(f"{path} has more than {MAX_CELLS:,} cells, the limit.")
    return rows


def find_separator(text: str, path: PathLike, is_value: IsValue = is_number) -> str:
    """The separator that gives the most numbers, unless it only comes between spaces."""
    start = text[: 2**20]
    samples = {
        separator: [c for _, c in itertools.islice(_split(start, separator, path), _SAMPLED_ROWS)]
        for separator in filter(start.__contains__, "\t;,|")
    }
    scores = {
        separator: sum(sum(map(is_value, cells)) for cells in rows if len(cells) > 1)
        for separator, rows in samples.items()
    }
    best = max(scores, key=scores.__getitem__, default=" ")
    if not scores.get(best):
        return " "
    spaced = 0
    for cells in samples[best]:
        if best == "\t":  # Tabs after the labels, and spaces between the numbers.
            words = [] if is_value(cells[-1]) else cells[-1].split()
            spaced += len(words) > 1 and all(map(is_value, words))
        elif any(" " in cell for cell in cells):  # As in `1,5 2,5` and `120|124 200|202`.
            words = [word for word in best.join(cells).split() if best in word]
            spaced += len(words) > 1 and all(w.count(best) == 1 and is_value(w) for w in words)
    return " " if 2 * spaced >= len(samples[best]) else best


def _numeric_columns(rows: list[list[str]], is_value: IsValue) -> list[int]:
    numbers: collections.Counter[int] = collections.Counter()
    text: collections.Counter[int] = collections.Counter()
    found = [[column for column, cell in enumerate(cells) if is_value(cell)] for cells in rows]
    most = max(map(len, found), default=0)
    for cells, columns in zip(rows, found, strict=True):
        if 2 * len(columns) > most:
            numbers.update(columns)
            text.update(c for c in set(range(len(cells))) - set(columns) if is_text(cells[c]))
    return sorted(column for column in numbers if numbers[column] >= text[column])


def _find_header(
    rows: list[Row], numeric: list[int], notes: list[str], is_value: IsValue
) -> tuple[list[str], int]:
    """The names of the columns, and the position of the first data row."""
    first = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells, numeric, is_value)), 0)
    width = len(rows[first][1])
    above = {
        i: _as_header(rows[i][1], width) for i in range(first) if _is_words(rows[i][1], is_value)
    }
    clean = [i for i in above if not any(map(is_value, above[i]))]
    if clean and sum(map(bool, above[clean[-1]])) >= width - 1:
        # Below a full row of names, a row with a number is data, whatever else it holds.
        above = {i: cells for i, cells in above.items() if i <= clean[-1]}
    named = [i for i in above if not _is_units(above[i])] or list(above)

    def merit(i: int) -> tuple[bool, int, int]:
        """The header is the fullest row of words that fits the data; of equals, the nearest."""
        return not any(above[i][width:]), len(set(above[i]) - {""}), i

    wide = [i for i in named if sum(map(bool, above[i])) >= min(2, len(numeric))]
    lone = [i for i in named if len(above[i]) == width and any(above[i][1:])]
    header = max(wide or lone, key=merit, default=None)
    start = max(above, default=-1) + 1
    if header is not None:
        names = above[header]
    elif numbered := [i for i in range(start, first + 1) if _is_numbered(rows, i)]:
        names, header, start = rows[numbered[0]][1], numbered[0], numbered[0] + 1
    else:
        notes.append("Found no header, so the columns are named by position.")
        return [f"column {column + 1}" for column in range(width)], start
    if skipped := [line for i, (line, _) in enumerate(rows[:start]) if i != header]:
        notes.append(f"The header is on line {rows[header][0]}; skipped lines: {listing(skipped)}.")
    if len(names) == width - 1 and all(names) and _has_row_names(rows[start:]):
        names = ["", *names]
    return names, start


def _as_header(cells: list[str], width: int) -> list[str]:
    """The names in a row that may be a comment, or have spaces where the data have tabs."""
    if len(cells) == 1 < width and len(cells[0].lstrip("#").split()) == width:
        cells = cells[0].split()
    if cells[0] == "#" and len(cells) == width + 1:
        return cells[1:]
    return [cells[0].removeprefix("# "), *cells[1:]]


def _is_data(cells: list[str], numeric: list[int], is_value: IsValue) -> bool:
    held = [cells[column] for column in numeric if column < len(cells)]
    if 2 * sum(map(is_value, held)) > len(numeric):
        return True
    gaps = [cell for cell in held if cell and is_missing(cell)]
    return 2 * len(gaps) >= len(numeric) and not any(map(is_text, held)) and is_text(cells[0])


def _is_words(cells: list[str], is_value: IsValue) -> bool:
    """Whether a row can be a title or a header, rather than data with missing values."""
    numbers = sum(map(is_value, cells))
    words = sum(is_text(cell) and not is_value(cell) for cell in cells)
    if not numbers and _is_units(cells):
        return True
    return words > numbers and (words > 1 or sum(map(bool, cells)) == 1)


def _is_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(_UNIT.fullmatch(cell) is not None for cell in filled) > len(filled)


def _is_numbered(rows: list[Row], position: int) -> bool:
    """Whether a row is a header of numbers: `sample,63,125`, or the `,0,1,2` that pandas writes."""
    first, *rest = rows[position][1]
    if len(rest) > 1 and not first and rest == list(map(str, range(len(rest)))):
        return True
    below = [cells[0] for _, cells in rows[position + 1 : position + 2]]
    return bool(plain(first)) and is_label(first) and below != [first]


def _has_row_names(rows: list[Row]) -> bool:
    """R's `write.table` leaves the column of row names out of the header."""
    first = [cells[0] for _, cells in rows]
    return any(cells[-1] for _, cells in rows) and len(set(first)) == len(first)


def _without_footer(
    rows: list[Row], names: list[str], numeric: list[int], notes: list[str]
) -> list[Row]:
    """Drop rows of totals, the header where it comes again, and remarks below the table."""
    end = len(rows)
    while end and sum(map(bool, rows[end - 1][1])) == 1 and _is_remark(rows[end - 1][1]):
        end -= 1
    header = list(filter(None, names))
    kept = [
        (line, cells)
        for line, cells in rows[:end]
        if not any(map(_TOTAL.fullmatch, cells))
        and not (header[-1] in cells and list(filter(None, cells)) == header)
        and not (cells[0] == "#" and cells[1:] and is_text(cells[-1]))
    ]
    if len(kept) > 4 and _is_sum_of_the_rest(kept, numeric):
        kept.pop()
    if dropped := sorted({line for line, _ in rows} - {line for line, _ in kept}):
        notes.append(f"Skipped totals, headers or remarks on lines: {listing(dropped)}.")
    return kept


def _is_remark(cells: list[str]) -> bool:
    return " " in cells[0] and is_text(cells[0])


def _is_sum_of_the_rest(rows: list[Row], numeric: list[int]) -> bool:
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
