"""Weighted linear and ridge regression that constant, repeated and tiny columns cannot upset."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.core.data.scaling import rounding
from jaxabc.core.pytrees import Struct
from jaxabc.core.weights import weighted_mean, weighted_std

# Ridge penalties to choose among, for columns of variance 1. The last leaves only the intercept.
_PENALTIES = np.append(np.logspace(-7, 2, 28), 1e12)
_SCORING_STEPS = 4
_LARGEST_LOG_RATIO = 2.5


def _product(first: Any, second: Any) -> jax.Array:
    return jnp.matmul(first, second, precision="highest")


class Design(Struct):
    """Summaries as their weighted principal components, each scaled to variance 1.

    Attributes:
        scores: A row a draw; the last row is the observation's.
        variances: Of each component before that scaling; zero for one that is only rounding error.
        weights: Of the draws; they sum to 1.
    """

    scores: Any
    variances: Any
    weights: Any

    @classmethod
    def of(cls, summaries: Any, observed: Any, weights: Any) -> "Design":
        """Decompose the summaries, each on its own scale."""
        eps = jnp.finfo(summaries.dtype).eps
        mean, spread = weighted_mean(summaries, weights), weighted_std(summaries, weights)
        varies = spread > 2 * eps * jnp.abs(mean)
        rows = jnp.concatenate([jnp.where(weights[:, None] > 0, summaries, mean), observed[None]])
        standard = jnp.where(varies, (rows - mean) / spread, 0)
        _, singular, axes = jnp.linalg.svd(
            jnp.sqrt(weights)[:, None] * standard[:-1], full_matrices=False
        )
        kept = singular > 0.3 * jnp.sqrt(eps) * singular[0]
        scores = jnp.where(kept, _product(standard, axes.T) / singular, 0)
        return cls(scores, jnp.where(kept, singular**2, 0), weights)

    @property
    def rank(self) -> jax.Array:
        """How many independent summaries vary."""
        return jnp.sum(self.variances > 0)

    def fit(self, targets: Any, ridge: Any) -> tuple[jax.Array, jax.Array]:
        """Fitted values at every row of `scores`, and the residuals of the draws.

        A residual is divided by √(1 − leverage), which undoes its shrinking by the fit. With
        `ridge`, each target has the penalty of least leave-one-out error, among those that leave
        the draws half their degrees of freedom.
        """
        mean = weighted_mean(targets, self.weights)
        centred = jnp.where(self.weights[:, None] > 0, targets - mean, 0)
        unit = jnp.maximum(jnp.abs(centred).max(axis=0), jnp.finfo(centred.dtype).tiny)
        centred, scores = centred / unit, self.scores[:-1]
        slopes = _product(scores.T * self.weights, centred)

        def shrunk(penalties: Any) -> tuple[jax.Array, jax.Array]:
            shrinkage = self.variances[:, None] / (self.variances[:, None] + penalties + 1e-30)
            leverage = self.weights[:, None] * (1 + _product(scores**2, shrinkage))
            return _product(self.scores, shrinkage * slopes), jnp.maximum(1 - leverage, 0.02)

        def error(penalty: Any) -> jax.Array:
            fitted, free = shrunk(penalty)
            errors = _product(self.weights, ((centred - fitted[:-1]) / free) ** 2)
            return jnp.where(_product(self.weights, free) > 0.5, errors, jnp.inf)

        penalties = jnp.asarray(_PENALTIES, centred.dtype)
        best = penalties[jnp.argmin(jax.lax.map(error, penalties), axis=0)]
        fitted, free = shrunk(jnp.where(ridge, best, 0))
        return mean + unit * fitted, unit * (centred - fitted[:-1]) / jnp.sqrt(free)

    def spread_ratio(self, residuals: Any) -> jax.Array:
        """sd at the observation / sd at each draw, for a log variance linear in the summaries.

        It is a gamma regression of the squared residuals, by Fisher scoring, always with a ridge:
        a slope that is only noise would widen the posterior.
        """
        squares = jnp.nan_to_num((residuals / weighted_std(residuals, self.weights)) ** 2)

        def score(_: Any, log_variance: jax.Array) -> jax.Array:
            surprise = jnp.minimum(squares * jnp.exp(-log_variance[:-1]), 10) - 1
            return self.fit(log_variance[:-1] + surprise, True)[0]

        start = jnp.zeros((len(self.scores), residuals.shape[1]), residuals.dtype)
        log_variance = jax.lax.fori_loop(0, _SCORING_STEPS, score, start)
        log_ratio = (log_variance[-1] - log_variance[:-1]) / 2
        return jnp.exp(jnp.clip(log_ratio, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))


def outside_range(summaries: Any, observed: Any, usable: Any) -> Any:
    """For each summary, whether the observation lies beyond all the usable rows."""
    xp: Any = np if isinstance(summaries, np.ndarray) else jnp
    low = xp.where(usable[:, None], summaries, np.inf).min(axis=0)
    high = xp.where(usable[:, None], summaries, -np.inf).max(axis=0)
    slack = rounding(observed) + 1e-4 * (high - low)
    return (observed < low - slack) | (observed > high + slack)
