"""Speed of the microsatellite model beside the C yardstick and msprime.

    python -m benchmarks.microsatellites

Each simulation draws from the prior and computes all three summaries; jaxabc's go through
`rejection`, on every core. The yardstick and msprime use one core.
"""

import functools
import time

import msprime
import numpy as np

import jaxabc
from benchmarks import common

YARDSTICK_MODELS = {
    "ancestral_growth": "ystr1",
    "exponential": "ystr2",
    "sudden": "ystr3",
    "bottleneck": "ystr4",
}


@functools.cache
def _stepwise_model():
    """msprime's alleles are bounded, so start in the middle of a wide range."""
    return msprime.SMM(lo=1, hi=201, root_distribution=np.eye(201)[100])


def msprime_repeats(seed, params, num_individuals, num_loci):
    """Repeat numbers (individuals, loci) and the TMRCA, under ancestral growth."""
    history = msprime.Demography()
    present = params["size"] * np.exp(params["r"] * params["t_g"])
    history.add_population(initial_size=present, growth_rate=params["r"])
    history.add_population_parameters_change(params["t_g"], growth_rate=0)
    tree = msprime.sim_ancestry(
        num_individuals, ploidy=1, demography=history, sequence_length=num_loci, random_seed=seed
    )
    tree = msprime.sim_mutations(tree, rate=params["mu"], model=_stepwise_model(), random_seed=seed)
    repeats = np.full((num_individuals, num_loci), 101)
    for site in tree.variants():
        repeats[:, int(site.site.position)] = np.array(site.alleles, int)[site.genotypes]
    return repeats, tree.max_root_time


def numpy_summaries(repeats):
    """Distinct haplotypes, mean variance and mean heterozygosity, the plain way."""
    size = len(repeats)
    shares = [np.bincount(locus - locus.min()) / size for locus in repeats.T]
    heterozygosity = np.mean([1 - share @ share for share in shares]) * size / (size - 1)
    return (
        len(set(map(bytes, np.ascontiguousarray(repeats)))),
        repeats.var(0, ddof=1).mean(),
        heterozygosity,
    )


def msprime_rate(num_individuals=445, num_loci=8, seconds=1.5):
    rng, count = np.random.default_rng(0), 0
    _stepwise_model()
    start = time.perf_counter()
    while time.perf_counter() - start < seconds:
        count += 1
        params = {
            "mu": rng.gamma(10, 8e-5),
            "size": rng.lognormal(8.5, 2),
            "r": rng.exponential(0.005),
            "t_g": rng.exponential(1000),
        }
        numpy_summaries(msprime_repeats(count, params, num_individuals, num_loci)[0])
    return count / (time.perf_counter() - start)


def jaxabc_timing(model, count, beside=None):
    def run(key):
        observed = list(jaxabc.models.MICROSATELLITES.values())
        options = {"distance": "relative", "num_samples": 100, "progress": False}
        return jaxabc.rejection(key, model, observed, max_simulations=count, **options)

    return common.measure(run, count, beside=beside)


def demographies():
    rows = []
    for name, program in YARDSTICK_MODELS.items():
        ours = jaxabc_timing(jaxabc.models.microsatellites(name), 50_000, program)
        peer = msprime_rate() if name == "ancestral_growth" else None
        rows.append([name, ours.rate, ours.in_c, ours.lead, peer, ours.compile_seconds])
    header = ["Demography", "jaxabc", "C", "jaxabc / C", "msprime", "Compile (s)"]
    common.print_table(header, rows, title="Microsatellites, 445 × 8: simulations a second")


def growth():
    rows = []
    for individuals, loci, linked in [(4450, 8, True), (445, 80, True), (1430, 5, False)]:
        model = jaxabc.models.microsatellites(
            num_individuals=individuals, num_loci=loci, linked=linked
        )
        ours = jaxabc_timing(model, 5000)
        peer = msprime_rate(individuals, loci) if linked else None
        label = f"{individuals} × {loci}" + ("" if linked else ", unlinked")
        rows.append([label, ours.rate, peer, ours.compile_seconds])
    header = ["Individuals × loci", "jaxabc", "msprime", "Compile (s)"]
    common.print_table(header, rows, title="Larger samples: simulations a second")


def main():
    demographies()
    growth()


if __name__ == "__main__":
    common.print_hardware()
    main()
