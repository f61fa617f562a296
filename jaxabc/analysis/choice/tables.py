"""Model choice from tables that have been simulated already."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxabc.analysis.choice.comparison import (
    Comparison,
    compare,
    prior_probabilities,
    shared_summaries,
)
from jaxabc.core.arguments import check_count, check_epsilon
from jaxabc.core.data.observations import follow_distance
from jaxabc.core.pytrees import take
from jaxabc.core.results.posterior import Posterior, keep_draws
from jaxabc.core.status import SamplingError, Status, warn
from jaxabc.core.tables import selection
from jaxabc.core.tables.nearest import Nearest
from jaxabc.core.tables.table import Table, check_observations, with_summaries
from jaxabc.core.types import DistanceLike, Key, Observed, Scalar
from jaxabc.distances import resolve_distance


def compare_tables(
    tables: Mapping[str, Table],
    observed: Observed,
    *,
    prior: Mapping[str, float] | None = None,
    num_samples: int = 1000,
    epsilon: Scalar | None = None,
    distance: DistanceLike = None,
    kernel: str = "uniform",
    missing: str = "error",
    key: Key | None = None,
) -> Comparison:
    """The probability of each model, from a table of draws from each one's prior.

    A model's evidence is the share of its rows that is accepted, on one scale and tolerance for
    all, so the tables may differ in length. The standard errors assume that they have different
    keys.

    Args:
        tables: A table for each model, by name, all with the same summaries.
        observed: The observed summaries, as for `rejection`.
        prior: Prior probabilities or odds, by name; by default equal.
        num_samples: Without `epsilon`, the tolerance is the one that accepts this many rows in all.
            Either way, it is the most draws kept in each model's posterior.
        epsilon, distance, kernel, missing, key: As for `Table.reject`.

    Returns:
        The models' probabilities and Bayes factors, and each one's posterior.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> def table(centre):
        ...     mu = rng.normal(centre, 1, 5000)
        ...     return jaxabc.Table.from_arrays({"mu": mu}, {"x": rng.normal(mu, 1)})
        >>> comparison = jaxabc.compare_tables({"near": table(0), "far": table(2)}, {"x": 0.0})
        >>> 0.6 < comparison.probabilities["near"] < 0.85  # The exact value is 0.73.
        True
    """
    prior_probabilities(tables, prior, Table)
    shared = shared_summaries(tables)
    names, matrix, batched = check_observations(observed, shared, missing)
    distance = follow_distance(distance, shared, names)
    tables = {name: with_summaries(table, names) for name, table in tables.items()}
    if batched:
        raise ValueError("compare_tables takes one observation; see checks.confusion for many.")
    size = check_count("num_samples", num_samples)
    epsilon = None if epsilon is None else float(check_epsilon(epsilon))
    keys = {name: table.kernel_key(key, kernel) for name, table in tables.items()}
    distance = resolve_distance(distance, matrix[0], names, has_epsilon=epsilon is not None)
    if distance.learns:
        pilots = [selection.pilot(table, size) for table in tables.values()]
        distance = selection.fit(distance, np.concatenate(pilots), matrix[0])

    def select(epsilon: float | None) -> dict[str, tuple[Posterior, list[Nearest]]]:
        options: dict[str, Any] = {
            "num_samples": size,
            "epsilon": epsilon,
            "distance": distance,
            "kernel": kernel,
        }
        return {
            name: selection.select(table, matrix, key=keys[name], **options)
            for name, table in tables.items()
        }

    if epsilon is None:
        reaches = np.concatenate([kept.reaches[0] for _, (kept,) in select(None).values()])
        epsilon = float(np.sort(reaches)[:size].max(initial=0))
    found = select(epsilon)
    if not any(kept.held for _, (kept,) in found.values()):
        raise SamplingError(
            f"No row of any table was accepted at epsilon = {epsilon:.6g}; the smallest distance "
            f"seen was {min(kept.smallest for _, (kept,) in found.values()):.6g}."
        )
    runs = {name: _finished(name, posterior, kept) for name, (posterior, (kept,)) in found.items()}
    return compare(runs, prior=prior)


def _finished(name: str, batch: Posterior, kept: Nearest) -> Posterior:
    """A model with few draws, or none, has not failed: it fits badly."""
    if kept.num_invalid:
        warn(f"{kept.num_invalid:,} rows of {name!r} were invalid, and count as rejected.")
    posterior = keep_draws(take(batch, 0), slice(kept.held))
    return jax.device_put(posterior.replace(status_code=np.int32(Status.SUCCESS)))
