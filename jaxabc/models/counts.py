"""Poisson against geometric counts: a choice of model with an exact answer.

From section 4.1 of Didelot et al. (2010). The total Σx suffices for either model's parameter, but
choosing between the models needs Σ log x! too, so both models have both summaries.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxabc import random
from jaxabc.core.arguments import check_count
from jaxabc.core.model.model import Model
from jaxabc.core.priors.prior import replace_prior
from jaxabc.core.pytrees import is_traced
from jaxabc.core.status import warn
from jaxabc.core.types import ArrayLike, PriorLike

__all__ = ["geometric_counts", "geometric_log_evidence", "poisson_counts", "poisson_log_evidence"]

_TABLE_SIZE = 1024


def poisson_counts(n: int, *, prior: PriorLike | None = None) -> Model:
    """Poisson counts of mean `rate` (Didelot et al. 2010, section 4.1).

    Args:
        n: The number of counts in a data set.
        prior: Replaces the default, `rate` ~ Exponential(1).

    Returns:
        The model, whose summaries are Σ x and Σ log x!.

    Examples:
        >>> model = jaxabc.models.poisson_counts(5)
        >>> model.parameter_names, model.summary_names
        (('rate',), ('total', 'log_factorials'))
    """
    n = check_count("n", n)
    return Model(
        replace_prior({"rate": dist.Exponential(1.0)}, prior),
        lambda key, params: random.poisson(key, params["rate"], (n,)),
        _summary(n),
    )


def geometric_counts(n: int, *, prior: PriorLike | None = None) -> Model:
    """Counts with P(x) = p (1 − p)ˣ on 0, 1, 2, ... (Didelot et al. 2010, section 4.1).

    Args:
        n: The number of counts in a data set.
        prior: Replaces the default, `p` ~ U(0, 1).

    Returns:
        The model, with the summaries of `poisson_counts`.

    Examples:
        >>> model = jaxabc.models.geometric_counts(5)
        >>> model.parameter_names, model.summary_names
        (('p',), ('total', 'log_factorials'))
    """
    n = check_count("n", n)
    return Model(
        replace_prior({"p": dist.Uniform(0.0, 1.0)}, prior),
        lambda key, params: random.geometric(key, params["p"], (n,)) - 1,
        _summary(n),
    )


def poisson_log_evidence(counts: ArrayLike) -> float:
    """log p(x) under `poisson_counts`' own prior: s! / (Π x! (n + 1)^(s + 1)), with s = Σx.

    Equation 29 of Didelot et al. (2010).

    Args:
        counts: The data, x.

    Returns:
        The exact log evidence.

    Examples:
        >>> round(float(np.exp(jaxabc.models.poisson_log_evidence([0, 1]))), 4)  # 1! / 3²
        0.1111
    """
    counts = _check_counts(counts)
    total, log_factorials = counts.sum(), sum(map(math.lgamma, counts + 1))
    return float(math.lgamma(total + 1) - log_factorials - (total + 1) * math.log(len(counts) + 1))


def geometric_log_evidence(counts: ArrayLike) -> float:
    """log p(x) under `geometric_counts`' own prior: n! s! / (n + s + 1)!, with s = Σx.

    Equation 30 of Didelot et al. (2010).

    Args:
        counts: The data, x.

    Returns:
        The exact log evidence.

    Examples:
        >>> round(float(np.exp(jaxabc.models.geometric_log_evidence([0, 1]))), 4)  # 2! 1! / 4!
        0.0833
    """
    counts = _check_counts(counts)
    n, total = len(counts), counts.sum()
    return math.lgamma(n + 1) + math.lgamma(total + 1) - math.lgamma(n + total + 2)


def _check_counts(counts: ArrayLike) -> np.ndarray:
    counts = np.asarray(counts, float)
    whole = np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts))
    if counts.ndim != 1 or not whole.all():
        raise ValueError(f"The data must be a vector of whole numbers from 0 up; got {counts}.")
    return counts


def _summary(n: int) -> Callable[[Any], dict[str, Array]]:
    def summary(counts: Array) -> dict[str, Array]:
        if not is_traced(counts) and len(_check_counts(counts)) != n:
            warn(f"The model simulates {n} counts. For these data, make it with n={len(counts)}.")
        return dict(zip(("total", "log_factorials"), _sums(counts), strict=True))

    return summary


@jax.jit
def _sums(counts: Array) -> tuple[Array, Array]:
    counts = jnp.asarray(counts, float)
    return jnp.where(counts >= 0, counts, jnp.nan).sum(), _sum_log_factorials(counts)


def _sum_log_factorials(counts: Array) -> Array:
    """Σ log x!, summed in fixed point so that equal products Π x! match at a tolerance of 0.

    In float32 that holds for up to 4,096 counts below 1,024 whose result is below 16,384.
    """
    tabled = counts < _TABLE_SIZE
    index = jnp.where(tabled, counts, 0).astype(jnp.int32)
    coarse, fine = (jnp.asarray(part, float)[index].sum() for part in _log_factorials())
    large = jnp.where(tabled, _TABLE_SIZE, counts)
    stirling = (large + 0.5) * jnp.log(large) - large + math.log(2 * math.pi) / 2 + 1 / (12 * large)
    return coarse + fine + jnp.where(tabled, 0, stirling).sum()


@functools.cache
def _log_factorials() -> tuple[np.ndarray, np.ndarray]:
    """log x! in multiples of 2⁻¹⁰, and the rest; made from the primes' logs, rounded to 2⁻²²."""
    logs = np.zeros(_TABLE_SIZE, np.int64)
    for x in range(2, _TABLE_SIZE):
        factor = next(factor for factor in range(2, x + 1) if x % factor == 0)
        logs[x] = logs[x // factor] + round(math.log(factor) * 2**22)
    coarse, fine = np.divmod(np.cumsum(logs), 2**12)
    return coarse / 2**10, fine / 2**22
