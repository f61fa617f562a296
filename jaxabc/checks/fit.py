"""A test of whether a model can produce the observed summaries, taken together."""

import dataclasses
from typing import Any

import numpy as np

from jaxabc.analysis.fitting.networks import Scaler, generator
from jaxabc.analysis.fitting.regression import outside_range
from jaxabc.checks import synthetic
from jaxabc.checks.predictive import Predictive, posterior_predictive, prior_predictive
from jaxabc.checks.results import Result
from jaxabc.core.arguments import check_count, check_fraction
from jaxabc.core.data.observations import present
from jaxabc.core.model.model import Model
from jaxabc.core.results.display import Report
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.rng.keys import check_key
from jaxabc.core.status import SamplingError, warn
from jaxabc.core.tables.table import Table, with_summaries
from jaxabc.core.types import Key, Observed

_NEIGHBOURS, _MOST_NULL = 10, 2000


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class GoodnessOfFit(Result):
    """How far the observation is from the simulations, beside how far other simulations are.

    Attributes:
        statistic, null: The mean distance to the ten nearest simulations, for the observation and
            for held-out simulations.
        predictive: The summaries one at a time, which often show what is amiss.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> mu = rng.normal(size=5000)
        >>> table = jaxabc.Table.from_arrays({"mu": mu}, {"x": rng.normal(mu, 1)})
        >>> check = jaxabc.checks.goodness_of_fit(jax.random.key(0), table, {"x": 0.5})
        >>> check.p_value > 0.01, check.predictive.names
        (True, ('x',))
    """

    statistic: float
    null: np.ndarray
    significance: float
    predictive: Predictive

    _plot = "goodness_of_fit"

    @property
    def p_value(self) -> float:
        """The share of held-out simulations that are as far, the observation counted in."""
        return float((np.sum(self.null >= self.statistic) + 1) / (len(self.null) + 1))

    @property
    def passed(self) -> bool:
        """Whether the p-value is above `significance`."""
        return self.p_value > self.significance

    def _worst(self) -> list[list[Any]]:
        check = self.predictive
        low, high = np.quantile(check.simulated, [0.025, 0.975], axis=0)
        worst = [i for i in np.argsort(check.p_values)[:5] if check.p_values[i] < 0.05]
        return [[check.names[i], check.observed[i], low[i], high[i]] for i in worst]

    def _report(self) -> Report:
        title = (
            f"Goodness of fit under the {self.predictive.kind}: p = {self.p_value:.2g}, "
            f"{'passed' if self.passed else 'failed'}"
        )
        rows = self._worst()
        return Report(title, ["least typical", "observed", "2.5%", "97.5%"] if rows else (), rows)


def goodness_of_fit(
    key: Key,
    source: Posterior | Model | Table,
    observed: Observed | None = None,
    *,
    model: Model | None = None,
    num_simulations: float = 10_000,
    significance: float = 0.01,
    missing: str = "error",
) -> GoodnessOfFit:
    """Test the observation against the model's simulations, and warn if it is unlike them.

    Under the prior the p-value is exact. A posterior concentrates the simulations near the
    observation, which finds far smaller misfits; its p-value is conservative.

    Args:
        key: A PRNG key.
        source: A posterior; or a model or table, for the test under the prior.
        observed: The summary vector; by default a posterior's own.
        model: For a loaded posterior, or other summaries; see `posterior_predictive`.
        num_simulations: How many simulations to make, or rows of a table to use.
        significance: The p-value at or below which the test fails.
        missing: As for `rejection`.

    Returns:
        The test's `p_value` and whether it `passed`, with each summary's own check.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> mu = rng.normal(size=5000)
        >>> table = jaxabc.Table.from_arrays({"mu": mu}, {"x": rng.normal(mu, 1)})
        >>> jaxabc.checks.goodness_of_fit(jax.random.key(0), table, {"x": 0.5}).passed
        True
    """
    significance = check_fraction("significance", significance)
    fewest = max(int(10 / significance), 100)
    count = check_count("num_simulations", num_simulations, minimum=fewest)
    check = _predictive(check_key(key), source, observed, model, count, missing)
    held = min(len(check.simulated) // 4, max(_MOST_NULL, int(5 / significance)))
    if held < max(1 / significance, _NEIGHBOURS):
        raise SamplingError(f"{len(check.simulated):,} valid simulations are too few for the test.")
    reference = check.simulated[held:]
    tested = np.concatenate([check.simulated[:held], check.observed[None]], dtype=reference.dtype)
    remoteness = _remoteness(tested, reference)
    result = GoodnessOfFit(float(remoteness[-1]), remoteness[:-1], significance, check)
    if not result.passed:
        names = ", ".join(repr(row[0]) for row in result._worst())
        warn(
            f"The model does not produce data like the observation (p = {result.p_value:.2g}); "
            + (f"the least typical summaries are {names}." if names else "no one summary shows it.")
        )
    return result


def _predictive(
    key: Key, source: Any, observed: Any, model: Any, count: int, missing: str
) -> Predictive:
    if isinstance(source, Posterior):
        return posterior_predictive(
            key, source, model=model, observed=observed, num_simulations=count, missing=missing
        )
    if not isinstance(source, Model | Table) or observed is None or model is not None:
        raise TypeError("Pass a posterior; or a model or table, and the observed summary vector.")
    if isinstance(source, Model):
        return prior_predictive(key, source, observed, num_simulations=count, missing=missing)
    names, observed = present(observed, source.summary_names, missing)
    rows = synthetic.random_rows(generator(key), with_summaries(source, names), count)
    return Predictive("prior", names, observed, rows.summaries)


def _remoteness(tested: np.ndarray, reference: np.ndarray) -> np.ndarray:
    scaler = Scaler.fit(reference)
    points, others = (np.asarray(scaler(rows), float) for rows in (tested, reference))
    lengths, means = np.sum(others**2, axis=1), []
    for block in np.array_split(points, -(-len(points) * len(others) // 2**22)):
        squares = np.sum(block**2, axis=1)[:, None] + lengths - 2 * block @ others.T
        nearest = np.partition(squares, _NEIGHBOURS - 1, axis=1)[:, :_NEIGHBOURS]
        means.append(np.sqrt(nearest.round(9).clip(0)).mean(axis=1))
    found = np.concatenate(means)
    # Scaling drops a summary that never varies, yet to differ in one is the plainest misfit.
    beyond = outside_range(reference, tested, np.ones(len(reference), bool)) & np.isinf(
        scaler.scale
    )
    return found + beyond.any(axis=1) * 2 * (found.max() + 1)
