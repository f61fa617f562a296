"""SMC with Markov moves: Algorithm 5 of Didelot et al. (2010), after Del Moral et al.

A generation lowers the tolerance, reweights, resamples, and moves every particle until it has
forgotten where it stood. The cost is linear in the particles. The evidence is the product of the
generations' mean weights (equation 12); its error comes from how unevenly the first particles'
descendants share the population (Chan and Lai 2013), which reflects poor mixing too.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.algorithms.differential import Walk
from jaxabc.algorithms.generations import History, Population, Schedule
from jaxabc.algorithms.levels import next_level
from jaxabc.algorithms.likelihoods import Level
from jaxabc.algorithms.problem import Problem, Row, all_finite, scalar
from jaxabc.core import counts
from jaxabc.core.pytrees import Struct, select, static, take
from jaxabc.core.rng.keys import Stream, key_at
from jaxabc.core.space import Space
from jaxabc.core.status import Status
from jaxabc.core.weights import effective_sample_size, resample
from jaxabc.engine.programs import Bound
from jaxabc.engine.runner import Engine
from jaxabc.samplers import chains as markov
from jaxabc.samplers.chains import Chains, Kernel, Particle, Tally

_ENOUGH_CORRELATION = 0.4
_SMALLEST_TIE_WEIGHT = 1e-5
# So few latent states take longer to compile than to draw, so they are drawn as bookkeeping.
_MOST_STARTED_AT_ONCE = 2048


class Inputs(Struct):
    """What a run is given. `num_moves` is the steps of a generation, or 0 to adapt them."""

    problem: Problem
    schedule: Schedule
    num_moves: Any
    kernel: Kernel = static()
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


def run(engine: Engine, inputs: Inputs, size: int) -> State:
    """Run `size` particles until the target, the budget, the clock or the floor ends them."""
    problem, kernel = inputs.problem, inputs.kernel
    level = Level(scalar(np.inf), scalar(1), scalar(0), problem.distance)
    particles = _first_particles(engine, kernel, (problem, level), size)
    call = functools.partial(markov.call_without_latents, engine)
    xp: Any = jnp if engine.traced else np

    def move(state: State) -> State:
        left = xp.asarray(state.planned) - xp.asarray(state.steps)
        chains, made, _ = markov.advance(engine, kernel, problem, state.chains, left)
        return state.replace(chains=chains, steps=xp.asarray(state.steps) + made)

    def step(state: State) -> State:
        state = call(_plan, inputs, state)
        has_moves = xp.asarray(state.planned) > xp.asarray(state.steps)
        return engine.cond(has_moves, move, lambda state: state, state)

    def describe(state: State) -> tuple[float, str]:
        made, level = counts.to_number(state.chains.cursor), state.chains.level
        name, value = (
            ("epsilon", level.epsilon)
            if kernel.likelihood.has_tolerance
            else ("power", level.power)
        )
        text = f"generation {int(state.history.length)}, {name} {float(value):.4g}"
        text += f", {made:,} simulations"
        return made / counts.to_number(problem.budget), text

    state = engine.drive(step, call(_initial_state, inputs, level, particles), describe)
    if not engine.traced and int(state.status) in (Status.MAX_SECONDS, Status.INTERRUPTED):
        spent = inputs.replace(problem=problem.spent_at(state.chains.cursor))
        state = call(_plan, spent, state).replace(status=state.status)
    return state


def _first_particles(engine: Engine, kernel: Kernel, shared: Any, size: int) -> Particle:
    indices = np.arange(size, dtype=np.int32)
    if kernel.augmented and size <= min(_MOST_STARTED_AT_ONCE, engine.batch_size):
        return engine.call(Bound(_start_all, kernel), shared, indices)
    block = markov.block_size(engine, kernel)
    return engine.map(Bound(_start, kernel), shared, indices, block=block)


def _start_all(kernel: Kernel, shared: Any, indices: Any) -> Particle:
    return jax.vmap(functools.partial(_start, kernel, shared))(indices)


def _start(kernel: Kernel, shared: Any, index: Any) -> Particle:
    problem, level = shared
    first = counts.widen(index * kernel.likelihood.replicates)
    return kernel.start(problem, level, key_at(problem.key, Stream.SIMULATOR, first))


def _initial_state(inputs: Inputs, level: Level, particles: Particle) -> State:
    problem, likelihood, scored = inputs.problem, inputs.kernel.likelihood, particles.outcome.scored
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
        markov.features(markov.current_rows(problem, chains), 1),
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


def _plan(inputs: Inputs, state: State) -> State:
    """Once the planned moves are made: plan more, or close the generation and open the next."""
    schedule, chains = inputs.schedule, state.chains
    affordable = markov.affordable_steps(chains, inputs.kernel, inputs.problem.budget)
    due = state.is_open & ((state.steps >= state.planned) | (affordable == 0))
    rows = markov.current_rows(inputs.problem, chains)
    rate = chains.tally.accepted.mean() / jnp.maximum(state.steps, 1)
    starved = (state.steps * len(chains) * schedule.min_acceptance > 10) & (
        rate < schedule.min_acceptance
    )
    mixed = _has_mixed(inputs, state, rows)
    closes = due & (mixed | starved | (affordable == 0))
    planned = jnp.where(due, state.steps + jnp.maximum(state.steps // 4, 2), state.planned)
    state = select(closes, _close(inputs, state, rows, rate), state)

    level, has_tolerance = chains.level, inputs.kernel.likelihood.has_tolerance
    is_first = state.history.length == 0
    reached = (level.epsilon <= schedule.target) if has_tolerance else (level.power >= 1)
    # Without a target, a generation that could not pay for its moves is not begun.
    spent = affordable < jnp.where(schedule.has_target, 1, state.steps + 1)
    stalled = level.tie_weight < _SMALLEST_TIE_WEIGHT
    status = jnp.select(
        [
            state.is_open,
            ~counts.less(chains.invalid, chains.cursor),
            is_first,
            reached,
            starved | (stalled & schedule.has_target),
            spent & schedule.has_target,
            spent | stalled,
            state.history.is_full,
        ],
        [
            Status.RUNNING,
            Status.ALL_INVALID,
            Status.RUNNING,
            Status.SUCCESS,
            Status.LOW_ACCEPTANCE,
            Status.MAX_SIMULATIONS,
            Status.SUCCESS,
            Status.MAX_GENERATIONS,
        ],
        Status.RUNNING,
    ).astype(jnp.int32)
    state = state.replace(planned=jnp.where(state.is_open, planned, state.steps), status=status)
    opens = ~state.is_open & (status == Status.RUNNING)
    state = jax.lax.cond(opens, _open, lambda _, state: state, inputs, state)
    return state.replace(planned=state.steps + jnp.minimum(state.planned - state.steps, affordable))


def _has_mixed(inputs: Inputs, state: State, rows: Row) -> Any:
    """Whether the particles have forgotten where they stood; or have moved so often that, as
    between modes that no move joins, they never will."""
    size, moves = len(state.chains), state.chains.tally.accepted.mean()
    now, sweep = markov.features(rows, 1), markov.moves_per_sweep(inputs.problem, inputs.kernel)
    correlation = markov.largest_correlation(state.lineage.origins, now)
    forgotten = correlation <= _ENOUGH_CORRELATION + 1 / np.sqrt(size)
    plenty = 10 * max(Space(inputs.problem.model).size, sweep)
    enough = (moves >= 2) & (state.steps >= sweep) & (forgotten | (moves >= plenty))
    return jnp.where(inputs.num_moves > 0, state.steps >= inputs.num_moves, enough)


def _close(inputs: Inputs, state: State, rows: Row, rate: Any) -> State:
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
        epsilon=level.epsilon if inputs.kernel.likelihood.has_tolerance else jnp.nan + level.power,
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
        history=state.history.appended(new, draws * size * inputs.kernel.likelihood.replicates),
        is_open=jnp.array(False),
    )


def _open(inputs: Inputs, state: State) -> State:
    """Go to the next level: reweight, resample, and fit the walk to the survivors."""
    problem, chains, lineage = inputs.problem, state.chains, state.lineage
    is_first, size = state.history.length == 0, len(chains)
    level, outcome = next_level(problem, inputs.schedule, chains, is_first)
    before = jnp.where(is_first, 0, chains.particles.outcome.log_likelihood(chains.level))
    log_weights = outcome.log_likelihood(level) - before
    ess = effective_sample_size(log_weights)
    key = key_at(problem.key, Stream.RESAMPLE, chains.cursor)
    parents = resample(key, log_weights, size, inputs.scheme).astype(jnp.int32)
    particles = take(chains.particles.replace(outcome=outcome), parents)
    walk = chains.walk
    if inputs.kernel.walks:
        walk = select(is_first, walk, walk.retuned(chains.tally.jumps)).refitted(
            particles.point, ess, chains.particles.point
        )
    tally = Tally.zero(chains.tally.proposed)
    chains = chains.replace(particles=particles, tally=tally, walk=walk, level=level)
    lineage = Lineage(
        lineage.founders[parents],
        parents,
        markov.features(markov.current_rows(problem, chains), 1),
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
