"""The result of every sampler: weighted draws, and how they were obtained."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxabc.core import counts, upward, weights
from jaxabc.core.arguments import check_count, check_fraction, check_levels, suggest
from jaxabc.core.model.model import Model
from jaxabc.core.priors.supports import Support
from jaxabc.core.pytrees import Struct, float_dtype, is_traced, over_leading, static, take
from jaxabc.core.results import display, from_draws
from jaxabc.core.results.smoothing import smooth_draws
from jaxabc.core.results.verdict import Doubt, judge
from jaxabc.core.rng.keys import check_key
from jaxabc.core.status import Status, as_status
from jaxabc.core.types import ArrayLike, Key, Observed, Params, PathLike
from jaxabc.distances import Distance


@dataclasses.dataclass(frozen=True)
class Info:
    """What is known of a result before it is run. `dataclasses.asdict` of it is valid JSON.

    Attributes:
        sampler: What made the draws, such as "rejection" or "smc (population)".
        supports: One for each parameter.
        num_chains: For MCMC: the draws are this many chains of equal length, one after another,
            then a further draw of the first few chains if the total calls for it.
        notes: Sentences printed under the table, such as the adjustment applied.
        labels: Pairs of an element and what to print for it, such as ("mu[0]", "mu[fish]").
    """

    sampler: str
    parameter_names: tuple[str, ...]
    summary_names: tuple[str, ...]
    supports: tuple[Support, ...]
    record_names: tuple[str, ...] = ()
    kernel: str = "uniform"
    num_chains: int | None = None
    notes: tuple[str, ...] = ()
    labels: tuple[tuple[str, str], ...] = ()

    @classmethod
    def of(cls, model: Model, sampler: str, **more: Any) -> "Info":
        """The description of a run of `model`."""
        names, supports = model.parameter_names, tuple(model.supports.values())
        return cls(sampler, names, model.summary_names, supports, model.record_names, **more)

    def replace(self, **changes: Any) -> "Info":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)


class Posterior(Struct, display.Reported):
    """Weighted draws from an ABC posterior. It is a pytree, so it passes through `jit` and `vmap`.

    There its shape is fixed, and rows that the run could not fill have weight zero. After `vmap`
    every field has a leading batch axis, and so have `mean`, `std`, `quantile` and `hdi`;
    `batch[i]` is one run of it.

    Attributes:
        samples: Parameters and records by name, draws first.
        log_weights: Unnormalised; see `weights`.
        summaries, distances: Of the simulation that goes with each draw.
        epsilon: The tolerance that the draws meet.
        observed: The observed summary vector.
        distance: The distance as last fitted; pass it to another run to use the same one.
        ess: The effective sample size; for MCMC, the smallest over the parameters.
        log_evidence, log_evidence_se: The log probability that a draw from the prior is accepted,
            and its standard error; NaN where the sampler gives none.
        simulation_count, invalid_count, status_code: What `num_simulations`, `num_invalid` and
            `status` are read from.
        history: For SMC, arrays with a row a generation: "epsilon", "num_simulations",
            "acceptance_rate", "ess", "log_evidence".
        diagnostics: Arrays by name; for MCMC "acceptance_rate", "r_hat/NAME" and "ess/NAME".
        info: Names, supports and settings.
        model: The model, or None for a result loaded from a file or made from a table. Its
            `inputs` are among the leaves.

    Examples:
        >>> posterior = jaxabc.Posterior.from_draws({"mu": np.arange(100.0)})
        >>> round(float(posterior.mean("mu")), 1), float(posterior.quantile("mu", 0.25))
        (49.5, 24.0)
    """

    samples: dict[str, Any]
    log_weights: Any
    summaries: Any
    distances: Any
    epsilon: Any
    observed: Any
    distance: Distance
    ess: Any
    log_evidence: Any
    log_evidence_se: Any
    simulation_count: counts.Count
    invalid_count: counts.Count
    status_code: Any
    history: dict[str, Any]
    diagnostics: dict[str, Any]
    info: Info = static()
    model: Model | None = None

    def __post_init__(self) -> None:
        if isinstance(self.samples, dict):  # JAX sorts dicts; put back the order written.
            names = (*self.info.parameter_names, *self.info.record_names, *self.samples)
            ordered = {name: self.samples[name] for name in names if name in self.samples}
            object.__setattr__(self, "samples", ordered)

    @classmethod
    def from_draws(
        cls,
        samples: Mapping[str, ArrayLike],
        weights: ArrayLike | None = None,
        *,
        model: Model | None = None,
        observed: Observed | None = None,
        summaries: ArrayLike | None = None,
        distances: ArrayLike | None = None,
        epsilon: ArrayLike = math.nan,
    ) -> "Posterior":
        """The result that holds draws of your own. It works inside `jit` and `vmap`.

        Args:
            samples: Arrays by name, draws first.
            weights: One for each draw, on any scale; by default equal. `ess` takes the draws to be
                independent.
            model: Gives the parameters' supports and prior. Other names in `samples` are records.
            observed, summaries: The observed summaries, and those of each draw. `adjust` and some
                parts of the verdict need them.
            distances: Of each draw; by default Euclidean, if there are summaries.
            epsilon: The tolerance that the draws meet.

        Returns:
            A posterior, with no evidence and no count of simulations.
        """
        fields = from_draws.checked(samples, weights, model, observed, summaries, distances)
        names = model.parameter_names if model else tuple(fields["samples"])
        known = model.supports if model else {}
        info = Info(
            "given draws",
            names,
            fields.pop("summary_names"),
            tuple(known.get(n) or Support.among({}, n, fields["samples"][n].dtype) for n in names),
            tuple(name for name in fields["samples"] if name not in names),
        )
        unknown, none = np.asarray(np.nan, float_dtype()), counts.from_int(0)
        return cls(
            **fields,
            epsilon=jax.numpy.asarray(epsilon, float_dtype()),
            distance=Distance("euclidean" if distances is None else "given"),
            log_evidence=unknown,
            log_evidence_se=unknown,
            simulation_count=none,
            invalid_count=none,
            status_code=np.int32(Status.SUCCESS),
            history={},
            diagnostics={"acceptance_rate": unknown},
            info=info,
            model=model,
        )

    @property
    def weights(self) -> jax.Array:
        """The draws' weights, which sum to 1."""
        return _normalize(self.log_weights)

    @property
    def num_simulations(self) -> Any:
        """All simulations made, pilots included. An exact int, except inside `jit`."""
        return counts.to_number(self.simulation_count)

    @property
    def num_invalid(self) -> Any:
        """Simulations that were rejected for giving NaN or infinity."""
        return counts.to_number(self.invalid_count)

    @property
    def status(self) -> Any:
        """The `Status` with which the run ended."""
        return as_status(self.status_code)

    @property
    def supports(self) -> dict[str, Support]:
        """Where each parameter lives."""
        return dict(zip(self.info.parameter_names, self.info.supports, strict=True))

    @property
    def acceptance_rate(self) -> Any:
        """The share of proposals accepted: in all, or by SMC's last generation."""
        return self.diagnostics["acceptance_rate"]

    @property
    def r_hat(self) -> dict[str, Any]:
        """Split R-hat by name, for MCMC; empty for other samplers."""
        found = {name: self.diagnostics.get(f"r_hat/{name}") for name in self.samples}
        return {name: value for name, value in found.items() if value is not None}

    @functools.cached_property
    def verdict(self) -> tuple[Doubt, ...]:
        """The reasons to doubt this result, each with its remedy; empty if none was found."""
        check_finished(self)
        return judge(self)

    def mean(self, name: str) -> jax.Array:
        """The weighted mean of a parameter or record.

        For an angle, this, `std` and `quantile` open the circle opposite its circular mean.

        Args:
            name: The parameter or record.

        Returns:
            An array of its shape.
        """
        return self._statistic(weights.weighted_mean, name)

    def std(self, name: str) -> jax.Array:
        """The weighted standard deviation.

        Args:
            name: A parameter or record.

        Returns:
            An array of its shape.
        """
        return self._statistic(weights.weighted_std, name)

    def mean_se(self, name: str) -> jax.Array:
        """The standard error of `mean`: about how much another key would change it.

        For `infer` it includes the chance in training the networks.

        Args:
            name: A parameter or record.

        Returns:
            An array of its shape.
        """
        if (own := self.diagnostics.get(f"mean_se/{name}")) is not None:
            return own
        spread, ess = self.std(name), self.diagnostics.get(f"ess/{name}", self.ess)
        return spread / jax.numpy.sqrt(ess).reshape(ess.shape + (1,) * (spread.ndim - ess.ndim))

    def quantile(self, name: str, q: ArrayLike) -> jax.Array:
        """Weighted quantiles.

        Args:
            name: A parameter or record.
            q: One level or several, from 0 to 1.

        Returns:
            An array with the axes of `q`, then those of the parameter.
        """
        q = jax.numpy.asarray(q) if is_traced(q) else check_levels(q)
        return self._statistic(weights.weighted_quantile, name, q)

    def hdi(self, name: str, mass: float = 0.95) -> jax.Array:
        """The shortest interval that holds `mass` of the weight. It spans any gap between modes.

        Args:
            name: A parameter or record.
            mass: From 0 to 1.

        Returns:
            An array with the lower and the upper end, then the axes of the parameter.
        """
        mass = mass if is_traced(mass) else check_fraction("mass", mass)
        return self._statistic(weights.shortest_interval, name, mass)

    @functools.cached_property
    def _density(self) -> Any:
        return upward.fit_density(self)

    def log_prob(self, params: Params) -> jax.Array:
        """The log of a smooth density that is fitted to the draws of one finished run.

        It is a Gaussian mixture on unconstrained scales, so its far tails are only a guess.

        Args:
            params: A value for each parameter. They may have leading axes, or be traced.

        Returns:
            The log density, or for whole numbers the log probability; −inf outside the support.
        """
        return self._density.log_prob(params)

    def mode(self) -> Params:
        """Where `log_prob` is highest.

        Returns:
            The parameters by name.
        """
        return self._density.mode()

    def as_prior(self) -> Any:
        """The density of `log_prob` as a prior, for further data or for predictions.

        Returns:
            A prior for `Model`, or for `model.replace(prior=...)`.
        """
        return self._density

    @property
    def populations(self) -> tuple["Posterior", ...]:
        """The parameters of each generation of `smc(..., keep_populations=True)`, in order."""
        if "populations/log_weights" not in self.diagnostics:
            raise ValueError("No populations were kept: pass keep_populations=True to smc.")
        check_finished(self)
        kept = {
            k.partition("/")[2]: x
            for k, x in self.diagnostics.items()
            if k.startswith("populations/")
        }
        found = []
        for i in np.flatnonzero(~np.isnan(self.history["ess"])):
            own = Posterior.from_draws(
                {name: kept[f"params/{name}"][i] for name in self.info.parameter_names},
                _normalize(kept["log_weights"][i]),
                distances=kept["distances"][i],
            )
            facts = {k: self.history[k][i] for k in ("epsilon", "ess", "log_evidence")}
            info = own.info.replace(sampler=f"generation {i}", supports=self.info.supports)
            found.append(own.replace(**facts, info=info, distance=Distance(self.distance.name)))
        return tuple(found)

    def __len__(self) -> int:
        if np.ndim(self.log_weights) < 2:
            raise TypeError("This is one posterior, not a batch. Its draws are in `samples`.")
        return len(self.log_weights)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Posterior":
        if isinstance(index, str):
            raise TypeError(f"For the draws of a parameter, write posterior.samples[{index!r}].")
        positions = np.arange(len(self))
        return take(self, index if is_traced(index) else positions[index])

    def _statistic(self, statistic: Any, name: str, *more: Any) -> jax.Array:
        circular = self.supports.get(name, Support()).kind == "circular"
        return _statistic(statistic, circular, self._draws(name), self.log_weights, *more)

    def chains(self, name: str) -> Any:
        """The draws of each chain; there is one, unless they are from MCMC.

        Args:
            name: A parameter or record.

        Returns:
            An array with the axes (chain, draw, ...).
        """
        draws, count = self._draws(name), self.info.num_chains or 1
        length = len(draws) // count
        return draws[: count * length].reshape(count, length, *draws.shape[1:])

    def _draws(self, name: str) -> Any:
        if name not in self.samples:
            raise KeyError(f"No parameter or record {name!r}. {suggest(name, self.samples)}")
        return self.samples[name]

    def resample(self, key: Key, n: int, smooth: bool = False) -> dict[str, jax.Array]:
        """Equally weighted draws, in random order.

        Args:
            key: A PRNG key.
            n: How many.
            smooth: Whether continuous parameters get a little locally shaped noise, inside their
                support and with their spread kept, so that no two draws are the same.

        Returns:
            Arrays by name, draws first.
        """
        supports = tuple(self.supports.items()) if smooth else ()
        draws = _resample(
            check_key(key), self.samples, self.log_weights, check_count("n", n), supports
        )
        return {name: draws[name] for name in self.samples}

    def save(self, path: PathLike) -> None:
        """Write the result to one file, which `jaxabc.load` reads.

        Args:
            path: The file.
        """
        upward.save_posterior(self, path)

    def to_arviz(self) -> Any:
        """The draws as ArviZ's data, chains kept.

        Returns:
            An `InferenceData` or, from ArviZ 1, a `DataTree`.
        """
        return upward.posterior_to_arviz(self)

    def to_pandas(self) -> Any:
        """The draws and their weights.

        Returns:
            A data frame with a row a draw.
        """
        return upward.posterior_to_pandas(self)

    def plot(self, **options: Any) -> Any:
        """The marginal posteriors against the prior.

        Args:
            **options: Those of `jaxabc.plots.marginals`.

        Returns:
            A matplotlib figure.
        """
        return upward.plot("marginals", self, **options)

    def _report(self) -> display.Report:
        return display.describe(self)


def check_finished(posterior: Posterior) -> None:
    """Raise unless this is one run, whose values are known."""
    if is_traced(posterior) or np.ndim(posterior.log_weights) != 1:
        raise ValueError(
            "This needs one finished run, outside jax.jit. To take run i from the result of "
            "jax.vmap, write posterior[i]."
        )


def keep_draws(posterior: Posterior, rows: Any) -> Posterior:
    """The result of one finished run with only these rows, as NumPy arrays."""
    names = ("samples", "log_weights", "summaries", "distances")
    fields = jax.tree.map(np.asarray, {name: getattr(posterior, name) for name in names})
    return posterior.replace(**take(fields, rows))


_normalize = jax.jit(weights.normalize)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _statistic(
    statistic: Any, circular: bool, values: Any, log_weights: Any, *more: Any
) -> jax.Array:
    def apply(values: Any, log_weights: Any) -> jax.Array:
        shares = weights.normalize(log_weights)
        if not circular:
            return statistic(values, shares, *more)
        found = statistic(weights.unwound(values, shares), shares, *more)
        return found if statistic is weights.weighted_std else weights.wrapped(found)

    return over_leading(apply, log_weights.ndim - 1)(values, log_weights)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _resample(key: Any, samples: Any, log_weights: Any, n: int, supports: Any) -> Any:
    pick, shuffle, noise = jax.random.split(key, 3)
    chosen = jax.random.permutation(shuffle, weights.resample(pick, log_weights, n))
    continuous = {name: support for name, support in supports if support.is_continuous}
    draws = take(samples, chosen)
    if continuous:
        draws |= smooth_draws(noise, samples, log_weights, chosen, continuous)
    return draws
