"""Chooses the next target of `smc(method="moves")`, which must lie within the present one."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxabc.algorithms.chains import Chains
from jaxabc.algorithms.generations import Schedule
from jaxabc.algorithms.likelihoods import Level, Outcome
from jaxabc.algorithms.problem import Problem
from jaxabc.core.pytrees import varying
from jaxabc.core.weights import effective_sample_size
from jaxabc.distances import Distance

_TIE_STEP = 0.25


def next_level(
    problem: Problem, schedule: Schedule, chains: Chains, is_first: Any
) -> tuple[Level, Outcome]:
    """The next level, and the particles' outcomes as its distance measures them."""
    level, outcome = chains.level, chains.particles.outcome
    if outcome.log_estimate is not None:
        return level.replace(power=_next_power(schedule, level, outcome.log_estimate)), outcome
    listed = schedule.next_listed(level.epsilon, is_first)
    ceiling = level.epsilon
    if level.distance.learns:
        distance, ceiling = _rescaled(problem, schedule, chains, is_first, listed)
        outcome = Outcome(problem.remeasure(outcome.scored, distance))
        level = level.replace(distance=distance)
    was = chains.level.kernel(chains.particles.outcome.scored.reach)
    epsilon, tie_weight = _next_tolerance(schedule, level, outcome, was, ceiling)
    return level.replace(
        epsilon=jnp.where(schedule.is_listed, listed, epsilon),
        tie_weight=jnp.where(schedule.is_listed, 1, tie_weight),
    ), outcome


def _bisect(is_high_enough: Any, low: Any, high: Any) -> jax.Array:
    """The point between two positive numbers at which a rising test turns true."""

    def halve(_: Any, ends: Any) -> Any:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        enough = is_high_enough(middle)
        return jnp.where(enough, ends[0], middle), jnp.where(enough, middle, ends[1])

    return jax.lax.fori_loop(0, 16, halve, varying((low, high)))[1]


def _next_power(schedule: Schedule, level: Level, log_estimates: Any) -> jax.Array:
    """The power at which the effective sample size falls to the quantile; 1 if it never does."""
    alive = log_estimates > -jnp.inf

    def too_far(step: Any) -> Any:
        ess = effective_sample_size(jnp.where(alive, step * log_estimates, -jnp.inf))
        return ess < schedule.quantile * alive.sum()

    rest = 1 - level.power
    return jnp.where(too_far(rest), level.power + _bisect(too_far, 1e-30 * rest, rest), 1)


def _next_tolerance(
    schedule: Schedule, level: Level, outcome: Outcome, was: Any, ceiling: Any
) -> tuple[jax.Array, jax.Array]:
    """The tolerance and the tie weight. `was` is each simulation's weight so far.

    Where nearly all tie at the top, a step down would leave a handful. Their weight is cut
    instead, so that the moves gather particles below them, generation by generation.
    """
    reach = jnp.where((was > 0) & ~jnp.isnan(outcome.scored.reach), outcome.scored.reach, jnp.inf)
    mass = jnp.broadcast_to(1 / jnp.maximum(was.sum(axis=1, keepdims=True), 1e-30), reach.shape)
    ranked = jnp.sort(reach, axis=1) if schedule.by_ess else reach
    squares = (2 * jnp.arange(reach.shape[1]) + 1) * mass**2
    epsilon, _ = schedule.next_adaptive(ranked.ravel(), mass.ravel(), squares.ravel())
    alive = reach < jnp.inf
    top = jnp.max(jnp.where(alive, reach, 0))
    below = jnp.sum(reach < top) / alive.sum()
    stalls = (below < schedule.quantile / 4) & (top > schedule.target) & (top <= ceiling)
    tie_weight = jnp.where(top == level.epsilon, level.tie_weight, 1) * _TIE_STEP
    return jnp.where(stalls, top, jnp.minimum(epsilon, ceiling)), jnp.where(stalls, tie_weight, 1)


def _rescaled(
    problem: Problem, schedule: Schedule, chains: Chains, is_first: Any, listed: Any
) -> tuple[Distance, jax.Array]:
    """The distance fitted to the last proposals, and the largest tolerance that it may have.

    No summary's share of the accepted region may grow, since the particles know nothing of what
    lies outside: each scale is capped at the old scale × old tolerance / new tolerance.
    """
    level, scored = chains.level, chains.particles.outcome.scored
    old = level.distance
    fresh = old.fit(chains.tally.proposed, problem.observed)
    if old.name == "mahalanobis":  # Its regions cannot be nested axis by axis: fit it once.
        return old.replace(scale=jnp.where(is_first, fresh.scale, old.scale)), level.epsilon
    radii = jnp.where(is_first, jnp.inf, old.scale * level.epsilon)

    def capped(epsilon: Any) -> Distance:
        return old.replace(scale=jnp.fmin(fresh.scale, radii / epsilon))

    def keeps_enough(epsilon: Any) -> Any:
        kept = problem.remeasure(scored, capped(epsilon)).reach <= epsilon
        return kept.sum() >= schedule.quantile * jnp.sum(level.kernel(scored.reach) > 0)

    widest = jnp.where(is_first, 1, jnp.max(radii / fresh.scale))
    epsilon = jnp.maximum(_bisect(keeps_enough, 1e-8 * widest, widest), schedule.target)
    epsilon = jnp.where(schedule.is_listed, listed, epsilon)
    frozen = level.tie_weight < 1
    distance = old.replace(scale=jnp.where(frozen, old.scale, capped(epsilon).scale))
    return distance, jnp.where(is_first, jnp.inf, jnp.where(frozen, level.epsilon, epsilon))
