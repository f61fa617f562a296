"""Draws from NumPyro distributions; the common ones by `jaxabc.random`, which is faster."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from jaxabc import random
from jaxabc.core.rng.keys import derive
from jaxabc.core.rng.threefry import threefry_key
from jaxabc.core.types import Key, Scalar

# For each distribution: the standard draw that it needs, and the map from that draw.
_RULES: dict[type, tuple[Callable[..., Any], Callable[[Any, Any], Any]]] = {
    dist.Normal: (random.normal, lambda d, z: d.loc + d.scale * z),
    dist.LogNormal: (random.normal, lambda d, z: jnp.exp(d.loc + d.scale * z)),
    dist.HalfNormal: (random.normal, lambda d, z: d.scale * jnp.abs(z)),
    dist.Exponential: (random.exponential, lambda d, e: e / d.rate),
    dist.Uniform: (random.uniform, lambda d, u: _within(d, d.low + (d.high - d.low) * u)),
    dist.LogUniform: (random.uniform, lambda d, u: _within(d, _log_uniform(d.low, d.high, u))),
}


def _log_uniform(low: Scalar, high: Scalar, uniform: jax.Array) -> jax.Array:
    """In two halves, since high / low may overflow."""
    half = (jnp.sqrt(high) / jnp.sqrt(low)) ** uniform
    return low * half * half


def _within(distribution: Any, value: jax.Array) -> jax.Array:
    return jnp.clip(value, distribution.low, distribution.high)


def sample_distribution(distribution: Any, key: Key, *, stream: int) -> jax.Array:
    """One draw, from one stream of `key`."""
    base, shape = distribution, distribution.shape()
    while type(base) in (dist.Independent, dist.ExpandedDistribution):
        base = base.base_dist
    if type(base) in _RULES:
        standard, finish = _RULES[type(base)]
        return finish(base, standard(key, shape, stream=stream))
    if type(base) is dist.Gamma:
        draw = random.gamma(key, base.concentration, shape, stream=stream) / base.rate
        return jnp.maximum(draw, jnp.finfo(draw.dtype).tiny)
    if type(base) is dist.Poisson:
        return random.poisson(key, base.rate, shape, stream=stream)
    # Some of JAX's samplers take Threefry keys only.
    return distribution.sample(threefry_key(derive(key, stream)))
