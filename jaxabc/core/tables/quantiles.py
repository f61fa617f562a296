"""Exact quantiles of more numbers than fit in memory, by radix selection.

Floats are mapped to unsigned integers of the same order. Each pass over the data counts the next
11 bits of the values that share the bits found so far: 3 passes for float32, 6 for float64.
"""

from collections.abc import Callable, Iterable

import numpy as np

_BITS = 11


def streaming_quantiles(
    blocks: Callable[[], Iterable[np.ndarray]], levels: np.ndarray, width: int, dtype: np.dtype
) -> np.ndarray:
    """For each level and column, the smallest value that at least this share do not exceed.

    `blocks()` gives arrays of shape (rows, width). NaN is left out. The result has the shape
    (levels, width).
    """
    floats = np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)
    unsigned = np.dtype(f"u{floats.itemsize}")
    found = np.zeros((len(levels), width), unsigned)
    ranks = totals = None
    for top in range(8 * floats.itemsize, 0, -_BITS):
        low = max(top - _BITS, 0)
        histograms = np.zeros((*found.shape, 2 ** (top - low)), np.int64)
        for block in blocks():
            for column, values in enumerate(block.T):
                codes = _encode(values.astype(floats), unsigned)
                _count(histograms[:, column], codes, found[:, column], top, low)
        if ranks is None:
            totals = histograms.sum(axis=-1)
            ranks = np.maximum(np.ceil(levels[:, None] * totals * (1 - 1e-15)), 1)
        below = histograms.cumsum(axis=-1) < ranks[..., None]
        ranks = ranks - (histograms * below).sum(axis=-1)
        found |= below.sum(axis=-1).astype(unsigned) << unsigned.type(low)
    return np.where(totals == 0, np.nan, _decode(found, floats))


def _count(
    histograms: np.ndarray, codes: np.ndarray, found: np.ndarray, top: int, low: int
) -> None:
    size = histograms.shape[-1]
    first_pass = top == 8 * codes.itemsize
    prefixes = None if first_pass else codes >> top
    for prefix in np.unique(found):
        matching = codes if first_pass else codes[prefixes == prefix >> top]
        digits = ((matching >> low) & (size - 1)).astype(np.intp)
        histograms[found == prefix] += np.bincount(digits, minlength=size)


def _encode(values: np.ndarray, unsigned: np.dtype) -> np.ndarray:
    bits = values[~np.isnan(values)].view(unsigned)
    last = 8 * unsigned.itemsize - 1
    return bits ^ (-(bits >> last) | unsigned.type(1 << last))


def _decode(codes: np.ndarray, floats: np.dtype) -> np.ndarray:
    sign = codes.dtype.type(1 << (8 * codes.itemsize - 1))
    return np.where(codes >= sign, codes ^ sign, ~codes).view(floats)
