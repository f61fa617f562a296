"""Counts and indices up to 2**64, as pairs of 32-bit words (high, low) on the last axis.

JAX has no 64-bit integers unless they are switched on for the whole process, and a run passes
2**32 simulations in minutes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.core.pytrees import float_dtype
from jaxabc.core.types import Array, Scalar

Count = Any
LARGEST_STEP = 2**30
"""The most that `gap` reports: small enough for int32 arithmetic."""


def from_int(value: int) -> np.ndarray:
    """The count for a Python integer."""
    return np.array(divmod(int(value), 2**32), dtype=np.uint32)


def widen(value: Any) -> jax.Array:
    """The count for a non-negative 32-bit integer array."""
    low = jnp.asarray(value).astype(jnp.uint32)
    return jnp.stack([jnp.zeros_like(low), low], axis=-1)


def to_number(count: Count) -> Any:
    """A Python int; an int64 array for a batch of counts; a float array while tracing."""
    if isinstance(count, jax.core.Tracer):
        return to_float(count)
    words = np.asarray(count).astype(np.int64)
    high, low = words.tolist() if words.ndim == 1 else np.moveaxis(words, -1, 0)
    return (high << 32) + low


def to_float(count: Count) -> jax.Array:
    """The count, rounded to the default float type."""
    words = jnp.asarray(count).astype(float_dtype())
    return words[..., 0] * 2.0**32 + words[..., 1]


def from_float(value: Scalar) -> jax.Array:
    """The count for a non-negative float, rounded down and capped at 2**62."""
    value = jnp.minimum(value, 2.0**62)
    high = jnp.floor(value / 2.0**32)
    return jnp.stack([high, value - high * 2.0**32], axis=-1).astype(jnp.uint32)


def add(a: Count, b: Count) -> jax.Array:
    """a + b."""
    a, b = jnp.asarray(a), jnp.asarray(b)
    low = a[..., 1] + b[..., 1]
    return jnp.stack([a[..., 0] + b[..., 0] + (low < b[..., 1]), low], axis=-1)


def advance(count: Count, step: int | Array) -> jax.Array:
    """count + step, for a non-negative 32-bit step."""
    return add(count, widen(step))


def less(a: Count, b: Count) -> Array:
    """a < b."""
    return (a[..., 0] < b[..., 0]) | ((a[..., 0] == b[..., 0]) & (a[..., 1] < b[..., 1]))


def minimum(a: Count, b: Count) -> jax.Array:
    """The smaller of two counts."""
    return jnp.where(less(a, b)[..., None], a, b)


def subtract(a: Count, b: Count) -> jax.Array:
    """max(a − b, 0)."""
    a, b = jnp.asarray(a), minimum(a, b)
    borrow = a[..., 1] < b[..., 1]
    return jnp.stack([a[..., 0] - b[..., 0] - borrow, a[..., 1] - b[..., 1]], axis=-1)


def gap(start: Count, stop: Count) -> jax.Array:
    """stop − start as an int32, clipped to [0, LARGEST_STEP]."""
    return minimum(subtract(stop, start), from_int(LARGEST_STEP))[..., 1].astype(jnp.int32)
