"""A model whose posterior is known: the mean and the variance of 20 normal draws."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jaxabc

SIZE = 20
DATA = np.random.default_rng(0).normal(0.8, 0.6, SIZE)


def simulate(key, params):
    return params["mu"] + params["sigma"] * jaxabc.random.normal(key, SIZE)


PRIOR = {"mu": dist.Normal(0.0, 2.0), "sigma": dist.LogNormal(0.0, 0.7)}
MODEL = jaxabc.Model(PRIOR, simulate, lambda x: {"mean": x.mean(), "log_sd": jnp.log(x.std())})
OBSERVED = np.array([DATA.mean(), np.log(DATA.std())])


def exact(data=DATA):
    """The posterior mean and sd of each parameter, on a grid."""
    mu, log_sigma = np.meshgrid(np.linspace(-2, 3, 400), np.linspace(-2, 1.5, 300))
    logs = stats.norm.logpdf(data[:, None, None], mu, np.exp(log_sigma)).sum(0)
    logs += stats.norm.logpdf(mu, 0, 2) + stats.norm.logpdf(log_sigma, 0, 0.7)
    weights = np.exp(logs - logs.max())
    moments = {}
    for name, grid in (("mu", mu), ("sigma", np.exp(log_sigma))):
        mean = np.average(grid, weights=weights)
        moments[name] = mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    return moments


def assert_matches(posterior, moments, slack=0.0):
    """Within four Monte Carlo errors, and `slack` sds for a method that is approximate."""
    error = 4 / np.sqrt(float(posterior.ess))
    for name, (mean, sd) in moments.items():
        assert np.all(np.abs(posterior.mean(name) - mean) < (error + slack) * sd), name
        assert np.all(np.abs(posterior.std(name) / sd - 1) < error + slack), name
