"""VCF, read a block of lines at a time. scikit-allel parses each block."""

import collections
import io
import itertools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxabc.core.arguments import check_choice
from jaxabc.core.extras import require
from jaxabc.core.words import counted
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers import formats
from jaxabc.io.readers.dataset import Populations
from jaxabc.io.readers.sites.members import read_members
from jaxabc.io.readers.sites.table import Sites, finish, kept_populations
from jaxabc.io.readers.text import read_blocks

_BLOCK, _FEWEST_MERGED = 2**22, 2**16
_HEADER = (
    "##fileformat=VCFv4.2\n"
    '##INFO=<ID=AA,Number=1,Type=String,Description="">\n'
    '##FORMAT=<ID=GT,Number=1,Type=String,Description="">\n'
)
_FIELDS = ["CHROM", "POS", "REF", "ALT", "variants/AA", "calldata/GT"]
_BASES = np.array([b"A", b"C", b"G", b"T"])
_FILTERED, _INDEL = "that failed a filter", "with an indel or another variant that is no SNP"
_MULTIPLE, _CONSTANT = "with more than two alleles", "that do not vary in these samples"


def read_vcf(
    path: PathLike,
    members: PathLike | Mapping[str, str] | None = None,
    *,
    populations: Populations = None,
    ancestral: str = "AA",
) -> Sites:
    """Count the alleles of each population in a VCF of any length, plain or gzipped.

    It keeps SNPs with two alleles whose FILTER is PASS or a dot. Two such lines at one position are
    a site with more alleles. A haploid call, or half of one, is one gene copy. A sample of no
    population is left out. Each rule that is used gets a note.

    Args:
        path: The VCF.
        members: A file with a sample's name and its population's on each line, or such a dict.
        populations: Those to keep, by name or position from 1; by default all.
        ancestral: "AA" for that field of INFO, in either case; or "reference" for REF. Where it is
            neither allele, the site is kept, but not for an unfolded spectrum.

    Returns:
        The sites, for `models.populations`.

    Examples:
        >>> head = "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT ann bob"
        >>> with open("two.vcf", "w") as file:
        ...     _ = file.write(head + "\\n1 7 . A G . PASS AA=A GT 0/1 1/1\\n")
        >>> jaxabc.read_vcf("two.vcf", {"ann": "east", "bob": "west"}).derived.tolist()
        [[1, 2]]
    """
    check_choice("ancestral", ancestral, ("AA", "reference"))
    notes: list[str] = []
    blocks = read_blocks(path, notes, _BLOCK)
    columns, rest = _column_names(blocks, path)
    samples = columns[9:]
    found = read_members(members, samples, notes)
    names = list(dict.fromkeys(found.values()))
    names = [names[i] for i in kept_populations(names, populations, path)]
    groups = [np.flatnonzero([found.get(x) == name for x in samples]) for name in names]
    tally, held = collections.Counter[str](), np.zeros((0, 2 * len(names) + 1), np.int32)
    tables, weights = [held], [np.zeros(0)]
    for lines in _whole_positions(itertools.chain([rest], blocks), len(columns), path):
        tables.append(_counts(_parse(lines, columns, path), groups, ancestral, tally, path))
        weights.append(np.ones(len(tables[-1])))
        if sum(map(len, tables[1:])) > max(len(tables[0]), _FEWEST_MERGED):
            tables, weights = map(list, zip(_merged(tables, weights)))
    rows, counts = _merged(tables, weights)
    for reason in (_FILTERED, _INDEL, _MULTIPLE, _CONSTANT):
        if tally[reason]:
            notes.append(f"Left out {counted(tally[reason], 'line')} {reason}.")
    if tally["haploid"]:
        notes.append(
            f"Took {counted(tally['haploid'], 'haploid or half call')} as one gene copy each."
        )
    if unknown := int(counts[rows[:, -1] == 0].sum()):
        notes.append(
            f"INFO's AA gives no ancestral allele for {unknown:,} of {counts.sum():,.0f} SNPs."
        )
    derived, called = np.split(rows[:, :-1], 2, axis=1)
    return finish(Sites(tuple(names), derived, called, counts, rows[:, -1] == 1), path, notes)


def _cells(line: str) -> list[str]:
    line = line.replace('"', "").strip()
    return [cell.strip() for cell in line.split("\t")] if "\t" in line else line.split()


def _column_names(blocks: Iterator[str], path: PathLike) -> tuple[list[str], str]:
    """The names, and the rest of their block."""
    for block in blocks:
        lines = block.split("\n")
        for i, line in enumerate(lines):
            if line.lstrip('" \t#').upper().startswith("CHROM"):
                columns = _cells(line)
                if len(columns) < 10 or columns[8].upper() != "FORMAT":
                    raise ValueError(
                        f"{path} has no genotypes: no tabs, FORMAT or samples follow #CHROM."
                    )
                if len(set(columns[9:])) < len(columns) - 9:
                    raise ValueError(f"{path} has two samples of the same name.")
                return columns, "\n".join(lines[i + 1 :])
        if not block.lstrip('" \n').startswith("#"):
            if (kind := formats.identify(block)) not in (None, "VCF"):
                raise formats.mismatch(path, str(kind), "a VCF")
            break
    raise ValueError(f"{path} is not a VCF: it has no line that starts with #CHROM.")


def _whole_positions(blocks: Iterator[str], width: int, path: PathLike) -> Iterator[list[str]]:
    """Clean lines, in lists that do not part two lines of one position."""
    held: list[str] = []
    for block in blocks:
        lines, is_plain = held, '"' not in block and " " not in block
        for line in block.split("\n"):
            if (
                not is_plain
                or line.count("\t") != width - 1
                or line[0] in "#\t"
                or line[-1] == "\t"
            ):
                cells = _cells(line)
                if not cells or cells[0].startswith("#"):
                    if cells and cells[0].upper() == "#CHROM" and len(cells) != width:
                        raise ValueError(f"{path} has a second header, of other samples.")
                    continue
                if len(cells) != width:
                    raise ValueError(
                        f"{path}: the line at {' '.join(cells[:2])[:40]!r} has {len(cells)} "
                        f"columns, and the header has {width}. Is the file cut short?"
                    )
                line = "\t".join(cells)
            lines.append(line)
        end = len(lines)
        while end and lines[end - 1].split("\t", 2)[:2] == lines[-1].split("\t", 2)[:2]:
            end -= 1
        held = lines[end:]
        yield from [lines[:end]] if end else []
    yield from [held] if held else []


def _parse(lines: list[str], columns: list[str], path: PathLike) -> dict[str, np.ndarray]:
    allel = require("allel", "populations")
    names = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"] + [
        f"s{i}" for i in range(len(columns) - 9)
    ]
    content = (_HEADER + "\n".join(["\t".join(names), *lines, ""]).upper()).encode()
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always", UserWarning)
        found = allel.read_vcf(
            io.BytesIO(content),
            _FIELDS,
            types={"CHROM": "S64", "REF": "S2", "ALT": "S2", "variants/AA": "S2"},
            numbers={"ALT": 2, "calldata/GT": 3},
            chunk_length=len(lines) + 1,
        )
    for complaint in (x for x in complaints if x.category is UserWarning):
        raise ValueError(f"{path} cannot be read as a VCF: {str(complaint.message)[:200]}")
    passes = np.array([line.split("\t", 7)[6].upper() in ("PASS", ".") for line in lines])
    return {name.partition("/")[2]: x for name, x in found.items()} | {"FILTER_PASS": passes}


def _counts(
    block: Mapping[str, np.ndarray],
    groups: list[np.ndarray],
    ancestral: str,
    tally: Any,
    path: PathLike,
) -> np.ndarray:
    """A row for each SNP that is kept: the derived copies, the called ones, and 1 if polarised."""
    calls, reference, (other, third) = block["GT"], block["REF"], block["ALT"].T
    if (calls[..., 2] >= 0).any():
        raise ValueError(f"{path} has polyploid calls. Only haploid and diploid ones can be read.")
    first, second = calls[..., 0], calls[..., 1]
    is_bare = np.isin(other, [b"", b"."])
    is_snp = np.isin(reference, _BASES) & (np.isin(other, _BASES) | is_bare)
    is_multiple = (third != b"") | (np.maximum(first, second) > 1).any(axis=1)
    snps = np.flatnonzero(is_snp & ~is_bare & block["FILTER_PASS"])
    twins = np.logical_and(*(block[x][snps[1:]] == block[x][snps[:-1]] for x in ("CHROM", "POS")))
    twins &= block["POS"][snps[1:]] > 0  # A file with no genome may give no positions.
    is_multiple[snps[1:][twins]] = is_multiple[snps[:-1][twins]] = True
    derived, called = (
        np.stack([each[:, own].sum(axis=1) for own in groups], axis=1)
        for each in (
            (first == 1).view(np.int8) + (second == 1),
            (first >= 0).view(np.int8) + (second >= 0),
        )
    )
    is_constant = (derived.sum(axis=1) == 0) | (derived.sum(axis=1) == called.sum(axis=1))
    kept = np.ones(len(calls), bool)
    reasons = {
        _FILTERED: ~block["FILTER_PASS"],
        _INDEL: ~is_snp,
        _MULTIPLE: is_multiple,
        _CONSTANT: is_constant,
    }
    for reason, applies in reasons.items():
        tally[reason] += int(np.sum(kept & applies))
        kept &= ~applies
    tally["haploid"] += int(((first >= 0) != (second >= 0))[kept][:, np.concatenate(groups)].sum())
    ancestor = reference if ancestral == "reference" else np.char.rstrip(block["AA"], b"|")
    derived = np.where((ancestor == other)[:, None], called - derived, derived)
    return np.column_stack([derived, called, (ancestor == other) | (ancestor == reference)])[
        kept
    ].astype(np.int32)


def _merged(tables: list[np.ndarray], weights: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    rows = np.concatenate(tables)
    keys = rows.view(f"V{rows.itemsize * rows.shape[1]}")[:, 0]
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return rows[first], np.bincount(which, np.concatenate(weights), len(first))
