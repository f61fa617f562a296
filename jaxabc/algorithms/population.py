"""Population SMC: Algorithm 4 of Didelot et al. (2010), with the evidence of their equation 11.

Each generation is importance sampling from a mixture around the particles of the last that already
meet the new tolerance. Its weights are prior / mixture, so no generation's error is handed on.
In order: `next_tolerance`, `fit`, `propose` until enough are accepted, and `weigh`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.algorithms import proposals
from jaxabc.algorithms.generations import Population, Schedule, make_schedule
from jaxabc.algorithms.interface import Algorithm, Draws, StepInfo, algorithm_of, batch, lowest
from jaxabc.algorithms.problem import Problem, Row, make_problem, scalar
from jaxabc.algorithms.rejection import accept, draw
from jaxabc.core import counts
from jaxabc.core.arguments import check_count
from jaxabc.core.model.model import Model
from jaxabc.core.priors.prior import Params
from jaxabc.core.pytrees import float_dtype, select, varying
from jaxabc.core.rng.keys import Stream, derive, key_at
from jaxabc.core.rng.threefry import threefry_key
from jaxabc.core.simulation import sample_prior
from jaxabc.core.space import Space
from jaxabc.core.types import Array, DistanceLike, Key, Observed, Scalar
from jaxabc.core.weights import effective_sample_size, normalize
from jaxabc.distances import Distance


def next_tolerance(
    problem: Problem,
    schedule: Schedule,
    last: Population,
    distance: Distance,
    is_last: bool | Array = False,
) -> tuple[Array, Array]:
    """ε of the next generation, and which particles of the `last` its proposal is built around."""
    if distance.learns:
        last = last.replace(scored=problem.remeasure(last.scored, distance))
    reach, weights, is_first = last.reach, normalize(last.log_weights), last.ess == 0
    fewest = max(4 * Space(problem.model).size, 20, len(reach) // 4)
    adaptive, floor = schedule.next_adaptive(reach, weights, weights**2, fewest)
    listed = schedule.next_listed(last.epsilon, is_first)
    epsilon = jnp.where(schedule.is_listed, listed, jnp.where(is_first, jnp.inf, adaptive))
    epsilon = jnp.where(is_last, 0, epsilon)  # It keeps the nearest that its budget finds.
    return epsilon, reach <= jnp.maximum(epsilon, floor)


def fit(
    proposer: proposals.Proposer,
    key: Key,
    generation: int | Array,
    params: Params,
    log_weights: Array,
) -> Any:
    """The mixture q(θ) = Σ_j w_j K(θ | θ_j) around weighted particles."""
    key = threefry_key(key_at(key, Stream.POPULATION, counts.widen(generation)))
    return proposer.fit(key, params, log_weights)


def propose(
    problem: Problem, distance: Distance, proposal: Any, from_prior: bool | Array, key: Key
) -> tuple[Row, Array]:
    """One simulation at θ from q, or from the prior; and whether the prior allows that θ."""
    from_proposal = jax.jit(lambda key: proposal.draw(derive(key, Stream.PARAMETERS)))

    def proposed() -> Any:
        params, point = from_proposal(key)
        inside = proposal.allows(params, point)
        return select(inside, params, proposal.fallback), point, inside

    def prior() -> Any:
        shapes = from_proposal.eval_shape(key)[1]
        point = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return sample_prior(problem.model, key), point, jnp.array(True)

    params, point, inside = (
        proposed() if from_prior is False else jax.lax.cond(from_prior, prior, proposed)
    )
    return Row(params, problem.simulate(key, params, distance, inside), point), inside


def weigh(
    rows: Row,
    log_ratios: Array,
    kept: Array,
    surplus: tuple[Array, Array],
    made: Array,
    epsilon: Array,
    distance: Distance,
) -> Population:
    """The `kept` rows with the weights w = π(θ) / q(θ), and the evidence Σ w / `made` (eq. 11).

    `surplus` holds some of the rows, and how many more like them were accepted but found no place.
    """
    alike, dropped = surplus
    log_weights = log_ratios + jnp.where(alike, jnp.log1p(dropped / alike.sum()), 0)
    log_weights = jnp.where(kept & jnp.isfinite(log_weights), log_weights, -jnp.inf)
    ess, rate = effective_sample_size(log_weights), (kept.sum() + dropped) / made
    # The weights' mean is known from those kept, and the number accepted from all.
    variance = jnp.maximum(1 / ess - 1 / kept.sum(), 0) + (1 - rate) / (rate * made)
    log_evidence = jax.nn.logsumexp(log_weights) - jnp.log(made)
    summary = (ess, log_evidence, jnp.sqrt(variance), rate)
    return Population(rows.params, rows.scored, log_weights, epsilon, distance, *summary)


def population(
    model: Model,
    observed: Observed,
    *,
    epsilon: Scalar | Sequence[float] | None = None,
    num_samples: int = 1000,
    quantile: float | None = None,
    proposal: str | Callable[[Params], Any] | None = None,
    max_simulations: float | None = None,
    distance: DistanceLike = None,
    kernel: str = "uniform",
) -> Algorithm:
    """Population SMC, a generation at a time.

    Args:
        model: The model.
        observed: The observed summaries.
        epsilon: The last tolerance, or a falling list of all of them. Once there, a step renews the
            population at that tolerance. Without it, each step goes lower.
        num_samples: The number of particles.
        quantile, proposal: As for `jaxabc.smc`.
        max_simulations: The most for one step; by default 1,000 for each particle. A step that
            needs more leaves the particles as they were, and says so in `info.is_complete`.
        distance: See `jaxabc.distances`. By default Euclidean: scaled, unless `epsilon` is given.
        kernel: The acceptance kernel: "uniform", "gaussian" or "epanechnikov".

    Returns:
        `init(key) -> Draws`, from the prior, and `step(key, state) -> (Draws, StepInfo)`.

    References:
        Didelot, Everitt, Johansen and Lawson (2010), Algorithm 4 and equation 11.

    Examples:
        >>> model = jaxabc.Model(
        ...     {"mu": dist.Normal()}, lambda key, p: p["mu"] + jax.random.normal(key)
        ... )
        >>> init, step = jaxabc.algorithms.population(model, [1.0], epsilon=0.1, num_samples=200)
        >>> first, keys = jax.jit(init)(jax.random.key(0)), jax.random.split(jax.random.key(1), 5)
        >>> state, infos = jax.lax.scan(lambda state, key: step(key, state), first, keys)
        >>> round(float(state.epsilon), 3), bool(infos.is_complete[-1])
        (0.1, True)
    """
    size = check_count("num_samples", num_samples, 2)
    most = check_count("max_simulations", max_simulations or 1000 * size, size)
    most = min(most, counts.LARGEST_STEP)
    options: dict[str, Any] = {
        "distance": distance,
        "kernel": kernel,
        "has_epsilon": epsilon is not None,
    }
    problem = make_problem(None, model, observed, **options)
    schedule = make_schedule(epsilon, method="population", quantile=quantile)
    proposer = proposals.make_proposer(proposal or "local", problem.model, num_samples=size)

    def init(key: Key) -> Draws:
        rows = batch(functools.partial(draw, problem, problem.distance), key, 0, size)
        distance = problem.distance.fit(rows.scored.summaries, problem.observed)
        rows = rows.replace(scored=problem.remeasure(rows.scored, distance))
        valid, everything = ~jnp.isnan(rows.scored.distance), jnp.asarray(scalar(np.inf))
        first = accept(rows, valid, everything, distance, valid.sum(), jnp.asarray(scalar(size)))
        return Draws(first, counts.widen(size))

    def step(key: Key, state: Draws) -> tuple[Draws, StepInfo]:
        last, distance = state._population, state._population.distance
        epsilon, near = next_tolerance(problem, schedule, last, distance)
        mixture = fit(proposer, key, 0, last.params, jnp.where(near, last.log_weights, -jnp.inf))

        def simulate(made: int | Array) -> tuple[Row, Array]:
            one = functools.partial(propose, problem, distance, mixture, False)
            return batch(one, key, made, size)

        rows, inside = simulate(0)
        if distance.learns:  # The first batch rescales the distance (Prangle 2017).
            distance = distance.fit(rows.scored.summaries, problem.observed, inside)
            rows = rows.replace(scored=problem.remeasure(rows.scored, distance))
            epsilon = next_tolerance(problem, schedule, last, distance)[0]

        def judged(rows: Row, inside: Array) -> tuple[tuple[Row, Array], Array]:
            """The rows, with a score of 0 if accepted; and the simulations, hits and invalid."""
            hits = inside & (rows.scored.reach <= epsilon)
            marks = jnp.stack([hits | True, hits, inside & jnp.isnan(rows.scored.distance)])
            return (rows, jnp.where(hits, 0.0, jnp.inf)), marks.sum(axis=1, dtype=jnp.int32)

        def add_batch(carry: Any) -> Any:
            new, more = judged(*simulate(carry[1][0]))
            return lowest(size, carry[0], new), carry[1] + more

        (rows, scores), (made, hits, invalid) = jax.lax.while_loop(
            lambda carry: (carry[1][1] < size) & (carry[1][0] + size <= most),
            add_batch,
            varying(judged(rows, inside)),
        )
        kept, log_ratios = scores == 0, mixture.log_ratio(rows.params, rows.point)
        surplus = (kept, hits - kept.sum())
        new = weigh(rows, log_ratios, kept, surplus, made.astype(float_dtype()), epsilon, distance)
        is_whole = (hits >= size) & (new.ess > 0)
        state = Draws(select(is_whole, new, last), counts.advance(state._simulations, made))
        return state, StepInfo(made, invalid, new.acceptance_rate, is_whole)

    return algorithm_of(init, step)
