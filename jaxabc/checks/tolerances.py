"""Leave-one-out cross-validation on a table, for choosing a tolerance."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxabc.analysis.fitting.networks import generator
from jaxabc.checks import synthetic
from jaxabc.checks.results import Result
from jaxabc.core.arguments import check_count
from jaxabc.core.pytrees import float_dtype
from jaxabc.core.results.display import Report
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.rng.keys import check_key
from jaxabc.core.tables.table import Table
from jaxabc.core.types import DistanceLike, Key

_SIZES = (10, 30, 100, 300, 1000)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Result):
    """Errors on left-out rows. Arrays start with `num_samples` and end in `names`.

    Attributes:
        epsilons: The median tolerance that kept so many rows.
        errors: The mean squared error of the posterior mean, over the variance of the truths:
            0 is perfect, and 1 no better than the prior.
        coverage: The share of central 90% intervals that held the truth.
        truths, estimates: A row for each left-out data set.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> mu = rng.normal(size=5000)
        >>> table = jaxabc.Table.from_arrays({"mu": mu}, {"x": rng.normal(mu, 1)})
        >>> check = jaxabc.checks.cross_validation(jax.random.key(0), table, num_samples=[50, 4000])
        >>> check.errors.shape, check.estimates.shape
        ((2, 1), (2, 200, 1))
    """

    names: tuple[str, ...]
    num_samples: np.ndarray
    epsilons: np.ndarray
    errors: np.ndarray
    coverage: np.ndarray
    truths: np.ndarray
    estimates: np.ndarray

    _plot = "cross_validation"

    @property
    def best(self) -> int:
        """The number of rows to keep that has the least error, by the geometric mean."""
        return int(self.num_samples[np.log(self.errors + 1e-30).mean(axis=1).argmin()])

    def _report(self) -> Report:
        rows = [["epsilon", *self.epsilons]]
        for kind, values in (("error", self.errors), ("90% cover", self.coverage)):
            rows += [[f"{kind} {name}", *x] for name, x in zip(self.names, values.T, strict=True)]
        title = f"Cross-validation on {len(self.truths)} rows: best num_samples is {self.best:,}"
        return Report(title, ["num_samples", *(f"{n:,}" for n in self.num_samples)], rows)


def cross_validation(
    key: Key,
    table: Table,
    *,
    num_samples: Sequence[int] | None = None,
    num_datasets: int = 200,
    adjust: str | None = None,
    distance: DistanceLike = None,
) -> CrossValidation:
    """Treat random rows as observations, and estimate their parameters from all the other rows.

    The table, in memory or on disk, is searched once for all rows and tolerances.

    Args:
        key: A PRNG key.
        table: Simulations from the prior.
        num_samples: The numbers of nearest rows to try; by default from 10 to 1,000.
        num_datasets: How many rows to leave out, one at a time.
        adjust: A method of `jaxabc.adjust` to apply to each posterior.
        distance: As for `rejection`.

    Returns:
        The error and the coverage for each of `num_samples`, and the `best` of them.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> mu = rng.normal(size=5000)
        >>> table = jaxabc.Table.from_arrays({"mu": mu}, {"x": rng.normal(mu, 1)})
        >>> jaxabc.checks.cross_validation(jax.random.key(0), table, num_samples=[50, 4000]).best
        50
    """
    if not isinstance(table, Table):
        raise TypeError("table must be a Table, such as jaxabc.simulate(key, model, 100_000).")
    synthetic.check_adjustment(adjust)
    sizes = _sizes(num_samples, len(table), 50 if adjust == "neural" else 5 if adjust else 1)
    rng = generator(check_key(key))
    left_out = synthetic.random_rows(rng, table, check_count("num_datasets", num_datasets, 2))
    names, truths, order = synthetic.truths_of(left_out)
    batch = table.reject(left_out.summaries, num_samples=sizes[-1] + 1, distance=distance)
    batch = jax.device_get(batch)
    places = _places(batch, left_out)
    found, epsilons = [], []
    for size in sizes:
        kept = (places < size) & np.isfinite(batch.log_weights)
        log_weights = np.where(kept, 0, -np.inf).astype(float_dtype())
        nearest = batch.replace(log_weights=log_weights, ess=kept.sum(axis=1, dtype=float_dtype()))
        found.append(synthetic.batch_outcomes(nearest, truths, adjust))
        epsilons.append(np.median(np.where(kept, batch.distances, 0).max(axis=1)))
    estimates, truths = np.array([x.mean for x in found], float)[..., order], truths[:, order]
    covered = np.array([np.abs(2 * x.ranks(rng) - 1) <= 0.9 for x in found])[..., order]
    variances = np.where(np.ptp(truths, axis=0) > 0, truths.var(axis=0, dtype=float), np.inf)
    errors = np.mean((estimates - truths) ** 2, axis=1) / variances
    return CrossValidation(
        names, np.array(sizes), np.array(epsilons), errors, covered.mean(axis=1), truths, estimates
    )


def _sizes(num_samples: Any, rows: int, fewest: int) -> list[int]:
    if num_samples is None:
        num_samples = [size for size in _SIZES if fewest <= size < rows / 2] or [fewest]
    sizes = sorted({check_count("num_samples", n, fewest) for n in np.atleast_1d(num_samples)})
    if not sizes or sizes[-1] >= rows:
        raise ValueError(f"num_samples must be numbers below the table's {rows:,} rows.")
    return sizes


def _places(batch: Posterior, left_out: Table) -> np.ndarray:
    """Each accepted row's place by distance, once the left-out row itself is put last."""
    same = np.ones(batch.distances.shape, bool)
    pairs = [(batch.samples[name], x) for name, x in left_out.params.items()]
    for accepted, own in [*pairs, (batch.summaries, left_out.summaries)]:
        same &= (
            (accepted == own[:, None].astype(accepted.dtype)).reshape(*same.shape, -1).all(axis=2)
        )
    itself = same & (np.cumsum(same, axis=1) == 1)
    return np.where(itself, same.shape[1], np.cumsum(~itself, axis=1) - 1)
