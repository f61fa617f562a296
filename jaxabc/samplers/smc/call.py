"""Sequential Monte Carlo ABC: for a tolerance of your own, or the evidence. Else try `infer`.

`method="population"`, the default, needs the fewest simulations for a plain simulator. Choose
`method="moves"` for a model with augmented state, for which it is the default, or for dozens of
parameters.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxabc.algorithms import proposals
from jaxabc.algorithms.generations import Population, Schedule, make_schedule
from jaxabc.algorithms.likelihoods import Likelihood
from jaxabc.algorithms.metropolis import make_transition
from jaxabc.algorithms.problem import Problem, make_problem
from jaxabc.core import counts
from jaxabc.core.arguments import check_choice, check_count
from jaxabc.core.model.model import Model
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.rng.keys import check_key
from jaxabc.core.status import Status
from jaxabc.core.types import Devices, DistanceLike, Key, Observed, PathLike, Scalar
from jaxabc.core.weights import SCHEMES
from jaxabc.engine.runner import Engine
from jaxabc.samplers import reporting
from jaxabc.samplers.options import RunOptions, is_unsurveyed, resolve_budget
from jaxabc.samplers.smc import moves as smc_moves
from jaxabc.samplers.smc import population as smc_population

METHODS = ("population", "moves")


def smc(
    key: Key,
    model: Model,
    observed: Observed,
    *,
    num_samples: int = 1000,
    epsilon: Scalar | Sequence[float] | None = None,
    distance: DistanceLike = None,
    kernel: str = "uniform",
    missing: str = "error",
    max_simulations: float | None = None,
    max_seconds: float | None = None,
    method: str | None = None,
    schedule: str = "quantile",
    quantile: float | None = None,
    min_acceptance: float = 0.0,
    max_generations: int = 200,
    scheme: str = "systematic",
    proposal: Any = None,
    num_components: int | None = None,
    start: Posterior | None = None,
    replicates: int = 1,
    num_moves: int | None = None,
    keep_populations: bool = False,
    batch_size: int | None = None,
    devices: Devices = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Posterior:
    """Lead a population of `num_samples` particles from the prior down to a small tolerance.

    A run that cannot get to `epsilon` returns its last whole population, with a status and a
    warning. The result's `history` has a row for each generation.

    Args:
        epsilon: The last tolerance, or a falling list of all of them. Without it the run gets as
            close as its budget allows, with a distance that rescales itself each generation.
        method: "population" (importance sampling from the last generation) or "moves" (Markov
            moves). By default the first, unless the model has augmented state.
        schedule: Whether each tolerance keeps a share of the particles ("quantile") or of their
            effective sample size ("ess").
        quantile: That share. By default 0.3 for "moves"; for "population", 0.1 with `epsilon` and
            0.25 without. Its proposal is built around at least a quarter of the particles.
        min_acceptance: Stop once a generation accepts less than this share of its proposals.
        max_generations: Stop after this many generations.
        scheme: Resampling: "systematic", "stratified", "residual" or "multinomial".
        proposal: For "population", Gaussians with "local" (the default) or "global" covariance, on
            unconstrained scales. For either method, a function from a particle's `params` to the
            distribution of new ones, given like a prior.
        num_components: For "population": the resampled particles that the proposal is a mixture
            of; by default a quarter, from 100 to 2,000. The weights are exact for any number,
            and take time in proportion to num_samples × num_components.
        start: For "population": an earlier result for this model and observation, to go on from
            instead of the prior. Use a key that it did not use.
        replicates: For "moves": the simulations for each particle.
        num_moves: For "moves": the steps in each generation. By default, until the particles have
            forgotten where they stood.
        keep_populations: Whether the result keeps every generation, as `populations`. The run holds
            room for `max_generations` of them.
        checkpoint: A file in which the run is saved, and from which it resumes. Given a smaller
            `epsilon` or a larger budget, a finished run goes on.
        key, model, observed, num_samples, distance, kernel, missing: As for `rejection`.
        max_simulations, max_seconds, batch_size, devices, progress: As for `rejection`.

    Returns:
        The last whole population, with its evidence and `history`.

    References:
        Didelot, Everitt, Johansen and Lawson (2010), Algorithms 4 and 5.

    Examples:
        >>> model = jaxabc.Model(
        ...     {"mu": dist.Normal()}, lambda key, p: p["mu"] + jax.random.normal(key)
        ... )
        >>> posterior = jaxabc.smc(jax.random.key(0), model, [1.0], epsilon=0.2, progress=False)
        >>> bool(abs(posterior.mean("mu") - 0.5) < 0.2)
        True
    """
    size, has_epsilon = check_count("num_samples", num_samples, 2), epsilon is not None
    budget = resolve_budget(
        max_simulations, size, has_epsilon=has_epsilon, timed=max_seconds is not None
    )
    if start is not None and distance is None and has_epsilon:
        distance = start.distance  # The new tolerance is on the scale of the old.
    problem = make_problem(
        check_key(key),
        model,
        observed,
        distance=distance,
        kernel=kernel,
        has_epsilon=has_epsilon,
        budget=budget,
        missing=missing,
        surveyed=not is_unsurveyed(checkpoint),
    )
    model = problem.model
    if method is None:
        method = "population" if model.augmented is None else "moves"
    check_choice("method", method, METHODS)
    check_choice("scheme", scheme, SCHEMES)
    _check_belongs(method, "population", num_components=num_components, start=start)
    _check_belongs(
        method, "moves", replicates=None if replicates == 1 else replicates, num_moves=num_moves
    )
    plan = make_schedule(
        epsilon,
        method=method,
        schedule=schedule,
        quantile=quantile,
        min_acceptance=min_acceptance,
        max_generations=max_generations,
    )
    replicates = check_count("replicates", replicates)
    if budget < size * replicates:
        raise ValueError(
            f"max_simulations ({budget:,}) is less than the {size * replicates:,} that the first "
            "generation needs; raise it, or lower num_samples."
        )
    settings = {
        "num_samples": size,
        "schedule": [schedule, round(float(plan.quantile), 6), max_generations],
        "scheme": scheme,
        "proposal": [proposal_name(proposal), num_components],
        "replicates or num_moves": [replicates, num_moves],
    }
    settings |= {"start": start.samples} if start is not None else {}
    settings |= {"keep_populations": True} if keep_populations else {}
    options = RunOptions(max_seconds, batch_size, devices, checkpoint, progress)
    label = f"smc ({method})"
    engine = options.engine(label, problem, settings, rows=size * replicates, more=plan)
    state: Any
    if method == "population":
        proposer = proposals.make_proposer(
            proposal or "local",
            model,
            num_components=num_components,
            num_samples=size,
            scheme=scheme,
        )
        inputs = smc_population.Inputs(problem, plan, proposer)
        first = None if start is None else _starting_population(engine, problem, start, size)
        state = smc_population.initial_state(inputs, size, first)
        if keep_populations:
            state = state.replace(history=state.history.keeping(state.population))
        state = engine.run(smc_population.run, engine, inputs, state)
        tallied = state.search
    else:
        steps = np.int32(0 if num_moves is None else check_count("num_moves", num_moves))
        moves = make_transition(model, Likelihood("kernel", replicates), proposal, records=False)
        moving = smc_moves.Inputs(problem, plan, steps, moves, scheme)
        state = engine.run(smc_moves.run, engine, moving, size, keep_populations)
        tallied = state.chains
    posterior = state.population.posterior(
        problem,
        label,
        simulations=tallied.cursor,
        invalid=tallied.invalid,
        status=state.status,
        history=state.history.columns(trim=not engine.traced),
    )
    kept = state.history.populations(trim=not engine.traced)
    posterior = posterior.replace(diagnostics=posterior.diagnostics | kept)
    return posterior if engine.traced else _report(problem, plan, state, posterior)


def proposal_name(option: Any) -> str:
    """What a checkpoint remembers of an option that is a name or a function."""
    return option if isinstance(option, str) else getattr(option, "__name__", type(option).__name__)


def _check_belongs(method: str, owner: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None and method != owner:
            raise ValueError(f"{name} is an option of method={owner!r}, not of {method!r}.")


def _starting_population(
    engine: Engine, problem: Problem, start: Posterior, size: int
) -> Population:
    if not isinstance(start, Posterior):
        raise TypeError(f"start must be a Posterior; got {type(start).__name__}.")
    proposals.check_names(start.info.parameter_names, problem.model)
    if not engine.traced and not np.array_equal(start.observed, problem.observed):
        raise ValueError("start is a posterior for another observation.")
    template = Population.empty(problem, size)
    return engine.call(smc_population.follow_on, problem, Population.of(start), template)


def _report(problem: Problem, plan: Schedule, state: Any, posterior: Posterior) -> Posterior:
    status, made = posterior.status, posterior.simulation_count
    if counts.to_number(made) or not float(posterior.ess):
        reporting.check_anything_valid(problem, status, made, posterior.invalid_count)
    if not float(posterior.ess):
        closest = (
            np.nanmin(state.chains.particles.outcome.scored.distance)
            if hasattr(state, "chains")
            else np.inf
        )
        raise reporting.nothing_accepted(status, made, plan.listed[0], closest)
    closest = np.asarray(posterior.distances)[np.asarray(posterior.log_weights) > -np.inf].min()
    if int(state.history.length) == 1 and closest > plan.listed[0]:
        raise reporting.nothing_accepted(status, made, plan.listed[0], closest)
    shortfall = f"at epsilon = {float(posterior.epsilon):.4g}"
    if plan.has_target:
        shortfall += f" instead of {float(plan.target):.4g} (smallest distance {closest:.4g})"
    expected = not plan.has_target and status in (Status.MAX_SECONDS, Status.LOW_ACCEPTANCE)
    return reporting.deliver(
        posterior, None if expected else shortfall, has_epsilon=bool(plan.has_target)
    )
