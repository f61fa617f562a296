"""Speed of the sequence model beside the C yardstick and msprime.

    python -m benchmarks.sequences

Each simulation draws from the prior and computes its summaries; jaxabc's go through `rejection`,
on every core. The yardstick and msprime use one core.
"""

import functools
import itertools
import time

import msprime
import numpy as np

import jaxabc
from benchmarks import common
from jaxabc.models.genetics.dna.alignments import SUMMARIES

FREQUENCIES = np.array([0.330, 0.112, 0.337, 0.221])


@functools.cache
def _msprime_model(kappa=100):
    """F84 as a matrix for each event, and the share of events that change the base."""
    groups = np.arange(4) // 2
    within = FREQUENCIES * (groups == groups[:, None])
    matrix = (FREQUENCIES + kappa * within / within.sum(1, keepdims=True)) / (1 + kappa)
    model = msprime.MatrixMutationModel(list("AGCT"), FREQUENCIES, matrix)
    return model, 1 - FREQUENCIES @ matrix.diagonal()


def msprime_row(seed, theta, num_sequences=63, num_sites=360):
    """The TMRCA, the variable sites and the haplotypes of one simulation."""
    model, changing = _msprime_model()
    tree = msprime.sim_ancestry(
        num_sequences, ploidy=1, population_size=1, sequence_length=num_sites, random_seed=2 * seed
    )
    rate = theta / 2 / changing
    tree = msprime.sim_mutations(tree, rate=rate, model=model, random_seed=2 * seed + 1)
    bases = np.ascontiguousarray(tree.genotype_matrix().T)
    return tree.max_root_time, (bases != bases[0]).any(0).sum(), len(set(map(bytes, bases)))


def msprime_rate(*sizes, seconds=1.0):
    rng, count = np.random.default_rng(0), 0
    msprime_row(1, 0.05, *sizes)
    start = time.perf_counter()
    while time.perf_counter() - start < seconds:
        count += 1
        msprime_row(count, rng.uniform(0, 0.1), *sizes)
    return count / (time.perf_counter() - start)


def jaxabc_timing(model, count, beside):
    def run(key):
        observed = np.full(len(model.summary_names), 26.0)
        options = {"distance": "chebyshev", "num_samples": 100, "progress": False}
        return jaxabc.rejection(key, model, observed, max_simulations=count, **options)

    return common.measure(run, count, beside=beside)


def main():
    common.print_hardware()
    cases = [
        ("63 × 360, (V, H)", (63, 360), SUMMARIES[:2], 200_000),
        ("630 × 360, (V, H)", (630, 360), SUMMARIES[:2], 32_768),
        ("6,300 × 360, (V, H)", (6300, 360), SUMMARIES[:2], 4096),
        ("63 × 3,600, (V, H)", (63, 3600), SUMMARIES[:2], 16_384),
        ("63 × 360, all five summaries", (63, 360), SUMMARIES, 20_000),
    ]
    rows = []
    for name, sizes, summaries, count in cases:
        model = jaxabc.models.sequences(*sizes, summaries)
        ours = jaxabc_timing(model, count, None if rows else "mtdna")
        peer = msprime_rate(*sizes) if len(summaries) == 2 else None
        ratios = ours.lead, peer and ours.rate / peer
        rows.append([name, ours.rate, ours.in_c, peer, *ratios, ours.compile_seconds])
    header = ["Sample", "jaxabc", "C", "msprime", "× C", "× msprime", "Compiling, s"]
    common.print_table(header, rows, title="Sequences: simulations a second")
    for (smaller, quicker, *_), (larger, slower, *_) in itertools.pairwise(rows[:3]):
        print(f"Ten times the sequences, {smaller} to {larger}: {quicker / slower:.1f} × the cost")


if __name__ == "__main__":
    main()
