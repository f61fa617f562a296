"""SMC with Markov moves: Algorithm 5 of Didelot et al. (2010), after Del Moral et al.

A generation lowers the tolerance, reweights, resamples, and moves every particle until it has
forgotten where it stood. The cost is linear in the particles. The evidence is the product of the
generations' mean weights (equation 12); its error comes from how unevenly the first particles'
descendants share the population (Chan and Lai 2013), which reflects poor mixing too.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.algorithms.chains import (
    Chains,
    Shared,
    Steps,
    counted,
    current_rows,
    features,
    largest_correlation,
    moves_per_sweep,
)
from jaxabc.algorithms.differential import Walk
from jaxabc.algorithms.generations import History, Population, Schedule, make_schedule
from jaxabc.algorithms.interface import Algorithm, Draws, StepInfo, algorithm_of
from jaxabc.algorithms.levels import next_level
from jaxabc.algorithms.likelihoods import Level, Likelihood
from jaxabc.algorithms.metropolis import Particle, Tally, Transition, make_transition
from jaxabc.algorithms.problem import Problem, Row, all_finite, make_problem, scalar
from jaxabc.algorithms.rejection import accept
from jaxabc.core import counts
from jaxabc.core.arguments import check_count
from jaxabc.core.model.model import Model
from jaxabc.core.priors.prior import Params
from jaxabc.core.pytrees import Struct, select, static, take, varying
from jaxabc.core.rng.keys import Stream, key_at
from jaxabc.core.space import Space
from jaxabc.core.status import Status
from jaxabc.core.types import Array, DistanceLike, Key, Observed, Scalar
from jaxabc.core.weights import effective_sample_size, resample

_ENOUGH_CORRELATION = 0.4


class Inputs(Struct):
    """What a run is given. `num_moves` is the steps of a generation, or 0 to adapt them."""

    problem: Problem
    schedule: Schedule
    num_moves: Any
    transition: Transition = static()
    scheme: str = static()


class Lineage(Struct):
    """Where the particles came from, and the evidence gathered on the way.

    Attributes:
        founders, parents: Each particle's ancestor in the first generation, and in the last.
        origins: Its parameters and records before this generation's moves.
        least_variance: What the evidence's relative variance would be, had the moves mixed fully.
    """

    founders: Any
    parents: Any
    origins: Any
    log_evidence: Any
    least_variance: Any


class State(Struct):
    """A run between two steps. `population` is the last whole generation; while `is_open`, the
    next has made `steps` of the `planned` moves."""

    population: Population
    history: History
    chains: Chains
    lineage: Lineage
    is_open: Any
    steps: Any
    planned: Any
    status: Any


def prior_level(problem: Problem) -> Level:
    """The target at which a run starts."""
    return Level(scalar(np.inf), scalar(1), scalar(0), problem.distance)


def start_all(transition: Transition, shared: Any, indices: Any) -> Particle:
    return jax.vmap(functools.partial(start, transition, shared))(indices)


def start(transition: Transition, shared: Any, index: Any) -> Particle:
    problem, level = shared
    first = counts.widen(index * transition.likelihood.replicates)
    return transition.start(problem, level, key_at(problem.key, Stream.SIMULATOR, first))


def initial_state(inputs: Inputs, level: Level, particles: Particle) -> State:
    problem, likelihood, scored = (
        inputs.problem,
        inputs.transition.likelihood,
        particles.outcome.scored,
    )
    size, zero = len(particles.log_prior), jnp.int32(0)
    if particles.outcome.log_estimate is not None:
        invalid = likelihood.replicates * jnp.all(particles.outcome.log_estimate == -jnp.inf) * size
    elif level.distance.learns:  # It has no scale yet, so every distance is NaN.
        invalid = jnp.sum(~all_finite(scored.summaries))
        unscaled = jnp.where(all_finite(scored.summaries), 0, scored.distance)
        outcome = particles.outcome.replace(scored=scored.replace(distance=unscaled))
        particles = particles.replace(outcome=outcome)
    else:
        invalid = jnp.isnan(scored.distance).sum()
    walk, cursor = (
        Walk.blank(Space(problem.model).size),
        counts.from_int(size * likelihood.replicates),
    )
    tally = Tally.zero(scored.summaries[:, 0])
    chains = Chains(particles, tally, walk, level, cursor, counts.widen(invalid), zero)
    everyone, origins = (
        jnp.arange(size, dtype=jnp.int32),
        features(current_rows(problem, chains), 1),
    )
    return State(
        population=Population.empty(problem, size, records=likelihood.has_records),
        history=History.empty(len(inputs.schedule.listed)),
        chains=chains,
        lineage=Lineage(everyone, everyone, origins, scalar(0), scalar(0)),
        is_open=jnp.array(False),
        steps=zero,
        planned=zero,
        status=jnp.int32(Status.RUNNING),
    )


def open_generation(inputs: Inputs, state: State) -> State:
    """Go to the next level: reweight, resample, and fit the walk to the survivors."""
    problem, chains, lineage = inputs.problem, state.chains, state.lineage
    is_first, size = state.history.length == 0, len(chains)
    level, outcome = next_level(problem, inputs.schedule, chains, is_first)
    before = jnp.where(is_first, 0, chains.particles.outcome.log_likelihood(chains.level))
    # The weight is the new stand-in for the likelihood over the old; with one simulation, 1 or 0.
    log_weights = outcome.log_likelihood(level) - before
    ess = effective_sample_size(log_weights)
    key = key_at(problem.key, Stream.RESAMPLE, chains.cursor)
    parents = resample(key, log_weights, size, inputs.scheme).astype(jnp.int32)
    particles = take(chains.particles.replace(outcome=outcome), parents)
    walk = chains.walk
    if inputs.transition.walks:
        walk = select(is_first, walk, walk.retuned(chains.tally.jumps)).refitted(
            particles.point, ess, chains.particles.point
        )
    tally = Tally.zero(chains.tally.proposed)
    chains = chains.replace(particles=particles, tally=tally, walk=walk, level=level)
    lineage = Lineage(
        lineage.founders[parents],
        parents,
        features(current_rows(problem, chains), 1),
        # Equation 12: the evidence is the product of the generations' mean weights.
        lineage.log_evidence + jax.nn.logsumexp(log_weights) - jnp.log(size),
        lineage.least_variance + 1 / ess - 1 / size,
    )
    planned = jnp.where(
        inputs.num_moves > 0, inputs.num_moves, jnp.maximum(state.steps * 3 // 4, 6)
    )
    opened = state.replace(
        chains=chains, lineage=lineage, is_open=jnp.array(True), steps=jnp.int32(0), planned=planned
    )
    return select(ess > 0, opened, state.replace(status=jnp.int32(Status.ALL_DIED)))


def has_mixed(inputs: Inputs, state: State, rows: Row) -> Any:
    """Whether the particles have forgotten where they stood; or have moved so often that, as
    between modes that no move joins, they never will."""
    size, moves = len(state.chains), state.chains.tally.accepted.mean()
    now, sweep = features(rows, 1), moves_per_sweep(inputs.problem, inputs.transition)
    correlation = largest_correlation(state.lineage.origins, now)
    forgotten = correlation <= _ENOUGH_CORRELATION + 1 / np.sqrt(size)
    plenty = 10 * max(Space(inputs.problem.model).size, sweep)
    enough = (moves >= 2) & (state.steps >= sweep) & (forgotten | (moves >= plenty))
    return jnp.where(inputs.num_moves > 0, state.steps >= inputs.num_moves, enough)


def close(inputs: Inputs, state: State, rows: Row, rate: Any) -> State:
    """The moved particles as the population, with the evidence's error (Chan and Lai 2013)."""
    chains, lineage, level = state.chains, state.lineage, state.chains.level
    size, dtype = len(chains), level.epsilon.dtype
    shares = jnp.zeros(size, dtype).at[lineage.founders].add(1 / size)
    noise = (state.history.length + 1) / size if inputs.scheme == "multinomial" else 0
    # The chance that two particles share a founder levels off at 1 as the variance grows.
    variance = -jnp.log1p(-jnp.minimum(jnp.sum(shares**2) - 1 / size, 0.99)) - noise
    variance = jnp.maximum(variance, lineage.least_variance)
    unmoved = chains.tally.accepted == 0
    copies = jnp.zeros(size, dtype).at[lineage.parents].add(unmoved)
    new = Population(
        rows.params,
        rows.scored,
        log_weights=jnp.zeros(size, dtype),
        epsilon=level.epsilon
        if inputs.transition.likelihood.has_tolerance
        else jnp.nan + level.power,
        distance=level.distance,
        ess=float(size) ** 2 / (jnp.sum(copies**2) + jnp.sum(~unmoved)),
        log_evidence=lineage.log_evidence,
        log_evidence_se=jnp.sqrt(variance),
        acceptance_rate=rate.astype(dtype),
    )
    whole = (level.tie_weight == 1) | (state.history.length == 0)
    draws = state.steps.astype(dtype) + (state.history.length == 0)
    return state.replace(
        population=select(whole, new, state.population),
        history=state.history.appended(new, draws * size * inputs.transition.likelihood.replicates),
        is_open=jnp.array(False),
    )


def moves(
    model: Model,
    observed: Observed,
    *,
    epsilon: Scalar | Sequence[float] | None = None,
    num_samples: int = 1000,
    quantile: float | None = None,
    proposal: Callable[[Params], Any] | None = None,
    replicates: int = 1,
    num_moves: int | None = None,
    max_moves: int = 10_000,
    distance: DistanceLike = None,
    kernel: str = "uniform",
) -> Algorithm:
    """SMC with Markov moves, a generation at a time.

    Args:
        model: The model.
        observed: The observed summaries.
        epsilon: The last tolerance, or a falling list of all of them. Once there, a step only moves
            the particles. Without it, each step goes lower.
        num_samples: The number of particles.
        quantile, proposal, replicates, num_moves: As for `jaxabc.smc`.
        max_moves: The most moves of one step. If the particles have not mixed by then,
            `info.is_complete` says so.
        distance: See `jaxabc.distances`. By default Euclidean: scaled, unless `epsilon` is given.
        kernel: The acceptance kernel: "uniform", "gaussian" or "epanechnikov".

    Returns:
        `init(key) -> Draws`, from the prior, and `step(key, state) -> (Draws, StepInfo)`.

    References:
        Didelot, Everitt, Johansen and Lawson (2010), Algorithm 5 and equation 12.

    Examples:
        >>> model = jaxabc.Model(
        ...     {"mu": dist.Normal()}, lambda key, p: p["mu"] + jax.random.normal(key)
        ... )
        >>> init, step = jaxabc.algorithms.moves(model, [1.0], epsilon=0.1, num_samples=200)
        >>> first, keys = jax.jit(init)(jax.random.key(0)), jax.random.split(jax.random.key(1), 5)
        >>> state, infos = jax.lax.scan(lambda state, key: step(key, state), first, keys)
        >>> round(float(state.epsilon), 3), bool(infos.is_complete[-1])
        (0.1, True)
    """
    size, most = check_count("num_samples", num_samples, 2), check_count("max_moves", max_moves)
    options: dict[str, Any] = {
        "distance": distance,
        "kernel": kernel,
        "has_epsilon": epsilon is not None,
    }
    problem = make_problem(None, model, observed, **options)
    likelihood = Likelihood("kernel", check_count("replicates", replicates))
    transition = make_transition(problem.model, likelihood, proposal, records=False)
    transition = dataclasses.replace(transition, slots=0)
    schedule = make_schedule(epsilon, method="moves", quantile=quantile)
    fixed = np.int32(0 if num_moves is None else check_count("num_moves", num_moves))
    numbers, cost = np.arange(size, dtype=np.int32), size * likelihood.replicates

    def inputs_of(key: Key) -> Inputs:
        return Inputs(problem.replace(key=key), schedule, fixed, transition, "systematic")

    def public(state: State) -> Draws:
        return Draws(state.population, state.chains.cursor, state.replace(population=None))

    def init(key: Key) -> Draws:
        inputs, level = inputs_of(key), prior_level(problem)
        state = initial_state(
            inputs, level, start_all(transition, (inputs.problem, level), numbers)
        )
        rows = current_rows(inputs.problem, state.chains)
        valid = all_finite(rows.scored.summaries)
        first = accept(rows, valid, level.epsilon, level.distance, valid.sum(), scalar(size))
        return jax.tree.map(jnp.asarray, public(state.replace(population=first)))

    def step(key: Key, draws: Draws) -> tuple[Draws, StepInfo]:
        inputs, before = inputs_of(key), draws._inner.replace(population=draws._population)

        def move(state: State) -> State:
            old = state.chains
            lanes, shared = (old.particles, old.tally, numbers), Shared.of(inputs.problem, old, 1)
            particles, tally, _ = jax.vmap(Steps(transition), (None, 0))(shared, lanes)
            cursor, invalid, turn = counted(
                old.cursor, old.invalid, old.step, tally.invalid, 1, cost
            )
            new = Chains(particles, tally, old.walk, old.level, cursor, invalid, turn)
            return state.replace(chains=new, steps=state.steps + 1)

        def mixed(state: State) -> Array:
            return has_mixed(inputs, state, current_rows(inputs.problem, state.chains))

        state = jax.lax.while_loop(
            lambda state: state.is_open & (state.steps < most) & ~mixed(state),
            move,
            varying(open_generation(inputs, before)),
        )
        rate = state.chains.tally.accepted.mean() / jnp.maximum(state.steps, 1)
        closed = close(inputs, state, current_rows(inputs.problem, state.chains), rate)
        made = counts.gap(before.chains.cursor, state.chains.cursor)
        invalid = counts.gap(before.chains.invalid, state.chains.invalid)
        info = StepInfo(made, invalid, rate, state.is_open & mixed(state))
        return public(select(state.is_open, closed, before)), info

    return algorithm_of(init, step)
