"""Likelihood-free MCMC in many chains at once: Algorithm F of Marjoram et al. (2003), and kin.

A run has three stages on one budget. A small SMC run finds starting points in every mode. The
chains warm up, and then sample with their proposal frozen. Last, importance sampling around the
draws gives the evidence (Algorithm 8 of Didelot et al. 2010).

Choose it for a model with augmented state, or to use an estimate of the likelihood. For a plain
simulator `smc` needs fewer simulations.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxabc.core import counts, random
from jaxabc.core.checks import check_choice, check_count, check_epsilon
from jaxabc.core.keys import Stream, key_at
from jaxabc.core.model import Model
from jaxabc.core.posterior import Posterior
from jaxabc.core.priors import as_prior
from jaxabc.core.pytrees import float_dtype
from jaxabc.core.sampling import sample_distribution
from jaxabc.core.space import Space
from jaxabc.core.status import SamplingError, Status, warn
from jaxabc.engine.programs import Bound
from jaxabc.engine.runner import Engine
from jaxabc.engine.search import Search
from jaxabc.samplers import (
    importance,
    mcmc_chains,
    proposals,
    reporting,
    sieve,
    smc_moves,
    smc_population,
)
from jaxabc.samplers.likelihoods import LIKELIHOODS, Likelihood
from jaxabc.samplers.populations import Population
from jaxabc.samplers.problem import Problem, RunOptions, make_problem, resolve_budget, scalar
from jaxabc.samplers.smc import QUANTILES, make_kernel, make_schedule, proposal_name

_FEWEST_STARTING_PARTICLES = 500
_EVIDENCE_SHARE = 0.1
_LARGEST_R_HAT = 1.1


def mcmc(
    key: Any,
    model: Any,
    observed: Any,
    *,
    num_samples: int = 1000,
    epsilon: Any = None,
    distance: Any = None,
    kernel: str = "uniform",
    max_simulations: float | None = None,
    max_seconds: float | None = None,
    num_chains: int | None = None,
    likelihood: Any = "kernel",
    replicates: int | None = None,
    proposal: Any = None,
    thin: int | None = None,
    warmup: int = 0,
    batch_size: int | None = None,
    devices: Any = None,
    checkpoint: Any = None,
    progress: bool = True,
) -> Posterior:
    """Run Markov chains whose stationary distribution is the ABC posterior.

    The result has `acceptance_rate`, `r_hat` and `chains(name)`, and its `ess` allows for the
    chains' autocorrelation. Stuck chains and a high R-hat are warned of.

    Args:
        model: The model. With a `likelihood` function, its prior alone will do, and `observed`
            may then be None.
        num_samples: The draws to return, over all chains.
        epsilon: The tolerance; by default as small as the budget allows. Or a NumPyro
            distribution: each chain then has its own tolerance under that pseudo-prior (Bortot et
            al. 2007), recorded as `samples["epsilon"]`; keep the draws where it is small.
        max_simulations: A hard cap on all three stages. By default 1e8 with `epsilon` or an
            estimated likelihood, and 1e6 otherwise.
        num_chains: By default one for every 20 draws, up to 4,096.
        likelihood: What stands in for the likelihood. "kernel": the share of the `replicates`
            accepted at `epsilon`. "kernel_density": a Gaussian kernel density estimate from them.
            "synthetic": a Gaussian fitted to them (Wood 2010). Or a function `(key, params)` that
            gives the log of an unbiased estimate, for which the chains are exact.
        replicates: The simulations in a step; by default 1 for "kernel" and 100 for the others.
        proposal: A function from `params` to the distribution of new ones, given like a prior; it
            need not be symmetric. By default a tuned walk, or an augmented model's own moves.
        thin: The steps between draws. By default, enough for them to be nearly independent.
        warmup: The fewest warm-up steps. By default it ends once the thinning is tuned.

    The other arguments are those of `rejection`.

    Raises:
        SamplingError: If no starting point was found. Inside `jit` or `vmap`, read `status`.
    """
    num_samples = check_count("num_samples", num_samples)
    count = (
        _default_chains(num_samples)
        if num_chains is None
        else check_count("num_chains", num_chains)
    )
    if count > num_samples:
        raise ValueError(f"num_samples is the total over chains, so it must be at least {count}.")
    estimate = _likelihood(likelihood, replicates, epsilon)
    if callable(likelihood) and not isinstance(model, Model):
        model, observed = _bare_model(model), [0.0]
    tolerance_prior = epsilon if isinstance(epsilon, dist.Distribution) else None
    has_target = epsilon is not None or not estimate.has_tolerance
    budget = resolve_budget(max_simulations, num_samples, has_epsilon=has_target)
    problem = make_problem(
        key,
        model,
        observed,
        distance=distance,
        kernel=kernel,
        has_epsilon=has_target,
        budget=budget,
    )
    if tolerance_prior is not None:
        _check_tolerance_prior(tolerance_prior, model)
    elif epsilon is not None:
        epsilon = check_epsilon(epsilon)
    moves = make_kernel(model, estimate, proposal, records=True)
    thinning = np.int32(0 if thin is None else min(check_count("thin", thin), 2**24))
    warming = np.int32(min(check_count("warmup", warmup, 0), 2**30))
    inputs = mcmc_chains.Inputs(
        problem, thinning, warming, tolerance_prior, moves, count, num_samples
    )
    stages = _Stages.of(inputs, budget, has_target)
    settings = {
        "num_samples or num_chains": [num_samples, count],
        "epsilon": [np.asarray(x) for x in jax.tree.leaves(epsilon)] if checkpoint else None,
        "max_simulations": budget,
        "likelihood": [proposal_name(likelihood), estimate.replicates],
        "proposal": proposal_name(proposal),
        "thin or warmup": [int(thinning), int(warming)],
    }
    options = RunOptions(max_seconds, batch_size, devices, checkpoint, progress)
    rows = max(num_samples, count * (moves.slots + estimate.replicates))
    engine = options.engine("mcmc", problem, settings, rows=rows, more=epsilon)
    if tolerance_prior is not None:
        epsilon = engine.call(_median, key, tolerance_prior)
    return _run(engine, inputs, stages, epsilon)


def _default_chains(num_samples: int) -> int:
    return int(np.clip(num_samples // 20, min(4, num_samples), 4096))


def _likelihood(kind: Any, replicates: int | None, epsilon: Any) -> Likelihood:
    if not callable(kind):
        check_choice("likelihood", kind, LIKELIHOODS)
    elif replicates not in (None, 1):
        raise ValueError("replicates does not apply to a likelihood function; average inside it.")
    if kind != "kernel" and epsilon is not None:
        raise ValueError("epsilon applies only to likelihood='kernel'; leave it out.")
    fitted = kind in ("kernel_density", "synthetic")
    if replicates is None:
        return Likelihood(kind, 100 if fitted else 1)
    return Likelihood(kind, check_count("replicates", replicates, 4 if fitted else 1))


def _bare_model(prior: Any) -> Model:
    return _model_of(tuple(prior.items()) if isinstance(prior, dict) else as_prior(prior))


@functools.lru_cache(maxsize=16)
def _model_of(prior: Any) -> Model:
    """A model whose simulator is never used; cached, so that a second call compiles nothing."""
    return Model(
        dict(prior) if isinstance(prior, tuple) else prior, lambda key, _: random.uniform(key)
    )


def _check_tolerance_prior(prior: Any, model: Model) -> None:
    low = getattr(prior.support, "lower_bound", -1)
    if prior.shape() or (not isinstance(low, jax.core.Tracer) and np.any(np.asarray(low) < 0)):
        raise ValueError("A pseudo-prior for epsilon must be of one number that is never negative.")
    if "epsilon" in (*model.parameter_names, *model.record_names):
        raise ValueError("The chains record their tolerance as 'epsilon'; rename the model's own.")


def _median(key: Any, prior: Any) -> jax.Array:
    keys = key_at(key, Stream.STAGE, counts.widen(2**31 + jnp.arange(101, dtype=jnp.uint32)))
    draws = jax.vmap(lambda key: sample_distribution(prior, key, stream=0))(keys)
    return jnp.sort(draws)[50].astype(float_dtype())


@dataclasses.dataclass(frozen=True)
class _Stages:
    """How a run is shared out: the starting particles, and the index at which each stage ends."""

    by_moves: bool
    particles: int
    start: int
    chains: int

    @classmethod
    def of(cls, inputs: mcmc_chains.Inputs, budget: int, has_target: bool) -> "_Stages":
        kernel, draws = inputs.kernel, inputs.length * inputs.num_chains
        by_moves = kernel.augmented or not kernel.likelihood.has_tolerance
        replicates = kernel.likelihood.replicates
        needed = max(3 * draws * replicates, 100 * replicates)
        if budget < needed:
            raise ValueError(
                f"max_simulations ({budget:,}) is too few for {inputs.num_samples:,} draws: mcmc "
                f"needs at least {needed:,}. Raise it, or lower num_samples."
            )
        cost = replicates if by_moves else 1
        particles = max(_FEWEST_STARTING_PARTICLES, inputs.num_chains)
        particles = min(particles, max(budget // (200 * cost if by_moves else 20), 20))
        start = budget // 2
        if not has_target:  # The start's budget sets the tolerance: one that the chains can afford.
            share = particles / (6 * max(Space(inputs.problem.model).size, 1) * draws)
            start = int(min(max(budget * (0.2 if by_moves else share), 10 * particles), start))
        has_evidence = not by_moves and inputs.tolerance_prior is None
        return cls(by_moves, particles, start, int(budget * (1 - _EVIDENCE_SHARE * has_evidence)))


def _run(engine: Engine, inputs: mcmc_chains.Inputs, stages: _Stages, epsilon: Any) -> Posterior:
    problem, kernel = inputs.problem, inputs.kernel
    early = problem.spent_at(counts.from_int(stages.start))
    inputs = inputs.replace(problem=problem.spent_at(counts.from_int(stages.chains)))
    start: Any
    if stages.by_moves:
        schedule = make_schedule(
            epsilon if kernel.likelihood.has_tolerance else 0, "quantile", QUANTILES["moves"]
        )
        moving = smc_moves.Inputs(early, schedule, np.int32(0), kernel, "systematic")
        start = smc_moves.run(engine, moving, stages.particles)
        tallied = start.chains
        target = tallied.level.epsilon if epsilon is None else epsilon
        state = engine.call(mcmc_chains.from_chains, inputs, tallied, target)
    else:
        proposer = proposals.make_proposer(
            "local",
            problem.model,
            num_components=None,
            num_samples=stages.particles,
            scheme="systematic",
        )
        seeking = smc_population.Inputs(
            early, make_schedule(epsilon, "quantile", QUANTILES["population"]), proposer
        )
        start = smc_population.run(
            engine, seeking, smc_population.initial_state(seeking, stages.particles)
        )
        tallied = start.search
        target = start.population.epsilon if epsilon is None else epsilon
        totals = (tallied.cursor, tallied.invalid)
        state = engine.call(mcmc_chains.from_population, inputs, start.population, target, *totals)
    if not engine.traced and int(state.status) != Status.RUNNING:
        return _could_not_start(problem, start, tallied, target)

    state = mcmc_chains.run(engine, inputs, state)
    cut_short = not engine.traced and int(state.status) != Status.SUCCESS
    if cut_short:
        inputs, state = mcmc_chains.as_far_as_run(inputs, state)
    population, diagnostics = engine.call(mcmc_chains.collect, inputs, state)
    tallied, status, evidence = state.chains, state.status, None
    if stages.by_moves:
        evidence = start.population
    elif inputs.tolerance_prior is None and not cut_short:
        evidence, tallied = _evidence(
            engine, problem, seeking, start.population, population, tallied
        )
    xp: Any = jnp if engine.traced else np
    if evidence is not None and inputs.tolerance_prior is None:
        known = xp.asarray(evidence.ess) > 0
        if stages.by_moves:
            known &= xp.asarray(start.status) == Status.SUCCESS
            known &= xp.asarray(start.chains.level.tie_weight) == 1
        population = population.replace(
            log_evidence=xp.where(known, evidence.log_evidence, scalar(np.nan)),
            log_evidence_se=xp.where(known, evidence.log_evidence_se, scalar(np.nan)),
        )
    short = (
        xp.asarray(state.is_short) & (epsilon is not None) & (xp.asarray(status) == Status.SUCCESS)
    )
    status = xp.where(short, np.int32(Status.MAX_SIMULATIONS), status)
    posterior = population.posterior(
        problem, "mcmc", simulations=tallied.cursor, invalid=tallied.invalid, status=status
    )
    records = [
        n for n in (*problem.model.record_names, "epsilon") if n in population.scored.records
    ]
    info = posterior.info.replace(num_chains=inputs.num_chains, record_names=tuple(records))
    posterior = posterior.replace(diagnostics=diagnostics, info=info)
    return posterior if engine.traced else _report(posterior)


def _evidence(
    engine: Engine,
    problem: Problem,
    seeking: Any,
    start: Population,
    draws: Population,
    chains: Any,
) -> tuple[Population, Search]:
    """Algorithm 8. It has the shapes of the starting run, and so reuses its compiled simulator."""
    generation = np.int32(len(seeking.schedule.listed))
    fitted = engine.call(
        Bound(importance.fit, seeking.proposer),
        problem.key,
        generation,
        draws.params,
        draws.log_weights,
    )
    size = len(start.log_weights)
    stop = engine.call(
        _evidence_stop, chains.cursor, problem.budget, start.acceptance_rate, np.int32(size)
    )
    search = Search.empty(seeking.packing, size, chains.cursor).replace(
        stop=stop, invalid=chains.invalid
    )
    cut = sieve.Cut(draws.epsilon, draws.distance, np.asarray(False))
    return importance.run(engine, problem, seeking.packing, fitted, cut, search)[:2]


def _evidence_stop(cursor: Any, budget: Any, rate: Any, size: Any) -> jax.Array:
    wanted = jnp.fmin(2 * size / rate, counts.to_float(budget) * _EVIDENCE_SHARE)
    return counts.minimum(counts.add(cursor, counts.from_float(wanted)), budget)


def _could_not_start(problem: Problem, start: Any, tallied: Any, epsilon: Any) -> Posterior:
    """Raise; but after Ctrl-C, give the population that the search for a start had reached."""
    population, status = start.population, Status(int(start.status))
    if status == Status.INTERRUPTED and float(population.ess):
        totals = {"simulations": tallied.cursor, "invalid": tallied.invalid}
        posterior = population.posterior(
            problem, "mcmc's starting run", status=start.status, **totals
        )
        return reporting.deliver(posterior, f"at epsilon = {float(population.epsilon):.4g}")
    reporting.check_anything_valid(problem, status, tallied.cursor, tallied.invalid)
    distances = np.asarray(population.scored.distance)[np.asarray(population.log_weights) > -np.inf]
    error = reporting.nothing_accepted(
        status, tallied.cursor, epsilon, distances.min(initial=np.inf)
    )
    raise (
        SamplingError(f"The chains could not start. {error}")
        if isinstance(error, SamplingError)
        else error
    )


def _report(posterior: Posterior) -> Posterior:
    stuck, count = int(posterior.diagnostics["stuck_chains"]), posterior.info.num_chains
    worst = {name: float(np.max(value)) for name, value in posterior.r_hat.items()}
    unmixed = [name for name, value in worst.items() if value > _LARGEST_R_HAT]
    problems = [f"{stuck:,} of {count:,} chains are stuck: they never moved"] if stuck else []
    problems += [f"R-hat of {name!r} is {worst[name]:.2f}" for name in unmixed[:3]]
    if problems:
        warn(
            f"The chains have not mixed ({'; '.join(problems)}). Raise max_simulations, thin or "
            "epsilon, or use smc."
        )
    draws = len(posterior.log_weights)
    return reporting.deliver(
        posterior, f"with {float(posterior.ess):,.0f} effective of {draws:,} draws"
    )
