"""Simulation-based calibration (Talts et al. 2018), and the coverage of credible intervals."""

import dataclasses
import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxabc.analysis.fitting.networks import generator
from jaxabc.checks import synthetic
from jaxabc.checks.results import Result
from jaxabc.core import counts
from jaxabc.core.arguments import check_count, check_fraction
from jaxabc.core.model.model import Model, check_model
from jaxabc.core.pytrees import take
from jaxabc.core.results.display import Report
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.rng.keys import Stream, check_key, key_at, stage_key
from jaxabc.core.status import SamplingError, warn
from jaxabc.core.tables.table import Table
from jaxabc.core.types import Array, Devices, Key
from jaxabc.engine.runner import Engine

_NORMAL = statistics.NormalDist()
_RUNS_AT_ONCE = 16


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Calibration(Result):
    """How the truth lay in the posteriors of many synthetic data sets. Arrays end in `names`.

    Attributes:
        ranks: The posterior probability below the truth, a row a data set; uniform if calibrated.
        coverage: The share of central intervals that held the truth, a row for each of `levels`.
        bias, width: 0 and 1 if calibrated. For Gaussian posteriors, the error of the mean in
            posterior sds, and the posterior's sd as a multiple of the right one.
        contraction: 1 − posterior variance / prior variance. The prior itself is calibrated, and
            this tells it from a posterior that has learned something.
        p_values: Of the ranks' uniformity.
        passed: Whether no p-value is below `significance` divided by their number.

    Examples:
        >>> def simulator(key, params):
        ...     return {"x": params["mu"] + jax.random.normal(key)}
        >>> model = jaxabc.Model({"mu": dist.Normal(0, 1)}, simulator)
        >>> table = jaxabc.simulate(jax.random.key(0), model, 5000, progress=False)
        >>> check = jaxabc.checks.calibration(jax.random.key(1), model, table, num_datasets=50)
        >>> check.names, check.ranks.shape, check.coverage.shape
        (('mu',), (50, 1), (3, 1))
    """

    names: tuple[str, ...]
    ranks: np.ndarray
    levels: np.ndarray
    coverage: np.ndarray
    bias: np.ndarray
    width: np.ndarray
    contraction: np.ndarray
    p_values: np.ndarray
    significance: float

    _plot = "calibration"

    @property
    def passed(self) -> bool:
        return bool(self.p_values.min() >= self.significance / len(self.names))

    def _report(self) -> Report:
        header = ["", *(f"{100 * x:g}% cover" for x in self.levels), "bias", "width", "contraction"]
        columns = np.vstack([self.coverage, self.bias, self.width, self.contraction]).T
        rows = [
            [name, *(f"{x:.2f}" for x in row), f"{p:.2g}", self._verdict(i)]
            for i, (name, row, p) in enumerate(zip(self.names, columns, self.p_values, strict=True))
        ]
        outcome = "passed" if self.passed else "failed"
        return Report(
            f"Calibration on {len(self.ranks)} data sets: {outcome}", [*header, "p", ""], rows
        )

    def _verdict(self, index: int) -> str:
        bias, width = self.bias[index], self.width[index]
        if self.p_values[index] >= self.significance / len(self.names):
            return ""
        if abs(bias) > math.sqrt(2) * abs(math.log(width)):
            return "too high" if bias > 0 else "too low"
        return "too narrow" if width < 1 else "too wide"


def calibration(
    key: Key,
    model: Model,
    sampler: Callable[[Any, Model, Any], Posterior] | Table,
    *,
    num_datasets: int = 200,
    levels: Sequence[float] = (0.5, 0.9, 0.95),
    significance: float = 0.01,
    batched: bool = True,
    num_samples: int | None = None,
    adjust: str | None = None,
    devices: Devices = None,
) -> Calibration:
    """Fit data sets drawn from the prior, and test that the truth is ranked uniformly.

    This is simulation-based calibration (Talts et al. 2018). The mean and the variance of the
    ranks' normal scores are tested, and their whole distribution by Kolmogorov-Smirnov; a p-value
    is three times the smallest of the three. 200 data sets almost always expose posteriors that are
    30% too narrow.

    Args:
        key: A PRNG key.
        model: The model.
        sampler: `sampler(key, model, observed)`, such as `functools.partial(jaxabc.smc, ...)`.
            Or a `Table`, which is read once for all the data sets.
        num_datasets: How many data sets to draw and fit; at least 20.
        levels: Of the central intervals whose coverage is reported.
        significance: The chance that a calibrated sampler fails, at most.
        batched: Whether the runs are compiled as one, under `jax.vmap`. Set it to False for a
            sampler that cannot be traced, such as `infer`. A Python model's never are.
        num_samples, adjust: For a table: the rows kept (200), and a method of `jaxabc.adjust`.
        devices: As for `rejection`.

    Returns:
        The ranks, the intervals' coverage, and whether the sampler `passed`.

    Examples:
        >>> def simulator(key, params):
        ...     return {"x": params["mu"] + jax.random.normal(key)}
        >>> model = jaxabc.Model({"mu": dist.Normal(0, 1)}, simulator)
        >>> table = jaxabc.simulate(jax.random.key(0), model, 5000, progress=False)
        >>> check = jaxabc.checks.calibration(jax.random.key(1), model, table, significance=1e-4)
        >>> check.passed
        True
    """
    model = check_model(model, check_key(key))
    count = check_count("num_datasets", num_datasets, minimum=20)
    shares = np.array([check_fraction("levels", level) for level in np.atleast_1d(levels)])
    significance = check_fraction("significance", significance)
    _check_sampler(model, sampler, num_samples, adjust)
    datasets = synthetic.fresh_rows(stage_key(key, 0), model, count)
    names, truths, order = synthetic.truths_of(datasets)
    if isinstance(sampler, Table):
        batch = sampler.reject(datasets.summaries, num_samples=num_samples or 200)
        found = synthetic.batch_outcomes(batch, truths, adjust)
    else:
        run, batched = _Run(model, sampler), batched and not model.signature().hosts
        found = run.all(stage_key(key, 1), datasets.summaries, truths, batched, devices)
    found = _finished(found)
    ranks = found.ranks(generator(stage_key(key, 2)))[:, order]
    variances = np.maximum(truths.var(axis=0), np.finfo(np.float32).tiny)
    contraction = (1 - np.mean(found.sd**2, axis=0) / variances)[order]
    return calibration_of(names, ranks, contraction, shares, significance)


def calibration_of(
    names: tuple[str, ...],
    ranks: np.ndarray,
    contraction: np.ndarray,
    levels: Any = (0.5, 0.9, 0.95),
    significance: float = 0.01,
) -> Calibration:
    """The check that these ranks of the truth make."""
    scores, levels = np.vectorize(_NORMAL.inv_cdf)(ranks.clip(1e-12, 1 - 1e-12)), np.array(levels)
    return Calibration(
        names=names,
        ranks=ranks,
        levels=levels,
        coverage=np.mean(np.abs(2 * ranks - 1) <= levels[:, None, None], axis=1),
        bias=-scores.mean(axis=0),
        width=1 / scores.std(axis=0),
        contraction=contraction,
        p_values=np.array([uniformity(*pair) for pair in zip(ranks.T, scores.T, strict=True)]),
        significance=significance,
    )


def _check_sampler(model: Model, sampler: Any, num_samples: int | None, adjust: str | None) -> None:
    synthetic.check_adjustment(adjust)
    if isinstance(sampler, Table):
        ours = (*model.parameter_names, *model.record_names)
        if {*sampler.parameter_names, *sampler.info.record_names} != set(ours):
            raise ValueError(f"The table must hold the model's {', '.join(ours)}.")
    elif not callable(sampler):
        raise TypeError("sampler must be a function (key, model, observed), or a Table.")
    elif num_samples is not None or adjust is not None:
        raise ValueError(
            "num_samples and adjust are for a table. Put them in the sampler, as in lambda *args: "
            "jaxabc.adjust(jaxabc.smc(*args, num_samples=200))."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class _Run:
    model: Model
    sampler: Any

    def fit(self, key: Key, index: int | Array, observed: Array) -> Posterior:
        posterior = self.sampler(key_at(key, Stream.STAGE, index), self.model, observed)
        if not isinstance(posterior, Posterior):
            raise TypeError(f"sampler must return a Posterior; got {type(posterior).__name__}.")
        return posterior

    def __call__(self, key: Any, lane: Any) -> synthetic.Outcome:
        return synthetic.outcome_of(self.fit(key, *lane[:2]), lane[2])

    def all(self, key: Key, observed: Any, truths: Any, batched: bool, devices: Devices) -> Any:
        index = np.stack([counts.from_int(i) for i in range(len(truths))])
        if not batched:
            return synthetic.one_by_one(lambda i: self.fit(key, index[i], observed[i]), truths)
        engine = Engine(key, label="calibration", devices=devices)
        return engine.map(self, key, (index, observed, truths), block=_RUNS_AT_ONCE)


def _finished(found: synthetic.Outcome) -> synthetic.Outcome:
    # Leaving data sets out by their summaries alone keeps the ranks uniform.
    kept = np.asarray(found.ess) > 0
    if kept.sum() < 10:
        raise SamplingError(f"Only {kept.sum()} runs accepted a draw; raise epsilon or the budget.")
    if not kept.all():
        warn(f"{np.sum(~kept)} of {len(kept)} runs accepted no draw, and were left out.")
    return take(found, kept)


def uniformity(ranks: np.ndarray, scores: np.ndarray) -> float:
    """A p-value for uniform ranks, given also their normal scores."""
    count = len(ranks)
    spread = 2 / (9 * count)  # The cube root of a chi-square is nearly normal.
    statistics = (
        scores.mean() * count**0.5,
        (np.mean(scores**2) ** (1 / 3) - 1 + spread) / spread**0.5,
    )
    gap = np.abs(np.sort(ranks) - (np.arange(count) + 0.5) / count).max() + 0.5 / count
    p_values = [math.erfc(abs(z) / math.sqrt(2)) for z in statistics]
    return min(1.0, 3 * min(*p_values, 2 * math.exp(-2 * count * gap**2)))
