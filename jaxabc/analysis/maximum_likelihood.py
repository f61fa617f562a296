"""Maximum-likelihood estimates from a posterior sample (Marjoram et al. 2003)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxabc.core.mixtures import Frame, map_in_blocks
from jaxabc.core.model.model import Model
from jaxabc.core.priors.prior import Params
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.space import Space
from jaxabc.core.types import Array
from jaxabc.core.weights import effective_sample_size, normalize

_CANDIDATES = 256
_CLIMBS = 200


def maximum_likelihood(posterior: Posterior, *, model: Model | None = None) -> dict[str, Any]:
    """The parameters at which the summaries' likelihood, posterior / prior, is largest.

    The draws are weighted by 1 / prior and smoothed into a Gaussian kernel density on the
    unconstrained scale. Mean shift climbs that surface from the posterior's highest point, so it
    finds the maximum that the sample can see: the prior must cover it. Its error falls slowly, as
    n^(−2 / (d + 6)) for n draws of d parameters, so use several thousand draws.

    Args:
        posterior: A result from any sampler.
        model: The model, for a result that was loaded from a file.

    Returns:
        The estimate of each parameter, by name.

    Examples:
        >>> def simulator(key, params):
        ...     return {"x": params["mu"] + jax.random.normal(key)}
        >>> model = jaxabc.Model({"mu": dist.Normal(0, 1)}, simulator)
        >>> table = jaxabc.simulate(jax.random.key(0), model, 50_000, progress=False)
        >>> posterior = table.reject({"x": 0.5}, num_samples=4000)
        >>> abs(float(jaxabc.maximum_likelihood(posterior)["mu"]) - 0.5) < 0.6
        True
    """
    model = model or posterior.model
    if model is None:
        raise ValueError("This posterior has no model, whose prior is needed; pass model=.")
    params = {name: posterior.samples[name] for name in model.parameter_names}
    estimate = _climb(Space(model), params, posterior.log_weights)
    return {name: estimate[name] for name in model.parameter_names}


@functools.partial(jax.jit, static_argnums=0)
def _climb(space: Space, params: Params, log_weights: Array) -> Params:
    keys = jax.random.split(jax.random.key(0), len(log_weights))  # Only spreads integers evenly.
    points, ess = jax.vmap(space.encode)(keys, params), effective_sample_size(log_weights)
    frame = Frame.fit(points, normalize(log_weights), ess)
    white = frame.whiten(points)
    bandwidth = (4 / ((space.size + 4) * ess)) ** (1 / (space.size + 6))
    by_likelihood = log_weights - jax.vmap(space.log_density)(points)
    by_likelihood = jnp.where(jnp.isfinite(by_likelihood), by_likelihood, -jnp.inf)

    def log_kernels(centre: jax.Array) -> jax.Array:
        return -0.5 * jnp.sum((white - centre) ** 2, axis=1) / bandwidth**2

    def shift(_: object, centre: jax.Array) -> jax.Array:
        return jnp.matmul(
            normalize(by_likelihood + log_kernels(centre)), white, precision="highest"
        )

    candidates = white[:: max(len(white) // _CANDIDATES, 1)]
    heights = map_in_blocks(
        lambda c: jax.nn.logsumexp(log_weights + log_kernels(c)), candidates, white.size
    )
    top = jax.lax.fori_loop(0, _CLIMBS, shift, candidates[jnp.argmax(heights)])
    return space.decode(frame.colour(top))
