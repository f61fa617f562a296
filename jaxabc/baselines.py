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
from jaxabc.samplers.mcmc.call import mcmc
from jaxabc.samplers.rejection import rejection as abc_rejection

__all__ = ["metropolis", "rejection"]

LogLikelihood = Callable[[Params], Any]


def rejection(
    key: Any, prior: Any, log_likelihood: LogLikelihood, *, log_bound: float = 0.0, **options: Any
) -> Posterior:
    """Algorithm A: accept a draw from the prior with probability likelihood / bound.

    `log_bound` must be at least the largest log-likelihood; the default suits discrete data.
    `log_evidence` is the log marginal likelihood. The `options` are those of `jaxabc.rejection`.
    """

    def simulate(key: Any, params: Params) -> dict[str, Any]:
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


def metropolis(key: Any, prior: Any, log_likelihood: LogLikelihood, **options: Any) -> Posterior:
    """Algorithm E: Metropolis-Hastings. The `options` are those of `jaxabc.mcmc`."""
    return mcmc(key, prior, None, likelihood=_Exact(log_likelihood), **options)
