"""Has the engine run `algorithms.moves`, within a budget."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxabc.algorithms.chains import (
    affordable_steps,
    current_rows,
)
from jaxabc.algorithms.metropolis import Particle, Transition
from jaxabc.algorithms.moves import (
    Inputs,
    State,
    close,
    has_mixed,
    initial_state,
    open_generation,
    prior_level,
    start,
    start_all,
)
from jaxabc.core import counts
from jaxabc.core.pytrees import select
from jaxabc.core.status import Status
from jaxabc.engine.programs import Bound
from jaxabc.engine.runner import Engine
from jaxabc.samplers import chains as markov

_SMALLEST_TIE_WEIGHT = 1e-5
# So few latent states take longer to compile than to draw, so they are drawn as bookkeeping.
_MOST_STARTED_AT_ONCE = 2048


def run(engine: Engine, inputs: Inputs, size: int, keep_populations: bool = False) -> State:
    """Run `size` particles until the target, the budget, the clock or the floor ends them."""
    problem, transition = inputs.problem, inputs.transition
    level = prior_level(problem)
    particles = _first_particles(engine, transition, (problem, level), size)
    call = functools.partial(markov.call_without_latents, engine)
    xp = engine.xp

    def move(state: State) -> State:
        left = xp.asarray(state.planned) - xp.asarray(state.steps)
        chains, made, _ = markov.advance(engine, transition, problem, state.chains, left)
        return state.replace(chains=chains, steps=xp.asarray(state.steps) + made)

    def step(state: State) -> State:
        state = call(_plan, inputs, state)
        has_moves = xp.asarray(state.planned) > xp.asarray(state.steps)
        return engine.cond(has_moves, move, lambda state: state, state)

    def describe(state: State) -> tuple[float, str]:
        made, level = counts.to_number(state.chains.cursor), state.chains.level
        name, value = (
            ("epsilon", level.epsilon)
            if transition.likelihood.has_tolerance
            else ("power", level.power)
        )
        text = f"generation {int(state.history.length)}, {name} {float(value):.4g}"
        text += f", {made:,} simulations"
        return made / counts.to_number(problem.budget), text

    state = call(initial_state, inputs, level, particles)
    if keep_populations:
        state = state.replace(history=state.history.keeping(state.population))
    state = engine.drive(step, state, describe, lanes=size)
    if not engine.traced and int(state.status) in (Status.MAX_SECONDS, Status.INTERRUPTED):
        spent = inputs.replace(problem=problem.spent_at(state.chains.cursor))
        state = call(_plan, spent, state).replace(status=state.status)
    return state


def _first_particles(engine: Engine, transition: Transition, shared: Any, size: int) -> Particle:
    indices = engine.indices(size)
    if transition.augmented and size <= min(_MOST_STARTED_AT_ONCE, engine.batch_size):
        return engine.call(Bound(start_all, transition), shared, indices)
    block = markov.block_size(engine, transition)
    return engine.map(Bound(start, transition), shared, indices, block=block)


def _plan(inputs: Inputs, state: State) -> State:
    """Once the planned moves are made: plan more, or close the generation and open the next."""
    schedule, chains = inputs.schedule, state.chains
    affordable = affordable_steps(chains, inputs.transition, inputs.problem.budget)
    due = state.is_open & ((state.steps >= state.planned) | (affordable == 0))
    rows = current_rows(inputs.problem, chains)
    rate = chains.tally.accepted.mean() / jnp.maximum(state.steps, 1)
    starved = (state.steps * len(chains) * schedule.min_acceptance > 10) & (
        rate < schedule.min_acceptance
    )
    mixed = has_mixed(inputs, state, rows)
    closes = due & (mixed | starved | (affordable == 0))
    planned = jnp.where(due, state.steps + jnp.maximum(state.steps // 4, 2), state.planned)
    state = select(closes, close(inputs, state, rows, rate), state)

    level, has_tolerance = chains.level, inputs.transition.likelihood.has_tolerance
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
    state = jax.lax.cond(opens, open_generation, lambda _, state: state, inputs, state)
    return state.replace(planned=state.steps + jnp.minimum(state.planned - state.steps, affordable))
