"""From fragment lengths to repeat numbers. The repeat is judged from the whole file."""

import numbers
from collections.abc import Sequence

import numpy as np

from jaxabc.core.words import listing, printable
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.dataset import ambiguous
from jaxabc.io.readers.microsatellites.alleles import is_y_locus

RepeatLength = int | Sequence[int] | None

SHORTEST_FRAGMENT = 60
"""Few loci have this many repeats, and few fragments with their primers are shorter."""
_UNITS = (6, 5, 4, 3, 2)


def to_repeats(
    alleles: list[np.ndarray],
    loci: list[str],
    chosen: list[int],
    given: RepeatLength,
    path: PathLike,
    notes: list[str],
) -> np.ndarray:
    """The chosen loci as whole repeats, of shape (individuals, ploidy, loci)."""
    known = [locus[~np.isnan(locus)].astype(int) for locus in alleles]
    if given is None:
        _check_codes([known[i] for i in chosen], [loci[i] for i in chosen], path, notes)
        units = _find_units(known, loci, chosen, path, notes)
    else:
        units = list(np.atleast_1d(given)) * (len(chosen) if np.size(given) == 1 else 1)
        if len(units) != len(chosen) or not all(
            isinstance(unit, numbers.Integral) and unit > 0 for unit in units
        ):
            raise ValueError(f"repeat_length must be a positive integer, or {len(chosen)} of them.")
    repeats = []
    for locus, unit in zip(chosen, units, strict=True):
        whole, partial = np.divmod(np.floor(alleles[locus]) - _offset(known[locus], unit), unit)
        repeats.append(whole)
        if (partial > 0).any():
            notes.append(
                f"Intermediate alleles of {printable(loci[locus])} count whole repeats: "
                f"{listing(np.unique(alleles[locus][partial > 0]).astype(int))}."
            )
    fractional = np.any([(alleles[locus] % 1 > 0).any(axis=1) for locus in chosen], axis=0)
    if fractional.any():
        rows = listing(np.flatnonzero(fractional) + 1)
        notes.append(f"Intermediate alleles count whole repeats (data rows: {rows}).")
    return np.stack(repeats, axis=-1)


def _offset(sizes: np.ndarray, unit: int) -> int:
    return int(np.bincount(sizes % unit, minlength=1).argmax())


def _check_codes(
    known: list[np.ndarray], loci: list[str], path: PathLike, notes: list[str]
) -> None:
    """Notice the numbers that stand for something other than an allele's size."""
    for name, sizes in zip(loci, known, strict=True):
        if (sizes == 99).any() and 0 < sizes[sizes != 99].max(initial=0) < SHORTEST_FRAGMENT:
            subject = f"99 at {printable(name)}"
            raise ambiguous(path, subject, "missing (write 0)", "an allele", "repeat_length")
    distinct = [np.unique(sizes) for sizes in known if sizes.size]
    if len(distinct) >= 5 and all(len(d) <= 2 and d[-1] <= 4 for d in distinct):
        raise ambiguous(
            path, "its loci", "SNPs or bands, which cannot be read", "repeats", "repeat_length"
        )
    if distinct and all(d[0] == 1 for d in distinct):
        notes.append(
            "The alleles of every locus are numbered from 1. If those are labels and not sizes, "
            "the variance in repeat number has no meaning."
        )


def _find_units(
    known: list[np.ndarray], loci: list[str], chosen: list[int], path: PathLike, notes: list[str]
) -> list[int]:
    distinct = [np.unique(sizes) for sizes in known]
    fitting = [_fitting_units(sizes) for sizes in known]
    long = [sizes.size > 0 and np.median(sizes) >= SHORTEST_FRAGMENT for sizes in known]
    short = [i for i, name in enumerate(loci) if not (long[i] or is_y_locus(name))]
    # Small alleles are repeat numbers, unless they skip steps more evenly than chance allows.
    steps = sum(len(distinct[i]) - 1 for i in short if len(distinct[i]))
    if steps >= 5 and all(fitting[i] for i in short if len(distinct[i]) > 1):
        if steps < 10 and set(short) & set(chosen):
            raise ambiguous(
                path, "its evenly spaced alleles", "repeat numbers", "lengths", "repeat_length"
            )
        long = [long[i] or i in short for i in range(len(loci))]
    units = [fits[0] if fits and long[i] else 1 for i, fits in enumerate(fitting)]
    usual = {units[i] for i in range(len(loci)) if long[i] and len(distinct[i]) > 2}
    doubtful = [i for i in chosen if long[i] and len(distinct[i]) == 2 and len(fitting[i]) > 1]
    for i in doubtful:
        if len(usual) == 1 and usual <= set(fitting[i]):
            units[i] = min(usual)
        elif (gap := np.ptp(distinct[i])) > units[i]:
            one, other = (f"{gap // unit} repeats of {unit} bases apart" for unit in fitting[i][:2])
            subject = f"the two alleles of {printable(loci[i])}"
            raise ambiguous(path, subject, one, other, "repeat_length")
    if not any(long[i] for i in chosen):
        notes.append("Took the alleles as repeat numbers.")
        return [1] * len(chosen)
    found = listing((f"{loci[i]} {units[i]}" for i in chosen), 40)
    notes.append(
        f"Took the alleles as fragment lengths. Bases in a repeat, from their spacing: {found}. "
        "Set them with the repeat length option."
    )
    doubtful += [i for i in chosen if long[i] and len(distinct[i]) > 1 and not fitting[i]]
    if doubtful:
        notes.append(
            f"Check the repeat of {listing(loci[i] for i in sorted(doubtful))}: "
            "the alleles are too few or too irregular to show it."
        )
    return [units[i] for i in chosen]


def _fitting_units(sizes: np.ndarray) -> list[int]:
    """The repeats that fit all alleles, or all but a few rare ones among many; longest first."""
    alleles = np.unique(sizes)
    found = []
    for unit in _UNITS if len(alleles) > 1 else ():
        offset = _offset(sizes, unit)
        share = np.mean(alleles % unit == offset)
        if share == 1 or (share >= 0.8 and np.mean(sizes % unit == offset) >= 0.9):
            found.append(unit)
    return found
