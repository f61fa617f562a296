"""Summaries of rows of proportions, and the distance of Butler et al. (2007, section 3)."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.core.pytrees import float_dtype, is_traced
from jaxabc.core.types import Array

Columns = list[jax.Array]

PUBLISHED = ("means", "variances", "differences", "zeros", "ones")

# Zeros and ones are counted in one sum, as two digits in this base, which float32 holds exactly.
_BASE = 4096


def _pairs(columns: Columns) -> list[tuple[jax.Array, jax.Array]]:
    return list(itertools.combinations(columns, 2))


def _covariance(first: jax.Array, second: jax.Array) -> jax.Array:
    return jnp.mean((first - first.mean()) * (second - second.mean()))


def _zeros_and_ones(column: jax.Array) -> tuple[jax.Array, jax.Array]:
    if len(column) >= _BASE:
        return jnp.mean(column == 0, dtype=column.dtype), jnp.mean(column == 1, dtype=column.dtype)
    digits = jnp.where(column == 0, 1.0, jnp.where(column == 1, float(_BASE), 0.0)).sum()
    ones = jnp.floor(digits / _BASE)
    return (digits - ones * _BASE) / len(column), ones / len(column)


SUMMARIES: dict[str, Callable[[Columns], list[jax.Array]]] = {
    "means": lambda columns: [x.mean() for x in columns],
    "variances": lambda columns: [2 * _covariance(x, x) for x in columns],
    "differences": lambda columns: [(x.mean() - y.mean()) / 2 for x, y in _pairs(columns)],
    "zeros": lambda columns: [_zeros_and_ones(x)[0] for x in columns],
    "ones": lambda columns: [_zeros_and_ones(x)[1] for x in columns],
    "covariances": lambda columns: [2 * _covariance(x, y) for x, y in _pairs(columns)],
    "joint_zeros": lambda columns: [jnp.mean(x + y == 0) for x, y in _pairs(columns)],
}


@functools.partial(jax.jit, static_argnums=1)
def summarize_rows(rows: Any, names: tuple[str, ...]) -> list[jax.Array]:
    """The named groups of summaries of an array with a row a composition."""
    columns = [rows[:, part] for part in range(rows.shape[1])]
    return [jnp.stack(SUMMARIES[name](columns)) for name in names]


def simplex_distance(simulated: Array, observed: Array) -> jax.Array:
    """The mean absolute difference of the summaries, as in Butler et al. (2007).

    Args:
        simulated, observed: Summary vectors of `simplex`.

    Returns:
        The distance. Pass the function itself as a sampler's `distance=`.

    Examples:
        >>> float(jaxabc.models.simplex_distance(jnp.array([0.5, 0.25]), jnp.zeros(2)))
        0.375
    """
    return jnp.mean(jnp.abs(simulated - observed))


def check_rows(rows: Any) -> jax.Array:
    """Rows of proportions, scaled to sum to exactly 1; traced rows pass unchecked."""
    if is_traced(rows):
        return rows
    rows = np.asarray(rows, float)
    if rows.ndim != 2 or rows.shape[0] < 1 or rows.shape[1] < 2:
        raise ValueError(
            f"The data must have a row a composition and a column a part; got shape {rows.shape}. "
            "For two parts, write np.stack([y, 1 - y], axis=1)."
        )
    totals = rows.sum(axis=1, keepdims=True)
    wrong = ~((rows >= 0).all(axis=1) & (np.abs(totals[:, 0] - 1) <= 1e-3))
    if wrong.any():
        index = int(np.argmax(wrong))
        raise ValueError(
            f"Row {index} is {rows[index].tolist()}, but proportions must not be negative or NaN, "
            "and must sum to 1. For counts or percentages, divide each row by its sum."
        )
    return jnp.asarray(rows / totals, float_dtype())
