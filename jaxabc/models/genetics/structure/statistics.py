"""Statistics within and between populations, each with a first axis of samples, pairs or more.

A sample counts at a locus only if two of its copies are scored there.
"""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc import summaries
from jaxabc.core.loops.blocks import apart, tally

_WINDOW = 128
_SAMPLES = {"fst": 2, "nei": 2, "divergence": 2, "delta_mu_squared": 2, "f3": 3, "f4": 4}


def samples_in(name: str) -> int:
    """How many samples one value of a statistic is of."""
    return _SAMPLES.get(name.removesuffix("_variance"), 1)


def groups(count: int, size: int) -> np.ndarray:
    """The samples of each statistic of `size` of them, as (size, statistics). A triple is a target
    and two sources, and a quartet is two pairs."""
    found = list(itertools.combinations(range(count), size))
    orders: Any = {
        3: [(0, 1, 2), (1, 0, 2), (2, 0, 1)],
        4: [(0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2)],
    }
    rows = [[own[i] for i in order] for own in found for order in orders.get(size, [range(size)])]
    return np.array(rows, int).reshape(-1, size).T


def _ratio(top: Array, bottom: Array) -> Array:
    return top / jnp.where(bottom > 0, bottom, 1)


def of_sites(name: str, sites: Mapping[str, Any], weights: Array) -> Array:
    """A statistic of biallelic sites, each of which counts `weights` times."""
    derived, called = (jnp.asarray(sites[x]).T.astype(float) for x in ("derived", "called"))
    p, usable = derived / jnp.maximum(called, 1), called > 1
    within = 2 * p * (1 - p) * called / jnp.maximum(called - 1, 1)
    base = name.removesuffix("_variance")
    members = groups(len(p), samples_in(name))
    weights = weights * usable[members].all(axis=0)
    a, b, more = p[members[0]], p[members[min(1, len(members) - 1)]], p[members[2:]]
    if base in ("fst", "divergence"):
        values = between = a * (1 - b) + b * (1 - a)
    if base == "fst":  # Hudson's, as in Bhatia et al. (2013).
        gain = between - within[members].mean(axis=0)
        if name == base:
            return _ratio((weights * gain).sum(axis=1), (weights * between).sum(axis=1))
        values, weights = _ratio(gain, between), weights * (between > 0)
    elif base == "nei":  # One less Nei's (1972) identity.
        norms = (a**2 + (1 - a) ** 2) * (b**2 + (1 - b) ** 2)
        values = 1 - (a * b + (1 - a) * (1 - b)) * lax.rsqrt(norms)
    elif base == "f3":  # Unbiased, as in Patterson et al. (2012).
        values = (a - b) * (a - more[0]) - (within / 2 / jnp.maximum(called, 1))[members[0]]
    elif base == "f4":
        values = (a - b) * (more[0] - more[1])
    elif base in ("heterozygosity", "pairwise_differences"):
        values = within
    elif base in ("monomorphic", "variable_sites"):
        values = ((derived > 0) & (derived < called)) == (base == "variable_sites")
    total = (weights * values).sum(axis=1)
    if name in ("variable_sites", "pairwise_differences", "divergence"):
        return total
    mean = _ratio(total, weights.sum(axis=1))
    if name == base:
        return mean
    return _ratio((weights * (values - mean[:, None]) ** 2).sum(axis=1), weights.sum(axis=1))


class Alleles:
    """Statistics of loci with any number of alleles, as functions of their counts.

    Attributes:
        size, kinds: The copies that are scored and their distinct alleles, as (samples, loci).
        matches: The pairs of copies from two samples that agree, as (samples, samples, loci).
    """

    def __init__(self, size: Array, kinds: Array, matches: Array) -> None:
        self.size, self.kinds, self.usable = size, kinds, size > 1
        self.pairs, own = groups(len(size), 2), np.arange(len(size))
        self.both = self.usable[self.pairs].all(axis=0)
        self.within = self.usable * (1 - _ratio(matches[own, own] - size, size * (size - 1)))
        shared = _ratio(matches[tuple(self.pairs)], size[self.pairs].prod(axis=0))
        self.between = self.both * (1 - shared)

    def mean(self, values: Array, usable: Array) -> Array:
        return _ratio(jnp.where(usable, values, 0).sum(axis=1), usable.sum(axis=1))

    def fst(self) -> Array:
        gain = self.both * (self.between - self.within[self.pairs].mean(axis=0))
        return _ratio(gain.sum(axis=1), self.between.sum(axis=1))


def of_repeats(repeats: Array, copies: tuple[int, ...]) -> dict[str, Array]:
    """Means over the loci of repeat numbers (copies, loci), which are NaN where not scored."""
    values = repeats.T - jnp.nanmin(repeats, axis=0)[:, None]
    parts = jnp.split(values, np.cumsum(copies)[:-1], axis=1)
    loci, slots = len(values), len(values) * len(copies) * _WINDOW
    starts = (np.repeat(np.arange(len(copies)), copies) * loci + np.arange(loci)[:, None]) * _WINDOW

    def places(offset: Array) -> Array:
        inside = (values >= offset) & (values < offset + _WINDOW)
        return jnp.where(inside, starts + (values - offset).astype(int), slots).astype(jnp.uint32)

    def add_window(state: tuple[Array, ...]) -> tuple[Array, ...]:
        offset, kinds, matches = state
        counts = tally(apart(places, offset).ravel(), slots + 1)[:-1].astype(float)
        counts = counts.reshape(len(copies), loci, _WINDOW)
        following = jnp.where(values >= offset + _WINDOW, values, jnp.inf).min()
        matches += (counts[:, None] * counts).sum(axis=-1)
        return following, kinds + jnp.minimum(counts, 1).sum(axis=-1), matches

    start: Any = (
        jnp.zeros(()),
        jnp.zeros((len(copies), loci)),
        jnp.zeros((len(copies),) * 2 + (loci,)),
    )
    _, kinds, matches = lax.while_loop(lambda state: state[0] < jnp.inf, add_window, start)

    def each(function: Any) -> Array:
        return jnp.stack([function(part, axis=1) for part in parts])

    found = Alleles(each(lambda x, axis: jnp.sum(x >= 0, axis, float)), kinds, matches)
    means, span = each(jnp.nanmean), each(jnp.nanmax) - each(jnp.nanmin) + 1
    return {
        "alleles": found.mean(kinds, found.usable),
        "heterozygosity": found.mean(found.within, found.usable),
        "variance": found.mean(each(functools.partial(jnp.nanvar, ddof=1)), found.usable),
        "garza_williamson": _ratio(
            *((found.usable * jnp.nan_to_num(x)).sum(1) for x in (kinds, span))
        ),
        "fst": found.fst(),
        "delta_mu_squared": found.mean(jnp.subtract(*means[found.pairs]) ** 2, found.both),
    }


def of_bases(bases: Array, copies: tuple[int, ...]) -> dict[str, Array]:
    """Sums over the loci of bases (copies, loci, sites). A copy that is not scored has −1."""
    ends = np.cumsum(copies)[:-1]
    members = np.repeat(np.eye(len(copies), dtype=np.float32), copies, axis=1)
    flat = bases.reshape(len(bases), -1)
    counts = jnp.stack([members @ (flat == base).astype(np.float32) for base in range(4)]).astype(
        float
    )
    parts = (counts, jnp.minimum(counts, 1), counts[:, None].swapaxes(1, 2) * counts[:, None])
    found = Alleles(*(functools.reduce(jnp.add, part) for part in parts))

    # Two haplotypes count as one if their hashes agree, as one pair in 500 million does.
    salts = np.random.default_rng(0).integers(2**32, size=bases.shape[2], dtype=np.uint32)
    hashes = (bases.astype(jnp.uint32) * salts).sum(axis=2, dtype=jnp.uint32)
    hashes = jnp.where(bases[..., 0] < 0, 0, hashes | 1)
    distinct = jax.vmap(lambda x: summaries.count_distinct(x) - (x == 0).any(), 1)
    return {
        "variable_sites": (found.kinds > 1).sum(axis=1),
        "pairwise_differences": found.within.sum(axis=1),
        "haplotypes": jnp.stack([distinct(x).sum() for x in jnp.split(hashes, ends)]),
        "fst": found.fst(),
        "divergence": found.between.sum(axis=1),
    }
