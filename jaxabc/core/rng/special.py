"""Log-probabilities of counts that keep their precision in float32 at any mean.

The forms are those of Loader (2000), "Fast and accurate computation of binomial probabilities".
"""

import math

import jax.numpy as jnp
from jax import Array


def deviance(count: Array, mean: Array, excess: Array) -> Array:
    """``count log(count / mean) - excess``, given ``excess = count - mean`` free of rounding."""
    ratio = excess / (count + mean)
    series = jnp.zeros_like(ratio)
    for power in range(11 if ratio.dtype == jnp.float32 else 25, 1, -2):
        series = (series + 1 / power) * ratio * ratio
    near = ratio * (excess + 2 * count * series)
    return jnp.where(jnp.abs(ratio) < 0.2, near, count * jnp.log(count / mean) - excess)


def log_poisson(count: Array, mean: Array, excess: Array) -> Array:
    """The log Poisson probability of a whole ``count``, given ``excess = count - mean``."""
    at_least_one = -deviance(count, mean, excess) - 0.5 * jnp.log(2 * math.pi * count)
    return jnp.where(count == 0, -mean, at_least_one - _stirling_error(count))


def _stirling_error(count: Array) -> Array:
    """``log(count!)`` less Stirling's approximation to it."""
    square = 1 / (count * count)
    error = (1 / 12 - (1 / 360 - (1 / 1260 - square / 1680) * square) * square) / count
    for small in range(1, 4 if count.dtype == jnp.float32 else 24):
        stirling = small * math.log(small) - small + 0.5 * math.log(2 * math.pi * small)
        error = jnp.where(count == small, math.lgamma(small + 1) - stirling, error)
    return error
