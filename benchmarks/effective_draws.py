"""Effective draws of augmented MCMC on the mtDNA data, judged by the spread of independent runs.

    python -m benchmarks.effective_draws [--runs 8] [--epsilon 2 0] [--out FOLDER]

A run's effective size is the posterior variance over the variance of the runs' means. It counts
everything that a run shares, its start included, which a run's own estimate cannot. With --out,
each run is kept, and a later call makes only those that are missing.
"""

import argparse
import tempfile
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jaxabc
from benchmarks import common
from jaxabc import models

DRAWS = {2: 1536, 1: 1536, 0: 2560}


def spread_size(posteriors, name):
    """The effective size of one run, and the ends of its 80% interval."""
    draws = np.array([posterior.samples[name] for posterior in posteriors], float)
    size, freedom = draws.var() / draws.mean(1).var(ddof=1), len(draws) - 1
    return size, *(size * stats.chi2(freedom).ppf([0.1, 0.9]) / freedom)


def one_run(model, epsilon, seed, folder):
    """The seconds that a run took, and its posterior."""
    result, seconds = (folder / f"epsilon-{epsilon}-run-{seed}.{kind}" for kind in ("npz", "txt"))
    if not seconds.exists():
        inputs = jax.random.key(100 * epsilon + seed), model, models.observations.SEQUENCES
        options = {"distance": "chebyshev", "num_samples": DRAWS[epsilon], "progress": False}
        took, posterior = common.timed(lambda: jaxabc.mcmc(*inputs, epsilon=epsilon, **options))
        posterior.save(result)
        seconds.write_text(str(took))
    return float(seconds.read_text()), jaxabc.load(result)


def rows(epsilon, seconds, posteriors):
    first, *later = seconds
    for name in ("theta", "tmrca"):
        size = "{} ({} to {})".format(*map(common.cell, spread_size(posteriors, name)))
        own = np.mean([posterior.diagnostics[f"ess/{name}"] for posterior in posteriors])
        means = [float(posterior.mean(name)) for posterior in posteriors]
        mean = f"{np.mean(means):.4g} ± {stats.sem(means):.1g}"
        yield [epsilon, DRAWS[epsilon], first, np.median(later), name, mean, size, own]


def main(runs, epsilons, folder):
    common.print_hardware()
    header = ["ε", "Draws", "First run, s", "Later runs, s", "Of", "Mean"]
    header += ["Effective, by spread (80% interval)", "Effective, as reported"]
    for epsilon in epsilons:
        # A new model, so that the first run's time includes compiling.
        model = models.sequences(augmented=True)
        timings = [one_run(model, epsilon, seed, folder) for seed in range(runs)]
        seconds, posteriors = zip(*timings, strict=True)
        body = list(rows(epsilon, seconds, posteriors))
        common.print_table(header, body, title=f"(V, H), {runs} runs")
        logs, errors = np.array([(p.log_evidence, p.log_evidence_se) for p in posteriors]).T
        print(
            f"Log evidence: mean {logs.mean():.2f}, sd between runs {logs.std(ddof=1):.2f}, "
            f"stated error {np.sqrt(np.mean(errors**2)):.2f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=8)
    parser.add_argument("--epsilon", type=int, nargs="+", choices=list(DRAWS), default=[2, 0])
    parser.add_argument("--out", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        out = arguments.out or Path(scratch)
        out.mkdir(exist_ok=True)
        main(arguments.runs, arguments.epsilon, out)
