"""How well each estimator of the evidence recovers an exact Bayes factor.

    python -m benchmarks.counts [--data-sets 100] [--only rejection mcmc population moves pilot]

The example of section 4.1 of Didelot et al. (2010): Poisson against geometric for 100 counts, at
most 30,000 simulations a model, and a relative tolerance of 0.05 on both summaries.
"""

import argparse
import sys
import warnings

import jax
import numpy as np

import jaxabc
from benchmarks import common
from jaxabc import models

SIZE, BUDGET, EPSILON = 100, 30_000, 0.05
TOLERANCES = [3 * EPSILON, 2 * EPSILON, EPSILON]
OPTIONS = {"distance": "relative", "progress": False}
MODELS = models.poisson_counts(SIZE), models.geometric_counts(SIZE)


def exact_log_bayes_factor(counts):
    return models.poisson_log_evidence(counts) - models.geometric_log_evidence(counts)


def data_sets(number):
    """Poisson(0.5) samples whose P(Poisson | data) is spread evenly over ten bins, 0.01 to 0.99."""
    rng, chosen = np.random.default_rng(0), []
    while len(chosen) < number:
        counts = rng.poisson(0.5, SIZE)
        probability = 1 / (1 + np.exp(-exact_log_bayes_factor(counts)))
        if (probability - 0.01) // 0.098 == len(chosen) % 10:
            chosen.append(counts)
    return chosen


def importance(key, model, observed, proposal, spent=0):
    return jaxabc.importance_sampling(
        key,
        model,
        observed,
        proposal=proposal,
        epsilon=EPSILON,
        num_simulations=BUDGET - int(spent),
        **OPTIONS,
    )


def by_rejection(key, model, observed):
    return importance(key, model, observed, dict(model.prior))


def by_mcmc(key, model, observed):
    first, second = jax.random.split(key)
    options = {"num_samples": 200, "num_chains": 20, "max_simulations": BUDGET // 2}
    chains = jaxabc.mcmc(first, model, observed, epsilon=EPSILON, **options, **OPTIONS)
    return importance(second, model, observed, chains, chains.num_simulations)


def by_population(key, model, observed):
    options = {"num_samples": 50, "max_simulations": BUDGET}
    return jaxabc.smc(key, model, observed, epsilon=TOLERANCES, **options, **OPTIONS)


def by_moves(key, model, observed):
    options = {"num_samples": 7500, "num_moves": 1, "max_simulations": BUDGET, "method": "moves"}
    return jaxabc.smc(key, model, observed, epsilon=TOLERANCES, **options, **OPTIONS)


def by_pilot(key, model, observed):
    first, second = jax.random.split(key)
    options = {"num_samples": 50, "max_simulations": BUDGET // 10}
    pilot = jaxabc.smc(first, model, observed, epsilon=2 * EPSILON, **options, **OPTIONS)
    return importance(second, model, observed, pilot, pilot.num_simulations)


ESTIMATORS = {
    "Rejection (Algorithm 7 from the prior)": (by_rejection, 0.33),
    "MCMC, then Algorithm 8": (by_mcmc, 0.24),
    "Population SMC (equation 11)": (by_population, 0.23),
    "SMC with moves (equation 12)": (by_moves, None),
    "A short SMC, then Algorithm 8": (by_pilot, None),
}


def log_evidence(estimator, key, model, counts):
    """The estimate, or NaN from a run that its budget did not take to the tolerance."""
    with warnings.catch_warnings(action="ignore", category=jaxabc.JaxabcWarning):
        try:
            result = estimator(key, model, model.summarize(counts))
        except jaxabc.SamplingError:
            return np.nan
    assert result.num_simulations <= BUDGET
    return float(result.log_evidence) if result.epsilon < 1.001 * EPSILON else np.nan


def errors(estimator, samples):
    """The estimated log Bayes factor less the exact one, for each data set."""
    found = []
    for number, counts in enumerate(samples):
        keys = jax.random.split(jax.random.key(number))
        poisson, geometric = map(log_evidence, [estimator] * 2, keys, MODELS, [counts] * 2)
        found.append(poisson - geometric - exact_log_bayes_factor(counts))
    return np.array(found)


def interquartile_range(values):
    """Failures count against the estimator: half lie beyond each quartile."""
    failed = ~np.isfinite(values)
    values = np.where(failed, 1e3 * (-1.0) ** np.cumsum(failed), values)
    return np.subtract(*np.quantile(values, [0.75, 0.25]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=100)
    names = {f.__name__.removeprefix("by_"): name for name, (f, _) in ESTIMATORS.items()}
    parser.add_argument("--only", nargs="+", choices=names, default=list(names))
    options = parser.parse_args()
    samples, rows = data_sets(options.data_sets), []
    for name in map(names.get, options.only):
        estimator, published = ESTIMATORS[name]
        found = errors(estimator, samples)
        draws = np.random.default_rng(0).choice(found, (500, len(found)))
        error = np.std([interquartile_range(draw) for draw in draws])
        spread = f"{interquartile_range(found):.3f} ± {error:.3f}"
        rows.append([name, spread, published, np.nanmedian(found), int(np.isnan(found).sum())])
        print(*map(common.cell, rows[-1]), sep="; ", file=sys.stderr, flush=True)
    header = ["Estimator", "Interquartile range", "Paper", "Median error", "Failed"]
    common.print_table(
        header, rows, title=f"Error of the log Bayes factor, {len(samples)} data sets"
    )


if __name__ == "__main__":
    main()
