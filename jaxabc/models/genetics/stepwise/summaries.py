"""The summaries of Pritchard et al. (1999), in time linear in the sample size."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc.models.genetics.stepwise.blocks import apart, for_each, read, repeat_while, tally, write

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

    One hash of a haplotype chooses its slot in a table, and another is stored there. Two haplotypes
    count as one only if both collide: in fewer than 1 sample in 1e10 for each individual.
    """
    num_samples, num_loci, num_individuals = repeats.shape
    total = num_samples * num_individuals
    num_slots = 1 << (3 * num_individuals).bit_length()
    starts = num_slots * jnp.arange(num_samples, dtype=jnp.uint32)[:, None]
    rows = repeats.astype(jnp.int32).reshape(num_samples, -1)
    homes = apart(lambda rows: starts + (_hash(rows, num_loci, 0) & (num_slots - 1)), rows).ravel()
    marks = apart(lambda rows: jnp.maximum(_hash(rows, num_loci, 1), 1), rows).ravel()

    def insert(table: Array, slot: Array, mark: Array) -> tuple[Array, Array]:
        table = write(table, slot, jnp.where(read(table, slot) == 0, mark, read(table, slot)))
        return table, read(table, slot) == mark

    # Nine in ten find their home free or their own. These steps need not wait for each other.
    def try_home(individual: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        table, waiting, count = state
        table, found = insert(table, read(homes, individual), read(marks, individual))
        return table, write(waiting, count, individual), count + ~found

    empty = (jnp.zeros(shape, jnp.uint32) for shape in (num_samples * num_slots, total, ()))
    table, waiting, count = for_each(0, total, try_home, tuple(empty))

    # One probe a step. XOR with the number of misses keeps within the sample's own table.
    def probe(state: tuple[Array, ...]) -> tuple[Array, ...]:
        done, misses, table = state
        individual = read(waiting, done)
        table, found = insert(table, read(homes, individual) ^ misses, read(marks, individual))
        return done + found, jnp.where(found, 0, misses + 1), table

    start = (*jnp.zeros(2, jnp.uint32), table)
    table = repeat_while(lambda state: state[0] < count, probe, start, stride=total // 32 + 1)[2]
    return (table != 0).astype(float).reshape(num_samples, num_slots).sum(axis=1)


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
