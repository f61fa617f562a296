"""Has the engine run `algorithms.population` in rounds, within a budget."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.algorithms import proposals
from jaxabc.algorithms.generations import History, Population, Schedule
from jaxabc.algorithms.population import fit, next_tolerance
from jaxabc.algorithms.problem import Problem, scalar
from jaxabc.core import counts
from jaxabc.core.pytrees import Struct, select, static, take
from jaxabc.core.rng.keys import Stream, key_at
from jaxabc.core.status import Status
from jaxabc.core.weights import resample
from jaxabc.engine.packing import Packing
from jaxabc.engine.runner import Engine
from jaxabc.engine.search import Search, advance
from jaxabc.samplers import importance, rounds
from jaxabc.samplers.options import packing_of


class Inputs(Struct):
    """What a run is given. A distance that can learn its scale does so only if `rescales`."""

    problem: Problem
    schedule: Schedule
    proposer: proposals.Proposer = static()
    rescales: Any = np.True_

    @property
    def packing(self) -> Packing:
        """The packing of a generation's rows."""
        return packing_of(self.problem, self.proposer.point_shape)


class State(Struct):
    """A run between two steps.

    Attributes:
        population: The last whole generation.
        is_open: Whether a generation is being simulated, by `search`, `cut` and `proposal`.
        start: The index of its first simulation.
        is_last: Whether it is to spend all that is left of the budget, and keep the nearest.
        starved: Whether it ended below the floor on acceptance.
    """

    population: Population
    history: History
    search: Search
    cut: rounds.Cut
    proposal: Any
    start: counts.Count
    is_open: Any
    is_last: Any
    starved: Any
    status: Any

    @property
    def is_first(self) -> Any:
        """Whether there is no population yet, so that draws come from the prior."""
        return self.population.ess == 0

    @property
    def made(self) -> jax.Array:
        """The simulations of this generation so far."""
        return counts.to_float(counts.subtract(self.search.cursor, self.start))


def initial_state(inputs: Inputs, size: int, start: Population | None = None) -> State:
    """The state before the first generation, which follows on from `start` if that is given."""
    problem, no = inputs.problem, np.asarray(False)
    return State(
        population=start or Population.empty(problem, size),
        history=History.empty(len(inputs.schedule.listed)),
        search=Search.empty(inputs.packing, size),
        cut=rounds.Cut.first(scalar(np.inf), start.distance if start else problem.distance),
        proposal=inputs.proposer.blank(),
        start=counts.from_int(0),
        is_open=no,
        is_last=no,
        starved=no,
        status=np.int32(Status.RUNNING),
    )


def follow_on(problem: Problem, start: Population, template: Population) -> Population:
    """An earlier result as the population before the first, of the size of `template`."""
    size, distance = len(template.log_weights), template.distance
    if len(start.log_weights) != size:
        key = key_at(problem.key, Stream.RESAMPLE, counts.from_int(0))
        rows = take((start.params, start.scored), resample(key, start.log_weights, size))
        even = jnp.zeros_like(template.log_weights)
        start = start.replace(params=rows[0], scored=rows[1], log_weights=even)
    if distance.learns:
        fitted = distance.fit(start.scored.summaries, problem.observed).scale
        distance = distance.replace(
            scale=jnp.where(jnp.isnan(distance.scale), fitted, distance.scale)
        )
    scored = problem.remeasure(start.scored, distance)
    start = start.replace(scored=scored, distance=distance, ess=jnp.minimum(start.ess, size))
    # Its own tolerance may be on another scale. An infinite one also makes sure of a generation.
    return start.replace(epsilon=template.epsilon)


def run(engine: Engine, inputs: Inputs, state: State) -> State:
    """Run generations until the target, the budget, the clock or the floor ends them."""
    problem, packing = inputs.problem, inputs.packing
    xp = engine.xp

    def simulate(state: State) -> State:
        shared = (problem, state.cut, state.proposal, xp.asarray(state.population.ess) == 0)
        search = advance(engine, importance.draw, packing, problem.key, shared, state.search)
        return state.replace(search=search)

    def step(state: State) -> State:
        if engine.workers.rehearsing:  # The simulator then compiles while the plan is traced.
            simulate(state)
        return simulate(engine.call(_plan, inputs, state))

    def describe(state: State) -> tuple[float, str]:
        made, epsilon = counts.to_number(state.search.cursor), float(state.population.epsilon)
        text = (
            f"generation {int(state.history.length)}, epsilon {epsilon:.4g}, {made:,} simulations"
        )
        return made / counts.to_number(problem.budget), text

    state = engine.drive(step, state, describe)
    if engine.knows_values and np.asarray(state.is_open) and counts.to_number(state.search.cursor):
        spent = inputs.replace(problem=problem.spent_at(state.search.cursor))
        state = engine.call(_plan, spent, state).replace(status=state.status)
    return state


def _when(condition: Any, change: Any, inputs: Inputs, state: State) -> State:
    return jax.lax.cond(condition, change, lambda _, state: state, inputs, state)


def _plan(inputs: Inputs, state: State) -> State:
    """At the end of a round: end the pilot, close the generation, open the next, or end the run."""
    budget, schedule, size = inputs.problem.budget, inputs.schedule, len(state.search.scores)
    due, spent = rounds.is_due(state.search, budget), rounds.is_spent(state.search, budget)
    if state.cut.distance.learns:
        ends = state.is_open & state.cut.pilot_ends(state.search, budget)
        state = _when(ends, _end_pilot, inputs, state)
    hopeless = rounds.all_invalid(state.search, budget)
    ends = _is_full(state) | spent | hopeless | (_allowance(inputs, state) <= 0)
    state = _when(due & state.is_open & ends, _close, inputs, state)

    reached = ~state.is_first & (state.population.epsilon <= schedule.target)
    starved = state.starved & (schedule.min_acceptance > 0)
    status = jnp.select(
        [state.is_open, hopeless, reached, starved, state.history.is_full, spent],
        [
            Status.RUNNING,
            Status.ALL_INVALID,
            Status.SUCCESS,
            Status.LOW_ACCEPTANCE,
            jnp.where(spent & ~schedule.has_target, Status.SUCCESS, Status.MAX_GENERATIONS),
            jnp.where(schedule.has_target, Status.MAX_SIMULATIONS, Status.SUCCESS),
        ],
        Status.RUNNING,
    ).astype(jnp.int32)
    state = _when(~state.is_open & (status == Status.RUNNING), _open, inputs, state)

    accepted = rounds.count_accepted(state.search, state.cut.epsilon)
    wanted = jnp.minimum(rounds.round_size(accepted, state.made, size), _allowance(inputs, state))
    search = state.cut.next_round(state.search, wanted, budget, status)
    return state.replace(search=search, status=status)


def _is_full(state: State) -> Any:
    return (
        ~state.cut.piloting
        & (state.search.scores[-1] <= state.cut.epsilon)
        & (state.search.scores[-1] < jnp.inf)
    )


def _allowance(inputs: Inputs, state: State) -> jax.Array:
    """The simulations that the floor on acceptance still allows this generation."""
    most = jnp.ceil(len(state.search.scores) / inputs.schedule.min_acceptance)
    return jnp.where(state.cut.piloting, jnp.inf, most - state.made)


def _tolerances(inputs: Inputs, state: State) -> tuple[Any, Any]:
    """The generation's tolerance, and which particles its proposal is built around."""
    last, distance = state.population, state.cut.distance
    return next_tolerance(inputs.problem, inputs.schedule, last, distance, state.is_last)


def _open(inputs: Inputs, state: State) -> State:
    problem, schedule, history = inputs.problem, inputs.schedule, state.history
    # Without a target, the last generation is the one after which no other could be paid for.
    cost = jnp.fmax(history.cost(1), len(state.search.scores) / schedule.quantile)
    growth = jnp.fmin(jnp.fmax(cost / history.cost(2), 1), 1 / schedule.quantile)
    growth = jnp.where(history.length > 2, growth, 1)
    left = counts.to_float(counts.subtract(problem.budget, state.search.cursor))
    is_last = (left < cost * growth * (1 + growth)) | (history.length + 1 >= len(history.table))
    state = state.replace(is_last=is_last & ~schedule.has_target)
    epsilon, near = _tolerances(inputs, state)
    around = (state.population.params, jnp.where(near, state.population.log_weights, -jnp.inf))
    proposal = jax.lax.cond(
        state.is_first,
        lambda: state.proposal,
        lambda: fit(inputs.proposer, problem.key, history.length, *around),
    )
    return state.replace(
        search=state.search.cleared(),
        cut=rounds.Cut(epsilon, state.cut.distance, inputs.rescales & state.cut.distance.learns),
        proposal=proposal,
        start=state.search.cursor,
        is_open=jnp.array(True),
    )


def _end_pilot(inputs: Inputs, state: State) -> State:
    state = state.replace(cut=state.cut.fitted(inputs.problem, inputs.packing, state.search))
    cut = state.cut.replace(epsilon=_tolerances(inputs, state)[0])
    return state.replace(search=cut.rerank(inputs.problem, inputs.packing, state.search), cut=cut)


def _close(inputs: Inputs, state: State) -> State:
    """Weigh the generation. One that was cut short holds its nearest draws: a whole population
    at a wider tolerance, which is taken if it improves on the last."""
    schedule, search, cut, old = inputs.schedule, state.search, state.cut, state.population
    rows, full, size = inputs.packing.unpack(search.rows), _is_full(state), len(search.scores)
    kept, inner = search.scores < jnp.inf, search.scores < search.scores[-1]
    split_tie = ~full & (counts.to_float(search.tied) > 0) & (inner.sum() >= size / 2)
    kept = jnp.where(split_tie, inner, kept)
    log_ratios = jax.lax.cond(
        state.is_first,
        lambda: jnp.zeros_like(search.scores),
        lambda: state.proposal.log_ratio(rows.params, rows.point),
    )
    new = importance.weigh_search(rows, log_ratios, kept, search, cut, state.made)
    furthest = jnp.max(jnp.where(kept, rows.scored.reach, 0))
    epsilon = jnp.where(
        full & schedule.is_listed, cut.epsilon, jnp.maximum(furthest, schedule.target)
    )
    new = new.replace(epsilon=epsilon)
    before = (
        inputs.problem.remeasure(old.scored, cut.distance) if cut.distance.learns else old.scored
    )
    nearer = furthest < jnp.max(jnp.where(old.log_weights > -jnp.inf, before.reach, 0))
    improves = (search.scores[-1] < jnp.inf) & nearer & (new.ess > 0.3 * old.ess)
    taken = (new.ess > 0) & (full | state.is_first | (improves & ~schedule.is_listed))
    return state.replace(
        population=select(taken, new, old),
        history=select(taken, state.history.appended(new, state.made), state.history),
        is_open=jnp.array(False),
        starved=~full & (_allowance(inputs, state) <= 0),
    )
