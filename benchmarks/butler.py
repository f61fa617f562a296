"""Butler, Glasbey and Wanless (2007): the exact posterior, jaxabc, and the sampler as printed.

    python -m benchmarks.butler [--sets 2a 3b] [--particles 200] [--diet FILE]

The error is that of the posterior mean in exact posterior sds, and the width is the ratio of sds.
The printed sampler runs to the last threshold of the paper's Tables 1 and 2, or until it has
spent 10,000 simulations a particle.
"""

import argparse
import functools
import itertools
import sys

import jax
import numpy as np

import jaxabc
from benchmarks import common
from benchmarks.butler_printed import Printed
from jaxabc import models

# Simulations per particle by data set and proposal sd, then by 1 / threshold: Tables 1 and 2.
PUBLISHED = {
    ("2a", 0.05): {125: 186, 250: 657},
    ("2b", 0.05): {125: 400, 250: 1005},
    ("2c", 0.05): {125: 473, 250: 1063},
    ("2d", 0.05): {125: 596, 250: 5267},
    ("2e", 0.05): {125: 552, 250: 9493},
    ("2a", 0.01): {125: 117, 250: 285},
    ("2a", 0.2): {125: 636, 250: 3582},
    ("2a", 0.5): {125: 2525, 250: 18276},
    ("3a", 0.05): {50: 319, 100: 1031, 125: 2118},
    ("3b", 0.05): {50: 248, 100: 2253, 125: 8230},
    ("3c", 0.05): {50: 219, 100: 2161, 125: 7253},
}
SETS = sorted({name for name, _ in PUBLISHED})
NAMES = ("mu", "log_sigma", "correlation")
KEY = jax.random.key(1)

simplex = functools.cache(models.simplex)


def matrix(values) -> np.ndarray:
    return np.concatenate([np.asarray(values[n], float) for n in NAMES if n in values], axis=-1)


def moments(points, weights=None) -> tuple[np.ndarray, np.ndarray]:
    mean = np.average(points, axis=0, weights=weights)
    return mean, np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))


def moments_of(posterior) -> tuple[np.ndarray, np.ndarray]:
    return moments(matrix(posterior.samples), np.asarray(posterior.weights, float))


@functools.partial(jax.jit, static_argnums=0)
def log_posterior(model, points, rows):
    size = rows.shape[1] - 1

    def at(point):
        params = {
            name: point[i * size : (i + 1) * size] for i, name in enumerate(NAMES[: size + 1])
        }
        return model.prior.log_prob(params) + models.simplex_log_likelihood(params, rows)

    return jax.lax.map(at, points, batch_size=100)


def exact(rows) -> tuple[np.ndarray, np.ndarray]:
    """From the exact likelihood: on a grid for two parts, by importance sampling for three."""
    fit = models.simplex_maximum_likelihood(rows)
    if rows.shape[1] == 2:
        standard = np.array(list(itertools.product(np.linspace(-10, 10, 100), repeat=2)))
        log_proposal = 0
    else:
        rng = np.random.default_rng(0)
        standard = 1.1 * rng.normal(size=(30_000, 5)) / np.sqrt(rng.chisquare(8, (30_000, 1)) / 8)
        log_proposal = -6.5 * np.log1p(np.sum(standard**2, axis=1) / (8 * 1.1**2))
    points = matrix(fit.params) + standard @ np.linalg.cholesky(fit.covariance).T
    logs = np.asarray(log_posterior(simplex(*rows.shape[::-1]), points, rows), float) - log_proposal
    return moments(points, np.exp(np.nan_to_num(logs - np.nanmax(logs), nan=-np.inf)))


def errors(found, truth) -> tuple[np.ndarray, np.ndarray]:
    """Each parameter's error and width."""
    return (found[0] - truth[0]) / truth[1], found[1] / truth[1]


def row(name, method, found, truth, *costs) -> list:
    error, width = errors(found, truth)
    return [
        name,
        method,
        f"{np.abs(error).max():.2f}",
        ", ".join(f"{x:.2f}" for x in width),
        *costs,
    ]


def ours(name, model, observed, truth) -> list[list]:
    problem, options = (KEY, model, observed), {"progress": False}
    seconds, plain = common.timed(lambda: jaxabc.smc(*problem, max_simulations=5e6, **options))
    more, adjusted = common.timed(lambda: jaxabc.adjust(plain))
    other, inferred = common.timed(lambda: jaxabc.infer(*problem, **options))
    runs = [("smc", plain, seconds), ("smc, adjusted", adjusted, seconds + more)]
    return [
        row(name, method, moments_of(posterior), truth, posterior.num_simulations, time)
        for method, posterior, time in [*runs, ("infer", inferred, other)]
    ]


def printed(name, model, observed, truth, particles) -> tuple[list[list], list[list]]:
    accuracy, efficiency = [], []
    for (other, tau), published in PUBLISHED.items():
        if other != name:
            continue
        costs = {}
        for screen in (True, False) if tau == 0.05 else (True,):
            sampler = Printed(KEY, model, observed, num_particles=particles, tau=tau, screen=screen)
            run = functools.partial(sampler.run, 0.1 if name < "3" else 0.5, 1 / max(published))
            seconds, (found, costs[screen]) = common.timed(run)
            if tau == 0.05:
                method = f"as printed, {'with' if screen else 'without'} S7a-b"
                method += f", ε = 1/{max(costs[screen])}"
                made = round(max(costs[screen].values()) * particles)
                accuracy.append(row(name, method, moments(found), truth, made, seconds))
        weighted = weighted_costs(model, observed, published) if tau == 0.05 else {}
        efficiency += [
            [
                name,
                tau,
                f"1/{k}",
                paper,
                costs[True].get(k),
                costs.get(False, {}).get(k),
                weighted.get(k),
            ]
            for k, paper in published.items()
        ]
    return accuracy, efficiency


def weighted_costs(model, observed, published) -> dict[int, float]:
    """Simulations per effective draw of `smc`, with the paper's distance and thresholds."""
    options = {"distance": models.simplex_distance, "progress": False}
    runs = {k: jaxabc.smc(KEY, model, observed, epsilon=1 / k, **options) for k in published}
    return {k: run.num_simulations / float(run.ess) for k, run in runs.items()}


def diet(path: str) -> None:
    """Real proportions: ABC beside maximum likelihood, and the test of fit."""
    rows = jaxabc.read_compositions(path).values
    model = simplex(*rows.shape[::-1])
    posterior = jaxabc.infer(KEY, model, model.summarize(rows), progress=False)
    fit = models.simplex_maximum_likelihood(rows)
    names = [f"{name}[{i}]" for name, x in fit.params.items() for i in range(len(x))]
    columns = (matrix(fit.params), matrix(fit.standard_errors), *moments_of(posterior))
    header = ["", "Maximum likelihood", "Standard error", "ABC mean", "ABC sd"]
    common.print_table(header, list(zip(names, *columns, strict=True)), title="The diet")
    print(jaxabc.checks.goodness_of_fit(KEY, posterior))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="*", choices=SETS, default=SETS)
    parser.add_argument("--particles", type=int, default=200, help="printed sampler; 0 skips it")
    parser.add_argument("--diet", help="a file of proportions of two or three parts")
    options = parser.parse_args()
    common.print_hardware()
    accuracy, efficiency = [], []
    for name in options.sets:
        rows = np.asarray(models.simplex_example(name))
        model, truth = simplex(*rows.shape[::-1]), exact(rows)
        accuracy += ours(name, model, model.summarize(rows), truth)
        print(*accuracy[-3:], sep="\n", file=sys.stderr)
        if options.particles:
            more = printed(name, model, model.summarize(rows), truth, options.particles)
            accuracy, efficiency = accuracy + more[0], efficiency + more[1]
    header = ["Set", "Method", "Largest error", "Widths", "Simulations", "Seconds"]
    common.print_table(header, accuracy, title="Against the exact posterior")
    header = ["Set", "τ", "ε", "Paper", "With S7a-b", "Without", "smc, per effective draw"]
    common.print_table(header, efficiency, title="Simulations per particle")
    if options.diet:
        diet(options.diet)


if __name__ == "__main__":
    main()
