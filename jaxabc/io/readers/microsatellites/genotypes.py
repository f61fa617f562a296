"""The one table of genotypes behind every format, and the way from it to a `Dataset`."""

import dataclasses
import itertools

import numpy as np

from jaxabc.core.words import counted, listing
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.cells import Columns, choose_columns
from jaxabc.io.readers.dataset import Dataset, Populations, choose_populations, finish
from jaxabc.io.readers.microsatellites.alleles import is_y_locus
from jaxabc.io.readers.microsatellites.repeats import RepeatLength, to_repeats

MAX_ALLELES = 20_000_000


@dataclasses.dataclass
class Genotypes:
    """Individuals' alleles, as the file gives them.

    Attributes:
        loci, individuals: Their names.
        alleles: For each locus an array of shape (individuals, ploidy), with NaN for a missing one.
        populations: Each individual's, or none.
        counts: How many individuals each stands for, if not one.
        linked: Whether the format implies that haploid loci are linked.
        kinds: How each locus is inherited, where the file says so: DIYABC's A, H, X, Y or M.
        chosen: The positions of the loci to read; by default all.
    """

    loci: list[str]
    individuals: list[str]
    alleles: list[np.ndarray]
    populations: list[str] = dataclasses.field(default_factory=list)
    counts: np.ndarray | None = None
    linked: bool = True
    kinds: list[str] = dataclasses.field(default_factory=list)
    chosen: list[int] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.chosen = self.chosen or list(range(len(self.loci)))
        self.kinds = self.kinds or [""] * len(self.loci)

    @property
    def ploidy(self) -> int:
        return self.alleles[self.chosen[0]].shape[1]

    def choose(self, columns: Columns, source: str, path: PathLike, notes: list[str]) -> None:
        """Keep the wanted loci, which must be inherited alike; by default the autosomal ones."""
        kinds = [
            kind or ("H", "A")[alleles.shape[1] - 1]
            for kind, alleles in zip(self.kinds, self.alleles, strict=True)
        ]
        if columns is None:
            usable = [locus for locus, kind in enumerate(kinds) if kind != "sequence"]
            self.chosen = [locus for locus in usable if kinds[locus] == "A"] or usable
        else:
            self.chosen = choose_columns(self.loci, columns, path)
        found = {(kinds[locus], self.alleles[locus].shape[1]) for locus in self.chosen}
        if len(found) != 1 or kinds[self.chosen[0]] == "sequence":
            described = listing(f"{n} ({kind})" for n, kind in zip(self.loci, kinds, strict=True))
            raise ValueError(
                f"{path} needs microsatellites that are inherited alike. Choose them with the "
                f"columns option; it has: {described}."
            )
        names = [self.loci[locus] for locus in self.chosen]
        self.linked |= kinds[self.chosen[0]] in ("Y", "M") or all(map(is_y_locus, names))
        ploidy = ("haploid", "diploid")[self.ploidy - 1]
        notes.append(f"Read as {source}. Took {listing(names, 40)} as {ploidy} loci.")
        if columns is None and (others := sorted(set(range(len(kinds))) - set(self.chosen))):
            notes.append(
                f"Left out what is not an autosomal microsatellite: "
                f"{listing(self.loci[locus] for locus in others)}. Choose with the columns option."
            )


def to_dataset(
    genotypes: Genotypes,
    path: PathLike,
    notes: list[str],
    populations: Populations,
    repeat_length: RepeatLength,
    linked: bool | None,
) -> Dataset:
    """Repeat numbers, with a row for each gene copy of the wanted populations."""
    loci, ploidy = [genotypes.loci[locus] for locus in genotypes.chosen], genotypes.ploidy
    linked = bool(genotypes.linked and ploidy == 1 if linked is None else linked)
    given = np.ones(len(genotypes.individuals)) if genotypes.counts is None else genotypes.counts
    if given.sum() * len(loci) * ploidy > MAX_ALLELES:
        raise ValueError(f"{path} has more than {MAX_ALLELES:,} alleles in all, the limit.")
    counts = choose_populations(genotypes.populations, given.astype(int), populations, path, notes)
    repeats = to_repeats(
        genotypes.alleles, genotypes.loci, genotypes.chosen, repeat_length, path, notes
    )
    missing = np.isnan(repeats) & (counts > 0)[:, None, None]
    if linked:
        counts = _drop_incomplete(missing.any(axis=(1, 2)), counts, path, notes)
    else:
        _note_missing(missing, counts, genotypes.individuals, loci, path, notes)
    rows = np.repeat(np.arange(len(counts)), counts)
    values = repeats[rows].reshape(-1, len(loci)).astype(np.int32 if linked else np.float32)
    if ploidy == 2:
        notes.append(
            f"{counted(len(rows), 'diploid individual')} give {len(values):,} gene copies at "
            "unlinked loci; the rows are not haplotypes."
        )
    owners = np.repeat(rows, ploidy).tolist()
    members = [genotypes.populations[row] for row in owners] if genotypes.populations else []
    names = [genotypes.individuals[row] for row in owners]
    return finish(values, names, loci, notes, members, linked)


def _drop_incomplete(
    missing: np.ndarray, counts: np.ndarray, path: PathLike, notes: list[str]
) -> np.ndarray:
    if missing.any():
        notes.append(
            f"Dropped {counted(int(counts[missing].sum()), 'individual')} with a missing allele "
            f"(data rows: {listing(np.flatnonzero(missing) + 1)})."
        )
    if counts[~missing].sum() < 2:
        raise ValueError(f"{path} has fewer than two individuals with no missing allele.")
    return np.where(missing, 0, counts)


def _note_missing(
    missing: np.ndarray,
    counts: np.ndarray,
    individuals: list[str],
    loci: list[str],
    path: PathLike,
    notes: list[str],
) -> None:
    if empty := list(itertools.compress(loci, counts @ (~missing).sum(axis=1) < 2)):
        raise ValueError(
            f"{path} has fewer than two known alleles at {listing(empty)}. "
            "Choose the other loci with the columns option."
        )
    if missing.any():
        who = [f"{individuals[i]} (no. {i + 1})" for i in np.flatnonzero(missing.any(axis=(1, 2)))]
        notes.append(
            f"Each locus uses the gene copies it has; missing are "
            f"{counted(int(counts @ missing.sum(axis=(1, 2))), 'allele')} of {listing(who)}."
        )
