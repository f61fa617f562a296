"""Models whose posteriors are known exactly, for measuring the verdict.

Each case gives a model, its observation, and the exact mean and sd of each element of "x". The
summaries are sufficient. Those without a closed form are integrated by importance sampling from
the prior with the exact likelihood.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxabc
from jaxabc import random


class Case(NamedTuple):
    model: jaxabc.Model
    observed: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


def by_likelihood(prior, family: Callable, truth, draw: Callable | None = None) -> Case:
    """The data are one draw of `family(x)`, and the observation is one at `truth`."""
    draw = draw or (lambda key, x: family(x).sample(key))
    model = jaxabc.Model({"x": prior}, lambda key, params: draw(key, params["x"]))
    observed = jax.jit(draw)(jax.random.key(1), jnp.asarray(truth))

    @jax.jit
    def weighted(key):
        points = prior.sample(key, (1_000_000,))
        logs = jax.vmap(lambda x: family(x).log_prob(observed).sum())(points)
        return points.reshape(len(points), -1), jax.nn.softmax(logs)

    points, weights = (np.asarray(x, float) for x in weighted(jax.random.key(2)))
    assert weights @ weights < 1 / 300, "too few effective draws for a reference"
    mean = weights @ points
    return Case(model, np.ravel(observed), mean, np.sqrt(weights @ (points - mean) ** 2))


def noisy(prior, signal: Callable, truth, scale: Callable = lambda x: 1.0) -> Case:
    """Normal noise around `signal(x)`."""

    def draw(key, x):
        return signal(x) + scale(x) * random.normal(key, jnp.shape(signal(x)))

    return by_likelihood(prior, lambda x: dist.Normal(signal(x), scale(x)), truth, draw)


def counts(prior, rate: Callable, truth) -> Case:
    return by_likelihood(
        prior, lambda x: dist.Poisson(rate(x)), truth, lambda key, x: random.poisson(key, rate(x))
    )


def linear(size: int, rows: int, prior_sd: float, useless: int = 0) -> Case:
    rng = np.random.default_rng([size, rows])
    design = np.vstack([rng.normal(size=(rows, size)), np.zeros((useless, size))])
    observed = design @ rng.normal(0, prior_sd, size) + rng.normal(size=len(design))
    covariance = np.linalg.inv(design.T @ design + np.eye(size) / prior_sd**2)
    model = jaxabc.Model(
        {"x": dist.Normal(0.0, prior_sd).expand([size])},
        lambda key, p: jnp.asarray(design) @ p["x"] + random.normal(key, len(design)),
    )
    return Case(model, observed, covariance @ design.T @ observed, np.diag(covariance) ** 0.5)


def normal(size: int, sd: float = 1.0):
    return dist.Normal(0.0, sd).expand([size])


def binomial(trials, chance: Callable, prior, truth) -> Case:
    return by_likelihood(
        prior,
        lambda x: dist.Binomial(trials, chance(x)),
        truth,
        lambda key, x: random.binomial(key, trials, chance(x)),
    )


TIMES = np.linspace(0.25, 2, 6, dtype="f")
CASES: dict[str, Callable[[], Case]] = {
    "mean": lambda: linear(1, 1, 30.0),
    "two means": lambda: linear(2, 2, 10.0),
    "regression, 3": lambda: linear(3, 6, 3.0),
    "regression, 5": lambda: linear(5, 10, 1.0),
    "regression, 10": lambda: linear(10, 12, 2.0),
    "among useless summaries": lambda: linear(2, 2, 5.0, useless=20),
    "very diffuse": lambda: linear(4, 6, 1000.0),
    "poisson": lambda: counts(dist.Exponential(0.5), lambda x: 50 * x, 3.0),
    "rare counts": lambda: counts(dist.LogNormal(0.0, 2.0), lambda x: x * TIMES, 0.7),
    "poisson trend": lambda: counts(
        normal(2), lambda x: 20 * jnp.exp(x[0] + x[1] * TIMES), [0.3, -0.6]
    ),
    "binomial": lambda: binomial(400, lambda x: x, dist.Uniform(0.0, 1.0), 0.2),
    "dose and response": lambda: binomial(
        30, lambda x: jax.nn.sigmoid(x[0] + x[1] * TIMES), normal(2, 3.0), [-2.0, 2.0]
    ),
    "population size": lambda: counts(dist.DiscreteUniform(1, 500), lambda x: x * TIMES[:2], 120),
    "scale": lambda: noisy(dist.LogNormal(0.0, 1.5), lambda x: jnp.zeros(8), 0.5, lambda x: x),
    "location and scale": lambda: noisy(
        normal(2, 2.0), lambda x: jnp.full(6, x[0]), [1.0, -1.0], lambda x: jnp.exp(x[1])
    ),
    "decay": lambda: noisy(
        dist.LogNormal(0.0, 1.0).expand([2]),
        lambda x: 10 * x[0] * jnp.exp(-x[1] * TIMES),
        [1.5, 1.0],
    ),
    "two modes": lambda: noisy(dist.Normal(0.5, 2.0), lambda x: 4 * x**2, 1.2),
    "ring": lambda: noisy(normal(2, 2.0), lambda x: 5 * jnp.hypot(*x), [1.0, 0.5]),
    "banana": lambda: noisy(
        normal(2, 2.0), lambda x: jnp.stack([x[0], 5 * (x[1] - x[0] ** 2)]), [0.5, 0.5]
    ),
    "frequency": lambda: noisy(dist.Uniform(0.0, 12.0), lambda x: 3 * jnp.sin(x * TIMES), 4.0),
    "heavy-tailed prior": lambda: noisy(
        dist.Cauchy(0.0, 5.0).expand([2]), lambda x: x, [3.0, -12.0]
    ),
    "heavy-tailed noise": lambda: by_likelihood(
        dist.Normal(0.0, 10.0), lambda x: dist.Cauchy(jnp.full(5, x), 1.0), 4.0
    ),
    "saturating": lambda: noisy(
        dist.LogUniform(0.01, 100.0).expand([2]),
        lambda x: 8 * x[0] * TIMES / (x[1] + TIMES),
        [3.0, 0.5],
    ),
    "far in the prior's tail": lambda: noisy(normal(1), lambda x: 4 * x, [3.2]),
}
