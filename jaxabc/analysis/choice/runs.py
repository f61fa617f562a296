"""Runs several models on one scale and tolerance, and compares them."""

import contextlib
import time
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxabc.algorithms.problem import scalar
from jaxabc.algorithms.proposals import GaussianProposer
from jaxabc.analysis.choice.comparison import (
    BOUND,
    Comparison,
    compare,
    prior_probabilities,
    shared_summaries,
)
from jaxabc.core import counts
from jaxabc.core.arguments import check_choice, check_count, check_seconds
from jaxabc.core.data.observations import follow_distance, keep_summaries, places_of, present
from jaxabc.core.kernels import log_kernel
from jaxabc.core.model.model import Model, check_model, template_of
from jaxabc.core.pytrees import float_dtype
from jaxabc.core.results.posterior import Info, Posterior, keep_draws
from jaxabc.core.rng.keys import check_key, stage_key
from jaxabc.core.status import JaxabcWarning, SamplingError, Status, warn
from jaxabc.core.types import Devices, DistanceLike, Key, Observed, Scalar
from jaxabc.core.weights import effective_size
from jaxabc.distances import Distance, resolve_distance
from jaxabc.engine.simulation import Simulations
from jaxabc.samplers.options import resolve_budget
from jaxabc.samplers.rejection import rejection
from jaxabc.samplers.smc import joint
from jaxabc.samplers.smc.call import smc

METHODS = ("evidence", "rejection", "joint")
_PILOT = 1000
_FEW_DRAWS = 10


def choose_model(
    key: Key,
    models: Mapping[str, Model],
    observed: Observed,
    *,
    method: str = "evidence",
    prior: Mapping[str, float] | None = None,
    num_samples: int = 1000,
    epsilon: Scalar | None = None,
    distance: DistanceLike = None,
    kernel: str = "uniform",
    missing: str = "error",
    max_simulations: float | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    devices: Devices = None,
    progress: bool = True,
) -> Comparison:
    """The probability of each model, given summaries that all of them compute.

    Args:
        key: A PRNG key.
        models: The models, by name.
        observed: The observed summaries, as for `rejection`.
        method: "evidence" runs `smc` on each model and compares their evidences; it is the most
            accurate, above all for an unlikely model. "rejection" draws the model too from its
            prior (Algorithm 6 of Didelot et al. 2010), and "joint" runs SMC over the model and its
            parameters together; for these two, a draw costs a simulation of every JAX model.
        prior: Prior probabilities or odds, by name; by default equal.
        num_samples: Draws for each model by "evidence"; otherwise, in all.
        epsilon: The shared tolerance. By default, as small as the budget allows.
        distance, kernel, missing, batch_size, devices, progress: As for `smc`.
        max_simulations, max_seconds: The budget for all the models together.

    Returns:
        The models' probabilities and Bayes factors, and each one's posterior.

    Examples:
        >>> def simulator(key, params):
        ...     return {"x": params["mu"] + jax.random.normal(key)}
        >>> near, far = (jaxabc.Model({"mu": dist.Normal(c, 1)}, simulator) for c in (0, 2))
        >>> comparison = jaxabc.choose_model(
        ...     jax.random.key(0), {"near": near, "far": far}, {"x": 0.0},
        ...     method="rejection", epsilon=0.2, progress=False,
        ... )
        >>> round(comparison.log_bayes_factor("near", "far"))
        1
    """
    check_key(key)
    check_choice("method", method, METHODS)
    prior_probabilities(models, prior, Model)
    shared = shared_summaries({name: check_model(model, key) for name, model in models.items()})
    names, observed = present(observed, shared, missing)
    places = places_of(names, shared)  # The models may each have their own names for them.
    models = {
        name: keep_summaries(model, [model.summary_names[i] for i in places])
        for name, model in models.items()
    }
    distance = follow_distance(distance, shared, names)
    distance = resolve_distance(distance, observed, names, has_epsilon=epsilon is not None)
    size = check_count("num_samples", num_samples)
    budget = resolve_budget(max_simulations, size, has_epsilon=epsilon is not None)
    budget *= len(models) if max_simulations is None else 1
    options = {
        "num_samples": size,
        "epsilon": epsilon,
        "kernel": kernel,
        "batch_size": batch_size,
        "devices": devices,
        "progress": progress,
    }
    with _without_early_stops():
        if method == "evidence":
            runs = _separately(key, models, observed, distance, budget, max_seconds, options)
        else:
            options |= {"distance": distance, "max_simulations": budget, "max_seconds": max_seconds}
            runs = _together(key, models, observed, method, options)
    comparison = compare(runs, prior=prior)
    for name, run in runs.items():
        if run.status not in (Status.SUCCESS, Status.MAX_SECONDS) and run.ess < _FEW_DRAWS:
            warn(
                f"The model {name!r} has {float(run.ess):.0f} effective draws at the shared "
                f"tolerance, so its probability is rough, or only bounded: {run.status.message}."
            )
    return comparison


@contextlib.contextmanager
def _without_early_stops() -> Iterator[None]:
    """A model that stops short of the tolerance is no fault here: it just fits badly."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "smc.* stopped early", JaxabcWarning)
        yield


def _separately(
    key: Key,
    models: Mapping[str, Model],
    observed: Observed,
    distance: Distance,
    budget: int,
    max_seconds: float | None,
    options: dict[str, Any],
) -> dict[str, Posterior]:
    """Without a tolerance, a quarter of the budget finds the one that the best model can reach."""
    deadline = time.monotonic() + check_seconds(max_seconds)
    share, made = budget // len(models), dict.fromkeys(models, 0)
    if distance.learns:
        pilot = min(_PILOT, max(share // 10, 1))
        distance = _pooled(stage_key(key, 0), models, observed, distance, pilot, options)
        made = dict.fromkeys(models, pilot)
    runs: dict[str, Posterior] = {}

    def run(stage: int, name: str, simulations: int, turns_left: float, **more: Any) -> None:
        seconds = max_seconds and max((deadline - time.monotonic()) / turns_left, 0.01)
        limits: dict[str, Any] = {
            "max_simulations": simulations,
            "max_seconds": seconds,
            "distance": distance,
        }
        runs[name] = smc(stage_key(key, stage), models[name], observed, **options | limits | more)
        made[name] += runs[name].num_simulations
        if runs[name].status == Status.INTERRUPTED:
            raise KeyboardInterrupt

    epsilon, size, count = options["epsilon"], options["num_samples"], len(models)
    for i, name in enumerate(models):
        if epsilon is None:
            run(1 + i, name, min(max(share // 4, size), share - made[name]), 4 * count - i)
        else:
            run(1 + i, name, share - made[name], count - i)
    if epsilon is None:
        epsilon = min(float(result.epsilon) for result in runs.values())
        for i, name in enumerate(models):
            if float(runs[name].epsilon) > epsilon and share - made[name] >= size:
                first = runs[name]
                start = {"start": first} if models[name].augmented is None else {}
                run(1 + count + i, name, share - made[name], count - i, epsilon=epsilon, **start)
                runs[name] = min(first, runs[name], key=lambda result: float(result.epsilon))
    target = float(np.ravel(epsilon)[-1])
    return {
        name: _narrowed(result, target).replace(simulation_count=counts.from_int(made[name]))
        for name, result in runs.items()
    }


def _pooled(
    key: Key,
    models: Mapping[str, Model],
    observed: Observed,
    distance: Distance,
    count: int,
    options: Any,
) -> Distance:
    """The distance, fitted to prior simulations of all the models."""
    where = {name: options[name] for name in ("batch_size", "devices")}
    rows = [Simulations(key, model, **where).rows(0, count).summaries for model in models.values()]
    return jax.jit(Distance.fit)(distance, np.concatenate(rows), observed).fixed()


def _together(
    key: Key, models: Mapping[str, Model], observed: Observed, method: str, options: dict[str, Any]
) -> dict[str, Posterior]:
    model = joint.joint_model(tuple(models.values()))
    if method == "rejection":
        whole = rejection(key, model, observed, **options)
    else:
        count = max(min(options["num_samples"] // 2, 2000), 100)
        templates = map(template_of, models.values())
        proposers = tuple(GaussianProposer(m, True, count, "systematic") for m in templates)
        whole = smc(key, model, observed, proposal=joint.JointProposer(proposers), **options)
        if options["epsilon"] is not None:
            whole = _narrowed(whole, float(np.ravel(options["epsilon"])[-1]))
            if not float(whole.ess):
                raise SamplingError(
                    "No model had a draw accepted. Raise epsilon or max_simulations."
                )
    runs = {}
    for i, (name, own) in enumerate(models.items()):
        chosen = np.asarray(whole.samples[joint.INDEX]) == i
        scaled = whole.replace(log_evidence=scalar(float(whole.log_evidence) + np.log(len(models))))
        run = _reweighted(scaled, np.where(chosen, 0, -np.inf))
        info = Info.of(own, f"{whole.info.sampler} over models", kernel=whole.info.kernel)
        runs[name] = run.replace(samples=joint.part(run.samples, i), info=info, model=own)
    return runs


def _narrowed(posterior: Posterior, epsilon: float) -> Posterior:
    """A result at a smaller tolerance than the one it reached."""
    if np.asarray(posterior.epsilon) <= scalar(epsilon):
        return posterior
    kernel, distances = posterior.info.kernel, posterior.distances
    factors = log_kernel(kernel, distances, epsilon) - log_kernel(
        kernel, distances, posterior.epsilon
    )
    return _reweighted(posterior, np.asarray(factors)).replace(epsilon=scalar(epsilon))


def _reweighted(posterior: Posterior, log_factors: np.ndarray) -> Posterior:
    """The result, and its evidence, for a kernel that is the old one times `exp(log_factors)`."""
    old = np.asarray(posterior.weights, float)
    new = old * np.exp(np.nan_to_num(log_factors, nan=-np.inf))
    kept, total = new > 0, new.sum()
    ess = effective_size(new)
    added = max(1 / ess - np.sum(old**2), 0) if total else np.inf
    bound = float(posterior.log_evidence) + np.log(min(3 / float(posterior.ess), 1))
    with np.errstate(divide="ignore"):
        log_evidence = float(posterior.log_evidence) + np.log(total)
    return keep_draws(posterior, kept).replace(
        log_weights=np.log(new[kept]).astype(float_dtype()),
        ess=scalar(ess),
        log_evidence=scalar(log_evidence),
        log_evidence_se=scalar(np.sqrt(float(posterior.log_evidence_se) ** 2 + added)),
        diagnostics=posterior.diagnostics | ({} if total else {BOUND: scalar(bound)}),
    )
