"""The Euclidean projection onto the unit simplex."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

# Up to this many parts, exchanging whole columns beats sorting each short row.
FEW_PARTS = 8


def project_to_simplex(points: ArrayLike) -> jax.Array:
    """The nearest proportions to each point.

    The projection of z is max(z - shift, 0), where shift is the largest of
    (sum of the k largest parts - 1) / k over k. Parts are measured from the largest, so that
    a vertex is exactly 1 and a face exactly 0 in any precision.

    Args:
        points: Any real numbers; the last axis holds the parts.

    Returns:
        An array of the same shape, not negative, whose last axis sums to 1.

    Examples:
        >>> jaxabc.models.project_to_simplex(jnp.array([1.0, 0.5, -0.5])).tolist()
        [0.75, 0.25, 0.0]
    """
    points = jnp.asarray(points)
    if points.ndim == 0 or points.shape[-1] == 0:
        raise ValueError(f"points needs a last axis of parts, but has shape {points.shape}.")
    points = points.astype(jnp.result_type(points, float))
    num_parts = points.shape[-1]
    if num_parts > FEW_PARTS:
        lowered = points - points.max(axis=-1, keepdims=True)
        totals = jnp.cumsum(jnp.sort(lowered, axis=-1, descending=True), axis=-1)
        shift = ((totals - 1) / jnp.arange(1, num_parts + 1)).max(axis=-1, keepdims=True)
        return jnp.maximum(lowered - shift, 0)
    columns = [points[..., part] for part in range(num_parts)]
    return jnp.stack(project_columns(columns), axis=-1)


def project_columns(columns: list[jax.Array]) -> list[jax.Array]:
    """`project_to_simplex` for a few parts, each in an array of its own."""
    top, *rest = _descending(columns)
    total = jnp.full_like(top, -1)
    shifts = [total]
    for count, column in enumerate(rest, start=2):
        total = total + (column - top)
        shifts.append(total / count)
    shift = functools.reduce(jnp.maximum, shifts)
    kept = [jnp.maximum((column - top) - shift, 0) for column in columns]
    # Besides removing rounding error, a division makes XLA store each column, rather than work
    # it out again for every summary.
    total = functools.reduce(jnp.add, kept)
    return [column / total for column in kept]


def _descending(columns: list[jax.Array]) -> list[jax.Array]:
    columns = list(columns)
    for end in range(len(columns) - 1, 0, -1):
        for i in range(end):
            first, second = columns[i], columns[i + 1]
            columns[i], columns[i + 1] = jnp.maximum(first, second), jnp.minimum(first, second)
    return columns
