"""Small models whose ABC posteriors and evidences are known exactly.

Tests share these objects, and their sizes, so that each program is compiled once.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jaxabc

NOISE = 0.3
GRID = np.linspace(-7, 7, 14001)

SAMPLERS = {
    "rejection": jaxabc.rejection,
    "population": functools.partial(jaxabc.smc, method="population"),
    "moves": functools.partial(jaxabc.smc, method="moves"),
    "mcmc": jaxabc.mcmc,
}


def run(sampler, seed, model, observed, **options):
    return SAMPLERS[sampler](jax.random.key(seed), model, observed, progress=False, **options)


def _noisy_mean(key, params):
    noise = NOISE * jaxabc.random.normal(key)
    return {"x": params["mu"] + noise, "noise": noise}


NORMAL = jaxabc.Model(
    {"mu": dist.Normal(0, 1)},
    _noisy_mean,
    summary=lambda data: {"x": data["x"]},
    record=lambda data: {"noise": data["noise"]},
)


def on_grid(likelihood):
    """Mean, sd and log evidence of a standard normal prior times `likelihood` on GRID."""
    mass = stats.norm.pdf(GRID) * likelihood * (GRID[1] - GRID[0])
    mean = np.average(GRID, weights=mass)
    return mean, np.average((GRID - mean) ** 2, weights=mass) ** 0.5, np.log(mass.sum())


def normal_answer(observed, epsilon):
    edges = stats.norm.cdf([[observed + epsilon], [observed - epsilon]], GRID, NOISE)
    return on_grid(edges[0] - edges[1])


def assert_moments(posterior, name, mean, sd, *, index=(), kurtosis=3):
    """Within 4.5 Monte Carlo errors. SMC's moves leave some correlation that `ess` cannot see."""
    ess = float(posterior.ess) / (2 if "moves" in posterior.info.sampler else 1)
    assert abs(posterior.mean(name)[index] - mean) < 4.5 * sd / ess**0.5
    assert abs(posterior.std(name)[index] / sd - 1) < 4.5 * ((kurtosis - 1) / (4 * ess)) ** 0.5


def assert_evidence(posterior, exact, largest_error=0.25):
    assert 0 < posterior.log_evidence_se < largest_error
    assert abs(posterior.log_evidence - exact) < 4.5 * posterior.log_evidence_se


def _counts(key, params):
    coins = jaxabc.random.uniform(key, 20, stream=0) < 0.5
    picks = jaxabc.random.uniform(key, 6, stream=1)
    shares = params["shares"]
    return {
        "heads": jnp.sum(coins & (jnp.arange(20) < params["trials"])),
        "first": jnp.sum(picks < shares[0]),
        "last": jnp.sum(picks > shares[0] + shares[1]),
        "high": params["effect"] + jaxabc.random.normal(key, stream=2) > 1,
    }


MIXED = jaxabc.Model(
    {
        "trials": dist.DiscreteUniform(1, 20),
        "shares": dist.Dirichlet(np.array([2.0, 1.0, 1.0])),
        "effect": jaxabc.PointMassMixture(dist.Normal(0, 1), value=0.0, weight=0.5),
    },
    _counts,
)
MIXED_OBSERVED = {"heads": 5, "first": 4, "last": 0, "high": 1}


def _awkward(key, params):
    z = jaxabc.random.normal(key, 4)
    tiny = params["tiny"] + 1e-14 * z[0]
    square = params["sign"] ** 2 + 0.05 * z[1]
    huge = jnp.where(z[3] > 1.2816, jnp.nan, params["huge"] + 1e8 * z[2])
    return {"tiny": tiny, "square": square, "huge": huge, "constant": 7.0}


AWKWARD = jaxabc.Model(
    {"tiny": dist.Normal(0, 1e-13), "sign": dist.Normal(0.4, 1), "huge": dist.Uniform(0, 1e9)},
    _awkward,
)
"""Scales from 1e-13 to 1e9, two modes, a posterior against a bound, a constant summary, and one
simulation in ten invalid."""
AWKWARD_OBSERVED = [1e-13, 1.0, 0.0, 7.0]
