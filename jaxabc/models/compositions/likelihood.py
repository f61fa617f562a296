"""The exact likelihood for two and three parts, and its maximum."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logsumexp
from jax.scipy.stats import norm

from jaxabc.core.data.vectors import element_names
from jaxabc.core.priors.prior import Params
from jaxabc.core.pytrees import float_dtype
from jaxabc.core.results.display import Report, Reported
from jaxabc.core.types import Array, ArrayLike
from jaxabc.models.compositions.correlations import covariance_factor
from jaxabc.models.compositions.summaries import check_rows

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(48)
_MOST_STEPS = 500
_NAMES = ("mu", "log_sigma", "correlation")


def simplex_log_likelihood(params: Params, rows: ArrayLike) -> jax.Array:
    """The exact log-likelihood of rows of two or three proportions; differentiable in `params`.

    The model is that of Butler, Glasbey and Wanless (2007). A row inside the simplex contributes
    the Gaussian density of its first D − 1 parts. On the edge where part k is zero, y_i = (1 + z_i
    − z_j) / 2, and the row contributes the density of y_i times P(z_k ≤ 0 | y_i). Vertex i has the
    probability that z_i − z_j ≥ 1 for every other j.

    Args:
        params: `mu`, `log_sigma` and, for three parts, `correlation`, as in `simplex`.
        rows: Proportions, of shape (observations, parts).

    Returns:
        The sum over the rows.

    Examples:
        >>> params = {"mu": jnp.zeros(1), "log_sigma": jnp.zeros(1)}
        >>> value = jaxabc.models.simplex_log_likelihood(params, np.array([[0.0, 1.0]]))
        >>> round(float(np.exp(value)), 3)  # Half of the latent values are below zero.
        0.5
    """
    rows = _check_few_parts(rows)
    mu, factor = jnp.ravel(jnp.asarray(params["mu"])), covariance_factor(params)
    size = len(mu)
    if size != rows.shape[1] - 1:
        raise ValueError(f"For {rows.shape[1]} parts, mu must have length {rows.shape[1] - 1}.")
    # Latent part i is mean[i] + loadings[i] @ (independent standard normals).
    mean = jnp.append(mu, 1 - mu.sum())
    loadings = jnp.concatenate([factor, -factor.sum(axis=0, keepdims=True)])
    positive = (rows > 0).sum(axis=1)
    standard = jax.scipy.linalg.solve_triangular(factor, (rows[:, :size] - mu).T, lower=True)
    inside = norm.logpdf(standard).sum(axis=0) - jnp.log(jnp.diag(factor)).sum()
    total = jnp.sum(jnp.where(positive == size + 1, inside, 0))

    def on_boundary(order: jax.Array) -> jax.Array:
        count = jnp.sum((positive == 1) & (rows[:, order[0]] > 0))
        vertex = jnp.where(count > 0, count * _log_vertex(mean[order], loadings[order]), 0)
        if size == 1:
            return vertex
        edge = _log_edge(rows[:, order[0]], mean[order], loadings[order])
        return vertex + jnp.sum(jnp.where((positive == 2) & (rows[:, order[2]] == 0), edge, 0))

    rotations = (np.arange(size + 1)[:, None] + np.arange(size + 1)) % (size + 1)
    return total + jax.vmap(on_boundary)(jnp.asarray(rotations)).sum()


def _check_few_parts(rows: ArrayLike) -> jax.Array:
    rows = check_rows(rows)
    if rows.shape[1] > 3:
        raise ValueError(
            f"The likelihood is only worked out for 2 or 3 parts; got {rows.shape[1]}. "
            "Use simplex_gibbs, or ABC."
        )
    return rows


def _log_vertex(mean: jax.Array, loadings: jax.Array) -> jax.Array:
    gaps = loadings[0] - loadings[1:]
    spreads = jnp.linalg.norm(gaps, axis=1)
    limits = (mean[0] - mean[1:] - 1) / spreads
    if len(limits) == 1:
        return log_ndtr(limits[0])
    unit = gaps / spreads[:, None]
    return log_orthant(limits[0], limits[1], jnp.arctan2(jnp.sum(unit[0] * unit[1]), _area(*unit)))


def _log_edge(first: jax.Array, mean: jax.Array, loadings: jax.Array) -> jax.Array:
    along = (loadings[0] - loadings[1]) / 2
    spread = jnp.linalg.norm(along)
    standard = (first - (1 + mean[0] - mean[1]) / 2) / spread
    expected = mean[2] + standard * jnp.sum(loadings[2] * along) / spread
    beyond = log_ndtr(-expected * spread / _area(along, loadings[2]))
    return norm.logpdf(standard) - jnp.log(spread) + beyond


def _area(first: jax.Array, second: jax.Array) -> jax.Array:
    return jnp.abs(first[0] * second[1] - first[1] * second[0])


def log_orthant(a: Any, b: Any, angle: Any) -> jax.Array:
    """log P(X ≤ a, Y ≤ b) for standard normals of correlation sin(angle).

    The probability's derivative in the angle is exp(−(a² + b² − 2ab sin) / 2cos²) / 2π. That is
    integrated from independence or, where most of the sum would cancel, from correlation −1, at
    which the probability is zero if a + b < 0.
    """

    def log_terms(start: float) -> jax.Array:
        at = start + (angle - start) * (1 + _NODES) / 2
        exponent = (a - b * jnp.sin(at)) ** 2 / jnp.cos(at) ** 2 + b**2
        return np.log(_NODE_WEIGHTS / (4 * math.pi)) - exponent / 2

    independent = log_ndtr(jnp.stack([a, b])).sum()
    change = logsumexp(log_terms(0.0))
    top = jnp.maximum(independent, change)
    whole = jnp.exp(independent - top)
    near = whole + angle * jnp.exp(change - top)
    cancels = (angle < 0) & (near < 0.05 * whole) & (a + b < 0)
    far = logsumexp(log_terms(-math.pi / 2)) + jnp.log(angle + math.pi / 2)
    return jnp.where(cancels, far, top + jnp.log(jnp.where(cancels, 1, jnp.maximum(near, 1e-30))))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MaximumLikelihood(Reported):
    """A fit by maximum likelihood.

    Attributes:
        params, standard_errors: By name; the errors come from the observed information.
        covariance: Of all the estimates, in the order mu, log_sigma, correlation.
        log_likelihood: At the estimate.
        converged: Whether a further Newton step would move no estimate by 0.05 standard errors.
    """

    params: dict[str, np.ndarray]
    standard_errors: dict[str, np.ndarray]
    covariance: np.ndarray
    log_likelihood: float
    converged: bool

    def _report(self) -> Report:
        rows = [
            row
            for name, values in self.params.items()
            for row in zip(
                element_names(name, values.shape), values, self.standard_errors[name], strict=True
            )
        ]
        title = f"Maximum likelihood: log-likelihood {self.log_likelihood:.3f}"
        notes = [] if self.converged else ["not converged: the data may not bound the parameters"]
        return Report(title, ["", "estimate", "standard error"], rows, notes)


def simplex_maximum_likelihood(rows: ArrayLike) -> MaximumLikelihood:
    """Fit the latent Gaussian model to rows of two or three proportions, by L-BFGS.

    The model is that of Butler, Glasbey and Wanless (2007); see `simplex_log_likelihood`.

    Args:
        rows: Proportions, of shape (observations, parts).

    Returns:
        The fit: `params` and `standard_errors` by name, their `covariance`, the `log_likelihood`,
        and whether it `converged`.

    Examples:
        >>> fit = jaxabc.models.simplex_maximum_likelihood([[0.4, 0.6], [0.5, 0.5], [0.6, 0.4]])
        >>> round(float(fit.params["mu"][0]), 2)
        0.5
    """
    rows = np.asarray(_check_few_parts(rows))
    size = rows.shape[1] - 1
    # The search runs over mu in units of the data's spread, log_sigma, and atanh(correlation).
    spread = np.maximum(rows[:, :size].std(axis=0), 1e-6)
    origin = np.concatenate([rows[:, :size].mean(axis=0), np.log(spread), np.zeros(size - 1)])
    units = np.concatenate([spread, np.ones(2 * size - 1)])

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _mean_loss((origin + units * point).astype(rows.dtype), rows)
        return float(value), units * np.asarray(gradient)

    best = _minimize(loss, np.zeros(len(origin)))
    value, gradient = loss(best)
    step = 2 * np.finfo(float_dtype()).eps ** (1 / 3)
    hessian = np.array([loss(best + h)[1] - loss(best - h)[1] for h in step * np.eye(len(best))])
    hessian = (hessian + hessian.T) / (4 * step)
    positive = rows > 0
    bounded = positive.any(axis=0).all() and (positive.sum(axis=1) > 1).any()
    bounded = bounded and np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > 1e-8
    inverse = np.linalg.inv(hessian) if bounded else np.full_like(hessian, np.nan)
    converged = np.all(np.abs(inverse @ gradient) < 0.05 * np.sqrt(np.diag(inverse) / len(rows)))
    estimate, slopes = origin + units * best, units.copy()
    estimate[2 * size :] = np.tanh(estimate[2 * size :])
    slopes[2 * size :] = 1 - estimate[2 * size :] ** 2
    covariance = inverse * np.outer(slopes, slopes) / len(rows)
    errors = _named(np.sqrt(np.diag(covariance)), size)
    return MaximumLikelihood(
        _named(estimate, size), errors, covariance, -value * len(rows), bool(converged)
    )


def _named(vector: Array, size: int) -> Params:
    return {name: vector[i * size : (i + 1) * size] for i, name in enumerate(_NAMES[: size + 1])}


@jax.jit
@jax.value_and_grad
def _mean_loss(free: jax.Array, rows: jax.Array) -> jax.Array:
    size = rows.shape[1] - 1
    natural = jnp.concatenate([free[: 2 * size], jnp.tanh(free[2 * size :])])
    return -simplex_log_likelihood(_named(natural, size), rows) / len(rows)


def _minimize(loss: Callable[[np.ndarray], tuple[float, np.ndarray]], point: np.ndarray) -> Any:
    """The line search runs on the host, so that the likelihood is compiled only once."""
    import optax

    solver = optax.scale_by_lbfgs()
    state, turn = jax.jit(solver.init)(point), jax.jit(solver.update)
    value, gradient = loss(point)
    for _ in range(_MOST_STEPS):
        uphill, state = turn(gradient, state, point)
        uphill = np.asarray(uphill) if np.asarray(uphill) @ gradient > 0 else gradient
        for halvings in range(30):
            trial = point - uphill / max(1, np.abs(uphill).max()) / 2**halvings
            lower, slope = loss(trial)
            if lower < value and np.isfinite(slope).all():
                break
        else:
            break
        point, value, gradient = trial, lower, slope
    return point
