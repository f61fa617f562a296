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
from jaxabc.algorithms.population import fit, propose, weigh
from jaxabc.algorithms.problem import Problem, Row, make_problem
from jaxabc.core import counts
from jaxabc.core.arguments import check_count, check_epsilon
from jaxabc.core.model.model import Model, template_of
from jaxabc.core.priors.prior import as_prior
from jaxabc.core.pytrees import Struct
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.rng.keys import check_key
from jaxabc.core.simulation import sample_prior
from jaxabc.core.space import Space
from jaxabc.core.status import Status
from jaxabc.core.types import Devices, DistanceLike, Key, Observed, PathLike, PriorLike, Scalar
from jaxabc.engine.packing import Packing
from jaxabc.engine.programs import Bound
from jaxabc.engine.runner import Engine
from jaxabc.engine.search import Search, advance
from jaxabc.samplers import reporting, rounds
from jaxabc.samplers.options import RunOptions, is_unsurveyed, packing_of


def importance_sampling(
    key: Key,
    model: Model,
    observed: Observed,
    *,
    proposal: PriorLike | Posterior,
    epsilon: Scalar | None = None,
    num_simulations: float = 100_000,
    num_samples: int = 10_000,
    distance: DistanceLike = None,
    kernel: str | None = None,
    missing: str = "error",
    max_seconds: float | None = None,
    batch_size: int | None = None,
    devices: Devices = None,
    checkpoint: PathLike | None = None,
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
        key, model, observed, distance, kernel, missing: As for `rejection`.
        max_seconds, batch_size, devices, checkpoint, progress: As for `rejection`.

    Returns:
        The posterior, with its evidence.

    References:
        Didelot, Everitt, Johansen and Lawson (2010), Algorithms 7 and 8.

    Examples:
        >>> model = jaxabc.Model(
        ...     {"mu": dist.Normal()}, lambda key, p: p["mu"] + jax.random.normal(key)
        ... )
        >>> options = {"proposal": {"mu": dist.Normal(0.5, 1)}, "epsilon": 0.2, "progress": False}
        >>> posterior = jaxabc.importance_sampling(jax.random.key(0), model, [1.0], **options)
        >>> bool(abs(posterior.mean("mu") - 0.5) < 0.2)
        True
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
        check_key(key),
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


def draw(shared: Any, key: Any) -> tuple[Row, Any]:
    """One simulation from `proposal`, or from the prior while `from_prior`, and its score."""
    problem, cut, proposal, from_prior = shared
    row, inside = propose(problem, cut.distance, proposal, from_prior, key)
    return row, jnp.where(inside, cut.rank(row.scored), jnp.inf)


def weigh_search(
    rows: Row, log_ratios: Any, kept: Any, search: Search, cut: rounds.Cut, made: Any
) -> Population:
    """The population of the `kept` rows of a search that made `made` simulations.

    Rows that tie with the last were kept in order of index, so they stand for the dropped ones.
    """
    last = kept & (search.scores == search.scores[-1])
    dropped = jnp.where(last.any(), counts.to_float(search.tied), 0)
    return weigh(rows, log_ratios, kept, (last, dropped), made, cut.epsilon, cut.distance)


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
        status = engine.xp.where(
            search.remaining() > 0, np.int32(Status.RUNNING), np.int32(Status.SUCCESS)
        )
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
    return weigh_search(rows, log_ratios, kept, search, cut, counts.to_float(search.cursor))
