"""Rows of any pytree as rows of 32-bit words, so that one scatter or gather moves them whole."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


@dataclasses.dataclass(frozen=True)
class Packing:
    """The structure, shapes and types of one row."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], Any], ...]

    @classmethod
    def of(cls, row: Any) -> "Packing":
        """The packing for rows shaped like `row`."""
        leaves, structure = jax.tree.flatten(row)
        return cls(structure, tuple((tuple(x.shape), np.dtype(x.dtype)) for x in leaves))

    def _widths(self) -> list[int]:
        return [math.prod(shape) * max(dtype.itemsize // 4, 1) for shape, dtype in self.leaves]

    @property
    def width(self) -> int:
        """The words in a row."""
        return sum(self._widths())

    def pack(self, rows: Any) -> Any:
        """The words of a batch of rows; NumPy in, NumPy out."""
        leaves = self.structure.flatten_up_to(rows)
        xp: Any = np if isinstance(leaves[0], np.ndarray) else jnp
        columns = [
            _words(leaf.astype(_carrier(dtype))).reshape(len(leaf), n)
            for leaf, (_, dtype), n in zip(leaves, self.leaves, self._widths(), strict=True)
        ]
        return xp.concatenate(columns, axis=1)

    def unpack(self, words: Any) -> Any:
        """The batch of rows in `words`."""
        leaves, start = [], 0
        for (shape, dtype), width in zip(self.leaves, self._widths(), strict=True):
            pairs = (2,) if dtype.itemsize == 8 else ()
            part = words[:, start : start + width].reshape(len(words), *shape, *pairs)
            leaves.append(lax.bitcast_convert_type(part, _carrier(dtype)).astype(dtype))
            start += width
        return self.structure.unflatten(leaves)


def _words(values: Any) -> Any:
    if isinstance(values, np.ndarray):
        return values.ravel().view(np.uint32)
    return lax.bitcast_convert_type(values, jnp.uint32)


def _carrier(dtype: np.dtype) -> Any:
    """A type of at least 32 bits that holds every value of `dtype`."""
    if dtype.itemsize >= 4:
        return dtype
    return jnp.float32 if jnp.issubdtype(dtype, jnp.floating) else jnp.int32
