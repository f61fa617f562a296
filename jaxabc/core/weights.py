"""Log weights: normalising, weighted statistics, and the four resampling schemes.

Draws are on the first axis. A draw of weight zero never affects a result, even if it is NaN.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.core.arguments import check_choice
from jaxabc.core.types import Array, ArrayLike, Key

SCHEMES = ("multinomial", "residual", "stratified", "systematic")
_MOST_PAIRS = 2**18  # Up to this, comparing every pair is quicker than a loop of bisections.


def normalize(log_weights: Array) -> jax.Array:
    """Weights that sum to 1 over the last axis; all zero if every log weight is −inf."""
    top = jnp.max(log_weights, axis=-1, keepdims=True)
    weights = jnp.exp(log_weights - jnp.where(jnp.isfinite(top), top, 0))
    return weights / jnp.maximum(weights.sum(axis=-1, keepdims=True), 1)


def effective_size(weights: Array, total: float | None = None) -> Any:
    """Kish's (Σw)² / Σw², given Σw if it is known; zero if every weight is. NumPy in, NumPy out."""
    xp: Any = np if isinstance(weights, np.ndarray) else jnp
    squares = xp.sum(weights**2, axis=-1)
    return (total or weights.sum(axis=-1)) ** 2 / xp.where(squares > 0, squares, xp.inf)


def effective_sample_size(log_weights: Any) -> jax.Array:
    """The `effective_size` of log weights."""
    return effective_size(normalize(log_weights), 1)


def _beside(weights: Array, values: Array) -> jax.Array:
    return jnp.reshape(weights, (-1,) + (1,) * (jnp.ndim(values) - 1))


def weighted_mean(values: Array, weights: Array) -> jax.Array:
    """Σ w x, for weights that sum to 1."""
    # Summing differences from one draw keeps a narrow sample far from zero accurate.
    origin = jnp.asarray(values, jnp.result_type(weights))[jnp.argmax(weights)]
    weights = _beside(weights, values)
    mean = origin + jnp.sum(jnp.where(weights > 0, weights * (values - origin[None]), 0), axis=0)
    return jnp.where(weights.sum() > 0, mean, jnp.nan)


def weighted_std(values: Array, weights: Array) -> jax.Array:
    """√(Σ w (x − mean)²), for weights that sum to 1."""
    gaps = jnp.where(_beside(weights, values) > 0, values - weighted_mean(values, weights)[None], 0)
    unit = jnp.maximum(jnp.abs(gaps).max(axis=0), jnp.finfo(gaps.dtype).tiny)
    return unit * jnp.sqrt(weighted_mean((gaps / unit[None]) ** 2, weights))


def weighted_quantile(values: Array, weights: Array, q: ArrayLike) -> jax.Array:
    """The smallest draw at which the cumulative weight reaches `q`; q's axes come first."""
    values, q = jnp.asarray(values), jnp.asarray(q)

    def of_column(column: jax.Array) -> jax.Array:
        order = jnp.lexsort((column, weights <= 0))
        cumulative = jnp.cumsum(jnp.asarray(weights)[order])
        level = q * cumulative[-1] * (1 - 4 * jnp.finfo(cumulative.dtype).eps)
        return column[order][jnp.searchsorted(cumulative, level)]

    columns = jax.vmap(of_column, in_axes=1, out_axes=-1)(values.reshape(len(values), -1))
    return columns.reshape(q.shape + values.shape[1:])


def shortest_interval(values: Array, weights: Array, mass: ArrayLike) -> jax.Array:
    """The two nearest draws that enclose `mass` of the weight, on a new first axis."""
    values = jnp.asarray(values)

    def of_column(column: jax.Array) -> jax.Array:
        order = jnp.lexsort((column, weights <= 0))
        column, shares = column[order], jnp.asarray(weights)[order]
        cumulative = jnp.cumsum(shares)
        wanted = cumulative - shares + cumulative[-1] * (1 - 4 * jnp.finfo(shares.dtype).eps) * mass
        ends = column[jnp.searchsorted(cumulative, wanted)]
        first = jnp.argmin(jnp.where(wanted <= cumulative[-1], 1.0 * ends - column, jnp.inf))
        return jnp.stack([column[first], ends[first]])

    columns = jax.vmap(of_column, in_axes=1, out_axes=-1)(values.reshape(len(values), -1))
    return columns.reshape(2, *values.shape[1:])


def wrapped(angles: Array) -> Any:
    """The same angles, from −π to π."""
    return (angles + math.pi) % (2 * math.pi) - math.pi


def unwound(angles: Array, weights: Array) -> Any:
    """The same angles, each within π of their circular mean; NumPy in, NumPy out."""
    xp: Any = np if isinstance(angles, np.ndarray) else jnp
    weights = xp.reshape(weights, (-1,) + (1,) * (angles.ndim - 1))
    sums = (xp.where(weights > 0, weights * f(angles), 0).sum(axis=0) for f in (xp.sin, xp.cos))
    centre = xp.arctan2(*sums)[None]
    return centre + wrapped(angles - centre)


def resample(
    key: Key, log_weights: Array, num_draws: int | None = None, scheme: str = "systematic"
) -> jax.Array:
    """Indices of `num_draws` draws, each chosen num_draws × its weight times on average.

    "multinomial" draws independently. "residual" keeps ⌊n w⌋ copies and draws the rest so.
    "stratified" draws once from each of n equal strata, and "systematic" does so with one shared
    offset, which gives the least noise. Only the first gives its indices in random order.
    """
    check_choice("scheme", scheme, SCHEMES)
    weights = normalize(log_weights)
    count = len(weights) if num_draws is None else num_draws
    uniform = jax.random.uniform(key, () if scheme == "systematic" else (count,), weights.dtype)
    slots = jnp.arange(count)
    if scheme == "multinomial":
        return _invert(weights, uniform)
    if scheme != "residual":
        return _invert(weights, (slots + uniform) / count)
    copies = jnp.floor(count * weights)
    filled = jnp.cumsum(copies.astype(jnp.int32))
    left = count * weights - copies
    drawn = _invert(jnp.where(left.sum() > 0, left, weights), uniform)
    return jnp.where(slots < filled[-1], jnp.searchsorted(filled, slots, side="right"), drawn)


def _invert(weights: jax.Array, levels: jax.Array) -> jax.Array:
    # Integer sums are exact and never decrease, so a zero weight is never chosen by rounding.
    ticks = jnp.cumsum(jnp.round(weights / weights.sum() * 2.0**31).astype(jnp.uint32))
    targets = jnp.minimum((levels * ticks[-1]).astype(jnp.uint32), ticks[-1] - 1)
    method = "compare_all" if ticks.size * targets.size <= _MOST_PAIRS else "scan"
    found = jnp.searchsorted(ticks, targets, side="right", method=method)
    return jnp.minimum(found, len(weights) - 1).astype(jnp.int32)


def ranked(scores: Array) -> tuple[jax.Array, jax.Array]:
    """Scores, which are never negative, in order; they sort faster as integers."""
    words = jax.lax.bitcast_convert_type(jnp.abs(scores), f"int{8 * scores.dtype.itemsize}")
    words, order = jax.lax.sort(
        (words, jax.lax.iota(jnp.int32, len(scores))), num_keys=1, is_stable=True
    )
    return jax.lax.bitcast_convert_type(words, scores.dtype), order
