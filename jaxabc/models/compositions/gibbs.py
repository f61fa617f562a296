"""The exact posterior for any number of parts, by Gibbs sampling over the latent values."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from jaxabc import random
from jaxabc.core import counts
from jaxabc.core.arguments import check_count
from jaxabc.core.mixtures import cholesky, invert_lower, times
from jaxabc.core.model.model import Model
from jaxabc.core.priors.prior import Params
from jaxabc.core.pytrees import is_traced, select
from jaxabc.core.results.convergence import diagnose
from jaxabc.core.results.posterior import Info, Posterior
from jaxabc.core.rng.keys import check_key
from jaxabc.core.status import SamplingError, Status, warn
from jaxabc.core.types import Array, ArrayLike, Key, PriorLike, PyTree
from jaxabc.distances import Distance
from jaxabc.models.compositions.correlations import covariance_factor
from jaxabc.models.compositions.model import simplex
from jaxabc.models.compositions.summaries import check_rows

_default_model = functools.lru_cache(maxsize=8)(simplex)


def simplex_gibbs(
    key: Key,
    rows: ArrayLike,
    *,
    num_samples: int = 4000,
    num_chains: int = 8,
    burn_in: int = 1000,
    thin: int = 10,
    prior: PriorLike | None = None,
) -> Posterior:
    """Draws from the exact posterior of the latent Gaussian model, given rows of proportions.

    The model is that of Butler, Glasbey and Wanless (2007). A row y is the projection of z = y − s
    + mean(s), for any slack s ≥ 0 that is zero in the positive parts of y. A sweep draws each slack
    from its truncated normal, then the parameters from their normal-inverse-Wishart conditional
    under the prior |Σ|^(−D/2). A Metropolis-Hastings test of that draw puts the real prior in its
    place. It holds for the projection only.

    Args:
        key: A PRNG key.
        rows: Proportions, of shape (observations, parts).
        num_samples: The total over the chains.
        num_chains: How many chains run side by side.
        burn_in, thin: Sweeps dropped at the start, and sweeps between two kept draws.
        prior: As for `simplex`.

    Returns:
        The chains' draws of the parameters of `simplex`.

    Examples:
        >>> rows = jaxabc.models.simplex_example("2a")
        >>> posterior = jaxabc.models.simplex_gibbs(
        ...     jax.random.key(0), rows, num_samples=400, num_chains=2, burn_in=100
        ... )
        >>> posterior.samples["mu"].shape
        (400, 1)
    """
    rows = check_rows(rows)
    count, num_parts = rows.shape
    if count <= num_parts:
        raise ValueError(f"The Gibbs sampler needs more rows than parts; got shape {rows.shape}.")
    num_chains = check_count("num_chains", num_chains, minimum=2)
    length = -(-check_count("num_samples", num_samples, minimum=4 * num_chains) // num_chains)
    burn_in, thin = check_count("burn_in", burn_in, minimum=0), check_count("thin", thin)
    make = _default_model if prior is None else functools.partial(simplex, prior=prior)
    model = make(num_parts, count)
    keys = jax.random.split(check_key(key), num_chains)
    chains, inside = _run_chains(model, length, keys, rows, burn_in, thin)
    if not is_traced(inside) and not inside.all():
        raise SamplingError(
            "A chain did not reach the prior's support during burn-in. Check that the prior allows "
            "for these data, or raise burn_in."
        )
    return _as_posterior(model, chains, model.summarize(rows))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run_chains(
    model: Model, length: int, keys: Key, rows: jax.Array, burn_in: Any, thin: Any
) -> tuple[Params, jax.Array]:
    size = rows.shape[1] - 1

    def chain(key: Key) -> tuple[Params, jax.Array]:
        def sweep(step: Any, state: PyTree) -> Any:
            params, log_ratio, slack = state
            step_key = random.bits(key, 2, stream=step)
            slack = _draw_slack(step_key, params, rows.T, slack)
            proposal, log_reference = _draw_parameters(step_key, _latent(rows.T, slack))
            proposed = model.prior.log_prob(proposal) - log_reference
            accept = random.exponential(step_key, stream=size + 1) > log_ratio - proposed
            accept |= jnp.isneginf(log_ratio) & jnp.isfinite(log_reference)
            return *select(accept, (proposal, proposed), (params, log_ratio)), slack

        def advance(state: PyTree, index: int | Array) -> Any:
            first = jnp.where(index == 0, 0, burn_in + index * thin)
            state = jax.lax.fori_loop(first, burn_in + (index + 1) * thin, sweep, state)
            return state, state[:2]

        start = {name: jnp.zeros(x.shape) for name, x in model.signature().params.items()}
        state = (start, -jnp.inf, jnp.zeros_like(rows.T))
        draws, log_ratios = jax.lax.scan(advance, state, jnp.arange(length))[1]
        return draws, jnp.isfinite(log_ratios[0])

    return jax.vmap(chain)(keys)


def _latent(columns: jax.Array, slack: jax.Array) -> jax.Array:
    return (columns - slack + slack.mean(axis=0))[:-1]


def _draw_slack(key: Key, params: Params, columns: jax.Array, slack: jax.Array) -> jax.Array:
    whitening = invert_lower(covariance_factor(params))
    num_parts = len(columns)
    directions = times(whitening, (1 / num_parts - jnp.eye(num_parts))[:, :-1])
    gaps = _latent(columns, slack) - params["mu"][:, None]

    def redraw(residual: jax.Array, part: Any) -> tuple[jax.Array, jax.Array]:
        direction = directions[part]
        spread = jax.lax.rsqrt(jnp.sum(direction**2))
        centre = slack[part] - jnp.sum(direction[:, None] * residual, axis=0) * spread**2
        uniform = random.uniform(key, centre.shape, stream=part)
        drawn = jnp.where(columns[part] == 0, spread * _excess(-centre / spread, uniform), 0)
        return residual + direction[:, None] * (drawn - slack[part]), drawn

    residual = jnp.matmul(whitening, gaps, precision="highest")
    return jax.lax.scan(redraw, residual, jnp.arange(num_parts))[1]


def _excess(bound: jax.Array, uniform: jax.Array) -> jax.Array:
    """X − bound for a standard normal X above `bound`, by inversion.

    Beyond 10 the tail's mass would underflow. There P(X > x) ∝ exp(−x² / 2) / x is inverted, which
    is right to 2 parts in 10,000.
    """
    inverted = -ndtri(uniform * ndtr(-jnp.minimum(bound, 10))) - bound
    slope, drop = bound + 1 / bound, -jnp.log(uniform)
    far = 2 * drop / (slope + jnp.sqrt(slope**2 + 2 * drop))
    return jnp.maximum(jnp.where(bound > 10, far, inverted), 0)


def _draw_parameters(key: Key, latent: jax.Array) -> tuple[Params, jax.Array]:
    """A draw given the latent values, and the log density there of the prior that it assumes."""
    size, count = latent.shape
    mean = latent.mean(axis=1)
    centred = latent - mean[:, None]
    scatter = cholesky(jnp.matmul(centred, centred.T, precision="highest"))
    normals = random.normal(key, (size + 1, size), stream=size + 2)
    squares = 2 * random.gamma(key, (count - size + jnp.arange(size)) / 2, stream=size + 3)
    bartlett = jnp.tril(normals[:size], -1) + jnp.diag(jnp.sqrt(squares))
    factor = jnp.matmul(scatter, invert_lower(bartlett), precision="highest")
    sigma = jnp.linalg.norm(factor, axis=1)
    unit = factor / sigma[:, None]
    params = {"mu": mean + times(factor, normals[size]) / count**0.5, "log_sigma": jnp.log(sigma)}
    if size > 1:
        params["correlation"] = times(unit, unit)[np.triu_indices(size, 1)]
    return params, -(size + 1) * jnp.log(jnp.diag(unit)).sum()


def _as_posterior(model: Model, chains: Params, observed: jax.Array) -> Posterior:
    num_chains, length = chains["mu"].shape[:2]
    total = num_chains * length
    diagnostics = {}
    for name, draws in chains.items():
        diagnostics[f"r_hat/{name}"], diagnostics[f"ess/{name}"] = diagnose(draws)
    worst = jnp.concatenate([diagnostics[f"r_hat/{name}"] for name in chains]).max()
    if not is_traced(worst) and not worst < 1.1:
        warn(f"The Gibbs chains have not mixed (R-hat {worst:.2f}); raise burn_in and thin.")
    return Posterior(
        samples={name: draws.reshape(total, -1) for name, draws in chains.items()},
        log_weights=jnp.zeros(total),
        summaries=jnp.broadcast_to(observed, (total, len(observed))),
        distances=jnp.zeros(total),
        epsilon=jnp.asarray(jnp.nan),
        observed=observed,
        distance=Distance("euclidean"),
        ess=jnp.concatenate([diagnostics[f"ess/{name}"] for name in chains]).min(),
        log_evidence=jnp.asarray(jnp.nan),
        log_evidence_se=jnp.asarray(jnp.nan),
        simulation_count=counts.from_int(0),
        invalid_count=counts.from_int(0),
        status_code=jnp.int32(Status.SUCCESS),
        history={},
        diagnostics=diagnostics,
        info=Info.of(model, "Gibbs sampling", num_chains=num_chains),
        model=model,
    )
