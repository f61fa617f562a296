"""Rejection: Algorithms B, C and D of Marjoram et al. (2003), Algorithm 2 of Didelot et al."""

import functools
from typing import Any

import jax.numpy as jnp

from jaxabc.algorithms.generations import Population
from jaxabc.algorithms.interface import Algorithm, Draws, StepInfo, algorithm_of, batch, lowest
from jaxabc.algorithms.problem import Problem, Row, make_problem, scalar
from jaxabc.core import counts
from jaxabc.core.arguments import check_count, check_epsilon
from jaxabc.core.model.model import Model
from jaxabc.core.pytrees import float_dtype
from jaxabc.core.simulation import sample_prior
from jaxabc.core.types import Array, DistanceLike, Key, Observed, Scalar
from jaxabc.distances import Distance


def draw(problem: Problem, distance: Distance, key: Key) -> Row:
    """Draw θ from the prior, simulate with it, and measure the distance (steps D1 to D3)."""
    params = sample_prior(problem.model, key)
    return Row(params, problem.simulate(key, params, distance))


def accept(
    rows: Row, kept: Array, epsilon: Array, distance: Distance, accepted: Array, made: Array
) -> Population:
    """The `kept` rows, with equal weights (step D4). The evidence is the share of all simulations
    that were accepted, and its error is binomial."""
    rate, dtype = accepted / made, float_dtype()
    log_weights = jnp.where(kept, 0, -jnp.inf).astype(dtype)
    evidence = (jnp.log(rate), jnp.sqrt(jnp.maximum(1 - rate, 0) / accepted))
    ess = kept.sum().astype(dtype)
    return Population(
        rows.params, rows.scored, log_weights, epsilon, distance, ess, *evidence, rate
    )


def rejection(
    model: Model,
    observed: Observed,
    *,
    epsilon: Scalar | None = None,
    num_samples: int = 1000,
    batch_size: int | None = None,
    distance: DistanceLike = None,
    kernel: str = "uniform",
) -> Algorithm:
    """Rejection, a batch of simulations at a time.

    Args:
        model: The model.
        observed: The observed summaries.
        epsilon: The tolerance: the first `num_samples` draws within it are kept. Without it, the
            nearest so far are. It may be traced.
        num_samples: The places for draws.
        batch_size: The simulations of a step; by default ten for each place.
        distance: See `jaxabc.distances`. By default Euclidean: scaled, unless `epsilon` is given.
        kernel: The acceptance kernel: "uniform", "gaussian" or "epanechnikov".

    Returns:
        `init(key) -> Draws`, which fills the places from the prior and fits the distance's scale,
        and `step(key, state) -> (Draws, StepInfo)`.

    References:
        Marjoram, Molitor, Plagnol and Tavaré (2003), Algorithm D.

    Examples:
        >>> model = jaxabc.Model(
        ...     {"mu": dist.Normal()}, lambda key, p: p["mu"] + jax.random.normal(key)
        ... )
        >>> init, step = jaxabc.algorithms.rejection(model, [1.0], epsilon=0.1, num_samples=200)
        >>> first, keys = jax.jit(init)(jax.random.key(0)), jax.random.split(jax.random.key(1), 5)
        >>> state, infos = jax.lax.scan(lambda state, key: step(key, state), first, keys)
        >>> round(float(state.epsilon), 3), bool(infos.is_complete[-1])
        (0.1, True)
    """
    size, has_epsilon = check_count("num_samples", num_samples), epsilon is not None
    count = 10 * size if batch_size is None else check_count("batch_size", batch_size)
    floor = check_epsilon(epsilon) if has_epsilon else scalar(0)
    options: dict[str, Any] = {"distance": distance, "kernel": kernel, "has_epsilon": has_epsilon}
    problem = make_problem(None, model, observed, **options)

    def scores_of(rows: Row) -> Array:  # Those within the tolerance tie, so the first stay.
        return jnp.maximum(rows.scored.reach, jnp.minimum(floor, jnp.finfo(float_dtype()).max))

    def state_of(seen: list[Row], distance: Distance, made: counts.Count, before: Any) -> Draws:
        """`before` holds the tolerance of the first of `seen`, and the rows left out at it."""
        scored = [(rows, scores_of(rows)) for rows in seen]
        rows, scores = lowest(size, *scored)
        furthest = jnp.max(jnp.where(scores < jnp.inf, scores, 0))
        tolerance = jnp.asarray(floor) if has_epsilon else furthest
        kept = (scores <= tolerance) & (scores < jnp.inf)
        within = sum(jnp.sum(own <= tolerance, dtype=jnp.int32) for _, own in scored)
        spare = counts.advance(jnp.where(before[0] == tolerance, before[1], 0), within - kept.sum())
        accepted = kept.sum() + counts.to_float(spare)
        population = accept(rows, kept, tolerance, distance, accepted, counts.to_float(made))
        return Draws(population, made, spare)

    def init(key: Key) -> Draws:
        rows = batch(functools.partial(draw, problem, problem.distance), key, 0, size)
        fitted = problem.distance.fit(rows.scored.summaries, problem.observed).fixed()
        rows = rows.replace(scored=problem.remeasure(rows.scored, fitted))
        return state_of([rows], fitted, counts.widen(size), (jnp.nan, counts.widen(0)))

    def step(key: Key, state: Draws) -> tuple[Draws, StepInfo]:
        old = state._population
        rows = batch(functools.partial(draw, problem, old.distance), key, 0, count)
        seen, made = [Row(old.params, old.scored), rows], counts.advance(state._simulations, count)
        new = state_of(seen, old.distance, made, (old.epsilon, state._inner))
        rate, invalid = jnp.mean(rows.scored.reach <= new.epsilon), jnp.isnan(rows.scored.distance)
        return new, StepInfo(jnp.int32(count), invalid.sum(), rate, new._population.ess == size)

    return algorithm_of(init, step)
