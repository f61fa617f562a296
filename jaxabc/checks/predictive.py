"""Prior and posterior predictive checks: where the observation lies among simulations."""

import dataclasses

import numpy as np

from jaxabc.checks import synthetic
from jaxabc.checks.results import Result
from jaxabc.core.arguments import check_count
from jaxabc.core.data.observations import keep_summaries, resolve_observed
from jaxabc.core.data.vectors import Selection
from jaxabc.core.model.model import Model, check_model
from jaxabc.core.results.display import Report
from jaxabc.core.results.posterior import Posterior
from jaxabc.core.rng.keys import check_key, stage_key
from jaxabc.core.types import Key, Observed

_MOST_ROWS = 40


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Predictive(Result):
    """The observed summaries beside simulated ones, a row a simulation.

    `kind` is "prior" or "posterior". The latter uses the data twice, so its p-values are
    conservative: a small one is strong evidence, and a large one is weak.

    Examples:
        >>> def simulator(key, params):
        ...     return {"x": params["mu"] + jax.random.normal(key)}
        >>> model = jaxabc.Model({"mu": dist.Normal(0, 1)}, simulator)
        >>> check = jaxabc.checks.prior_predictive(jax.random.key(0), model, {"x": 0.5})
        >>> check.kind, check.names, check.simulated.shape
        ('prior', ('x',), (2000, 1))
    """

    kind: str
    names: tuple[str, ...]
    observed: np.ndarray
    simulated: np.ndarray

    _plot = "predictive"

    @property
    def p_values(self) -> np.ndarray:
        """Two-sided: twice the smaller tail, with ties and the observation itself counted in."""
        below, above = self.simulated <= self.observed, self.simulated >= self.observed
        tail = np.minimum(below.sum(axis=0), above.sum(axis=0))
        return np.minimum(2 * (tail + 1) / (len(self.simulated) + 1), 1)

    def _report(self) -> Report:
        quantiles = np.quantile(self.simulated, [0.025, 0.5, 0.975], axis=0)
        columns = np.vstack([self.observed, quantiles, self.p_values]).T
        shown = np.sort(np.argsort(self.p_values, kind="stable")[:_MOST_ROWS])
        hidden = len(self.names) - len(shown)
        return Report(
            f"{self.kind.capitalize()} predictive check, from {len(self.simulated):,} simulations",
            ["", "observed", "2.5%", "50%", "97.5%", "p"],
            [[self.names[i], *columns[i]] for i in shown],
            [f"... and {hidden} more, with larger p-values"] if hidden else [],
        )


def prior_predictive(
    key: Key,
    model: Model,
    observed: Observed,
    *,
    num_simulations: float = 2000,
    missing: str = "error",
) -> Predictive:
    """Compare each observed summary with its distribution under the prior.

    Args:
        key: A PRNG key.
        model: The model.
        observed: The observed summaries, as for `rejection`.
        num_simulations: How many data sets to simulate.
        missing: As for `rejection`.

    Returns:
        The simulated summaries, and a p-value for each observed one.

    Examples:
        >>> def simulator(key, params):
        ...     return {"x": params["mu"] + jax.random.normal(key)}
        >>> model = jaxabc.Model({"mu": dist.Normal(0, 1)}, simulator)
        >>> check = jaxabc.checks.prior_predictive(jax.random.key(0), model, {"x": 10.0})
        >>> (check.p_values < 0.01).tolist()
        [True]
    """
    model, observed = resolve_observed(check_model(model, check_key(key)), observed, missing)
    rows = synthetic.fresh_rows(key, model, check_count("num_simulations", num_simulations))
    return Predictive("prior", model.summary_names, observed, rows.summaries)


def posterior_predictive(
    key: Key,
    posterior: Posterior,
    *,
    model: Model | None = None,
    observed: Observed | None = None,
    num_simulations: float = 2000,
    missing: str = "error",
) -> Predictive:
    """Compare each observed summary with new simulations from the posterior's draws.

    Args:
        key: A PRNG key.
        posterior: A result from any sampler or table.
        model, observed: By default the posterior's own. A loaded posterior needs `model`. To check
            statistics that were not fitted, pass `model.replace(summary=...)` and their values.
        num_simulations: How many data sets to simulate.
        missing: As for `rejection`. What the posterior left out stays out.

    Returns:
        The simulated summaries, and a conservative p-value for each observed one.

    Examples:
        >>> def simulator(key, params):
        ...     return {"x": params["mu"] + jax.random.normal(key)}
        >>> model = jaxabc.Model({"mu": dist.Normal(0, 1)}, simulator)
        >>> table = jaxabc.simulate(jax.random.key(0), model, 5000, progress=False)
        >>> check = jaxabc.checks.posterior_predictive(jax.random.key(1), table.reject({"x": 0.5}))
        >>> (check.p_values > 0.05).tolist()
        [True]
    """
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must be a Posterior; got {type(posterior).__name__}.")
    if model is None and posterior.model is None:
        raise ValueError("This posterior came from a file or a table; pass model= as well.")
    model = check_model(posterior.model if model is None else model, check_key(key))
    if observed is None:
        model, observed = _as_fitted(model, posterior), posterior.observed
    model, observed = resolve_observed(model, observed, missing)
    if absent := set(model.parameter_names) - set(posterior.samples):
        raise ValueError(f"The posterior lacks the model's parameter {min(absent)!r}.")
    count = check_count("num_simulations", num_simulations)
    draws = posterior.resample(stage_key(key, 0), count)
    params = {name: np.asarray(draws[name]) for name in model.parameter_names}
    rows = synthetic.fresh_rows(stage_key(key, 1), model, count, params)
    return Predictive("posterior", model.summary_names, observed, rows.summaries)


def _as_fitted(model: Model, posterior: Posterior) -> Model:
    """The model with the summaries of the posterior, which may have left some out."""
    fitted, names = posterior.model, posterior.info.summary_names
    summaries = [model.summary] if fitted is None else [fitted.summary]
    if isinstance(summaries[0], Selection):
        summaries.append(summaries[0].model.summary)
    is_same = any(model.summary is summary for summary in summaries)
    if not is_same or not set(names) <= set(model.summary_names):
        raise ValueError("The model has other summaries; pass observed=model.summarize(data).")
    return keep_summaries(model, names)
