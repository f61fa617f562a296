"""The summaries of Pritchard et al. (1999), in time linear in the sample size."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc.core.loops.blocks import apart, tally
from jaxabc.models.genetics.distinct import count_distinct

MAX_SPREAD = 2**16
"""Repeat numbers at one locus must differ by less than this."""

_WINDOW = 128


class Diversity(NamedTuple):
    """For each locus: distinct alleles, variance of repeat number, and heterozygosity."""

    alleles: Array
    variance: Array
    heterozygosity: Array


def diversity(repeats: Array) -> Diversity:
    """The diversity along the last axis of `repeats`. Floats may be NaN, for a missing allele.

    With n copies, of which c carry an allele, heterozygosity is 1 − Σ c (c − 1) / (n (n − 1)),
    and the variance divides by n − 1.
    """
    values = apart(lambda x: x.astype(float), repeats)
    present = ~jnp.isnan(values) if jnp.issubdtype(repeats.dtype, jnp.floating) else None
    size = repeats.shape[-1] * 1.0 if present is None else present.sum(axis=-1, dtype=float)
    lowest = values.min(axis=-1, where=present, initial=jnp.inf, keepdims=True)
    spread = (values.max(axis=-1, where=present, initial=-jnp.inf, keepdims=True) - lowest).max()
    num_slots = lowest.size * _WINDOW
    starts = jnp.arange(0, num_slots, _WINDOW).reshape(lowest.shape)

    def slots_from(offset: Array) -> Array:
        place = values - lowest - offset
        inside = (place >= 0) & (place < _WINDOW)
        return jnp.where(inside, starts + place.astype(int), num_slots).astype(jnp.uint32)

    # Alleles are tallied a window at a time; one window nearly always holds them all.
    def add_window(state: tuple[Array, ...]) -> tuple[Array, ...]:
        offset, alleles, squares = state
        counts = tally(apart(slots_from, offset).ravel(), num_slots + 1)
        counts = counts[:-1].reshape(*alleles.shape, _WINDOW)
        alleles += apart(lambda: jnp.minimum(counts, 1).astype(float)).sum(axis=-1)
        squares += apart(lambda: counts.astype(float) ** 2).sum(axis=-1)
        return offset + _WINDOW, alleles, squares

    zeros = jnp.zeros(repeats.shape[:-1])
    start: tuple[Array, ...] = (jnp.zeros(()), zeros, zeros)
    last = jnp.minimum(spread, MAX_SPREAD)
    _, alleles, squares = lax.while_loop(lambda state: state[0] <= last, add_window, start)
    heterozygosity = jnp.where(last == spread, 1 - (squares - size) / (size * (size - 1)), jnp.nan)
    mean = values.mean(axis=-1, where=present, keepdims=True)
    variance = apart(lambda: (values - mean) ** 2).sum(axis=-1, where=present) / (size - 1)
    return Diversity(alleles, variance, heterozygosity)


def count_haplotypes(repeats: Array) -> Array:
    """The number of distinct haplotypes in each sample of `repeats` (samples, loci, individuals).

    One hash of a haplotype chooses its slot in a table, and another is compared there. Two
    haplotypes count as one only if both collide: in under 1 sample in 1e10 for each individual.
    """
    num_samples, num_loci, _ = repeats.shape
    rows = repeats.astype(jnp.int32).reshape(num_samples, -1)
    homes = apart(lambda rows: _hash(rows, num_loci, 0), rows)
    return count_distinct(homes, apart(lambda rows: _hash(rows, num_loci, 1), rows))


def _hash(rows: Array, num_loci: int, seed: int) -> Array:
    """A random linear combination, modulo 2³², of loci laid end to end, with its bits mixed."""
    salts = np.random.default_rng(seed).integers(2**32, size=num_loci, dtype=np.uint32) | 1
    rows = rows.astype(jnp.uint32)
    if num_loci <= 16:  # XLA vectorises a few additions, but not a reduction.
        word = functools.reduce(jnp.add, map(jnp.multiply, jnp.split(rows, num_loci, 1), salts))
    else:
        word = (rows.reshape(len(rows), num_loci, -1) * salts[:, None]).sum(1, dtype=jnp.uint32)
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    return word ^ (word >> 16)
