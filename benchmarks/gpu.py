"""Compile every built-in model with every sampler for an A100, on a machine that has no GPU.

It needs an environment of its own with "jax[cuda12]". Nothing runs, so nothing is timed.

    JAX_PLATFORMS=cpu python -m benchmarks.gpu [MODEL ...]
"""

import functools
import sys

import jax
import numpy as np

import jaxabc
from benchmarks import event_models, population_models
from benchmarks.common import ROOT, print_table
from jaxabc import models
from jaxabc.engine.resources import choose_batch_size


def _two(marker, **options):
    options |= {"marker": marker, "num_loci": 5, "prior": {} if marker == "snps" else {"mu": 1e-5}}
    return models.populations("isolation_with_migration", {"A": 30, "B": 30}, **options)


MODELS = {
    "sequences": models.sequences,
    "sequences_augmented": functools.partial(models.sequences, augmented=True),
    "microsatellites": models.microsatellites,
    "simplex": functools.partial(models.simplex, 3, 200),
    "poisson_counts": functools.partial(models.poisson_counts, 100),
    "geometric_counts": functools.partial(models.geometric_counts, 100),
    "lattice_walks": models.lattice_walks,
    "panel_visits": models.panel_visits,
    "allele_counts": functools.partial(models.allele_counts, 10),
    "reactions": event_models.sir,
    "split": functools.partial(population_models.split, prior=population_models.SPLIT_PRIORS),
    "admixture": functools.partial(population_models.admixture, minor_allele_frequency=0.05),
    "population_snps": functools.partial(_two, "snps", minor_allele_frequency=0.05),
    "population_microsatellites": functools.partial(_two, "microsatellites"),
    "population_sequences": functools.partial(_two, "sequences", num_sites=300),
}
PROCESSES = {
    "dirichlet_walk": models.dirichlet_walk,
    "panel_paths": functools.partial(models.panel_paths, "0111001", (1.1, 0.9), (0.8, 1.5)),
    "allele_genealogies": functools.partial(models.allele_genealogies, [0, 1, 4, 4, 1], 5.0),
}
SAMPLERS = {
    "rejection": jaxabc.rejection,
    "population": functools.partial(jaxabc.smc, method="population"),
    "moves": functools.partial(jaxabc.smc, method="moves"),
    "mcmc": jaxabc.mcmc,
}


class A100:
    """What the engine asks of a device in order to choose its batch size."""

    platform = "gpu"

    def memory_stats(self):
        return {"bytes_limit": 0.75 * 40e9}  # JAX takes three quarters of the smaller card.


def programs(name):
    """Each sampler's whole run of one model, as a function of the key, and its GPU batch size."""
    if name in PROCESSES:
        process = PROCESSES[name]()
        run = functools.partial(
            jaxabc.sis, process=process, num_particles=10_000, batch_size=10_000
        )
        return {"sis": run}, 10_000
    if name == "estimator":
        estimator = jaxabc.load(ROOT / "tests" / "io" / "formats" / "estimator-2.npz")
        return {"posterior": lambda key: estimator.posterior(key, np.ones((1000, 2)))}, 1000
    model = MODELS[name]()
    working = model.signature().working_bytes
    size = choose_batch_size(working, A100(), workers=1, wanted=None, traced=True)
    observed = np.ones(len(model.summary_names))
    options = {"model": model, "observed": observed, "epsilon": 1.0, "batch_size": size}
    used = ("moves", "mcmc") if model.augmented else SAMPLERS
    return {sampler: functools.partial(SAMPLERS[sampler], **options) for sampler in used}, size


def main(names=()):
    from benchmarks.compile_for_gpu import report

    rows = []
    for name in names or [*MODELS, *PROCESSES, "estimator"]:
        runs, size = programs(name)
        for sampler, run in runs.items():
            found = report(run, jax.random.key(0))
            rows.append(
                [
                    name,
                    sampler,
                    size,
                    found["fusions"],
                    found["loops"],
                    found["scratch_bytes"] / 1e6,
                ]
            )
            print(*rows[-1], file=sys.stderr, flush=True)
    print_table(["model", "sampler", "batch", "kernels", "loops", "scratch MB"], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
