"""Kernel smoothing of a weighted sample that keeps its spread, its modes and its support."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxabc.core.mixtures import Frame, cholesky, local_covariances, times
from jaxabc.core.priors.supports import Support
from jaxabc.core.types import Array, Key, Params
from jaxabc.core.weights import effective_sample_size, normalize, resample

_REFERENCE_POINTS = 1024


def unconstrain(transform: Any, values: Array) -> jax.Array:
    """The inverse of `transform` for each row. A value that rounds onto a bound is put as far out
    as any other, and at least where rounding begins."""
    free = transform.inv(values)
    limit, finite = -jnp.log(jnp.finfo(free.dtype).eps), jnp.where(jnp.isfinite(free), free, 0)
    low, high = jnp.minimum(finite.min(axis=0), -limit), jnp.maximum(finite.max(axis=0), limit)
    return jnp.clip(jnp.where(jnp.isnan(free), 0, free), low, high)


def smooth_draws(
    key: Key, samples: Params, log_weights: Array, chosen: Array, supports: dict[str, Support]
) -> dict[str, jax.Array]:
    """The `chosen` draws of the parameters in `supports`, moved by noise.

    On the unconstrained scale the noise has the covariance of the nearest tenth of the sample,
    times Silverman's factor. The cloud is then shrunk by the variance that the noise added.
    """
    transforms = {name: support.transform() for name, support in supports.items()}
    free = {name: unconstrain(transforms[name], samples[name]) for name in supports}
    points = jnp.concatenate([x.reshape(len(x), -1) for x in free.values()], axis=1)
    size = points.shape[1]
    ess = effective_sample_size(log_weights)
    frame = Frame.fit(points, normalize(log_weights), ess)
    white = frame.whiten(points)
    pick, noise = jax.random.split(key)
    reference = white[resample(pick, log_weights, _REFERENCE_POINTS)]
    share = jnp.clip((2 * size + 2) / ess, 0.1, 1)
    covariances = local_covariances(white[chosen], reference, share)
    covariances *= (4 / ((size + 2) * ess)) ** (2 / (size + 4))
    moved = white[chosen] + times(
        cholesky(covariances), jax.random.normal(noise, (len(chosen), size))
    )
    moved = frame.colour(moved / jnp.sqrt(1 + jnp.diag(covariances.mean(axis=0))))
    draws, start = {}, 0
    for name, x in free.items():
        stop = start + x[0].size
        draws[name] = transforms[name](moved[:, start:stop].reshape(-1, *x.shape[1:]))
        start = stop
    return draws
