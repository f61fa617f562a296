"""What is sampled and scored: all that the simulator and the summaries must agree on."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxabc.core.arguments import check_count, suggest
from jaxabc.core.words import listing

MARKERS = ("snps", "loci", "microsatellites", "sequences")
MOST_COPIES = 2**15


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """The gene copies come a sample after another.

    Attributes:
        names, copies: Of the samples.
        absent: Which copies are not scored at which loci, as (copies, loci).
        threshold: The least frequency of a SNP's minor allele, over all samples.
        num_sites, shares: For sequences, their length and the shares of A, G, C and T.
        projection: The copies of each sample in the spectrum.
    """

    marker: str
    names: tuple[str, ...]
    copies: tuple[int, ...]
    absent: np.ndarray
    threshold: float
    num_sites: int
    shares: np.ndarray
    projection: tuple[int, ...]
    folded: bool

    @property
    def loci(self) -> int:
        return self.absent.shape[1]

    @property
    def is_biallelic(self) -> bool:
        return self.marker in ("snps", "loci")

    @property
    def is_complete(self) -> bool:
        return not self.absent.any()

    @functools.cached_property
    def called(self) -> np.ndarray:
        """The copies that are scored, as (loci, samples)."""
        return by_sample(~self.absent, self.copies)

    def passes(self, derived: Any, called: Any) -> Any:
        """Whether a site varies enough to be kept, given its counts over all samples."""
        return is_common(derived, called, self.threshold)


def is_common(derived: Any, called: Any, threshold: float) -> Any:
    """Whether a site varies, and its minor allele has at least this frequency."""
    least = threshold * (1 - 1e-6) * called + 1e-6
    return (derived >= least) & (called - derived >= least)


def by_sample(values: np.ndarray, copies: tuple[int, ...]) -> np.ndarray:
    """From (copies, loci) to sums, as (loci, samples)."""
    return np.add.reduceat(values.astype(np.int32), np.cumsum((0, *copies[:-1]))).T.astype(np.int32)


def check_samples(samples: Mapping[str, Any]) -> tuple[int, ...]:
    copies = tuple(check_count(f"samples[{name!r}]", x) for name, x in samples.items())
    if not 2 <= sum(copies) <= MOST_COPIES:
        raise ValueError(f"samples must have from 2 to {MOST_COPIES:,} gene copies in all.")
    return copies


def check_missing(missing: Any, copies: tuple[int, ...], loci: int) -> np.ndarray:
    shape = sum(copies), loci
    absent = np.broadcast_to(False, shape) if missing is None else np.array(missing)
    if absent.dtype != bool or absent.shape != shape:
        raise ValueError(
            f"missing must be a boolean array of (gene copies, loci), here {shape}; "
            f"got {absent.dtype} of shape {absent.shape}."
        )
    if (sparse := (~absent).sum(axis=0) < 2).any():
        raise ValueError(f"Locus {np.argmax(sparse)} has fewer than two copies scored. Drop it.")
    return absent


def check_threshold(design: Design) -> None:
    """A SNP is drawn until it passes, so each must be able to."""
    called = design.called.sum(axis=1)
    if design.marker == "snps" and not (can := design.passes(called // 2, called)).all():
        locus = np.argmin(can)
        raise ValueError(
            f"Locus {locus} has {called[locus]} copies scored, so its minor allele cannot have a "
            f"frequency of {design.threshold:g}. Lower minor_allele_frequency, or drop the locus."
        )


def check_projection(
    projection: Any, names: tuple[str, ...], called: np.ndarray
) -> tuple[int, ...]:
    """By default, as many copies as nine loci in ten have."""
    usual = np.maximum(np.quantile(called, 0.1, axis=0, method="lower"), 1)
    sizes = dict(zip(names, usual.tolist(), strict=True))
    if projection is not None and not isinstance(projection, Mapping):
        given = np.ravel(projection).tolist()
        if len(given) not in (1, len(names)):
            raise ValueError(f"projection needs one size, or one for each of {listing(names)}.")
        projection = dict(zip(names, given * len(names), strict=False))
    for name, size in (projection or {}).items():
        if name not in sizes:
            raise ValueError(
                f"projection names {name!r}, which is no sample. {suggest(name, names)}"
            )
        sizes[name], most = check_count("projection", size), called[:, names.index(name)].max()
        if sizes[name] > most:
            raise ValueError(
                f"{name} has {most} gene copies, and cannot be projected up to {size}."
            )
    return tuple(sizes.values())
