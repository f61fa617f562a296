"""Turns a status into the error or warning that the user sees, outside `jit` and `vmap`."""

from typing import Any

import jax
import numpy as np

from jaxabc.algorithms.problem import Problem
from jaxabc.core import counts
from jaxabc.core.data.precision import check_resolution
from jaxabc.core.results.posterior import Posterior, keep_draws
from jaxabc.core.results.verdict import warn_of
from jaxabc.core.rng.keys import Stream, key_at
from jaxabc.core.simulation import sample_prior
from jaxabc.core.status import GUIDE, SamplingError, Status, warn


def check_anything_valid(problem: Problem, status: Any, simulations: Any, invalid: Any) -> None:
    """Raise if every simulation was invalid, or if Ctrl-C came before any had finished."""
    made = counts.to_number(simulations)
    if made > counts.to_number(invalid):
        return
    if int(status) == Status.INTERRUPTED:
        raise KeyboardInterrupt
    if not made:
        raise SamplingError(f"No simulation was made: {Status(int(status)).message}.")
    key = key_at(problem.key, Stream.SIMULATOR, counts.from_int(0))
    example = {name: np.asarray(x).tolist() for name, x in sample_prior(problem.model, key).items()}
    raise SamplingError(
        f"All {made:,} simulations were invalid: the simulator, summary or distance gave NaN or "
        f"infinity (or the distance was negative) for every draw, such as {example}. See {GUIDE}."
    )


def nothing_accepted(status: Any, simulations: Any, epsilon: Any, closest: Any) -> BaseException:
    """The error for a run that came no nearer than `closest`."""
    if int(status) == Status.INTERRUPTED:
        return KeyboardInterrupt()
    return SamplingError(
        f"None of {counts.to_number(simulations):,} simulations was accepted at epsilon = "
        f"{float(epsilon):.6g}; the smallest distance seen was {float(closest):.6g}. Raise epsilon "
        "or the budget, or leave epsilon out to get as close as the budget allows."
    )


def deliver(posterior: Posterior, shortfall: str | None, *, has_epsilon: bool = False) -> Posterior:
    """Drop the rows that have no weight; warn of invalid simulations, a `shortfall` and doubts.

    A tolerance that the user chose, and that was reached, is not warned of for being wide.
    """
    kept = np.asarray(posterior.log_weights) > -np.inf
    if not kept.all():
        posterior = keep_draws(posterior, kept)
    check_resolution(posterior.observed, posterior.summaries, posterior.info.summary_names)
    if posterior.num_invalid:
        warn(
            f"{posterior.num_invalid:,} of {posterior.num_simulations:,} simulations were invalid "
            "(NaN or infinity from the simulator, summary or distance), and were rejected."
        )
    if shortfall and posterior.status != Status.SUCCESS:
        warn(f"{posterior.info.sampler} stopped early, {shortfall}: {posterior.status.message}.")
    posterior = jax.device_put(posterior)
    warn_of(posterior, tolerance=not has_epsilon or posterior.status != Status.SUCCESS)
    return posterior
