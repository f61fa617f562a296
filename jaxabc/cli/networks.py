"""A file of reactions, and a table of times and counts."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from jaxabc.core.arguments import suggest
from jaxabc.core.priors.text import distribution
from jaxabc.core.types import PathLike
from jaxabc.io.readers import sheet, text

_LARGEST_FILE = 2**20
_NAME = r"([^\W\d]\w*)"
_FORMS = "'S + I -> 2 I : beta / 763', 'S = 762', 'beta ~ Uniform(0, 5)' or 'noise: poisson'"
_TIME_NAMES = ("t", "time", "times", "day", "days", "hour", "week", "month", "year")


def read_network(path: PathLike, notes: list[str]) -> dict[str, Any]:
    """The arguments of `models.reactions` that the file gives."""
    found: dict[str, Any] = {"reactions": {}, "initial": {}, "prior": {}, "noise": {}}
    content = text.read_text(path, notes, max_bytes=_LARGEST_FILE)
    for number, whole in text.numbered_lines(content):
        if not (line := whole.partition("#")[0].strip()):
            continue
        try:
            part, name, value = _entry(line)
            if name in found[part]:
                raise ValueError(f"{name or 'noise'!r} is given twice. Add rates together with +.")
        except ValueError as error:
            raise ValueError(f"{path}, line {number}: {error}") from None
        found[part][name] = value
    if not found["reactions"]:
        raise ValueError(f"{path} has no reaction. Its lines are like {_FORMS}.")
    if "" in found["noise"] and len(found["noise"]) > 1:
        raise ValueError(f"{path} gives the noise both for all species and for one.")
    return found | {"noise": found["noise"].get("", found["noise"] or None)}


def _entry(line: str) -> tuple[str, str, Any]:
    if match := re.fullmatch(rf"(?i:noise)\s*{_NAME}?\s*[:=]\s*(\w+)\s*\(?([^()]*)\)?", line):
        kind, argument = match[2], match[3].strip()
        return "noise", match[1] or "", (kind, _number_or_text(argument)) if argument else kind
    if match := re.fullmatch(r"(.*(?:->|→|=>)[^:]*):(.+)", line):
        return "reactions", " ".join(match[1].split()), _number_or_text(match[2])
    if match := re.fullmatch(rf"{_NAME}\s*~(.+)", line):
        return "prior", match[1], distribution(match[1], match[2].strip())
    if match := re.fullmatch(rf"{_NAME}\s*=([^>].*)", line):
        return "initial", match[1], _number_or_text(match[2])
    raise ValueError(f"cannot read {line[:80]!r}. A line is like {_FORMS}.")


def _number_or_text(word: str) -> float | str:
    try:
        return float(word)
    except ValueError:
        return word.strip()


def read_counts(
    path: PathLike, species: Collection[str], notes: list[str], which: str | None
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The times, and the counts of each species that has a column."""
    table = sheet.read_sheet(path, notes, which)
    names = {name.strip(): column for column, name in enumerate(table.names)}
    folded = {name.casefold(): column for name, column in names.items() if name not in species}
    is_clear = len({name.casefold() for name in species}) == len(species)
    places = {n: names.get(n, folded.get(n.casefold()) if is_clear else None) for n in species}
    seen = {name: column for name, column in places.items() if column is not None}
    if not seen:
        raise ValueError(f"No column of {path} is named after a species. {suggest('', species)}")
    others = [column for column in table.numeric if column not in seen.values()]
    clocks = [column for column in others if table.names[column].casefold() in _TIME_NAMES]
    if len(clocks := clocks or others) != 1:
        raise ValueError(f"{path} must have one column of times. Name it 'time'.")
    table.note_reading({"the times": clocks, "counts": list(seen.values())}, notes)
    times, *counts = table.numbers([*clocks, *seen.values()]).T
    order = np.argsort(times, kind="stable")
    if len(np.unique(times)) < len(times):
        raise ValueError(f"{path} has a time twice. It must hold one series, a row for each time.")
    return times[order], {name: x[order] for name, x in zip(seen, counts, strict=True)}
