"""Tables 1 to 4 of Marjoram et al. (2003), ours beside the paper's.

    python -m benchmarks.marjoram [TABLE ...]

The data are 26 variable sites (V) and 28 haplotypes (H) in 63 sequences; the distance is
Chebyshev's. A chain's acceptance rate depends on its moves, so only rejection's is comparable.
Each replicate of an estimated likelihood has a new tree, and about one in 25,000 then matches
(V, H). So a step there takes 2,000 replicates, where the paper's took 200.
"""

import argparse
import functools
import sys

import jax
import numpy as np

import jaxabc
from benchmarks import common
from jaxabc import models

V, VH = ("variable_sites",), ("variable_sites", "haplotypes")
REJECTION, ESTIMATED, AUGMENTED = "rejection", "estimated likelihood", "no likelihood"

# Acceptance in percent; then the mean and the quartiles of the TMRCA, and of theta.
PAPER = {
    (V, 2, REJECTION): (3.0, (1.74, 1.07, 1.48, 2.14), (0.019, 0.015, 0.018, 0.023)),
    (V, 2, ESTIMATED): (50.6, (1.82, 1.11, 1.55, 2.23), (0.019, 0.014, 0.018, 0.022)),
    (V, 2, AUGMENTED): (15.1, (1.75, 1.08, 1.53, 2.19), (0.019, 0.015, 0.018, 0.022)),
    (V, 1, AUGMENTED): (11.1, (1.77, 1.12, 1.52, 2.15), (0.019, 0.015, 0.018, 0.022)),
    (V, 0, AUGMENTED): (4.8, (1.82, 1.14, 1.55, 2.26), (0.019, 0.015, 0.018, 0.022)),
    (VH, 2, REJECTION): (0.0008, (0.69, 0.51, 0.64, 0.81), (0.029, 0.024, 0.028, 0.033)),
    (VH, 2, ESTIMATED): (16.9, (0.67, 0.50, 0.63, 0.80), (0.031, 0.025, 0.030, 0.035)),
    (VH, 2, AUGMENTED): (0.2, (0.70, 0.54, 0.66, 0.81), (0.029, 0.024, 0.028, 0.033)),
    (VH, 1, AUGMENTED): (0.04, (0.64, 0.49, 0.60, 0.74), (0.030, 0.025, 0.030, 0.035)),
    (VH, 0, AUGMENTED): (0.005, (0.59, 0.46, 0.55, 0.69), (0.030, 0.026, 0.031, 0.034)),
}
METHODS = (REJECTION, ESTIMATED, AUGMENTED)
TABLES = {
    1: [(V, 2, method) for method in METHODS],
    2: [(V, epsilon, AUGMENTED) for epsilon in (2, 1, 0)],
    3: [(VH, 2, method) for method in METHODS],
    4: [(VH, epsilon, AUGMENTED) for epsilon in (2, 1, 0)],
}


@functools.cache
def model(summaries, augmented):
    return models.sequences(summaries=summaries, augmented=augmented)


@functools.cache
def fit(summaries, epsilon, method):
    """One column of a table. Without augmented state, (V, H) affords few draws."""
    key = jax.random.key(list(PAPER).index((summaries, epsilon, method)))
    observed = {name: models.observations.SEQUENCES[name] for name in summaries}
    inputs = key, model(summaries, method == AUGMENTED), observed
    options = {"epsilon": epsilon, "distance": "chebyshev"}
    rare = summaries == VH
    if method == REJECTION:
        return jaxabc.rejection(*inputs, num_samples=100 if rare else 10_000, **options)
    if method == AUGMENTED:
        return jaxabc.mcmc(*inputs, num_samples=1024, **options)
    if rare:
        options |= {"num_samples": 120, "num_chains": 4, "replicates": 2000}
        options |= {"max_simulations": 2.5e7}
    else:
        options |= {"num_samples": 160, "num_chains": 8, "replicates": 1000, "max_simulations": 3e6}
    return jaxabc.mcmc(*inputs, **options)


def describe(posterior, name, digits):
    """The mean with its standard error, and the quartiles."""
    ess = posterior.diagnostics.get(f"ess/{name}", posterior.ess)
    mean, error = posterior.mean(name), posterior.std(name) / np.sqrt(ess)
    quartiles = np.asarray(posterior.quantile(name, np.array([0.25, 0.5, 0.75])))
    return f"{mean:.{digits}f} ± {error:.{digits}f}; {_listed(quartiles, digits)}"


def _listed(values, digits):
    return ", ".join(f"{value:.{digits}f}" for value in values)


def rows(case):
    posterior, (rate, tmrca, theta) = fit(*case), PAPER[case]
    label = f"{case[2]}, ε = {case[1]}"
    ours = 100 * float(posterior.diagnostics["acceptance_rate"])
    paper = [
        f"{x[0]:.{digits}f}; {_listed(x[1:], digits)}" for x, digits in [(tmrca, 2), (theta, 3)]
    ]
    worst = max((float(x) for x in posterior.r_hat.values()), default=None)
    print(f"{label}: {posterior.num_simulations:,} simulations, R-hat {worst}", file=sys.stderr)
    return [
        [label, "ours", ours, describe(posterior, "tmrca", 3), describe(posterior, "theta", 4)],
        ["", "paper", rate, *paper],
    ]


def main(tables=tuple(TABLES)):
    common.print_hardware()
    header = ["Method", "Source", "Accepted, %", "TMRCA: mean; quartiles", "θ: mean; quartiles"]
    for number in tables:
        body = [row for case in TABLES[number] for row in rows(case)]
        common.print_table(header, body, title=f"Table {number}: {'V' if number < 3 else '(V, H)'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", type=int, help="of 1, 2, 3 and 4; by default all")
    main(parser.parse_args().tables or tuple(TABLES))
