"""Rows of any pytree as rows of 32-bit words, so that one scatter or gather moves them whole."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxabc.core.types import Array, PyTree


@dataclasses.dataclass(frozen=True)
class Packing:
    """The structure, shapes and types of one row."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, row: PyTree) -> "Packing":
        """The packing for rows shaped like `row`."""
        leaves, structure = jax.tree.flatten(row)
        return cls(structure, tuple((tuple(x.shape), np.dtype(x.dtype)) for x in leaves))

    def widths(self) -> list[int]:
        """The words that each leaf takes."""
        return [math.prod(shape) * max(dtype.itemsize // 4, 1) for shape, dtype in self.leaves]

    @property
    def width(self) -> int:
        """The words in a row."""
        return sum(self.widths())

    def columns(self, rows: PyTree) -> list[jax.Array]:
        """The words of each leaf of a batch of rows."""
        return [
            lax.bitcast_convert_type(leaf.astype(_carrier(dtype)), jnp.uint32).reshape(len(leaf), n)
            for leaf, (_, dtype), n in zip(
                self.structure.flatten_up_to(rows), self.leaves, self.widths(), strict=True
            )
        ]

    def pack(self, rows: PyTree) -> jax.Array:
        """The words of a batch of rows."""
        return jnp.concatenate(self.columns(rows), axis=1)

    def unpack(self, words: Array) -> PyTree:
        """The batch of rows in `words`."""
        leaves, start = [], 0
        for (shape, dtype), width in zip(self.leaves, self.widths(), strict=True):
            pairs = (2,) if dtype.itemsize == 8 else ()
            part = words[:, start : start + width].reshape(len(words), *shape, *pairs)
            leaves.append(lax.bitcast_convert_type(part, _carrier(dtype)).astype(dtype))
            start += width
        return self.structure.unflatten(leaves)


def _carrier(dtype: np.dtype) -> Any:
    """A type of at least 32 bits that holds every value of `dtype`."""
    if dtype.itemsize >= 4:
        return dtype
    return jnp.float32 if jnp.issubdtype(dtype, jnp.floating) else jnp.int32
