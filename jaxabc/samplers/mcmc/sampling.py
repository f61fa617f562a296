"""The chains of `mcmc`: a warm-up in windows, and then sampling with every setting frozen.

Each window retunes the walk's step and lengthens the thinning, until successive recorded draws are
nearly independent or the budget allows no longer one.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.algorithms.chains import (
    Chains,
    affordable_steps,
    current_rows,
    features,
    largest_correlation,
    moves_per_sweep,
)
from jaxabc.algorithms.differential import REFERENCE_POINTS, Walk
from jaxabc.algorithms.generations import Population
from jaxabc.algorithms.likelihoods import Level, Outcome
from jaxabc.algorithms.metropolis import Particle, Tally, Transition
from jaxabc.algorithms.problem import Problem, Row, scalar
from jaxabc.algorithms.proposals import encode_all
from jaxabc.core import counts
from jaxabc.core.pytrees import Struct, select, static, take
from jaxabc.core.results.convergence import diagnose
from jaxabc.core.rng.keys import Stream, derive, key_at
from jaxabc.core.space import Space
from jaxabc.core.status import Status
from jaxabc.core.weights import resample
from jaxabc.engine.runner import Engine
from jaxabc.samplers import chains as markov

_ENOUGH_CORRELATION = 0.2
_FEWEST_WINDOWS = 2
_LONGEST_THINNING = 2**24


class Inputs(Struct):
    """What the chains are given. A `thin` of 0 is tuned; `warmup` is the fewest warm-up steps."""

    problem: Problem
    thin: Any
    warmup: Any
    tolerance_prior: Any
    transition: Transition = static()
    num_chains: int = static()
    num_samples: int = static()

    @property
    def length(self) -> int:
        """The draws that each chain records."""
        return -(-self.num_samples // self.num_chains)

    @property
    def window(self) -> int:
        """The draws that each chain records in a warm-up window."""
        return max(int(np.clip(self.num_samples // 2, 60, 400)) // self.num_chains, 4)

    def wanted(self, is_warm: Any) -> Any:
        """The draws to record in a window, or in sampling."""
        return self.window + is_warm * (self.length - self.window)


class State(Struct):
    """The chains between two steps.

    Attributes:
        draws: Rows with axes (draw, chain). The first holds the chains as the window began.
        recorded: The draws after that one, in this window or in sampling.
        since: The steps since the last of them.
        windows, warmed: The warm-up's windows and steps so far.
        is_short: Whether the budget left the thinning shorter than it should be.
    """

    chains: Chains
    draws: Row
    recorded: Any
    since: Any
    thin: Any
    is_warm: Any
    windows: Any
    warmed: Any
    is_short: Any
    status: Any


def from_population(
    inputs: Inputs, population: Population, epsilon: Any, cursor: Any, invalid: Any
) -> State:
    """Chains that start at draws of an SMC population which lie within `epsilon`."""
    problem, transition, space = inputs.problem, inputs.transition, Space(inputs.problem.model)
    key = key_at(problem.key, Stream.RESAMPLE, cursor)
    log_weights = jnp.where(population.reach <= epsilon, population.log_weights, -jnp.inf)
    walk = Walk.blank(space.size)
    if transition.walks:
        around = resample(derive(key, 0), population.log_weights, REFERENCE_POINTS)
        points = encode_all(space, key, take(population.params, around))
        walk = walk.refitted(points, population.ess, points)

    def particle(stream: Any, row: Row) -> Particle:
        # The other replicates start as misses; the first accepted move replaces them all.
        first = jnp.arange(transition.likelihood.replicates) == 0
        scored = jax.tree.map(lambda x: jnp.broadcast_to(x, first.shape + x.shape), row.scored)
        outcome = Outcome(scored.replace(distance=jnp.where(first, scored.distance, jnp.nan)))
        return Particle(
            row.params, *transition.place(space, derive(key, stream), row.params), outcome
        )

    chosen = resample(derive(key, 1), log_weights, inputs.num_chains)
    streams = 2 + jnp.arange(inputs.num_chains, dtype=jnp.uint32)
    particles = jax.vmap(particle)(streams, take(Row(population.params, population.scored), chosen))
    level = Level(epsilon, scalar(1), scalar(1), population.distance)
    chains = Chains(
        particles,
        Tally.zero(particles.outcome.scored.summaries[:, 0]),
        walk,
        level,
        cursor,
        invalid,
        jnp.int32(0),
    )
    return _initial_state(inputs, chains, jnp.any(log_weights > -jnp.inf))


def from_chains(inputs: Inputs, chains: Chains, epsilon: Any) -> State:
    """Chains that start at particles of an SMC run by moves, reweighted to the final level."""
    level = chains.level.replace(epsilon=epsilon, tie_weight=scalar(1), power=scalar(1))
    outcome = chains.particles.outcome
    log_weights = outcome.log_likelihood(level) - outcome.log_likelihood(chains.level)
    key = key_at(inputs.problem.key, Stream.RESAMPLE, chains.cursor)
    chosen = resample(derive(key, 1), log_weights, inputs.num_chains)
    particles, tally = take((chains.particles, Tally.zero(chains.tally.proposed)), chosen)
    chains = chains.replace(particles=particles, tally=tally, level=level)
    return _initial_state(inputs, chains, jnp.any(log_weights > -jnp.inf))


def _initial_state(inputs: Inputs, chains: Chains, can_start: Any) -> State:
    if inputs.tolerance_prior is not None:
        own = jnp.full(len(chains), chains.level.epsilon)
        chains = chains.replace(particles=chains.particles.replace(epsilon=own))
    rows, room = current_rows(inputs.problem, chains), 1 + max(inputs.length, inputs.window)
    zero, no = jnp.int32(0), jnp.array(False)
    thin = jnp.where(
        inputs.thin > 0, inputs.thin, moves_per_sweep(inputs.problem, inputs.transition)
    )
    state = State(
        chains=chains,
        draws=jax.tree.map(lambda x: jnp.broadcast_to(x, (room, *x.shape)), rows),
        recorded=zero,
        since=zero,
        thin=thin.astype(jnp.int32),
        is_warm=no,
        windows=zero,
        warmed=zero,
        is_short=no,
        status=jnp.where(can_start, Status.RUNNING, Status.MAX_SIMULATIONS).astype(jnp.int32),
    )
    return _within_budget(inputs, state, state.thin, no)


def _within_budget(inputs: Inputs, state: State, thin: Any, is_tuned: Any) -> State:
    """Begin another window if it is needed and can be paid for; otherwise begin sampling."""
    steps = affordable_steps(state.chains, inputs.transition, inputs.problem.budget)
    affordable = steps // (inputs.window + inputs.length)
    is_warm = is_tuned | (affordable < jnp.where(state.windows > 0, thin, 1))
    final = jnp.clip(steps // inputs.length, 1, thin)
    return state.replace(
        thin=jnp.where(is_warm, final, jnp.minimum(thin, affordable)),
        is_warm=is_warm,
        is_short=is_warm & (final < thin),
    )


def run(engine: Engine, inputs: Inputs, state: State) -> State:
    """Warm up and sample."""
    xp = engine.xp

    def step(state: State) -> State:
        thin, since, recorded = (xp.asarray(x) for x in (state.thin, state.since, state.recorded))
        draws = xp.minimum(
            inputs.wanted(xp.asarray(state.is_warm)) - recorded, inputs.transition.slots
        )
        if not engine.traced and not draws:  # A restored run that had ended.
            return state.replace(status=np.int32(Status.SUCCESS))
        chains, made, rows = markov.advance(
            engine,
            inputs.transition,
            inputs.problem,
            state.chains,
            draws * thin - since,
            thin=thin,
            since=since,
            tolerance_prior=inputs.tolerance_prior,
        )
        moved = state.replace(chains=chains)
        return markov.call_without_latents(engine, _absorb, inputs, moved, made, rows)

    def describe(state: State) -> tuple[float, str]:
        done = int(state.recorded) / inputs.length if state.is_warm else 0.0
        doing = "sampling" if state.is_warm else "warming up"
        made = counts.to_number(state.chains.cursor)
        return done, f"{doing}, thinning by {int(state.thin):,}, {made:,} simulations"

    return engine.drive(step, state, describe, lanes=inputs.num_chains)


def _absorb(inputs: Inputs, state: State, steps: Any, rows: Row) -> State:
    """Store the draws that fell due in `steps` steps."""
    due, slots = (state.since + steps) // state.thin, jnp.arange(inputs.transition.slots)
    places = jnp.where(slots < due, 1 + state.recorded + slots, 2**30)
    state = state.replace(
        draws=jax.tree.map(
            lambda old, new: old.at[places].set(jnp.swapaxes(new, 0, 1), mode="drop"),
            state.draws,
            rows,
        ),
        recorded=state.recorded + due,
        since=(state.since + steps) % state.thin,
    )
    complete = state.recorded >= inputs.wanted(state.is_warm)
    status = jnp.where(complete & state.is_warm, Status.SUCCESS, Status.RUNNING).astype(jnp.int32)
    state = jax.lax.cond(complete & ~state.is_warm, _end_window, lambda _, s: s, inputs, state)
    return state.replace(status=status)


def _end_window(inputs: Inputs, state: State) -> State:
    chains, window = state.chains, inputs.window
    values = features(take(state.draws, slice(window + 1)), 2)
    before, after = (x.reshape(-1, x.shape[-1]) for x in (values[:-1], values[1:]))
    correlation = largest_correlation(before, after)
    moves = chains.tally.accepted.mean() / window
    factor = jnp.log(0.8 * _ENOUGH_CORRELATION) / jnp.log(jnp.clip(correlation, 1e-3, 0.999))
    factor = jnp.clip(jnp.maximum(factor, 1.5 / moves), 1, 8)
    mixes = (inputs.thin > 0) | ((correlation <= 1.5 * _ENOUGH_CORRELATION) & (moves >= 1))
    longer = jnp.minimum(jnp.ceil(state.thin * factor), _LONGEST_THINNING).astype(jnp.int32)
    walk = select(inputs.transition.walks, chains.walk.retuned(chains.tally.jumps), chains.walk)
    state = state.replace(
        chains=chains.replace(tally=Tally.zero(chains.tally.proposed), walk=walk),
        draws=jax.tree.map(lambda x: x.at[0].set(x[window]), state.draws),
        recorded=jnp.int32(0),
        windows=state.windows + 1,
        warmed=jnp.minimum(state.warmed + 1.0 * window * state.thin, 2**30).astype(jnp.int32),
    )
    is_tuned = mixes & (state.windows >= _FEWEST_WINDOWS) & (state.warmed >= inputs.warmup)
    return _within_budget(inputs, state, jnp.where(inputs.thin > 0, inputs.thin, longer), is_tuned)


def collect(inputs: Inputs, state: State) -> tuple[Population, dict[str, Any]]:
    """The draws, chain after chain, and their diagnostics."""
    count, chains = inputs.num_chains, state.chains
    length, spare = divmod(inputs.num_samples, count)
    by_chain = jax.tree.map(lambda x: jnp.swapaxes(x[1 : 1 + length], 0, 1), state.draws)
    rows = jax.tree.map(
        lambda x, all: jnp.concatenate([x.reshape(-1, *x.shape[2:]), all[inputs.length, :spare]]),
        by_chain,
        state.draws,
    )
    steps = jnp.maximum(1.0 * state.recorded * state.thin + state.since, 1)
    diagnostics = {
        "acceptance_rate": chains.tally.accepted.mean() / steps,
        "stuck_chains": jnp.sum(chains.tally.accepted == 0),
        "thin": state.thin,
        "warmup": state.warmed,
    }
    r_hat, ess = diagnose(features(by_chain, 2))
    start = 0
    for name, draws in (*sorted(by_chain.params.items()), *sorted(by_chain.scored.records.items())):
        shape = draws.shape[2:]
        part, start = slice(start, start + int(np.prod(shape))), start + int(np.prod(shape))
        diagnostics |= {
            f"r_hat/{name}": r_hat[part].reshape(shape),
            f"ess/{name}": ess[part].reshape(shape),
        }
    smallest = jnp.min(jnp.concatenate([diagnostics[f"ess/{n}"].ravel() for n in rows.params]))
    epsilon = chains.level.epsilon if inputs.transition.likelihood.has_tolerance else scalar(np.nan)
    if inputs.tolerance_prior is not None:
        epsilon = rows.scored.records["epsilon"].max()
    started = (state.status != Status.MAX_SIMULATIONS) | (state.recorded > 0)
    population = Population(
        rows.params,
        rows.scored,
        log_weights=jnp.where(started, jnp.zeros_like(rows.scored.distance), -jnp.inf),
        epsilon=epsilon,
        distance=chains.level.distance,
        ess=jnp.where(started, smallest, 0),
        log_evidence=scalar(np.nan),
        log_evidence_se=scalar(np.nan),
        acceptance_rate=diagnostics["acceptance_rate"],
    )
    return population, diagnostics


def as_far_as_run(inputs: Inputs, state: State) -> tuple[Inputs, State]:
    """A run that the clock or Ctrl-C ended, as if no more draws had been asked for. With none
    recorded since the warm-up, each chain gives its latest."""
    recorded = int(state.recorded)
    if state.is_warm and recorded:
        return inputs.replace(
            num_samples=min(recorded * inputs.num_chains, inputs.num_samples)
        ), state
    draws = jax.tree.map(lambda x: np.asarray(x)[[recorded, recorded]], state.draws)
    return inputs.replace(num_samples=inputs.num_chains), state.replace(draws=draws)
