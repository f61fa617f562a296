"""Rejection ABC: Algorithms B, C and D of Marjoram et al. (2003), Algorithm 2 of Didelot et al.

Choose it when simulations are cheap and the prior is not much wider than the posterior, or as a
check on another sampler: its draws are independent and equally weighted. Otherwise use `smc`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.algorithms.problem import Problem, Row, make_problem, scalar
from jaxabc.algorithms.rejection import accept, draw
from jaxabc.core import counts
from jaxabc.core.arguments import check_count, check_epsilon
from jaxabc.core.data.scaling import SMALLEST_PILOT
from jaxabc.core.model.model import Model
from jaxabc.core.pytrees import Struct, static, take
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.rng.keys import check_key
from jaxabc.core.status import Status
from jaxabc.core.types import Devices, DistanceLike, Key, Observed, PathLike, Scalar
from jaxabc.engine.runner import Engine
from jaxabc.engine.search import Search, advance
from jaxabc.samplers import reporting, rounds
from jaxabc.samplers.options import RunOptions, packing_of, resolve_budget


def rejection(
    key: Key,
    model: Model,
    observed: Observed,
    *,
    num_samples: int = 1000,
    epsilon: Scalar | None = None,
    distance: DistanceLike = None,
    kernel: str = "uniform",
    missing: str = "error",
    max_simulations: float | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    devices: Devices = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Posterior:
    """Draw from the prior, simulate, and keep the draws that come near `observed`.

    The evidence is the share of all simulations accepted, with its binomial standard error.

    Args:
        key: A PRNG key. With the model and the settings above `max_seconds`, it decides the result.
        model: The model.
        observed: The observed summary vector, as a vector or a list; or by name, as a dict, a
            series or one row of a data frame.
        num_samples: The number of draws to return.
        epsilon: The tolerance: a simulation is accepted at `distance <= epsilon`. Without it, the
            whole budget is spent and the nearest draws are kept; of tied ones, the earliest.
        distance: See `jaxabc.distances`. By default it is Euclidean: on the summaries as they are
            if `epsilon` is given, and on robustly scaled ones otherwise.
        kernel: "uniform", "gaussian" or "epanechnikov".
        missing: What to do with a summary that `observed` lacks, or has as NaN or masked: raise an
            "error", or "omit" it from the model, the distance and the result.
        max_simulations: A hard cap, pilots included. By default 1e8 with `epsilon` and 1e6 without,
            at least 1,000 for each draw; no cap if `max_seconds` is given.
        max_seconds: A limit on the time. Compiling counts, but leaves at least half of it.
        batch_size: The simulations that a core or device runs at once; chosen by default.
        devices: A number or list of devices; by default all that JAX sees.
        checkpoint: A file in which the run is saved as it goes, and from which it resumes.
        progress: Whether a long run shows a progress bar.

    Returns:
        The posterior, of independent and equally weighted draws.

    Raises:
        SamplingError: If nothing was accepted. Inside `jit` or `vmap`, read `status` instead.

    References:
        Marjoram, Molitor, Plagnol and Tavaré (2003), Algorithms B to D.

    Examples:
        >>> model = jaxabc.Model(
        ...     {"mu": dist.Normal()}, lambda key, p: p["mu"] + jax.random.normal(key)
        ... )
        >>> key = jax.random.key(0)
        >>> posterior = jaxabc.rejection(key, model, [1.0], epsilon=0.2, progress=False)
        >>> bool(abs(posterior.mean("mu") - 0.5) < 0.2)
        True
    """
    num_samples = check_count("num_samples", num_samples)
    has_epsilon = epsilon is not None
    epsilon = check_epsilon(epsilon) if has_epsilon else scalar(0)
    timed = max_seconds is not None
    budget = resolve_budget(max_simulations, num_samples, has_epsilon=has_epsilon, timed=timed)
    problem = make_problem(
        check_key(key),
        model,
        observed,
        distance=distance,
        kernel=kernel,
        has_epsilon=has_epsilon,
        budget=budget,
        missing=missing,
    )
    inputs = _Inputs(problem, np.asarray(has_epsilon), num_samples)
    places = max(num_samples, SMALLEST_PILOT) if problem.distance.learns else num_samples
    settings = {"num_samples": num_samples, "epsilon": (epsilon, inputs.has_epsilon)}
    options = RunOptions(max_seconds, batch_size, devices, checkpoint, progress)
    engine = options.engine("rejection", problem, settings, rows=places)
    cut = rounds.Cut.first(epsilon, problem.distance)
    state = _State(Search.empty(packing_of(problem), places), cut, np.int32(Status.RUNNING))
    state, posterior = engine.run(_run, engine, inputs, state)
    return posterior if engine.traced else _report(inputs, state, posterior)


class _Inputs(Struct):
    problem: Problem
    has_epsilon: Any
    num_samples: int = static()


class _State(Struct):
    search: Search
    cut: rounds.Cut
    status: Any


def _run(engine: Engine, inputs: _Inputs, state: _State) -> tuple[_State, Posterior]:
    problem, packing = inputs.problem, packing_of(inputs.problem)

    def step(state: _State) -> _State:
        state = engine.call(_plan, inputs, state)
        shared = (problem, state.cut)
        return state.replace(
            search=advance(engine, _draw, packing, problem.key, shared, state.search)
        )

    def describe(state: _State) -> tuple[float, str]:
        made = counts.to_number(state.search.cursor)
        spent = made / counts.to_number(problem.budget)
        if not inputs.has_epsilon:
            return spent, f"{made:,} simulations"
        accepted = int((state.search.scores <= np.asarray(state.cut.epsilon)).sum())
        return max(spent, accepted / inputs.num_samples), f"{accepted:,} of {made:,} accepted"

    state = engine.drive(step, state, describe)
    if engine.knows_values:
        search = state.search
        reporting.check_anything_valid(problem, state.status, search.cursor, search.invalid)
        if np.asarray(state.cut.piloting):  # The clock or Ctrl-C cut the pilot short.
            spent = inputs.replace(problem=problem.spent_at(search.cursor))
            state = engine.call(_plan, spent, state).replace(status=state.status)
    return state, engine.call(_result, inputs, state)


def _draw(shared: Any, key: Any) -> tuple[Row, Any]:
    problem, cut = shared
    row = draw(problem, cut.distance, key)
    return row, cut.rank(row.scored)


def _end_pilot(problem: Problem, state: _State) -> _State:
    cut = state.cut.fitted(problem, packing_of(problem), state.search)
    return state.replace(search=cut.rerank(problem, packing_of(problem), state.search), cut=cut)


def _plan(inputs: _Inputs, state: _State) -> _State:
    """At the end of a round, set the next one or end the run."""
    problem, budget = inputs.problem, inputs.problem.budget
    if state.cut.distance.learns:
        ends = state.cut.pilot_ends(state.search, budget)
        state = jax.lax.cond(ends, _end_pilot, lambda _, state: state, problem, state)
    search, cut, spent = state.search, state.cut, rounds.is_spent(state.search, budget)
    accepted = rounds.count_accepted(search, jnp.where(inputs.has_epsilon, cut.epsilon, jnp.inf))
    enough = ~cut.piloting & (accepted >= inputs.num_samples) & (inputs.has_epsilon | spent)
    status = jnp.select(
        [~rounds.is_due(search, budget), rounds.all_invalid(search, budget), enough, spent],
        [Status.RUNNING, Status.ALL_INVALID, Status.SUCCESS, Status.MAX_SIMULATIONS],
        Status.RUNNING,
    ).astype(jnp.int32)
    size = rounds.round_size(accepted, counts.to_float(search.cursor), inputs.num_samples)
    size = jnp.where(inputs.has_epsilon, size, jnp.inf)
    return state.replace(search=cut.next_round(search, size, budget, status), status=status)


def _result(inputs: _Inputs, state: _State) -> Posterior:
    problem, search, count = inputs.problem, state.search, inputs.num_samples
    scores = search.scores[:count]
    furthest = jnp.max(jnp.where(scores < jnp.inf, scores, 0))
    epsilon = jnp.where(inputs.has_epsilon, state.cut.epsilon, furthest)
    kept = (scores <= epsilon) & (scores < jnp.inf)
    rows = take(packing_of(problem).unpack(search.rows), slice(count))
    accepted = rounds.count_accepted(search, epsilon)
    made = counts.to_float(search.cursor)
    return accept(rows, kept, epsilon, state.cut.distance, accepted, made).posterior(
        problem, "rejection", simulations=search.cursor, invalid=search.invalid, status=state.status
    )


def _report(inputs: _Inputs, state: _State, posterior: Posterior) -> Posterior:
    search, kept = state.search, int(posterior.ess)
    if not kept:
        filled = np.asarray(search.scores)[: inputs.num_samples] < np.inf
        closest = np.asarray(posterior.distances)[filled].min(initial=np.inf)
        raise reporting.nothing_accepted(state.status, search.cursor, state.cut.epsilon, closest)
    planned = posterior.status == Status.MAX_SECONDS and kept == inputs.num_samples
    shortfall = None if planned else f"with {kept:,} of {inputs.num_samples:,} draws"
    return reporting.deliver(posterior, shortfall, has_epsilon=bool(inputs.has_epsilon))
