"""Bayes factors and model probabilities from the evidences of finished runs."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxabc.core import upward
from jaxabc.core.arguments import suggest
from jaxabc.core.results.display import Report, Reported
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.types import Figure

BOUND = "log_evidence_bound"
"""The diagnostic that bounds the evidence of a run that accepted nothing."""

_JEFFREYS = ((100, "decisive"), (30, "very strong"), (10, "strong"), (3, "substantial"))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Reported):
    """Models side by side. Every attribute is a dict by model name.

    Attributes:
        probabilities, probability_ses: Posterior probabilities, and their Monte Carlo errors.
        prior: The prior probabilities.
        log_evidences, log_evidence_ses: As on each `Posterior`.
        bounds: For each model with no accepted draw, whose probability is given as 0: an
            approximate 95% upper bound on that probability.
        posteriors: The runs.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> def table(centre):
        ...     mu = rng.normal(centre, 1, 5000)
        ...     return jaxabc.Table.from_arrays({"mu": mu}, {"x": rng.normal(mu, 1)})
        >>> comparison = jaxabc.compare_tables({"near": table(0), "far": table(2)}, {"x": 0.0})
        >>> round(comparison.log_bayes_factor("near", "far"))
        1
    """

    probabilities: dict[str, float]
    probability_ses: dict[str, float]
    prior: dict[str, float]
    log_evidences: dict[str, float]
    log_evidence_ses: dict[str, float]
    bounds: dict[str, float]
    posteriors: dict[str, Posterior]

    @property
    def best(self) -> str:
        """The most probable model."""
        return max(self.probabilities, key=self.probabilities.__getitem__)

    def _known(self, name: str) -> str:
        if name not in self.probabilities:
            raise KeyError(f"No model {name!r}. {suggest(name, map(str, self.probabilities))}")
        return name

    def log_bayes_factor(self, a: str, b: str) -> float:
        """The log Bayes factor of one model against another. The prior probabilities play no part.

        Args:
            a, b: The models' names.

        Returns:
            log [evidence of `a` / evidence of `b`].
        """
        return self.log_evidences[self._known(a)] - self.log_evidences[self._known(b)]

    def log_bayes_factor_se(self, a: str, b: str) -> float:
        """The Monte Carlo error of `log_bayes_factor`, for runs with different keys.

        Args:
            a, b: The models' names.

        Returns:
            A standard error.
        """
        errors = [self.log_evidence_ses[self._known(name)] for name in (a, b)]
        return 0.0 if a == b else math.hypot(*errors)

    def bayes_factor(self, a: str, b: str) -> float:
        """The Bayes factor of one model against another.

        Args:
            a, b: The models' names.

        Returns:
            Evidence of `a` / evidence of `b`.
        """
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_bayes_factor(a, b)))

    def verdict(self, a: str, b: str) -> str:
        """The Bayes factor in Jeffreys's (1961) words.

        Args:
            a, b: The models' names.

        Returns:
            A phrase such as "strong evidence for a".
        """
        if a in self.bounds and b in self.bounds:
            return "neither model had a draw accepted"
        winner, loser = (a, b) if self.log_bayes_factor(a, b) >= 0 else (b, a)
        if loser in self.bounds:  # Claim no more than the bound supports.
            log_factor = self.log_evidences[winner] - _log_bound(self.posteriors[loser])
            return f"at least {_in_words(log_factor)} evidence for {winner}"
        words = _in_words(self.log_bayes_factor(winner, loser))
        return "barely worth a mention" if words == "slight" else f"{words} evidence for {winner}"

    def plot(self, **options: Any) -> Figure:
        """Draw the probabilities as bars.

        Args:
            **options: Those of `jaxabc.plots.model_probabilities`.

        Returns:
            The matplotlib figure.
        """
        return upward.plot("model_probabilities", self, **options)

    def _report(self) -> Report:
        rows: list[list[Any]] = []
        for name in sorted(self.probabilities, key=lambda name: -self.probabilities[name]):
            verdict = "" if name == self.best else self.verdict(self.best, name)
            if name in self.bounds:
                bound = f"0 (< {self.bounds[name]:.2g})"
                rows.append([str(name), bound, "", "none accepted", "", "", verdict])
                continue
            probability = (self.probabilities[name], f"{self.probability_ses[name]:.2g}")
            evidence = (f"{self.log_evidences[name]:.3f}", f"{self.log_evidence_ses[name]:.3f}")
            rows.append(
                [str(name), *probability, *evidence, self.bayes_factor(self.best, name), verdict]
            )
        epsilon = float(self.posteriors[self.best].epsilon)
        title = "Model comparison" + ("" if math.isnan(epsilon) else f" at epsilon {epsilon:.4g}")
        header = ["", "probability", "±", "log evidence", "±", "best : this", ""]
        return Report(title, header, rows)


def _in_words(log_factor: float) -> str:
    return next((words for limit, words in _JEFFREYS if log_factor > math.log(limit)), "slight")


def compare(
    posteriors: Mapping[str, Posterior], *, prior: Mapping[str, float] | None = None
) -> Comparison:
    """Compare models by runs on one observation, with one distance, tolerance and kernel.

    The Bayes factors are those of the *summaries*. Summaries that suffice for each model's
    parameters may still not tell the models apart; see `join_summaries`.

    Args:
        posteriors: A result for each model, by name.
        prior: Prior probabilities or odds, by name; by default equal.

    Returns:
        The models' probabilities and Bayes factors, with their Monte Carlo errors.

    Raises:
        ValueError: If the runs differ in a way that makes their evidences incomparable.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> def table(centre):
        ...     mu = rng.normal(centre, 1, 5000)
        ...     return jaxabc.Table.from_arrays({"mu": mu}, {"x": rng.normal(mu, 1)})
        >>> runs = {
        ...     "near": table(0).reject({"x": 0.0}, epsilon=0.2),
        ...     "far": table(2).reject({"x": 0.0}, epsilon=0.2),
        ... }
        >>> round(jaxabc.compare(runs).log_bayes_factor("near", "far"))
        1
    """
    weights = prior_probabilities(posteriors, prior, Posterior)
    names = list(posteriors)
    for name, posterior in posteriors.items():
        if np.ndim(posterior.log_evidence) or np.isnan(posterior.log_evidence):
            raise ValueError(
                f"The run {name!r} has no evidence, or is a batch of runs. "
                "jaxabc.importance_sampling gives the evidence of any one posterior."
            )
        _check_alike(names[0], posteriors[names[0]], name, posterior)
    logs = np.array([float(run.log_evidence) for run in posteriors.values()])
    if not np.any((logs > -np.inf) & (weights > 0)):
        raise ValueError("No model had a draw accepted. Raise epsilon or max_simulations.")
    errors = np.array([float(run.log_evidence_se) for run in posteriors.values()])
    top = logs[weights > 0].max()
    masses = weights * np.exp(np.minimum(logs - top, 0))
    probabilities = masses / masses.sum()
    # The delta method: ∂p_i / ∂ log Z_j = p_i (δ_ij − p_j).
    slopes = probabilities[:, None] * (np.eye(len(names)) - probabilities)
    variances = slopes**2 @ np.where(logs > -np.inf, errors, 0) ** 2
    bounds = {}
    for name, weight, log in zip(names, weights, logs, strict=True):
        if log == -np.inf:
            mass = weight * math.exp(min(_log_bound(posteriors[name]) - top, 700))
            bounds[name] = float(mass / (mass + masses.sum()))
    columns = (probabilities, np.sqrt(variances), weights, logs, errors)
    by_name = [dict(zip(names, map(float, column), strict=True)) for column in columns]
    return Comparison(*by_name, bounds, dict(posteriors))  # type: ignore[call-arg, arg-type]


def prior_probabilities(named: Any, prior: Mapping[str, float] | None, kind: type) -> np.ndarray:
    """Check a dict of two or more things of one `kind`, and give their prior probabilities."""
    if not isinstance(named, Mapping) or not all(isinstance(x, kind) for x in named.values()):
        raise TypeError(f"Give a dict from each model's name to its {kind.__name__}.")
    if len(named) < 2:
        raise ValueError("A comparison needs at least two models.")
    if prior is None:
        return np.full(len(named), 1 / len(named))
    if not isinstance(prior, Mapping) or set(prior) != set(named):
        raise ValueError(f"prior must be a dict with a weight for each of {list(named)}.")
    weights = np.array([prior[name] for name in named], float)
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise ValueError("The prior weights must be finite, not negative, and not all zero.")
    return weights / weights.sum()


def shared_summaries(named: Mapping[str, Any]) -> tuple[str, ...]:
    """The summaries of models or tables. Their names must be the same, or have none in common."""
    (first, names), *others = [(name, item.summary_names) for name, item in named.items()]
    for other, own in others:
        if len(own) != len(names) or (own != names and set(own) & set(names)):
            raise ValueError(
                f"The models must have the same summaries in the same order, but {first!r} has "
                f"{list(names[:8])} and {other!r} has {list(own[:8])}. See jaxabc.join_summaries."
            )
    return names


def _log_bound(posterior: Posterior) -> float:
    """With no success in n trials, the chance is below 3 / n with 95% confidence."""
    return float(posterior.diagnostics.get(BOUND, math.log(3 / posterior.num_simulations)))


def _same(a: Any, b: Any) -> bool:
    if a is None or b is None:
        return a is b
    return np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True)


def _same_function(a: Posterior, b: Posterior) -> bool:
    """Two functions are the same distance if one gives the other's run its distances."""
    if a.distance.function is None or b.distance.function is None:
        return a.distance.name == b.distance.name
    if a.distance.function == b.distance.function:
        return True
    rows = [*np.asarray(a.summaries)[:4], *np.asarray(b.summaries)[:4]]
    return all(_same(a.distance(row, a.observed), b.distance(row, a.observed)) for row in rows)


def _check_alike(first: str, a: Posterior, second: str, b: Posterior) -> None:
    checks = {
        "observation": (lambda: _same(a.observed, b.observed), a.observed, b.observed),
        "distance": (lambda: _same_function(a, b), a.distance.name, b.distance.name),
        "scaling of the summaries": (
            lambda: _same(a.distance.scale, b.distance.scale),
            a.distance.scale,
            b.distance.scale,
        ),
        "kernel": (lambda: a.info.kernel == b.info.kernel, a.info.kernel, b.info.kernel),
        "tolerance, epsilon": (lambda: _same(a.epsilon, b.epsilon), a.epsilon, b.epsilon),
    }
    for what, (agree, one, other) in checks.items():
        if not agree():
            with np.printoptions(precision=4, threshold=6):
                raise ValueError(
                    f"The runs {first!r} and {second!r} differ in their {what} "
                    f"({np.asarray(one)!s} and {np.asarray(other)!s}), so their evidences cannot "
                    "be compared. Give both the same, or let jaxabc.choose_model run them."
                )
