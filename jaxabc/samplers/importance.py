"""ABC importance sampling, and the evidence from it: Algorithms 7 and 8 of Didelot et al. (2010).

For n draws θ from a proposal q, the evidence is (1/n) Σ p(θ) 1[accepted] / q(θ); rejected draws
count in n. Use it to sharpen the evidence of any result, by passing that result as the proposal.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.algorithms import proposals
from jaxabc.algorithms.generations import Population
from jaxabc.algorithms.problem import Problem, Row, make_problem
from jaxabc.core import counts
from jaxabc.core.arguments import check_count, check_epsilon
from jaxabc.core.model.model import Model, template_of
from jaxabc.core.priors.prior import Params, as_prior
from jaxabc.core.pytrees import Struct, select
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.rng.keys import Stream, derive, key_at
from jaxabc.core.rng.threefry import threefry_key
from jaxabc.core.simulation import sample_prior
from jaxabc.core.space import Space
from jaxabc.core.status import Status
from jaxabc.core.weights import effective_sample_size
from jaxabc.engine.packing import Packing
from jaxabc.engine.programs import Bound
from jaxabc.engine.runner import Engine
from jaxabc.engine.search import Search, advance
from jaxabc.samplers import reporting, rounds
from jaxabc.samplers.options import RunOptions, is_unsurveyed, packing_of


def importance_sampling(
    key: Any,
    model: Model,
    observed: Any,
    *,
    proposal: Any,
    epsilon: Any = None,
    num_simulations: float = 100_000,
    num_samples: int = 10_000,
    distance: Any = None,
    kernel: str | None = None,
    missing: str = "error",
    max_seconds: float | None = None,
    batch_size: int | None = None,
    devices: Any = None,
    checkpoint: Any = None,
    progress: bool = True,
) -> Posterior:
    """Simulate `num_simulations` draws from a proposal, and weight those accepted.

    Args:
        proposal: Given like a prior (Algorithm 7), with tails no lighter than the posterior's.
            Or a `Posterior`, around whose draws a Gaussian mixture is built (Algorithm 8); its
            tolerance, distance and kernel are then the defaults. Use a key that it did not use.
        epsilon: The tolerance.
        num_simulations: How many simulations to make.
        num_samples: The most accepted draws to keep. The evidence counts the others too.

    The other arguments are those of `rejection`.
    """
    earlier = proposal if isinstance(proposal, Posterior) else None
    if earlier is not None:
        epsilon = earlier.epsilon if epsilon is None else epsilon
        distance = earlier.distance if distance is None else distance
        kernel = kernel or earlier.info.kernel
    if epsilon is None:
        raise ValueError("importance_sampling needs epsilon, unless the proposal is a Posterior.")
    epsilon, budget = check_epsilon(epsilon), check_count("num_simulations", num_simulations)
    places = min(check_count("num_samples", num_samples), budget)
    problem = make_problem(
        key,
        model,
        observed,
        distance=distance,
        kernel=kernel or "uniform",
        has_epsilon=True,
        budget=budget,
        missing=missing,
        surveyed=not is_unsurveyed(checkpoint),
    )
    if problem.distance.learns:
        raise ValueError("importance_sampling needs a fixed distance, such as posterior.distance.")
    options = RunOptions(max_seconds, batch_size, devices, checkpoint, progress)
    around = None if earlier is None else Population.of(earlier)
    settings = {"num_samples": places, "epsilon": epsilon}
    settings |= {"proposal": around.params} if around else {}
    engine = options.engine("importance sampling", problem, settings, rows=places)
    fitted, point_shape = _proposal(engine, problem, proposal, around)
    packing = packing_of(problem, point_shape)
    cut = rounds.Cut.first(epsilon, problem.distance)
    state = _State(Search.empty(packing, places), np.int32(Status.RUNNING))
    population, state = engine.run(_run, engine, problem, packing, fitted, cut, state)
    search, status = state.search, state.status
    posterior = population.posterior(
        problem,
        "importance sampling",
        simulations=search.cursor,
        invalid=search.invalid,
        status=status,
    )
    if engine.traced:
        return posterior
    reporting.check_anything_valid(problem, status, search.cursor, search.invalid)
    if not float(population.ess):
        raise reporting.nothing_accepted(status, search.cursor, epsilon, np.min(search.scores))
    return reporting.deliver(
        posterior, f"after {posterior.num_simulations:,} simulations", has_epsilon=True
    )


def _proposal(engine: Engine, problem: Problem, proposal: Any, around: Population | None) -> Any:
    model = template_of(problem.model)
    if around is None:
        source = _source(model, as_prior(proposal))
        fallback = engine.call(Bound(sample_prior, model), problem.key)
        return proposals.FixedProposal(fallback, Space(model), source), None
    proposals.check_names(around.params, model)
    count = len(around.log_weights)
    proposer = proposals.make_proposer("local", model, num_samples=count)
    fitted = engine.call(
        Bound(fit, proposer), problem.key, np.int32(0), around.params, around.log_weights
    )
    return fitted, proposer.point_shape


@functools.lru_cache(maxsize=16)
def _source(model: Model, proposal: Any) -> Model:
    """The model with the proposal as its prior; cached, so that using it again compiles nothing."""
    source = model.replace(prior=proposal)
    proposals.check_names(jax.eval_shape(lambda: source.prior.sample(jax.random.key(0))), model)
    return source


def fit(proposer: Any, key: Any, generation: Any, params: Params, log_weights: Any) -> Any:
    """The proposal of one generation of the run with `key`."""
    key = threefry_key(key_at(key, Stream.POPULATION, counts.widen(generation)))
    return proposer.fit(key, params, log_weights)


def draw(shared: Any, key: Any) -> tuple[Row, Any]:
    """One simulation from `proposal`, or from the prior while `from_prior`."""
    problem, cut, proposal, from_prior = shared
    propose = jax.jit(lambda key: proposal.draw(derive(key, Stream.PARAMETERS)))

    def proposed() -> Any:
        params, point = propose(key)
        inside = proposal.allows(params, point)
        return select(inside, params, proposal.fallback), point, inside

    def prior() -> Any:
        point = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), propose.eval_shape(key)[1])
        return sample_prior(problem.model, key), point, jnp.array(True)

    params, point, inside = jax.lax.cond(from_prior, prior, proposed)
    scored = problem.simulate(key, params, cut.distance, inside)
    return Row(params, scored, point), jnp.where(inside, cut.rank(scored), jnp.inf)


def weigh(
    rows: Row, log_ratios: Any, kept: Any, search: Search, cut: rounds.Cut, made: Any
) -> Population:
    """The population of the `kept` rows of a search that made `made` simulations.

    Rows that tie with the last were kept in order of index, so they stand for the dropped ones.
    """
    last = kept & (search.scores == search.scores[-1])
    dropped = jnp.where(last.any(), counts.to_float(search.tied), 0)
    log_weights = log_ratios + jnp.where(last, jnp.log1p(dropped / last.sum()), 0)
    log_weights = jnp.where(kept & jnp.isfinite(log_weights), log_weights, -jnp.inf)
    ess, rate = effective_sample_size(log_weights), (kept.sum() + dropped) / made
    # The weights' mean is known from those kept, and the number accepted from all.
    variance = jnp.maximum(1 / ess - 1 / kept.sum(), 0) + (1 - rate) / (rate * made)
    log_evidence = jax.nn.logsumexp(log_weights) - jnp.log(made)
    summary = (ess, log_evidence, jnp.sqrt(variance), rate)
    return Population(rows.params, rows.scored, log_weights, cut.epsilon, cut.distance, *summary)


class _State(Struct):
    search: Search
    status: Any


def _run(
    engine: Engine,
    problem: Problem,
    packing: Packing,
    proposal: Any,
    cut: rounds.Cut,
    state: _State,
) -> tuple[Population, _State]:
    shared = (problem, cut, proposal, np.asarray(False))

    def step(state: _State) -> _State:
        search = state.search.replace(stop=problem.budget)
        search = advance(engine, draw, packing, problem.key, shared, search)
        where = jnp.where if engine.traced else np.where
        status = where(search.remaining() > 0, np.int32(Status.RUNNING), np.int32(Status.SUCCESS))
        return _State(search, status)

    def describe(state: _State) -> tuple[float, str]:
        made = counts.to_number(state.search.cursor)
        return made / counts.to_number(problem.budget), f"{made:,} simulations"

    state = engine.drive(step, state, describe)
    return engine.call(Bound(_accepted, packing), proposal, cut, state.search), state


def _accepted(packing: Packing, proposal: Any, cut: rounds.Cut, search: Search) -> Population:
    rows = packing.unpack(search.rows)
    kept = (search.scores <= cut.epsilon) & (search.scores < jnp.inf)
    log_ratios = proposal.log_ratio(rows.params, rows.point)
    return weigh(rows, log_ratios, kept, search, cut, counts.to_float(search.cursor))
