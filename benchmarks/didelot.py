"""The Y-chromosome study of Didelot et al. (2010): ours beside Tables 1 to 5.

    python -m benchmarks.didelot [--num-samples 4000]

Each demography is fitted by population SMC on the paper's tolerances. "Checked" figures come from
long rejection runs of yardstick.c, which shares no code with the library.
"""

import argparse
import time

import jax
import numpy as np

import jaxabc
from benchmarks import common

TOLERANCES = [0.8, 0.4, 0.2, 0.1]

# Means and 95% intervals of Tables 1 to 4, and the TMRCAs of section 4.2.6.
PAPER = {
    "ancestral_growth": {
        "mu": (7.4e-4, 3.6e-4, 12e-4),
        "r": (76e-4, 22e-4, 215e-4),
        "t_g": (920, 310, 2300),
        "size": (1400, 80, 4400),
        "tmrca": (3000,),
    },
    "exponential": {
        "mu": (8.9e-4, 4.4e-4, 14e-4),
        "r": (41e-4, 17e-4, 78e-4),
        "size": (61_000, 24_000, 132_000),
        "tmrca": (1600,),
    },
    "sudden": {
        "mu": (8.5e-4, 4.1e-4, 14e-4),
        "s": (0.024, 0.003, 0.07),
        "t_g": (605, 133, 1500),
        "size": (67_000, 22_000, 216_000),
    },
    "bottleneck": {
        "mu": (9e-4, 5e-4, 15e-4),
        "s": (0.016, 0.001, 0.05),
        "t_g": (781, 216, 1732),
        "size": (43_000, 19_000, 89_000),
        "t_b": (1709, 123, 4812),
    },
}
PAPER_BAYES_FACTORS = [
    [1.00, 0.96, 8.54, 33.32],
    [1.04, 1.00, 8.92, 34.80],
    [0.12, 0.11, 1.00, 3.90],
    [0.03, 0.03, 0.26, 1.00],
]

CHECKED_MEANS = {
    "ancestral_growth": {"mu": 7.19e-4, "r": 7.55e-3, "t_g": 886, "size": 1518, "tmrca": 3257},
    "exponential": {"mu": 8.62e-4, "r": 4.02e-3, "size": 64_700, "tmrca": 1674},
    "sudden": {"mu": 8.13e-4, "s": 0.0268, "t_g": 624, "size": 65_200, "tmrca": 2848},
    # From `yardstick accept ystr4 4e7 78`. The TMRCA's tail is so long that it needs those 1,718
    # draws: its mean still has an error of 200.
    "bottleneck": {
        "mu": 8.89e-4,
        "s": 0.0207,
        "t_g": 725,
        "size": 50_500,
        "t_b": 2043,
        "tmrca": 3516,
    },
}
# The probability of acceptance under the prior, and its relative standard error.
CHECKED_ACCEPTANCE = {
    "ancestral_growth": (1.642e-3, 0.014),
    "exponential": (2.460e-3, 0.012),
    "sudden": (1.76e-4, 0.03),
    "bottleneck": (4.3e-5, 0.024),
}


def fit(demography, num_samples):
    return jaxabc.smc(
        jax.random.key(list(PAPER).index(demography)),
        jaxabc.models.microsatellites(demography),
        jaxabc.models.MICROSATELLITES,
        num_samples=num_samples,
        epsilon=TOLERANCES,
        distance="relative",
    )


def interval(mean=None, *ends):
    return common.cell(mean) + (" [{}; {}]".format(*map(common.cell, ends)) if ends else "")


def print_posteriors(posteriors):
    rows = []
    for demography, posterior in posteriors.items():
        for name, checked in CHECKED_MEANS[demography].items():
            ours = interval(
                posterior.mean(name), *(posterior.quantile(name, q) for q in (0.025, 0.975))
            )
            gaps = posterior.samples[name] - posterior.mean(name)
            error = np.linalg.norm(posterior.weights * gaps)
            published = interval(*PAPER[demography].get(name, ()))
            rows.append([demography, name, ours, error, published, checked])
    header = ["Demography", "Parameter", "jaxabc", "Error of the mean", "Paper", "Checked mean"]
    common.print_table(header, rows, title="Tables 1 to 4: means and 95% intervals")


def print_evidences(posteriors):
    rows = []
    for demography, posterior in posteriors.items():
        ours = np.exp(posterior.log_evidence), posterior.log_evidence_se
        both = (f"{p:.2e} ± {error:.1%}" for p, error in (ours, CHECKED_ACCEPTANCE[demography]))
        rows.append([demography, *both, int(posterior.num_simulations), int(posterior.ess)])
    header = ["Demography", "jaxabc", "Checked", "Simulations", "Effective size"]
    common.print_table(header, rows, title="Evidence: the probability of acceptance")


def print_bayes_factors(posteriors):
    comparison, rows = jaxabc.compare(posteriors), []
    for a, published in zip(PAPER, PAPER_BAYES_FACTORS, strict=True):
        row = [a]
        for b, theirs in zip(PAPER, published, strict=True):
            checked = CHECKED_ACCEPTANCE[a][0] / CHECKED_ACCEPTANCE[b][0]
            factors = comparison.bayes_factor(a, b), theirs, checked
            row.append("" if a == b else " / ".join(map(common.cell, factors)))
        rows.append(row)
    title = "Table 5: Bayes factors of row against column, as jaxabc / paper / checked"
    common.print_table(["", *PAPER], rows, title=title)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--num-samples", type=int, default=4000)
    num_samples, start = parser.parse_args().num_samples, time.perf_counter()
    posteriors = {demography: fit(demography, num_samples) for demography in PAPER}
    print_posteriors(posteriors)
    print_evidences(posteriors)
    print_bayes_factors(posteriors)
    print(f"\n{time.perf_counter() - start:.0f} s, compiling included, on {common.hardware()}")


if __name__ == "__main__":
    main()
