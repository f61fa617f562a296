"""Split R-hat and effective sample size (Vehtari et al. 2021), for draws by (chain, draw, ...)."""

import jax
import jax.numpy as jnp

from jaxabc.core.pytrees import float_dtype
from jaxabc.core.types import Array

_MANY_CHAINS = 32


def diagnose(draws: Array) -> tuple[jax.Array, jax.Array]:
    """R-hat and the effective sample size of each element.

    Chains of fewer than four draws have no R-hat (NaN), and count as one effective draw each.
    """
    draws = jnp.asarray(draws, float_dtype())
    count, length, shape = draws.shape[0], draws.shape[1] // 2, draws.shape[2:]
    if length < 2:
        return jnp.full(shape, jnp.nan, draws.dtype), jnp.full(shape, count, draws.dtype)
    halves = jnp.concatenate([draws[:, :length], draws[:, -length:]]) - draws[0, 0]
    size = jnp.abs(halves).max(axis=(0, 1))
    halves /= jnp.where(size > 0, size, 1)
    means = halves.mean(axis=1)
    spectrum = jnp.fft.rfft(halves - means[:, None], 2 * length, axis=1)
    power = jnp.mean(spectrum.real**2 + spectrum.imag**2, axis=0)
    autocovariance = jnp.fft.irfft(power, 2 * length, axis=0)[:length] / length
    within = autocovariance[0] * length / (length - 1)
    total = autocovariance[0] + means.var(axis=0, ddof=1)
    correlation = (1 - (within - autocovariance) / total).at[0].set(1)
    # Geyer's initial monotone sequence: sums of neighbouring lags are positive and falling.
    pairs = correlation[: length // 2 * 2].reshape(length // 2, 2, *shape).sum(axis=1)
    time = 2 * jnp.maximum(jax.lax.cummin(pairs, axis=0), 0).sum(axis=0) - 1
    draws_in_all = count * draws.shape[1]
    if (
        count >= _MANY_CHAINS
    ):  # Short chains hide long lags, but the spread of their means does not.
        between = ((means[:count] + means[count:]) / 2).var(axis=0, ddof=1)
        time = jnp.maximum(time, 2 * length * between / total)
    ess = draws_in_all / jnp.maximum(time, 1)
    return jnp.where(size > 0, jnp.sqrt(total / within), 1), jnp.where(size > 0, ess, draws_in_all)
