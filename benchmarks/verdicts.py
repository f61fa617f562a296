"""How often the verdict doubts wrong results and right ones, and whether `mean_se` is honest.

    python -m benchmarks.verdicts [--cases NAME ...] [--seed N] [--save FOLDER]
    python -m benchmarks.verdicts --keys 8 [--cases NAME ...]

A result is wrong if a mean is off by half a posterior sd, or an sd by 1.5 times. Each model is
fitted by `rejection`, `smc`, `adjust` and `infer`, with budgets from starved to ample. With
`--keys`, `infer` is repeated instead, and the spread of its means is set against their errors.
"""

import argparse
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxabc
from benchmarks import common
from benchmarks.known_posteriors import CASES, Case

LARGEST_ERROR, LARGEST_RATIO = 0.5, 1.5


def runs(case: Case, seed: int):
    """Each run's name and result."""
    key, problem = jax.random.key(seed), (case.model, case.observed)
    for sampler, budgets in [
        (jaxabc.rejection, (3000, 30_000, 1_000_000)),
        (jaxabc.smc, (5000, 30_000, 1_000_000)),
        (jaxabc.infer, (600, 20_000)),
    ]:
        for budget in budgets:
            key, name = jax.random.fold_in(key, budget), f"{sampler.__name__} {budget}"
            posterior = sampler(key, *problem, max_simulations=budget, progress=False)
            yield name, posterior
            if name == "rejection 30000" and posterior.samples["x"].dtype.kind == "f":
                yield "adjusted", jaxabc.adjust(posterior)


def faults(posterior: jaxabc.Posterior, case: Case) -> tuple[float, float]:
    """The largest error of a mean, in sds, and the largest ratio between sds."""
    ratios = np.ravel(posterior.std("x")) / case.sd + 1e-30
    errors = np.abs(np.ravel(posterior.mean("x")) - case.mean) / case.sd
    return float(errors.max()), float(np.maximum(ratios, 1 / ratios).max())


def rates(options: argparse.Namespace) -> None:
    tally = np.zeros((2, 2), int)
    for name in options.cases:
        case = CASES[name]()
        for run, posterior in runs(case, options.seed):
            error, ratio = faults(posterior, case)
            wrong, kinds = error > LARGEST_ERROR or ratio > LARGEST_RATIO, posterior.verdict
            tally[int(wrong), int(bool(kinds))] += 1
            mark = "" if wrong == bool(kinds) else "MISSED" if wrong else "FALSE ALARM"
            found = [doubt.kind for doubt in kinds]
            print(f"{name}, {run}: {error:.2f} sd, {ratio:.2f} times", *found, mark, flush=True)
            if options.save:
                posterior.save(options.save / f"{name}; {run}; {error:.3f}; {ratio:.3f}.npz")
    rows = [
        [kind, row.sum(), row[1], f"{row[1] / max(row.sum(), 1):.1%}"]
        for kind, row in zip(("Right", "Wrong"), tally, strict=True)
    ]
    common.print_table(["Results", "In all", "Doubted", "Share"], rows, title="The verdict")


def spreads(options: argparse.Namespace) -> None:
    rows = []
    for name in options.cases:
        case, keys = CASES[name](), jax.random.split(jax.random.key(options.seed), options.keys)
        limits = {"max_simulations": 20_000, "progress": False}
        fits = [jaxabc.infer(key, case.model, case.observed, **limits) for key in keys]
        means, errors = (
            np.array([np.ravel(getattr(fit, what)("x")) for fit in fits]) / case.sd
            for what in ("mean", "mean_se")
        )
        covered = np.abs(means - means.mean(axis=0)) * (1 - 1 / len(keys)) ** -0.5 < 2 * errors
        spread, stated = means.var(axis=0, ddof=1).mean() ** 0.5, np.mean(errors**2) ** 0.5
        rows.append([name, f"{spread:.3f}", f"{stated:.3f}", f"{covered.mean():.0%}"])
        print(*rows[-1], flush=True)
    header = ["Model", "Spread between keys, in sds", "mean_se", "Within two errors"]
    common.print_table(header, rows, title="infer with 20,000 simulations")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keys", type=int, help="repeat infer with this many keys")
    parser.add_argument("--save", type=Path, help="a folder that keeps every result")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jaxabc.JaxabcWarning)
    (spreads if options.keys else rates)(options)


if __name__ == "__main__":
    main()
