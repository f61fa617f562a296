"""What one cell of a table holds, and what a column's name says."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from jaxabc.core.words import listing
from jaxabc.io.atomic import PathLike

Columns = str | Sequence[str | int] | None

_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)? ?%?")
GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\D.*)?") for mark in ",."}
_MISSING = re.compile(
    r"|#?n/?a|<na>|-?nan|-nan\(ind\)|-?1\.#(ind|qnan)|null|none|missing|nd|n\.[ad]\.|[-–—?.*]+",
    re.I,
)
_INFINITE = {"inf", "+inf", "-inf", "infinity", "+infinity", "-infinity"}
_LABEL = re.compile(
    r"|unnamed\d*|(sample|specimen|individual|ind|haplotype|hap|row|obs|site|station|plot|pop|"
    r"population|group|kit|record|case|bird|nest|indiv|animal|isolate)?(id|no|nr|number|code|name)?|index|"
    r"year|month|day|date|time|age|sex|depth|lat|latitude|lon|long|longitude|"
    r"label|extra\d+|popflag|elevation|altitude"
)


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


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def _ascii(cell: str) -> str:
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")


def is_text(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


def to_float(cell: str, decimal: str) -> float:
    if is_missing(cell):
        return np.nan
    if not is_number(cell):
        raise ValueError(cell)
    cell = _ascii(cell).rstrip("% ")
    grouping = "," if decimal == "." else "."
    if grouping in cell and GROUPED[grouping].fullmatch(cell):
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
