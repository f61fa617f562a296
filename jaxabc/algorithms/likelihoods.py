"""What stands in for the likelihood in a Markov chain, at each level of an SMC run."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxabc import random
from jaxabc.algorithms.problem import Problem, Scored, all_finite
from jaxabc.core.mixtures import cholesky, invert_lower, times
from jaxabc.core.priors.prior import Params
from jaxabc.core.pytrees import Struct, float_dtype, fold, take
from jaxabc.core.rng.keys import derive
from jaxabc.distances import Distance

LIKELIHOODS = ("kernel", "kernel_density", "synthetic")
_FIRST_REPLICATE = 16  # Streams below this have other uses.


class Level(Struct):
    """One target on the way from the prior to the posterior.

    Attributes:
        tie_weight: The kernel's value at a reach of exactly `epsilon`. Lowering it leads a
            population gently off a level of a discrete distance.
        power: The exponent of an estimated likelihood, which has no tolerance.
    """

    epsilon: Any
    tie_weight: Any
    power: Any
    distance: Distance

    def kernel(self, reach: Any) -> jax.Array:
        """The weight of each simulation; zero for an invalid one."""
        return jnp.where(reach == self.epsilon, self.tie_weight, reach < self.epsilon)


class Outcome(Struct):
    """The simulations at one parameter value: a row for each, or one row and an estimate."""

    scored: Scored
    log_estimate: Any = None

    def log_likelihood(self, level: Level) -> jax.Array:
        """The log of the likelihood's stand-in at `level`."""
        if self.log_estimate is None:
            weights = level.kernel(self.scored.reach)
            return jnp.log(fold(jnp.add, weights) / weights.shape[-1])
        return jnp.where(self.log_estimate > -jnp.inf, level.power * self.log_estimate, -jnp.inf)

    def pick(self, key: Any, level: Level) -> Scored:
        """One simulation, in proportion to its weight: its records are then a posterior draw."""
        if len(self.scored.distance) == 1:
            return take(self.scored, 0)
        return _pick(key, self.scored, jnp.log(level.kernel(self.scored.reach)))


def _pick(key: Any, scored: Scored, log_weights: jax.Array) -> Scored:
    noise = -jnp.log(random.exponential(key, log_weights.shape))
    return take(scored, jnp.argmax(log_weights + noise))


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """How `replicates` simulations, or the user's function, stand in for the likelihood."""

    kind: str | Callable[[Any, Params], Any] = "kernel"
    replicates: int = 1

    @property
    def has_tolerance(self) -> bool:
        """Whether it is the share of simulations accepted."""
        return self.kind == "kernel"

    @property
    def has_records(self) -> bool:
        """Whether a draw goes with one simulation, whose records it can keep."""
        return self.kind in ("kernel", "kernel_density")

    def evaluate(
        self, problem: Problem, key: Any, params: Params, distance: Distance, wanted: Any
    ) -> Any:
        """The `Outcome` at `params`, and how many of its simulations were invalid."""
        if callable(self.kind):
            estimate = jnp.asarray(self.kind(key, dict(params)), float_dtype()).reshape(())
            return _estimated(_nowhere(problem), estimate), ~(estimate < jnp.inf)
        if self.replicates == 1:
            scored = take(problem.simulate(key, params, distance, wanted), None)
        else:
            streams = _FIRST_REPLICATE + jnp.arange(self.replicates, dtype=jnp.uint32)
            scored = jax.vmap(lambda i: problem.simulate(derive(key, i), params, distance, wanted))(
                streams
            )
        invalid = jnp.isnan(scored.distance).sum()
        if self.kind == "kernel":
            return Outcome(scored), invalid
        if self.kind == "synthetic":
            estimate = _synthetic(scored.summaries, problem.observed)
            return _estimated(_nowhere(problem), estimate), invalid
        log_kernels = _density_kernels(scored.summaries, problem.observed)
        estimate = jax.nn.logsumexp(log_kernels) - jnp.log(self.replicates)
        return _estimated(_pick(derive(key, 8), scored, log_kernels), estimate), invalid


def _nowhere(problem: Problem) -> Scored:
    unknown = jnp.full((), jnp.nan, float_dtype())
    return Scored({}, jnp.full_like(problem.observed, jnp.nan), unknown, unknown)


def _estimated(scored: Scored, estimate: jax.Array) -> Outcome:
    return Outcome(take(scored, None), jnp.where(jnp.isfinite(estimate), estimate, -jnp.inf))


def _standardized(summaries: jax.Array, observed: jax.Array) -> Any:
    """The valid rows, and the observation, in sds from the rows' mean; and those sds.

    A constant summary gets a sd of rounding size: it then only has to match the observation.
    """
    valid = all_finite(summaries)[:, None]
    count = valid.sum()
    mean = jnp.where(valid, summaries, 0).sum(axis=0) / count
    gaps = jnp.where(valid, summaries - mean, 0)
    info = jnp.finfo(gaps.dtype)
    least = jnp.maximum(8 * info.eps * jnp.abs(mean), jnp.sqrt(info.tiny))
    spread = jnp.maximum(jnp.sqrt(jnp.sum(gaps**2, axis=0) / (count - 1)), least)
    return gaps / spread, (observed - mean) / spread, spread, valid[:, 0]


def _log_normal(z: jax.Array, spread: jax.Array) -> jax.Array:
    return jnp.sum(-0.5 * z**2 - jnp.log(spread) - 0.5 * jnp.log(2 * jnp.pi), axis=-1)


def _synthetic(summaries: jax.Array, observed: jax.Array) -> jax.Array:
    """The Gaussian log density of the observation, with the rows' mean and covariance (Wood 2010),
    times the share of the rows that are valid."""
    rows, target, spread, valid = _standardized(summaries, observed)
    correlation = jnp.matmul(rows.T, rows, precision="highest") / (valid.sum() - 1)
    factor = cholesky(jnp.where(jnp.eye(len(target), dtype=bool), 1 + 1e-5, correlation))
    density = _log_normal(times(invert_lower(factor), target), spread * jnp.diag(factor))
    return jnp.where(valid.sum() > len(target), density + jnp.log(valid.mean()), -jnp.inf)


def _density_kernels(summaries: jax.Array, observed: jax.Array) -> jax.Array:
    """Each row's Gaussian log kernel at the observation, with Silverman's bandwidths."""
    rows, target, spread, valid = _standardized(summaries, observed)
    size = len(target)
    bandwidth = (4 / ((size + 2) * valid.sum())) ** (1 / (size + 4))
    return jnp.where(valid, _log_normal((rows - target) / bandwidth, spread * bandwidth), -jnp.inf)
