"""Robust scales for summaries, including constant, mostly zero, repeated and tiny ones."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxabc.core.types import Array

SMALLEST_PILOT = 1000
"""The fewest simulations that rejection fits a scale to."""

_NORMAL_MAD = 1.4826


def rounding(values: Array) -> Array:
    """How far from `values` float rounding alone may put the result of a short calculation."""
    return 4 * jnp.finfo(values.dtype).eps * abs(values)


def _median(values: jax.Array, usable: jax.Array) -> jax.Array:
    ordered = jax.lax.sort(jnp.where(usable, values.T, jnp.inf), is_stable=False)
    return ordered[:, jnp.maximum(usable.sum() - 1, 0) // 2]


def robust_scale(summaries: Any, usable: Any, observed: Array, previous: Any = None) -> jax.Array:
    """A finite, positive spread for each column of `summaries`, over the `usable` rows.

    It is the first of these that is above zero: the median absolute deviation, scaled to a
    normal's sd; the root mean square deviation, for a summary that usually has one value; the
    `previous` scale; the gap to the observation, for a constant; and 1. A deviation that is only
    rounding error counts as zero.
    """
    centre = _median(summaries, usable)
    deviation = jnp.where(usable[:, None], jnp.abs(summaries - centre), 0)
    deviation = jnp.where(deviation > rounding(centre), deviation, 0)
    largest = deviation.max(axis=0)
    mean_square = jnp.sum((deviation / largest) ** 2, axis=0) / usable.sum()
    candidates = [_NORMAL_MAD * _median(deviation, usable), largest * jnp.sqrt(mean_square)]
    candidates += [] if previous is None else [previous]
    gap = jnp.abs(centre - observed)
    candidates += [jnp.where(gap > 1e-4 * abs(centre), gap, abs(centre))]
    scale = jnp.ones_like(centre)
    for candidate in reversed(candidates):
        scale = jnp.where(jnp.isfinite(candidate) & (candidate > 0), candidate, scale)
    return scale


def robust_whitening(summaries: Any, usable: Any, observed: Array) -> jax.Array:
    """A matrix W with WᵀW = Σ⁻¹, for the covariance of summaries clipped at six robust sds.

    A ridge of 1e-4 on the robust scale keeps repeated and constant summaries harmless.
    """
    scale = robust_scale(summaries, usable, observed)
    standard = jnp.clip((summaries - _median(summaries, usable)) / scale, -6, 6)
    standard = jnp.where(usable[:, None], standard, 0)
    count = jnp.maximum(usable.sum(), 1)
    centred = jnp.where(usable[:, None], standard - standard.sum(axis=0) / count, 0)
    covariance = jnp.matmul(centred.T, centred, precision="highest") / count
    covariance += jnp.diag(jnp.where(jnp.diag(covariance) > 0, 1e-4, 1.0))
    factor = jnp.linalg.cholesky(covariance)
    return jax.scipy.linalg.solve_triangular(factor, jnp.diag(1 / scale), lower=True)
