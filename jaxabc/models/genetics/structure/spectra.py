"""The joint frequency spectrum of a table of sites."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc.core.pytrees import is_traced
from jaxabc.models.genetics.structure.design import Design


def spectrum(design: Design, sites: Mapping[str, Any], weights: Array) -> Array:
    """With an axis for each sample, and 0 in the two corners where nothing varies.

    A site with more copies than the projection is spread over its subsamples, hypergeometrically;
    one with fewer is left out. Folding adds each cell to that of the minor allele, as dadi does.
    """
    shape, derived, called = [n + 1 for n in design.projection], sites["derived"], sites["called"]
    known = design.called if is_traced(called) else np.asarray(called)
    if (known <= design.projection).all():
        cells = sum(derived[:, i] * math.prod(shape[i + 1 :]) for i in range(len(shape)))
        whole = jnp.where((called == np.array(design.projection)).all(axis=1), weights, 0)
        if is_traced(cells) or not np.array_equal(cells, np.arange(math.prod(shape))):
            whole = jnp.zeros(math.prod(shape)).at[cells].add(whole)
        counts = whole.reshape(shape)
    else:
        spread = [
            _subsampled(derived[:, i], called[:, i], np.unique(known[:, i]), size)
            for i, size in enumerate(design.projection)
        ]
        middle = len(spread) // 2
        left = functools.reduce(_outer, spread[:middle], weights[:, None])
        right = functools.reduce(_outer, spread[middle:])
        counts = jnp.matmul(left.T, right, precision="highest").reshape(shape)
    carriers, total = np.indices(shape).sum(axis=0), sum(design.projection)
    counts *= (carriers > 0) & (carriers < total)
    return (
        (counts + jnp.flip(counts)) * (np.sign(total - 2 * carriers) + 1) / 2
        if design.folded
        else counts
    )


def _outer(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)


def _subsampled(derived: Any, called: Any, levels: np.ndarray, size: int) -> Array:
    """For each site, the chance of each count among `size` copies. `called` is one of `levels`."""
    logs = np.append(np.cumsum(np.log(np.arange(max(levels.max(), size) + 1).clip(1))), np.inf)

    def ways(n: Any, k: Any) -> np.ndarray:
        return logs[n] - logs[k] - logs[np.maximum(n - k, -1)]

    tables, kept = [], np.arange(size + 1)
    for n in levels:
        have = np.arange(n + 1)[:, None]
        whole = ways(n, size) if n >= size else np.inf
        tables.append(np.exp(ways(have, kept) + ways(n - have, size - kept) - whole))
    starts = np.zeros(levels.max() + 1, np.int32)
    starts[levels] = np.cumsum(levels + 1) - levels - 1
    return jnp.asarray(np.concatenate(tables), float)[jnp.asarray(starts)[called] + derived]


def classes(size: int) -> list[tuple[int, int]]:
    """Ranges of counts: 0, 1, 2, 3-4, 5-8 and so on to the half, two more, and `size` alone."""
    ends = {0, 1, size // 2, 3 * size // 4, size - 1, size}
    ends |= {2**i for i in range(size.bit_length()) if 3 * 2**i <= size}
    ordered = sorted(ends)
    return list(zip([0, *(end + 1 for end in ordered)], ordered, strict=False))


def binned(design: Design, counts: Array) -> dict[str, Array]:
    """The sums over those ranges, by name, less the cells that are always empty."""
    ranges, total = list(map(classes, design.projection)), sum(design.projection)
    for own, size in zip(ranges, design.projection, strict=True):
        members = np.searchsorted([last for _, last in own], np.arange(size + 1))
        counts = jnp.tensordot(counts, np.eye(len(own))[members], (0, 0), precision="highest")
    found = {}
    for place, value in zip(np.ndindex(counts.shape), jnp.unstack(counts.ravel()), strict=True):
        cell = [own[i] for own, i in zip(ranges, place, strict=True)]
        least, most = np.sum(cell, axis=0)
        if most > 0 and (2 * least <= total if design.folded else least < total):
            found[",".join(f"{a}" if a == b else f"{a}-{b}" for a, b in cell)] = value
    return found
