"""The table of allele counts that both kinds of file become."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxabc.core.status import warn
from jaxabc.core.words import listing
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.dataset import Populations, choose_populations


@dataclasses.dataclass(frozen=True, eq=False)
class Sites:
    """Allele counts at variable, biallelic sites. Sites with the same counts share a row.

    Attributes:
        populations: Their names.
        derived, called: The copies of the derived allele and all that were scored, as (rows,
            populations).
        weights: How many sites each row stands for.
        polarised: For each row, whether the ancestral allele is known. If not, `derived` counts
            either one.
        notes: What was left out or assumed. Each was also raised as a warning.

    Examples:
        >>> with open("two.fs", "w") as file:
        ...     _ = file.write('2 3 unfolded "A" "B"\\n0 5 1 4 2 0\\n')
        >>> sites = jaxabc.read_spectrum("two.fs")
        >>> sites.populations, sites.derived[0].tolist(), float(sites.weights.sum())
        (('A', 'B'), [0, 1], 12.0)
    """

    populations: tuple[str, ...]
    derived: np.ndarray
    called: np.ndarray
    weights: np.ndarray
    polarised: np.ndarray
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        sizes = zip(self.populations, self.called.max(axis=0), strict=True)
        title = f"{self.weights.sum():,.0f} in {listing(f'{x} ({n} copies)' for x, n in sizes)}"
        return "\n  ".join([f"Sites({title})", *self.notes])


def kept_populations(names: Sequence[str], wanted: Populations, path: PathLike) -> np.ndarray:
    """The positions of those that are wanted."""
    return np.flatnonzero(choose_populations(names, np.ones(len(names), int), wanted, path, []))


def finish(sites: Sites, path: PathLike, notes: list[str]) -> Sites:
    """Drop the rows where nothing varies, and warn the reader's caller of each note."""
    derived, called = sites.derived.sum(axis=1), sites.called.sum(axis=1)
    kept = (derived > 0) & (derived < called) & (sites.weights > 0)
    if not kept.any():
        raise ValueError(f"{path} has no SNP that varies among these samples. {' '.join(notes)}")
    for note in notes:
        warn(note)
    counts = (x[kept].astype(np.int32) for x in (sites.derived, sites.called))
    return Sites(
        sites.populations, *counts, sites.weights[kept], sites.polarised[kept], tuple(notes)
    )  # type: ignore[call-arg, arg-type]
