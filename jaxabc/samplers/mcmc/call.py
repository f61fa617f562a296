"""Likelihood-free MCMC in many chains at once: Algorithm F of Marjoram et al. (2003), and kin.

A run has three stages on one budget. A small SMC run finds starting points in every mode. The
chains warm up, and then sample with their proposal frozen. Last, importance sampling around the
draws gives the evidence (Algorithm 8 of Didelot et al. 2010).

Choose it for a model with augmented state, or to use an estimate of the likelihood. For a plain
simulator `smc` needs fewer simulations.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxabc import random
from jaxabc.algorithms.likelihoods import LIKELIHOODS, Likelihood
from jaxabc.algorithms.metropolis import make_transition
from jaxabc.algorithms.problem import Problem, make_problem
from jaxabc.core import counts
from jaxabc.core.arguments import check_choice, check_count, check_epsilon
from jaxabc.core.model.model import Model
from jaxabc.core.priors.from_scipy import translated
from jaxabc.core.priors.prior import as_prior
from jaxabc.core.pytrees import float_dtype
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.rng.distributions import sample_distribution
from jaxabc.core.rng.keys import Stream, check_key, key_at
from jaxabc.core.status import SamplingError, Status
from jaxabc.core.types import Devices, DistanceLike, Key, Observed, PathLike, PriorLike
from jaxabc.engine.runner import Engine
from jaxabc.samplers import reporting
from jaxabc.samplers.chains import call_without_latents
from jaxabc.samplers.mcmc import sampling as mcmc_chains
from jaxabc.samplers.mcmc.starts import Start
from jaxabc.samplers.options import RunOptions, is_unsurveyed, resolve_budget
from jaxabc.samplers.smc.call import proposal_name


def mcmc(
    key: Key,
    model: Model | PriorLike,
    observed: Observed | None,
    *,
    num_samples: int = 1000,
    epsilon: Any = None,
    distance: DistanceLike = None,
    kernel: str = "uniform",
    missing: str = "error",
    max_simulations: float | None = None,
    max_seconds: float | None = None,
    num_chains: int | None = None,
    likelihood: Any = "kernel",
    replicates: int | None = None,
    proposal: Any = None,
    thin: int | None = None,
    warmup: int = 0,
    batch_size: int | None = None,
    devices: Devices = None,
    checkpoint: PathLike | None = None,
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
        num_chains: By default one for every 20 draws, up to 4,096; with augmented state, one for
            every 8 until there are 128.
        likelihood: What stands in for the likelihood. "kernel": the share of the `replicates`
            accepted at `epsilon`. "kernel_density": a Gaussian kernel density estimate from them.
            "synthetic": a Gaussian fitted to them (Wood 2010). Or a function `(key, params)` that
            gives the log of an unbiased estimate, for which the chains are exact.
        replicates: The simulations in a step; by default 1 for "kernel" and 100 for the others.
        proposal: A function from `params` to the distribution of new ones, given like a prior; it
            need not be symmetric. By default a tuned walk, or an augmented model's own moves.
        thin: The steps between draws. By default, enough for them to be nearly independent.
        warmup: The fewest warm-up steps. By default it ends once the thinning is tuned.
        key, observed, distance, kernel, missing: As for `rejection`.
        max_seconds, batch_size, devices, checkpoint, progress: As for `rejection`.

    Returns:
        The chains' draws, one chain after another.

    Raises:
        SamplingError: If no starting point was found. Inside `jit` or `vmap`, read `status`.

    References:
        Marjoram, Molitor, Plagnol and Tavaré (2003), Algorithm F.

    Examples:
        >>> model = jaxabc.Model(
        ...     {"mu": dist.Normal()}, lambda key, p: p["mu"] + jax.random.normal(key)
        ... )
        >>> posterior = jaxabc.mcmc(jax.random.key(0), model, [1.0], epsilon=0.2, progress=False)
        >>> bool(abs(posterior.mean("mu") - 0.5) < 0.2)
        True
    """
    num_samples = check_count("num_samples", num_samples)
    count = (
        _default_chains(num_samples, getattr(model, "augmented", None) is not None)
        if num_chains is None
        else check_count("num_chains", num_chains)
    )
    if count > num_samples:
        raise ValueError(f"num_samples is the total over chains, so it must be at least {count}.")
    estimate = _likelihood(likelihood, replicates, epsilon)
    if callable(likelihood) and not isinstance(model, Model):
        model, observed = _bare_model(as_prior(model)), [0.0]
    epsilon = translated(epsilon, "epsilon")
    tolerance_prior = epsilon if isinstance(epsilon, dist.Distribution) else None
    has_target = epsilon is not None or not estimate.has_tolerance
    budget = resolve_budget(max_simulations, num_samples, has_epsilon=has_target)
    problem = make_problem(
        check_key(key),
        model,
        observed,
        distance=distance,
        kernel=kernel,
        has_epsilon=has_target,
        budget=budget,
        missing=missing,
        surveyed=not is_unsurveyed(checkpoint),
    )
    model = problem.model
    if tolerance_prior is not None:
        _check_tolerance_prior(tolerance_prior, model)
    elif epsilon is not None:
        epsilon = check_epsilon(epsilon)
    moves = make_transition(model, estimate, proposal, records=True)
    thinning = np.int32(0 if thin is None else min(check_count("thin", thin), 2**24))
    warming = np.int32(min(check_count("warmup", warmup, 0), 2**30))
    inputs = mcmc_chains.Inputs(
        problem, thinning, warming, tolerance_prior, moves, count, num_samples
    )
    stages = Start.plan(inputs, budget, has_target)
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
    return engine.run(_run, engine, inputs, stages, epsilon)


def _default_chains(num_samples: int, augmented: bool) -> int:
    """An augmented move is many small kernels, which only a full block of chains repays."""
    fewest = max(min(4, num_samples), min(num_samples // 8, 128) * augmented)
    return int(np.clip(num_samples // 20, fewest, 4096))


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


@functools.lru_cache(maxsize=16)
def _bare_model(prior: Any) -> Model:
    """A model whose simulator is never used; cached, so that a second call compiles nothing."""
    return Model(prior, lambda key, _: random.uniform(key))


def _check_tolerance_prior(prior: Any, model: Model) -> None:
    low = getattr(prior.support, "lower_bound", -1)
    if prior.shape() or (not isinstance(low, jax.core.Tracer) and np.any(np.asarray(low) < 0)):
        raise ValueError("A pseudo-prior for epsilon must be of one number that is never negative.")
    if "epsilon" in (*model.parameter_names, *model.record_names):
        raise ValueError("The chains record their tolerance as 'epsilon'; rename the model's own.")


def _median(key: Any, prior: Any) -> jax.Array:
    keys = key_at(key, Stream.STAGE, counts.widen(2**31 + np.arange(101, dtype=np.uint32)))
    draws = jax.vmap(lambda key: sample_distribution(prior, key, stream=0))(keys)
    return jnp.sort(draws)[50].astype(float_dtype())


def _run(engine: Engine, inputs: mcmc_chains.Inputs, plan: Start, epsilon: Any) -> Posterior:
    problem = inputs.problem
    inputs = inputs.replace(problem=problem.spent_at(counts.from_int(plan.chains_stop)))
    start, state = plan.run(engine, inputs, epsilon)
    if engine.knows_values and int(state.status) != Status.RUNNING:
        return _could_not_start(problem, start, state.chains)
    state = mcmc_chains.run(engine, inputs, state)
    if engine.knows_values and int(state.status) != Status.SUCCESS:
        inputs, state = mcmc_chains.as_far_as_run(inputs, state)
    draws, diagnostics = call_without_latents(engine, mcmc_chains.collect, inputs, state)
    tallied = state.chains
    if inputs.tolerance_prior is None:
        draws, tallied = plan.add_evidence(engine, problem, start, draws, tallied)
    xp = engine.xp
    status = xp.asarray(state.status)
    is_short = xp.asarray(state.is_short) & (epsilon is not None) & (status == Status.SUCCESS)
    status = xp.where(is_short, np.int32(Status.MAX_SIMULATIONS), status)
    posterior = draws.posterior(
        problem, "mcmc", simulations=tallied.cursor, invalid=tallied.invalid, status=status
    )
    written = dict.fromkeys((*problem.model.record_names, "epsilon"))
    names = tuple(name for name in written if name in draws.scored.records)
    info = posterior.info.replace(num_chains=inputs.num_chains, record_names=names)
    posterior = posterior.replace(diagnostics=diagnostics, info=info)
    if not engine.knows_values:
        return posterior
    shortfall = f"with {float(posterior.ess):,.0f} effective of {len(draws.log_weights):,} draws"
    return reporting.deliver(posterior, shortfall, has_epsilon=epsilon is not None)


def _could_not_start(problem: Problem, start: Any, tallied: Any) -> Posterior:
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
        status, tallied.cursor, tallied.level.epsilon, distances.min(initial=np.inf)
    )
    raise (
        SamplingError(f"The chains could not start. {error}")
        if isinstance(error, SamplingError)
        else error
    )
