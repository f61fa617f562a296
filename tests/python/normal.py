"""The mean of ten normal values, simulated with NumPy, and a count of the simulator's calls."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jaxabc

KEY, PRIOR, OBSERVED = jax.random.key(4), {"mu": dist.Normal(0, 1)}, [0.5]
HERE = ThreadPoolExecutor(2)


def simulate(rng, params):
    return rng.normal(params["mu"], 1, 10)


def summary(data):
    return {"mean": np.mean(data)}


def counted(simulator=simulate, prior=PRIOR, summary=summary, **options):
    """A model that runs in this process, and the list of the parameters that it is called with."""
    calls = []

    def counting(rng, params):
        calls.append(params)
        return simulator(rng, params)

    return jaxabc.Model.from_python(prior, counting, summary, executor=HERE, **options), calls


def assert_near_the_truth(posterior, epsilon):
    """The exact ABC posterior's mean and sd, to within four Monte Carlo errors."""
    grid = np.linspace(-3, 3, 2001)
    density, noise = stats.norm.pdf(grid), stats.norm(grid, 0.1**0.5)
    density *= noise.cdf(0.5 + epsilon) - noise.cdf(0.5 - epsilon) if epsilon else noise.pdf(0.5)
    mean = np.average(grid, weights=density)
    sd = np.average((grid - mean) ** 2, weights=density) ** 0.5
    draws, weights = np.asarray(posterior.samples["mu"]), np.asarray(posterior.weights)
    found = np.average(draws, weights=weights)
    error = 4 * sd / float(posterior.ess) ** 0.5
    assert abs(found - mean) < error
    assert abs(np.average((draws - found) ** 2, weights=weights) ** 0.5 - sd) < error
