"""Posteriors for many synthetic data sets, each set beside the parameters that made it."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.analysis import adjustment
from jaxabc.analysis.fitting.coordinates import Coordinates
from jaxabc.core.arguments import check_choice
from jaxabc.core.data.vectors import element_names
from jaxabc.core.model.model import Model, template_of
from jaxabc.core.priors.supports import Support
from jaxabc.core.pytrees import take
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.status import JaxabcWarning, SamplingError
from jaxabc.core.tables.table import Table
from jaxabc.core.types import Array, Key, Params
from jaxabc.core.weights import normalize, weighted_mean, weighted_std
from jaxabc.engine.tables import simulate


class Outcome(NamedTuple):
    """For each element: the posterior's mass below and at the truth, its mean and its sd."""

    below: Array
    tied: Array
    mean: Array
    sd: Array
    ess: Array

    def ranks(self, rng: np.random.Generator) -> np.ndarray:
        """The truth's place among the draws, ties broken at random: uniform if all is well."""
        ess = np.asarray(self.ess, float)[:, None]
        return (self.below * ess + rng.random(self.below.shape) * (1 + self.tied * ess)) / (1 + ess)


def as_columns(values: Mapping[str, Any]) -> Any:
    """Arrays by name, rows first, as one matrix in the order of their sorted names."""
    parts = [values[name].reshape(len(values[name]), -1) for name in sorted(values)]
    return (np if isinstance(parts[0], np.ndarray) else jnp).concatenate(parts, axis=1)


def truths_of(table: Table) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    """The elements' names as written, their matrix by `as_columns`, and the order between those."""
    values = table.params | table.records
    written = [e for name, x in values.items() for e in element_names(name, x.shape[1:])]
    stored = [e for name in sorted(values) for e in element_names(name, values[name].shape[1:])]
    return tuple(written), as_columns(values), np.array([stored.index(name) for name in written])


@jax.jit
def outcome(samples: Params, log_weights: Array, ess: Any, truth: Array) -> Outcome:
    """One posterior against one row of truths."""
    weights = normalize(log_weights)
    draws = as_columns(samples).astype(weights.dtype)
    below, tied = (jnp.sum(weights[:, None] * x, axis=0) for x in (draws < truth, draws == truth))
    return Outcome(below, tied, weighted_mean(draws, weights), weighted_std(draws, weights), ess)


def outcome_of(posterior: Posterior, truth: Array) -> Outcome:
    """`outcome` for a `Posterior`."""
    return outcome(posterior.samples, posterior.log_weights, posterior.ess, truth)


def one_by_one(fit: Any, truths: np.ndarray) -> Outcome:
    """The outcomes of `fit(i)` for each row i. Its warnings would only repeat, and are dropped."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxabcWarning)
        found = [outcome_of(fit(i), truth) for i, truth in enumerate(truths)]
    return jax.tree.map(lambda *parts: np.stack(parts), *found)


def check_adjustment(method: str | None) -> None:
    """Raise unless `method` is None or one of `adjust`'s."""
    if method is not None:
        check_choice("adjust", method, adjustment.METHODS)


def batch_outcomes(batch: Posterior, truths: np.ndarray, method: str | None) -> Outcome:
    """The outcomes of a batch of posteriors from one table, adjusted by `method` if it is given."""
    if method == "neural":
        return one_by_one(lambda i: adjustment.adjust(take(batch, i), method), truths)
    supports = None
    if method is not None:  # Undeclared supports are read from the draws, which tracing hides.
        first = {name: np.asarray(x)[:, 0] for name, x in batch.samples.items()}
        lowest = {name: np.asarray(x).min() for name, x in batch.samples.items()}
        parts = Coordinates.of(first, batch.supports, np.asarray(batch.summaries)[:, 0]).parts
        supports = tuple(
            (name, support if name in _declared(batch) or lowest[name] > 0 else Support())
            for name, support, _ in parts
        )
    batch = batch.replace(model=batch.model and template_of(batch.model))  # No inputs to copy.
    return jax.device_get(_batch_outcomes(method, supports, batch, truths))


def _declared(posterior: Posterior) -> list[str]:
    return [name for name, support in posterior.supports.items() if support.kind != "unknown"]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _batch_outcomes(method: str | None, supports: Any, batch: Posterior, truths: Array) -> Outcome:
    def one(pair: Any) -> Outcome:
        posterior, truth = pair
        if method is not None:
            posterior = adjustment.adjust(posterior, method, supports=dict(supports))
        return outcome_of(posterior, truth)

    return jax.lax.map(one, (batch, truths))


def valid_rows(table: Table) -> Table:
    """The rows with finite summaries, of which there must be some."""
    valid = np.isfinite(table.summaries).all(axis=1)
    if not valid.any():
        example = {name: x[0].tolist() for name, x in table.params.items()}
        raise SamplingError(
            f"All {len(table):,} simulations gave NaN or infinity, as at {example}."
        )
    return table if valid.all() else table.take(valid)


def fresh_rows(key: Key, model: Model, count: int, params: Params | None = None) -> Table:
    """The valid ones of `count` new simulations."""
    return valid_rows(simulate(key, model, count, params=params, progress=False))


def random_rows(rng: np.random.Generator, table: Table, count: int) -> Table:
    """The valid ones of `count` different rows of a table, in memory or on disk."""
    return valid_rows(table.take(rng.choice(len(table), min(count, len(table)), replace=False)))
