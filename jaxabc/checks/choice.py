"""The confusion matrix of model choice by rejection."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxabc.analysis.choice.comparison import shared_summaries
from jaxabc.analysis.fitting.networks import as_floats, generator
from jaxabc.checks import synthetic
from jaxabc.checks.results import Result
from jaxabc.core.arguments import check_count
from jaxabc.core.model.model import Model
from jaxabc.core.results.display import Report
from jaxabc.core.rng.keys import check_key, stage_key
from jaxabc.core.tables.table import Table
from jaxabc.core.types import Array, DistanceLike, Key
from jaxabc.distances import Distance, resolve_distance
from jaxabc.engine.tables import simulate

_PILOT_ROWS = 2000


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Confusion(Result):
    """How often model choice finds the truth. Matrices have a row for each true model.

    Attributes:
        counts: The data sets for which each model was the most probable.
        probabilities: The mean posterior probability of each model.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> def table(centre):
        ...     mu = rng.normal(centre, 1, 5000)
        ...     return jaxabc.Table.from_arrays({"mu": mu}, {"x": rng.normal(mu, 1)})
        >>> tables = {"low": table(0), "high": table(2)}
        >>> check = jaxabc.checks.confusion(jax.random.key(0), tables, num_datasets=50)
        >>> check.names, check.counts.sum(axis=1).tolist()
        (('low', 'high'), [50, 50])
    """

    names: tuple[str, ...]
    counts: np.ndarray
    probabilities: np.ndarray

    _plot = "confusion"

    @property
    def accuracy(self) -> float:
        """The share of right choices, averaged over the true models."""
        return float(np.mean(np.diag(self.counts) / self.counts.sum(axis=1)))

    def _report(self) -> Report:
        rows = [
            [name, *(f"{n} ({p:.2f})" for n, p in zip(counts, shares, strict=True))]
            for name, counts, shares in zip(
                self.names, self.counts, self.probabilities, strict=True
            )
        ]
        title = f"Model choice is right for {self.accuracy:.0%} of the data sets"
        return Report(title, ["true", *self.names], rows, ["times chosen (mean probability)"])


def confusion(
    key: Key,
    models: Mapping[str, Model | Table],
    *,
    num_datasets: int = 200,
    num_samples: int = 100,
    num_simulations: float = 100_000,
    distance: DistanceLike = None,
) -> Confusion:
    """Choose among equally probable models for data sets of each, leaving that data set out.

    Args:
        key: A PRNG key.
        models: Models, or tables of their simulations, by name. They must share their summaries.
        num_datasets: For each model.
        num_samples: The nearest simulations, of all models together, that set the tolerance.
        num_simulations: For each model that is not given as a table.
        distance: As for `rejection`; it is scaled once, on all the models together.

    Returns:
        How often each model was chosen for the data of each.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> def table(centre):
        ...     mu = rng.normal(centre, 1, 5000)
        ...     return jaxabc.Table.from_arrays({"mu": mu}, {"x": rng.normal(mu, 1)})
        >>> check = jaxabc.checks.confusion(jax.random.key(0), {"low": table(0), "high": table(8)})
        >>> check.accuracy > 0.95
        True
    """
    count, size = check_count("num_datasets", num_datasets), check_count("num_samples", num_samples)
    tables = _tables(check_key(key), models, check_count("num_simulations", num_simulations), size)
    rng = generator(stage_key(key, 0))
    sets = [synthetic.random_rows(rng, table, count).summaries for table in tables]
    truth = np.repeat(np.arange(len(tables)), [len(rows) for rows in sets])
    observed = as_floats(np.concatenate(sets))
    distance = resolve_distance(distance, observed[0], tables[0].summary_names, has_epsilon=False)
    if distance.learns:
        pilot = [synthetic.random_rows(rng, table, _PILOT_ROWS).summaries for table in tables]
        distance = distance.fit(as_floats(np.concatenate(pilot)), observed[0]).fixed()
    rates = _acceptance_rates(tables, observed, truth, size, distance)
    shares = rates / rates.sum(axis=1, keepdims=True)
    chosen = np.argmax(shares + 1e-9 * rng.random(shares.shape), axis=1)
    each = range(len(tables))
    counts = [np.bincount(chosen[truth == i], minlength=len(tables)) for i in each]
    return Confusion(
        tuple(models), np.array(counts), np.array([shares[truth == i].mean(axis=0) for i in each])
    )


def _tables(key: Key, models: Any, count: int, size: int) -> list[Table]:
    items = list(models.values()) if isinstance(models, Mapping) else []
    if len(items) < 2 or not all(isinstance(item, Model | Table) for item in items):
        raise TypeError("models must be a dict of two or more models or tables, by name.")
    shared_summaries(models)
    for name, item in models.items():
        if (len(item) if isinstance(item, Table) else count) <= size + 1:
            raise ValueError(f"{name!r} needs more simulations than num_samples, {size:,}.")
    return [
        item
        if isinstance(item, Table)
        else simulate(stage_key(key, i), item, count, progress=False)
        for i, item in enumerate(items, start=1)
    ]


def _acceptance_rates(
    tables: list[Table], observed: Array, truth: Array, size: int, distance: Distance
) -> np.ndarray:
    found = [table.reject(observed, num_samples=size + 1, distance=distance) for table in tables]
    distances = np.stack(
        [np.where(np.isfinite(x.log_weights), x.distances, np.inf) for x in found], 1
    )
    # The data set itself is the nearest of all, so `size` others lie within this tolerance.
    epsilon = np.sort(distances.reshape(len(observed), -1), axis=1)[:, size, None, None]
    within = np.sum(distances <= epsilon, axis=2)
    lengths = np.array([len(table) for table in tables])
    # Where every row kept is within it, more may tie there; the evidence counts those too.
    tied = np.round(
        np.exp(np.stack([x.log_evidence for x in found], axis=1), dtype=float) * lengths
    )
    own = truth[:, None] == np.arange(len(tables))
    return (np.where(within > size, tied, within) - own) / (lengths - own)
