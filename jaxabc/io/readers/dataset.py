"""What a reader returns, how it reports what it assumed, and how it declines to guess."""

import collections
import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np
from jax.typing import DTypeLike

from jaxabc.core.status import warn
from jaxabc.core.words import listing
from jaxabc.io.atomic import PathLike

Populations = str | int | Sequence[str | int] | None
UNKNOWN_POPULATION = "unknown"


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """The content of a data file.

    Attributes:
        values: The array to give to `model.summarize`, with a row for each sampled unit.
        rows: A name for each row.
        columns: A name for each column: its site's position, its locus or its part.
        notes: What each column was taken to be, and what was dropped, rescaled or assumed. Each
            was also raised as a warning.
        populations: The name of each row's population; empty if the file gives none.
        linked: Whether the columns of a row were inherited together. False for gene copies at
            unlinked loci, whose rows are not haplotypes.

    Examples:
        >>> with open("diet.csv", "w") as file:
        ...     _ = file.write("fish,krill\\n0.25,0.75\\n0.5,0.5\\n")
        >>> diet = jaxabc.read_compositions("diet.csv")
        >>> diet.columns, np.asarray(diet).shape
        (('fish', 'krill'), (2, 2))
    """

    values: np.ndarray
    rows: tuple[str, ...]
    columns: tuple[str, ...]
    notes: tuple[str, ...] = ()
    populations: tuple[str, ...] = ()
    linked: bool = True

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        size = f"{len(self.rows)} rows, {len(self.columns)} columns: {listing(self.columns)}"
        return "\n  ".join([f"Dataset({size})", *self.notes])


def finish(
    values: np.ndarray,
    rows: Iterable[str],
    columns: Iterable[str],
    notes: list[str],
    populations: Iterable[str] = (),
    linked: bool = True,
) -> Dataset:
    """Build a reader's result, and warn its caller of each note."""
    for note in notes:
        warn(note)
    return Dataset(values, tuple(rows), tuple(columns), tuple(notes), tuple(populations), linked)


def ambiguous(path: PathLike, subject: str, one: str, other: str, option: str) -> ValueError:
    """The error for two plausible readings that would give different results."""
    flag = option.replace("_", "-").replace("count", "count-column")
    return ValueError(
        f"{path}: {subject} could be {one}, or {other}. Choose with the {option} option (--{flag})."
    )


def choose_populations(
    members: Sequence[str],
    counts: np.ndarray,
    wanted: Populations,
    path: PathLike,
    notes: list[str],
    order: Sequence[str] = (),
) -> np.ndarray:
    """How many of each row to keep: `counts`, with 0 outside the wanted populations.

    Args:
        members: Each row's population, or nothing if the file gives none.
        counts: The individuals that each row stands for.
        wanted: Names or positions from 1. A number that is a population's name means that one.
        order: The populations in the file's order, if that is not the order of the rows.
    """
    sizes = collections.Counter(dict.fromkeys(order, 0))
    for name, count in zip(members, counts.tolist(), strict=False):
        sizes[name] += int(count)
    names = list(sizes)
    if wanted is None:
        if len(names) > 1:
            notes.append(
                f"Pooled {sizes.total():,} individuals of {len(names)} populations: "
                f"{listing(f'{name} ({size:,})' for name, size in sizes.items())}. "
                "Choose among them with the populations option, or keep them apart with "
                "models.populations (jaxabc run populations)."
            )
        return counts
    if isinstance(wanted, str):
        wanted = [wanted] if wanted in sizes else wanted.split(",")
    words = [str(item).strip() for item in np.atleast_1d(np.asarray(wanted, object))]
    if not names:
        if words == ["1"]:
            return counts
        raise ValueError(f"{path} names no populations to choose among.")
    known = {str(position): name for position, name in enumerate(names, 1)}
    if all(map(str.isdecimal, names)):
        known = {}
    known |= {name.casefold(): name for name in names} | {name: name for name in names}
    kept = {known.get(word, known.get(word.casefold())) for word in words}
    if not kept or None in kept:
        raise ValueError(
            f"populations must list names, or numbers from 1 to {len(names)}, for {path}. "
            f"It has: {listing(names, 30)}."
        )
    chosen = listing(f"{name} ({size:,})" for name, size in sizes.items() if name in kept)
    notes.append(f"Kept the individuals of these populations: {chosen}.")
    return np.where([name in kept for name in members], counts, 0)
