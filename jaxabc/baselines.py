"""Samplers for a known likelihood, to set beside ABC: Algorithms A and E of Marjoram et al."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxabc import random
from jaxabc.core.model.model import Model
from jaxabc.core.priors.prior import Params
from jaxabc.core.pytrees import is_traced
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.types import Key, PriorLike
from jaxabc.samplers.mcmc.call import mcmc
from jaxabc.samplers.rejection import rejection as abc_rejection

__all__ = ["metropolis", "rejection"]

LogLikelihood = Callable[[Params], Any]


def rejection(
    key: Key,
    prior: PriorLike,
    log_likelihood: LogLikelihood,
    *,
    log_bound: float = 0.0,
    **options: Any,
) -> Posterior:
    """Algorithm A of Marjoram et al. (2003): accept a prior draw with chance likelihood / bound.

    Args:
        key: A PRNG key.
        prior: As for `Model`.
        log_likelihood: A JAX function of the parameters, which it gets as a dict.
        log_bound: At least the largest log-likelihood; the default suits discrete data.
        **options: Those of `jaxabc.rejection`.

    Returns:
        Draws from the exact posterior. Its `log_evidence` is the log marginal likelihood.

    Examples:
        >>> posterior = jaxabc.baselines.rejection(
        ...     jax.random.key(0),
        ...     {"p": dist.Uniform(0, 1)},
        ...     lambda params: 3 * jnp.log(params["p"]),  # Three heads in a row.
        ...     progress=False,
        ... )
        >>> round(float(posterior.mean("p")), 1)
        0.8
    """

    def simulate(key: Key, params: Params) -> dict[str, Any]:
        value = log_likelihood(params)
        return {
            "shortfall": jnp.maximum(log_bound - value - random.exponential(key), 0),
            "value": value,
        }

    model = Model(
        prior,
        simulate,
        summary=lambda draw: {"shortfall": draw["shortfall"]},
        record=lambda draw: {"log_likelihood": draw["value"]},
    )
    result = abc_rejection(key, model, [0.0], epsilon=0, **options)
    if not is_traced(result):
        largest = float(np.max(result.samples["log_likelihood"]))
        if largest > log_bound + 1e-5 * (1 + abs(log_bound)):
            raise ValueError(
                f"A log-likelihood of {largest:.6g} exceeds log_bound = {log_bound:.6g}, so the "
                "draws would be wrong. Raise log_bound to the largest log-likelihood."
            )
    info = result.info.replace(sampler="rejection with a known likelihood")
    return result.replace(
        log_evidence=result.log_evidence + log_bound, epsilon=result.epsilon * np.nan, info=info
    )


@dataclasses.dataclass(frozen=True)
class _Exact:
    log_likelihood: LogLikelihood

    def __call__(self, key: Any, params: Params) -> Any:
        return self.log_likelihood(params)


def metropolis(
    key: Key, prior: PriorLike, log_likelihood: LogLikelihood, **options: Any
) -> Posterior:
    """Algorithm E of Marjoram et al. (2003): Metropolis-Hastings with a known likelihood.

    Args:
        key: A PRNG key.
        prior: As for `Model`.
        log_likelihood: A JAX function of the parameters, which it gets as a dict.
        **options: Those of `jaxabc.mcmc`.

    Returns:
        The chains' draws from the exact posterior.

    Examples:
        >>> posterior = jaxabc.baselines.metropolis(
        ...     jax.random.key(0),
        ...     {"mu": dist.Normal(0, 1)},
        ...     lambda params: -((2 - params["mu"]) ** 2) / 2,
        ...     progress=False,
        ... )
        >>> round(float(posterior.mean("mu")))
        1
    """
    return mcmc(key, prior, None, likelihood=_Exact(log_likelihood), **options)
