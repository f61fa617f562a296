"""Arlequin projects, which hold either sequences or microsatellites."""

import dataclasses
import re
from pathlib import Path

from jaxabc.core.words import printable
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.text import read_text

_QUOTED = r""""[^"\n]*"|'[^'\n]*'"""
_COMMENT = re.compile(rf"(=[ \t]*(?:{_QUOTED}))|#.*")
_SETTING = re.compile(
    rf"\b(\w+)[ \t]*=\s*(?:\{{([^{{}}]*)(\}}?)|extern\s+({_QUOTED}|\S+)|({_QUOTED}|\S+))", re.I
)
_MAX_LIST_BYTES = 32 * 2**20


@dataclasses.dataclass
class Entry:
    """A haplotype or a genotype: the words of each of its copies, and how many have it."""

    name: str
    population: str
    count: int
    copies: list[list[str]]


@dataclasses.dataclass
class Project:
    """The settings, by their names in lower case, and the entries of every sample."""

    settings: dict[str, str]
    entries: list[Entry]

    @property
    def kind(self) -> str:
        return self.settings.get("datatype", "STANDARD").upper()

    @property
    def missing(self) -> str:
        return self.settings.get("missingdata", "?").strip()


def parse_project(text: str, path: PathLike, notes: list[str], kinds: tuple[str, ...]) -> Project:
    """Read a project whose `DataType` is one of `kinds`."""
    project = Project({}, [])
    settings, haplotypes = project.settings, dict[str, list[list[str]]]()
    populations: list[str] = []
    for found in _SETTING.finditer(_COMMENT.sub(r"\1", text)):
        key, block, closed, external, value = found.groups()
        key = key.lower()
        if key not in ("hapllist", "sampledata"):
            settings[key] = (value or "").strip("\"'")
            continue
        if project.kind not in kinds:
            raise ValueError(
                f"{path} is an Arlequin file of {printable(project.kind)} data, not of {kinds[0]}."
            )
        if not (closed or external):
            raise ValueError(f"{path} has a list with no closing brace: is it truncated?")
        if inner := re.fullmatch(rf"\s*extern\s+({_QUOTED}|\S+)\s*", block or "", re.IGNORECASE):
            external = inner[1]
        rows = _split(_read_external(external, path, notes) if external else block, settings)
        if key == "hapllist":
            haplotypes |= {row[0]: [row[1:]] for row in rows}
            continue
        name = settings.pop("samplename", "").strip() or str(len(populations) + 1)
        populations.append(f"{name} ({len(populations) + 1})" if name in populations else name)
        project.entries += _read_sample(rows, populations[-1], settings, haplotypes, path, notes)
    if not project.entries:
        raise ValueError(f"{path} is an Arlequin file with no SampleData.")
    if settings.get("nbsamples", str(len(populations))) != str(len(populations)):
        notes.append(f"NbSamples is {printable(settings['nbsamples'])}; read {len(populations)}.")
    return project


def _read_external(name: str, path: PathLike, notes: list[str]) -> str:
    """A list that DnaSP and others keep in a second file, in the project's own folder."""
    beside = Path(path).parent / re.split(r"[\\/]", name.strip("\"'"))[-1]
    if not beside.is_file():
        raise ValueError(
            f"{path} keeps a list in {printable(beside.name)}, which is not beside it."
        )
    return re.sub(r"#.*", "", read_text(beside, notes, max_bytes=_MAX_LIST_BYTES))


def _split(block: str, settings: dict[str, str]) -> list[list[str]]:
    if len(separator := settings.get("locusseparator", "")) == 1:
        block = block.replace(separator, " ")
    return [line.split() for line in block.split("\n") if line.strip()]


def _read_sample(
    rows: list[list[str]],
    population: str,
    settings: dict[str, str],
    haplotypes: dict[str, list[list[str]]],
    path: PathLike,
    notes: list[str],
) -> list[Entry]:
    where = f"{path}, sample {printable(population)}"
    diploid = settings.get("genotypicdata") == "1"
    size = settings.pop("samplesize", "")
    relative = settings.get("frequency", "").upper() == "REL" and size.isdecimal()
    entries, remaining = [], iter(rows)
    for name, *words in remaining:
        if not words or not re.fullmatch(r"\d{1,12}(\.\d*)?|\.\d+", words[0]):
            raise ValueError(f"{where}: a count must follow the name {printable(name)}.")
        count = float(words[0]) * (int(size) if relative else 1)
        if abs(count - round(count)) > (0.25 if relative else 0):
            raise ValueError(
                f"{where}: {printable(name)} has {count:g} individuals, not a whole number."
            )
        if words[1:]:
            copies = [words[1:], next(remaining, [])] if diploid else [words[1:]]
            haplotypes.setdefault(name, copies)
        elif name in haplotypes:
            copies = haplotypes[name]
        else:
            raise ValueError(f"{where}: the haplotype {printable(name)} is not defined.")
        if diploid:  # A genotype may name two haplotypes of the list.
            copies = [
                haplotypes.get(c[0], [c])[0] if len(c) == 1 and "hapllistname" in settings else c
                for c in copies
            ]
        if len(copies) != 1 + diploid or not copies[-1]:
            raise ValueError(f"{where}: {printable(name)} lacks its second line.")
        entries.append(Entry(name, population, round(count), copies))
    total = sum(entry.count for entry in entries)
    if size not in ("", str(total), str(total * (1 + diploid))):
        notes.append(f"SampleSize of {printable(population)} is {printable(size)}; read {total:,}.")
    return entries
