"""DIYABC's text output, whose rows leave out the parameters that their scenario lacks."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

from jaxabc.io.atomic import PathLike

_SUMMARY = re.compile(r"[A-Z][A-Za-z0-9]{2,4}_\d.*|stat\d+")
_COUNTS = re.compile(
    r"\s*(\d+) simulated data sets\s+\d+ scenario.*?(\d+) summary statistics", re.S
)


def first_summary(names: Sequence[str]) -> int:
    """Where the summaries start, by their names such as NAL_1_1; 0 in a table not DIYABC's."""
    if "scenario" not in map(str.casefold, names[:2]):
        return 0
    count = len(list(itertools.takewhile(_SUMMARY.fullmatch, reversed(names))))
    return len(names) - count if count else 0


def regular(blocks: Iterable[str], path: PathLike, notes: list[str]) -> Iterator[str]:
    """The blocks of any text; if it is DIYABC's, with a header and a field for every column."""
    blocks = iter(blocks)
    first = next(blocks, "")
    header = first.lstrip("\n").partition("\n")[0]
    if counts := _COUNTS.match(first):
        return _from_export(counts, itertools.chain([first[counts.end() :]], blocks), path, notes)
    blocks = itertools.chain([first], blocks)
    if re.match(r"\s*scenario +[^\t,;]+$", header, re.IGNORECASE):
        return _from_records(header, blocks, path)
    return blocks


def _from_records(header: str, blocks: Iterable[str], path: PathLike) -> Iterator[str]:
    """`first_records_of_the_reference_table`: a value stands below its name, or there is a gap."""
    names = list(re.finditer(r"\S+", header))
    layouts: dict[tuple[str, int], list[int]] = {}
    number = 0
    for block in blocks:
        lines = block.removesuffix("\n").split("\n")
        for position, line in enumerate(lines):
            number += 1
            fields = line.split()
            if 0 < len(fields) < len(names):
                key = fields[0], len(fields)
                if key not in layouts:
                    layouts[key] = _find_gaps(names, line, f"{path}, line {number}")
                for gap in layouts[key]:
                    fields.insert(gap, "NA")
                lines[position] = " ".join(fields)
        yield "\n".join(lines) + "\n"


def _find_gaps(names: list[re.Match[str]], line: str, where: str) -> list[int]:
    fields = list(re.finditer(r"\S+", line))
    lacking = len(names) - len(fields)
    start = first_summary([name[0] for name in names]) or len(names) - 1
    places = [0] + [
        min(range(1, len(names)), key=lambda i: abs(sum(names[i].span()) - sum(field.span())))
        for field in fields[1 : max(start - lacking + 1, 0)]
    ]
    if places[-1] != start or places != sorted(set(places)):
        raise ValueError(
            f"{where}: {len(fields)} fields for {len(names)} columns of DIYABC, and their places "
            "do not show which are absent. Is it truncated, or were its spaces changed?"
        )
    return sorted(set(range(start)) - set(places))


def _from_export(
    counts: re.Match[str], blocks: Iterable[str], path: PathLike, notes: list[str]
) -> Iterator[str]:
    """`reftable.txt`: counts, then rows with no names. The last row is written twice."""
    sizes = dict(re.findall(r"scenario (\d+) : (\d+) parameters", counts[0]))
    remaining, num_summaries = int(counts[1]), int(counts[2])
    # The first parameter of one scenario need not be that of another, so each has its own columns.
    prefixes = {key: f"s{key}." if len(sizes) > 1 else "" for key in sizes}
    params = [f"{prefixes[key]}param{i + 1}" for key in sizes for i in range(int(sizes[key]))]
    starts = dict(
        zip(sizes, itertools.accumulate(map(int, sizes.values()), initial=0), strict=False)
    )
    notes.append("DIYABC's export has no names, so its parameters and summaries are numbered.")
    header = " ".join(["scenario", *params, *(f"stat{i + 1}" for i in range(num_summaries))])
    start = "\n" * counts[0].count("\n") + header + "\n"
    for block in blocks:
        lines = []
        for key, *fields in filter(None, map(str.split, block.split("\n"))):
            if remaining == 0:
                break
            size = int(sizes.get(key, -1))
            if size < 0 or len(fields) != size + num_summaries:
                raise ValueError(f"{path}: row {int(counts[1]) - remaining + 1:,} is not complete.")
            before, after = ["NA"] * starts[key], ["NA"] * (len(params) - starts[key] - size)
            lines.append(" ".join([key, *before, *fields[:size], *after, *fields[size:]]) + "\n")
            remaining -= 1
        yield start + "".join(lines)
        start = ""
    if remaining:
        raise ValueError(f"{path} lacks {remaining:,} of its {counts[1]} rows: is it truncated?")
