"""The summaries of Pritchard et al. (1999), in time linear in the sample size."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc.models.stepwise.blocks import flatten, read, repeat_while, write

MAX_SPREAD = 2**16
"""Repeat numbers at one locus must differ by less than this."""

_WINDOW = 128


class Diversity(NamedTuple):
    """For each locus: distinct alleles, variance of repeat number, and heterozygosity."""

    alleles: Array
    variance: Array
    heterozygosity: Array


def diversity(repeats: Array, present: Array | None = None) -> Diversity:
    """The diversity along the last axis of `repeats`, over the copies that are present.

    With n copies, of which c carry an allele, heterozygosity is 1 − Σ c (c − 1) / (n (n − 1)),
    and the variance divides by n − 1.
    """
    first, size = repeats[..., :1], jnp.full(repeats.shape[:-1], repeats.shape[-1], float)
    if present is not None:
        first = jnp.take_along_axis(repeats, jnp.argmax(present, axis=-1, keepdims=True), axis=-1)
        size = present.sum(axis=-1).astype(float)
    num_slots = size.size * _WINDOW
    starts = jnp.arange(0, num_slots, _WINDOW, dtype=jnp.uint32).reshape(first.shape)
    powers = (np.arange(_WINDOW) - _WINDOW / 2)[:, None] ** np.arange(3)

    # Alleles are tallied a window at a time, outward from the first copy's, until all are seen.
    def tally(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, sums = state
        middle = jnp.where(number & 1, (number + 1) >> 1, -(number >> 1)) * _WINDOW
        place = (repeats - (first + middle - _WINDOW // 2)).astype(jnp.uint32)
        inside = place < _WINDOW if present is None else present & (place < _WINDOW)
        slots = flatten(jnp.where(inside, starts + place, num_slots))
        counts = jnp.zeros(num_slots).at[slots].add(1, mode="drop").reshape(*size.shape, _WINDOW)
        seen, total, squares = jnp.moveaxis(jnp.matmul(counts, powers, precision="highest"), -1, 0)
        squares += middle * (2 * total + middle * seen)
        pairs, alleles = (counts * counts).sum(-1) - seen, jnp.minimum(counts, 1).sum(-1)
        return number + 1, sums + jnp.stack([seen, alleles, total + middle * seen, squares, pairs])

    def unfinished(state: tuple[Array, Array]) -> Array:
        number, sums = state
        return (sums[0] < size).any() & (number <= 2 * MAX_SPREAD // _WINDOW)

    sums = lax.while_loop(unfinished, tally, (jnp.int32(0), jnp.zeros((5, *size.shape))))[1]
    seen, alleles, total, squares, pairs = sums
    size = jnp.where(seen == size, size, jnp.nan)
    variance = (squares - total * total / size) / (size - 1)
    return Diversity(alleles, variance, 1 - pairs / (size * (size - 1)))


def count_haplotypes(repeats: Array) -> Array:
    """The number of distinct haplotypes in each sample of `repeats` (samples, loci, individuals).

    One hash of a haplotype chooses its slot in a table, and another is stored there. Two haplotypes
    count as one only if both collide: in fewer than 1 sample in 1e10 for each individual.
    """
    num_samples, _, num_individuals = repeats.shape
    total = num_samples * num_individuals
    num_slots = 1 << (3 * num_individuals).bit_length()
    starts = num_slots * jnp.arange(num_samples, dtype=jnp.uint32)[:, None, None]
    homes = flatten(starts + (_hash(repeats, 0) & (num_slots - 1)))
    marks = flatten(jnp.maximum(_hash(repeats, 1), 1))

    # One probe a step. XOR with the number of misses keeps within the sample's own table.
    def probe(state: tuple[Array, ...]) -> tuple[Array, ...]:
        individual, misses, table = state
        slot, mark = read(homes, individual) ^ misses, read(marks, individual)
        table = write(table, slot, jnp.where(read(table, slot) == 0, mark, read(table, slot)))
        found = read(table, slot) == mark
        return individual + found, jnp.where(found, 0, misses + 1), table

    start = (*jnp.zeros(2, jnp.uint32), jnp.zeros(num_samples * num_slots, jnp.uint32))
    table = repeat_while(lambda state: state[0] < total, probe, start, stride=total // 8 + 1)[2]
    return (table != 0).astype(float).reshape(num_samples, num_slots).sum(axis=1)


def _hash(repeats: Array, seed: int) -> Array:
    """A random linear combination of the loci, modulo 2³², with its bits mixed."""
    num_loci = repeats.shape[1]
    salts = np.random.default_rng(seed).integers(2**32, size=(num_loci, 1), dtype=np.uint32) | 1
    terms = repeats.astype(jnp.uint32) * salts
    if num_loci <= 16:  # XLA vectorises a few additions, but not a reduction.
        word = functools.reduce(jnp.add, (terms[:, i : i + 1] for i in range(num_loci)))
    else:
        word = terms.sum(axis=1, dtype=jnp.uint32, keepdims=True)
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    return word ^ (word >> 16)
