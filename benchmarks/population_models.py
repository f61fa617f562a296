"""The histories that events.c calls `split` and `admixture`."""

import numpyro.distributions as dist

from jaxabc import models

# dadi's fit to the Yoruba and Europeans, in its units, and its standard errors.
FIT = {"grown": 1.880, "low": 0.0724, "last": 1.764, "m": 0.930, "early": 0.363, "age": 0.112}
ERRORS = dict(zip(FIT, (0.24, 0.012, 0.58, 0.23, 0.26, 0.017), strict=True))
THETA, LOCI, SIZE = 2743.96, 219, 10_000

SPLIT_PRIORS = {
    "mu": "LogUniform(1e-4, 1e-3)",
    "grown": "LogUniform(0.3, 10)",
    "low": "LogUniform(0.01, 1)",
    "last": "LogUniform(0.1, 20)",
    "m": "Uniform(0, 4)",
    "early": "Uniform(0.01, 2)",
    "age": "LogUniform(0.02, 0.5)",
}
SPLIT = {
    "demes": [
        {
            "name": "YRI",
            "epochs": [
                {"start_size": SIZE, "end_time": f"{2 * SIZE} * (early + age)"},
                {"start_size": f"{SIZE} * grown"},
            ],
        },
        {
            "name": "CEU",
            "ancestors": ["YRI"],
            "start_time": f"{2 * SIZE} * age",
            "epochs": [{"start_size": f"{SIZE} * low", "end_size": f"{SIZE} * last"}],
        },
    ],
    "migrations": [{"demes": ["YRI", "CEU"], "rate": f"m / {2 * SIZE}"}],
}


def split(copies=20, loci=LOCI, prior=None, summaries="spectrum"):
    prior = prior or FIT | {"mu": THETA / LOCI / (4 * SIZE)}
    samples = dict.fromkeys(["YRI", "CEU"], copies)
    return models.populations(
        SPLIT, samples, marker="loci", num_loci=loci, prior=prior, summaries=summaries
    )


def _deme(name, start, ancestors, *epochs, **more):
    epochs = [{"start_size": size, "end_time": end} for size, end in epochs]
    return {"name": name, "start_time": start, "ancestors": ancestors, "epochs": epochs, **more}


_T2, _T3, _T4 = "t1 + d2", "t1 + d2 + d3", "t1 + d2 + d3 + d4"
ADMIXTURE = {
    "demes": [
        _deme("p2", "Infinity", [], ("ancestral", _T4), ("n2", 0)),
        _deme("p3", _T3, ["p2"], ("n34", _T2), ("n3", 0)),
        _deme("p4", _T2, ["p3"], ("n4", 0)),
        _deme("p1", "t1", ["p4", "p2"], ("n1", 0), proportions=["share", "1 - share"]),
    ]
}


def admixture(copies=60, loci=1000, summaries=("monomorphic", "heterozygosity"), **options):
    prior = dict.fromkeys(["n1", "n2", "n3", "n4", "n34"], dist.Uniform(1e3, 1e5))
    prior |= {"ancestral": dist.Uniform(100, 1e4), "t1": dist.Uniform(1, 30)}
    prior |= dict.fromkeys(["d2", "d3", "d4"], dist.Uniform(100, 3000))
    prior["share"] = dist.Uniform(0.05, 0.95)
    samples = dict.fromkeys(["p1", "p2", "p3", "p4"], copies)
    return models.populations(
        ADMIXTURE,
        samples,
        marker="snps",
        num_loci=loci,
        prior=prior,
        summaries=summaries,
        **options,
    )
