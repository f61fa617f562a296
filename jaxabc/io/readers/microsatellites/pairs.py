"""Whether a table's columns or rows come in pairs, as the two alleles of a diploid do."""

import collections
import itertools
import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxabc.core.words import listing
from jaxabc.io.readers.cells import plain
from jaxabc.io.readers.dataset import ambiguous
from jaxabc.io.readers.microsatellites.alleles import is_y_locus
from jaxabc.io.readers.microsatellites.repeats import SHORTEST_FRAGMENT
from jaxabc.io.readers.sheet import Sheet

Values = Mapping[int, np.ndarray]
Groups = list[list[int]]

_FILLER = re.compile(r"(unnamed|column|col|var|field|x|v|na)?\d*")
_SECOND = re.compile(r"(allele?|all|al|a|copy)?(2|b|two|ii)|(second|2nd|other)(allele)?|allele\d*")
_SERIES = re.compile(r"(loc|locus|loci|marker|msat|str|ssr|l|m|ms)[\W_]?(\d+|[a-z])|[a-z]", re.I)


def is_filler(name: str) -> bool:
    """Whether a name is empty, or one that a program gave to a column that had none."""
    return _FILLER.fullmatch(plain(name)) is not None


def is_serial(name: str) -> bool:
    """Whether a name such as `Loc2` says which locus it is, and not which allele."""
    return _SERIES.fullmatch(name) is not None and not is_filler(name)


def named_as_copies(first: str, other: str, copy: int = 1) -> bool:
    """Whether `other` names a further allele of the locus whose first column is `first`."""
    first, other = (re.sub(r"\.{3}\d+$", "", name).casefold() for name in (first, other))
    if (is_filler(first) and not first.isdecimal()) or is_y_locus(first):
        return False
    if first == other or (is_filler(other) and not other.isdecimal()):
        return True
    if other.startswith(first):
        return not (first[-1].isdigit() and other[len(first)].isdigit())
    changes = [(a, b) for a, b in zip(first, other, strict=False) if a != b]
    if len(first) == len(other) and len(changes) == 1 and not is_serial(first):
        return changes[0][0] in "01ax" and ord(changes[0][1]) - ord(changes[0][0]) == copy
    return copy == 1 and len(first) > 1 and _SECOND.fullmatch(plain(other)) is not None


def locus_name(names: Sequence[str]) -> str:
    """What the names of a locus's columns have in common: `D3` for `D3_1` and `D3_2`."""
    first, last = (re.sub(r"\.{3}\d+$", "", name) for name in (names[0], names[-1]))
    changed = [i for i, (a, b) in enumerate(zip(first, last, strict=False)) if a != b]
    if len(first) != len(last) or len(changed) != 1 or is_filler(first) or is_filler(last):
        return first
    before, after = first[: changed[0]], first[changed[0] + 1 :]
    stem = re.sub(r"([\s._(\[-]+(allele?|al|a)?|^allele|^a$)[\s._-]*$", "", before, flags=re.I)
    after = "" if after[:1].isalnum() else after
    return (stem + after).strip(" ._-)]") or first


def share_alleles(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two columns could be drawn from the alleles of one locus."""
    a, b = a[np.isfinite(a)], b[np.isfinite(b)]
    if not (a.size and b.size):
        return False
    if min(a.size, b.size) < 8:  # A few individuals may share no allele, but theirs lie close.
        gap = max(a.min() - b.max(), b.min() - a.max())
        return bool(gap <= (8 if a.min() >= SHORTEST_FRAGMENT else 0))
    return bool(np.isin(a, b).mean() + np.isin(b, a).mean() >= 0.4)


def group_by_name(sheet: Sheet, values: Values) -> Groups:
    """The columns whose names say that they belong to one locus."""
    columns, names = list(values), sheet.names
    groups: Groups = []
    for column in columns:
        last = groups[-1] if groups else []
        if last and last[-1] == column - 1 and _belongs(sheet, values, last, column):
            last.append(column)
        else:
            groups.append([column])
    groups = [group for group in groups if len(group) > 1]
    if not groups:  # All first alleles may come before all second ones.
        for size in range(len(columns) // 2, max(1, len(columns) // 2 - 3), -1):
            halves = [[a, b] for a, b in zip(columns[-2 * size :], columns[-size:], strict=False)]
            if all(names[b] and _belongs(sheet, values, [a], b) for a, b in halves):
                return halves
    return groups


def _belongs(sheet: Sheet, values: Values, group: list[int], column: int) -> bool:
    first, name = sheet.names[group[0]], sheet.names[column]
    if not named_as_copies(first, name, len(group)):
        return False
    certain = len(group) == 1 and plain(name).startswith(plain(first))
    if certain or share_alleles(values[group[-1]], values[column]):
        return True
    # Sorted alleles need not overlap where few individuals are homozygous.
    gap = values[column] - values[group[-1]]
    gap = gap[np.isfinite(gap)]
    marked = re.search(r"[\W_](allele|a)?[2b]\W?$", name, re.IGNORECASE)
    return (
        len(group) == 1 and bool(marked or not name) and bool(gap.size) and np.median(abs(gap)) < 30
    )


def pair_columns(sheet: Sheet, values: Values, named: Groups, ploidy: int | None) -> Groups | None:
    """The two columns of each locus, or None if each column is a locus of its own."""
    columns = list(values)
    on_y = [column for column in columns if is_y_locus(sheet.names[column])]
    if ploidy == 1 or (ploidy is None and on_y and not named):
        return None
    if sum(len(group) for group in named if len(group) > 2) * 2 > len(columns):
        subject = f"the columns {_titles(sheet, max(named, key=len))}"
        raise ambiguous(
            sheet.path, subject, "a polyploid locus, which cannot be read", "haploid loci", "ploidy"
        )
    pairs = [group for group in named if len(group) == 2]
    rest = sorted(set(columns).difference(*pairs))
    if pairs and 2 * len(pairs) >= len(rest):
        rest = [column for column in rest if column not in on_y]
        while len(rest) > 1:
            if rest[1] == rest[0] + 1 and share_alleles(values[rest[0]], values[rest[1]]):
                pairs.append([rest.pop(0), rest[0]])
            rest.pop(0)
        return sorted(pairs)
    return _pair_by_content(
        sheet, values, ploidy, doubtful=bool(pairs) or not all(sheet.names[c] for c in columns)
    )


def _pair_by_content(
    sheet: Sheet, values: Values, ploidy: int | None, doubtful: bool
) -> Groups | None:
    columns = list(values)
    # With an odd number, one column at either end may be something else.
    options = [columns] if len(columns) % 2 == 0 else [columns[1:], columns[:-1]]
    pairings = [[kept[i : i + 2] for i in range(0, len(kept), 2)] for kept in options]
    shares = [np.mean([_one_pool(values[a], values[b]) for a, b in p] or [False]) for p in pairings]
    pairs, share = pairings[int(np.argmax(shares))], max(shares)
    even = len(options) == 1
    if ploidy == 2:
        return pairs if share > 0.5 or (even and len(sheet.rows) % 2) or (even and share) else None
    if share >= 0.75:
        between = [_one_pool(values[a[1]], values[b[0]]) for a, b in itertools.pairwise(pairs)]
        apart = between.count(False)
        gaps = np.concatenate([values[b] - values[a] for a, b in pairs])
        ordered = not (gaps < 0).any() and (gaps == 0).any() and (gaps > 0).sum() >= 5
        unnamed = all(is_filler(sheet.names[column]) for column in columns)
        lengths = np.nanmedian(values[columns[-1]]) >= SHORTEST_FRAGMENT
        clues = min(apart, 3) + ordered * min(len(pairs), 2) + bool(apart) * (unnamed + lengths)
        serial = all(is_serial(sheet.names[column]) for column in columns)
        if even and share > 0.9 and clues >= 3 - (unnamed and ordered) and not serial:
            return pairs
        doubtful |= (ordered or apart > 0 or unnamed or (len(pairs) > 1 and not serial)) and (
            even or clues >= 3
        )
    if doubtful:
        raise ambiguous(
            sheet.path,
            f"the columns {_titles(sheet, columns)}",
            "a locus each, of haploids (ploidy 1)",
            "two to a locus, of diploids (ploidy 2)",
            "ploidy",
        )
    return None


def _one_pool(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two columns share alleles, and are either sorted or alike in their means."""
    if not share_alleles(a, b):
        return False
    gaps = (b - a)[np.isfinite(b - a)]
    if not gaps.size or (gaps >= 0).all() or (gaps <= 0).all():
        return True
    # Where a few genotypes were typed in the other order, the rest are still sorted.
    signs = np.sign(gaps[gaps != 0])
    return bool(abs(gaps.mean()) <= 4 * gaps.std() / np.sqrt(gaps.size) or signs.mean() > 0.9)


def _titles(sheet: Sheet, columns: Sequence[int]) -> str:
    return listing(map(sheet.title, columns), 6)


def comes_twice(cells: Sequence[str], within: Sequence[str] = ()) -> bool:
    """Whether each name is on two rows in turn, or on the first of them alone."""
    if len(cells) % 2 or not all(cells[::2]):
        return False
    keys = list(zip(cells[::2], within[::2] or cells[::2], strict=True))
    apart = all(a != b for a, b in itertools.pairwise(keys))
    return apart and (list(cells[::2]) == list(cells[1::2]) or not any(cells[1::2]))


def may_come_twice(cells: Sequence[str]) -> bool:
    """Whether most names are on two rows anywhere, or differ only as `a_1` and `a_2` do."""
    stems = [re.sub(r"([\W_][12ab]|(?<=\d)[ab])$", "", cell, flags=re.IGNORECASE) for cell in cells]
    for names in (cells, stems):
        sizes = collections.Counter(collections.Counter(names).values())
        if sizes[2] > 1 and 2 * sizes[2] > 0.75 * len(cells):
            return True
    return False
