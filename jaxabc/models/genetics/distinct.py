"""Counting the distinct hashes of a sample with a table, in time linear in its size."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxabc.core.loops.blocks import apart, for_each, read, repeat_while, write


def count_distinct(homes: Array, *marks: Array) -> Array:
    """The number of distinct items in each row. All arguments are `uint32` (samples, items).

    The low bits of `homes` choose an item's slot, which then holds one more than its number. Two
    items count as one only if all their `marks` agree.
    """
    num_samples, num_items = homes.shape
    total, num_slots = homes.size, 1 << (3 * num_items).bit_length()
    starts = num_slots * jnp.arange(num_samples, dtype=jnp.uint32)[:, None]
    homes = apart(lambda: starts + (homes & (num_slots - 1))).ravel()
    words = [mark.ravel() for mark in marks]

    def insert(table: Array, slot: Array, item: Array) -> tuple[Array, Array]:
        table = write(table, slot, jnp.where(read(table, slot) == 0, item + 1, read(table, slot)))
        owner = read(table, slot) - 1
        agree = (read(word, owner) == read(word, item) for word in words)
        return table, functools.reduce(jnp.logical_and, agree)

    # Nine in ten find their home free or their own. These steps need not wait for each other.
    def try_home(item: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        table, waiting, count = state
        table, found = insert(table, read(homes, item), item)
        return table, write(waiting, count, item), count + ~found

    empty = (jnp.zeros(shape, jnp.uint32) for shape in (num_samples * num_slots, total, ()))
    table, waiting, count = for_each(0, total, try_home, tuple(empty))

    # One probe a step. XOR with the number of misses keeps within the sample's own table.
    def probe(state: tuple[Array, ...]) -> tuple[Array, ...]:
        done, misses, table = state
        item = read(waiting, done)
        table, found = insert(table, read(homes, item) ^ misses, item)
        return done + found, jnp.where(found, 0, misses + 1), table

    start = (*jnp.zeros(2, jnp.uint32), table)
    table = repeat_while(lambda state: state[0] < count, probe, start, stride=total // 32 + 1)[2]
    return (table != 0).astype(float).reshape(num_samples, num_slots).sum(axis=1)
