"""What `sis` and `likelihood_curve` return, and standard errors that hold after resampling.

Resampling makes particles dependent, but only within a *family*: the descendants of one initial
particle. With W_j the share of the final weight that family j holds, the relative variance of the
estimate is Σ_j (W_j - 1/N - s_j)², where s_j is the share that the luck of resampling alone gave
the family (Chan and Lai 2013, "A general theory of particle filters in hidden Markov models and
some applications"). Without resampling this is the usual variance of a mean.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc.core import upward
from jaxabc.core.pytrees import Struct, is_traced, over_leading
from jaxabc.core.results.display import Report, Reported
from jaxabc.core.status import Status, as_status
from jaxabc.core.weights import effective_sample_size, normalize, weighted_mean


class Estimate(NamedTuple):
    """A Monte Carlo estimate and its standard error.

    Attributes:
        value: The estimate: an array, or a pytree of them.
        se: Its standard error, of the same form.
    """

    value: Any
    se: Any


class Families(NamedTuple):
    """Each particle's initial ancestor; and for each ancestor, 1/N + s_j."""

    ancestors: Array
    expected_shares: Array

    def totals(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.ancestors, len(self.ancestors))

    def resampled(self, log_weights: Array, chosen: Array) -> Families:
        copies = jnp.bincount(chosen, length=len(chosen)) / len(chosen)
        luck = self.totals(copies - normalize(log_weights))
        return Families(self.ancestors[chosen], self.expected_shares + luck)


class Total(NamedTuple):
    """The mean of signed weights, as its sign and the logarithm of its size."""

    sign: Array
    log_size: Array
    log_se: Array
    effective_families: Array
    ess: Array

    def times(self, log_factor: Array) -> Total:
        return self._replace(log_size=self.log_size + log_factor, log_se=self.log_se + log_factor)

    @property
    def log_value(self) -> Array:
        return jnp.where(self.sign < 0, jnp.nan, self.log_size)

    @property
    def relative_se(self) -> Array:
        return jnp.exp(self.log_se - self.log_size)


def total(log_weights: Array, signs: Array | int, families: Families) -> Total:
    """The mean weight, with its standard error."""
    count = len(log_weights)
    weights = normalize(log_weights)
    shares = families.totals(jnp.where(weights > 0, weights * signs, 0))
    net = jnp.where(jnp.all((signs > 0) | (weights == 0)), jnp.sign(weights.sum()), shares.sum())
    variance = (
        jnp.sum((shares - net * families.expected_shares) ** 2) * count / jnp.asarray(count - 1)
    )
    log_mean = jax.nn.logsumexp(log_weights) - np.log(count).item()
    return Total(
        jnp.sign(net),
        log_mean + jnp.log(jnp.abs(net)),
        log_mean + 0.5 * jnp.log(variance),
        effective_sample_size(jnp.log(families.totals(weights))),
        effective_sample_size(log_weights),
    )


class SISResult(Struct, Reported):
    """The result of `sis`. It is a pytree; after `vmap` every field has a leading batch axis.

    Attributes:
        log_estimate, log_estimate_se: The logarithm of the unbiased estimate of the normalising
            constant, and its standard error. NaN if the run was stopped before it ended.
        estimate, estimate_se: The same without the logarithm, for moderate or negative values.
        states: The final state of every particle, particles first.
        log_weights: Their log weights, whose mean weight is the estimate; see `weights`.
        ancestors: The initial particle that each descends from.
        effective_families: The effective number of initial particles behind the estimate. The
            standard errors are rough when it is below a few dozen.
        num_stages, num_resamplings: How often cv² was checked, the end included, and how often
            the particles were resampled.
        cv2, resampled: By stage: the squared coefficient of variation of the living particles'
            weights, and whether they were resampled. Only the first `history_length` stages are
            kept; inside `jit` or `vmap` the rest of that length is NaN and False.
        num_truncated, num_invalid: Paths given weight zero because they took `max_steps`, or
            because their weight was NaN or infinite.
        status_code: The integer behind `status`.

    Examples:
        >>> process = jaxabc.models.dirichlet_walk(size=6, start=(3, 3))
        >>> result = jaxabc.sis(jax.random.key(0), process, num_particles=500)
        >>> str(result.status), result.weights.shape
        ('success', (500,))
    """

    log_estimate: Any
    log_estimate_se: Any
    estimate: Any
    estimate_se: Any
    states: Any
    log_weights: Any
    ancestors: Any
    effective_families: Any
    num_stages: Any
    num_resamplings: Any
    cv2: Any
    resampled: Any
    num_truncated: Any
    num_invalid: Any
    status_code: Any

    @property
    def status(self) -> Any:
        """The `Status` with which the run ended."""
        return as_status(self.status_code)

    @property
    def weights(self) -> Array:
        """The final weights, which sum to 1."""
        return normalize(self.log_weights)

    @property
    def ess(self) -> Array:
        """The effective sample size of the final weights."""
        return effective_sample_size(self.log_weights)

    def expectation(self, function: Callable[[Any], Any]) -> Estimate:
        """The weighted mean of `function(state)`, with a standard error valid after resampling.

        Args:
            function: Takes one particle's final state, and gives an array or a pytree of them.

        Returns:
            The pair `(value, se)`, each shaped like what `function` gives.
        """

        def estimate(states: Any, log_weights: Array, ancestors: Array) -> Estimate:
            values = jax.vmap(function)(states)
            pairs = [_mean(leaf, log_weights, ancestors) for leaf in jax.tree.leaves(values)]
            structure: Any = jax.tree.structure(values)
            return Estimate(*map(structure.unflatten, zip(*pairs, strict=True)))

        batched = over_leading(estimate, self.log_weights.ndim - 1)
        return batched(self.states, self.log_weights, self.ancestors)

    def problems(self) -> list[str]:
        """The reasons to doubt the estimate.

        Returns:
            A sentence for each; none if it can be taken as it is.
        """
        count, found = len(self.log_weights), []
        if self.status in (Status.MAX_SECONDS, Status.INTERRUPTED):
            cause = "ran out of time" if self.status == Status.MAX_SECONDS else "was interrupted"
            found.append(
                f"The run {cause} in stage {int(self.num_stages) + 1}, so there is no estimate. "
                "Allow more max_seconds, or pass checkpoint= and call again to go on."
            )
        elif self.status == Status.ALL_DIED:
            found.append(f"The estimate is zero: {self.status.message}.")
        elif 0 < self.effective_families < min(10, count / 10):
            found.append(
                f"The estimate rests on about {float(self.effective_families):.1f} of the "
                f"{count:,} initial particles, so neither it nor its standard error can be "
                "trusted. Use more particles, a better proposal or other stopping times."
            )
        if self.num_truncated:
            found.append(
                f"{int(self.num_truncated):,} paths reached the step limit and were given weight "
                "zero, so the estimate leaves out long paths. Raise max_steps."
            )
        if self.num_invalid:
            found.append(
                f"{int(self.num_invalid):,} paths had a NaN or infinite weight and were given "
                "weight zero. Check the log weights that start and step return."
            )
        return found

    def _report(self) -> Report:
        if is_traced(self) or np.ndim(self.log_weights) != 1:
            return Report(
                f"Result of sis, traced or batched, of shape {np.shape(self.log_weights)}"
            )
        rows = [
            ["estimate", f"{float(self.estimate):.6g}", self.estimate_se],
            ["log estimate", f"{float(self.log_estimate):.4f}", self.log_estimate_se],
        ]
        if not 0 < abs(self.estimate) < np.inf and np.isfinite(self.log_estimate):
            del rows[0]
        facts = (
            f"stages {int(self.num_stages):,}, resamplings {int(self.num_resamplings):,}, "
            f"effective families {float(self.effective_families):,.0f}, status {self.status}"
        )
        title = f"Sequential importance sampling with {len(self.log_weights):,} particles"
        return Report(title, ["", "value", "se"], rows, [facts, *self.problems()])


@jax.jit
def _mean(values: Array, log_weights: Array, ancestors: Array) -> tuple[Array, Array]:
    weights = normalize(log_weights)
    mean = weighted_mean(values, weights)
    weights = weights.reshape((-1,) + (1,) * (values.ndim - 1))
    gaps = jnp.where(weights > 0, weights * (values - mean), 0)
    by_family = jax.ops.segment_sum(gaps, ancestors, len(ancestors))
    return mean, jnp.sqrt(jnp.sum(by_family**2, axis=0)) + 0 * mean


class LikelihoodCurve(Struct, Reported):
    """The result of `likelihood_curve`. Its arrays have a row for each grid point.

    Attributes:
        grid: The parameter values by name.
        driving: The values of the same parameters at which the paths were drawn.
        log_likelihood, log_likelihood_se: The estimate at each point, and its standard error.
        effective_families: The effective number of independent paths behind each estimate.
        trusted: False where too few paths carry the weight, as happens far from the driving
            value. There the estimate is usually too low, and its standard error too small.
        run: The `SISResult` at the driving value.

    Examples:
        >>> process = jaxabc.models.allele_genealogies([3, 1], 2.0)
        >>> grid = {"theta": np.array([1.5, 2.0, 2.5])}
        >>> curve = jaxabc.likelihood_curve(jax.random.key(0), process, grid, num_particles=500)
        >>> curve.log_likelihood.shape, curve.trusted.tolist()
        ((3,), [True, True, True])
    """

    grid: dict[str, Any]
    driving: dict[str, Any]
    log_likelihood: Any
    log_likelihood_se: Any
    effective_families: Any
    trusted: Any
    run: SISResult

    @property
    def log_maximum(self) -> Array:
        """The largest log-likelihood on the grid."""
        return jnp.nanmax(self.log_likelihood, axis=-1)

    @property
    def maximum(self) -> dict[str, Array]:
        """The grid point with the largest likelihood; NaN if none has a positive one."""

        def best(values: Array, heights: Array) -> Array:
            return jnp.where(jnp.any(heights > -jnp.inf), values[jnp.nanargmax(heights)], jnp.nan)

        batched = over_leading(best, self.log_likelihood.ndim - 1)
        return {name: batched(values, self.log_likelihood) for name, values in self.grid.items()}

    def problems(self) -> list[str]:
        """The reasons to doubt the curve.

        Returns:
            A sentence for each; none if it can be taken as it is.
        """
        doubtful = np.flatnonzero(~np.asarray(self.trusted))
        if not len(doubtful) or not np.isfinite(self.run.log_estimate):
            return self.run.problems()
        listed = "; ".join(self._point(i) for i in doubtful[:3]) + "; ..." * (len(doubtful) > 3)
        return [
            *self.run.problems(),
            f"{len(doubtful)} of {len(self.trusted)} grid points ({listed}) rest on too few paths "
            f"to trust: they are too far from the driving value {_show(self.driving)}. See "
            "`trusted`; run again with a driving value near them, or with more particles.",
        ]

    def plot(self, **options: Any) -> Any:
        """The curve with its error band.

        Args:
            **options: Those of `jaxabc.plots.likelihood_curves`.

        Returns:
            What that function does.
        """
        return upward.plot("likelihood_curves", self, **options)

    def _point(self, index: Any) -> str:
        return _show({name: np.asarray(values)[index] for name, values in self.grid.items()})

    def _report(self) -> Report:
        if is_traced(self) or np.ndim(self.log_likelihood) != 1:
            return Report(f"Likelihood curve, traced or batched: {np.shape(self.log_likelihood)}")
        heights, errors = np.asarray(self.log_likelihood), np.asarray(self.log_likelihood_se)
        shown = np.unique(np.linspace(0, len(heights) - 1, 12).round().astype(int))
        trusted = np.where(self.trusted, "yes", "no").tolist()
        rows = [
            [self._point(i), f"{heights[i]:.3f}", f"{errors[i]:.3f}", trusted[i]] for i in shown
        ]
        note = f"maximum {float(self.log_maximum):.3f} at {_show(self.maximum)}"
        if self.log_maximum in (heights[0], heights[-1]):
            note += ", which is an end of the grid"
        title = f"Likelihood at {len(heights)} points, driven at {_show(self.driving)}"
        return Report(
            title, ["", "log-likelihood", "se", "trusted"], rows, [note, *self.problems()]
        )


def _show(point: dict[str, Any]) -> str:
    def number(value: Any) -> str:
        return np.array2string(np.asarray(value, float), formatter={"float": "{:.4g}".format})

    return ", ".join(f"{name} = {number(value)}" for name, value in point.items())
