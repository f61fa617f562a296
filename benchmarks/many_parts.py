"""`infer` on compositions of four to six parts, and what Butler's summaries lose of the data.

    python -m benchmarks.many_parts [--sets 4:0.1 6:0.2] [--simulations 1e6]
    python -m benchmarks.many_parts --loss 3b

A set is 200 rows with equal means, and with the given sd for each of its parts, as the paper's
are. Errors and widths are against `simplex_gibbs`, for `mu` and `log_sigma`.

With `--loss`, one of the paper's sets is drawn afresh many times. Each is fitted by rejection and
a linear regression, under a prior so narrow that the tolerance is of no account, and set against
its exact posterior. What is left is the summaries' doing, and no sampler's.
"""

import argparse
import time

import jax
import numpy as np
import numpyro.distributions as dist

import jaxabc
from benchmarks import butler, common
from jaxabc import models

SETS = ("4:0.1", "4:0.25", "5:0.1", "5:0.2", "6:0.1", "6:0.2")


def rows_of(name: str) -> np.ndarray:
    parts, sd = int(name.split(":")[0]), float(name.split(":")[1])
    noise = np.random.default_rng(parts).normal(0, sd * (1 - 1 / parts) ** -0.5, (200, parts))
    latent = 1 / parts + noise - noise.mean(axis=1, keepdims=True)
    return np.asarray(models.project_to_simplex(latent.astype(np.float32)))


def against_gibbs(rows: np.ndarray, simulations: float):
    """The result of `infer`, and the error and the width for each of `mu` and `log_sigma`."""
    model, count = models.simplex(*rows.shape[::-1]), 2 * (rows.shape[1] - 1)
    limits = {"max_simulations": simulations, "progress": False}
    posterior = jaxabc.infer(butler.KEY, model, model.summarize(rows), **limits)
    exact = models.simplex_gibbs(butler.KEY, rows, burn_in=400, thin=4)
    error, width = butler.errors(butler.moments_of(posterior), butler.moments_of(exact))
    return posterior, error[:count], width[:count]


def loss(name: str, repeats: int) -> None:
    sets = [np.asarray(models.simplex_example(name, jax.random.key(i))) for i in range(repeats)]
    truths = [butler.exact(rows) for rows in sets]
    means, sds = np.array(truths).transpose(1, 0, 2)
    ends = (means - 5 * sds).min(axis=0), (means + 5 * sds).max(axis=0)
    size = sets[0].shape[1] - 1
    prior = {
        parameter: dist.Uniform(*(x[i * size : (i + 1) * size].clip(*limits) for x in ends))
        for i, (parameter, limits) in enumerate(
            zip(butler.NAMES, [(-5, 5), (-10, 2), (-1, 1)], strict=True)
        )
        if i * size < means.shape[1]
    }
    model = models.simplex(size + 1, prior=prior)
    table = jaxabc.simulate(butler.KEY, model, 2_000_000, progress=False)
    fits = [jaxabc.adjust(table.reject(model.summarize(x), num_samples=10_000)) for x in sets]
    errors = np.array(
        [butler.errors(butler.moments_of(x), y)[0] for x, y in zip(fits, truths, strict=True)]
    )
    found = {
        "The paper's table's draw": errors[0],
        "Mean over draws": errors.mean(axis=0),
        "Its standard error": errors.std(axis=0, ddof=1) / repeats**0.5,
        "Spread over draws": errors.std(axis=0, ddof=1),
    }
    rows = [[label, ", ".join(f"{x:.2f}" for x in row)] for label, row in found.items()]
    common.print_table(
        ["", "Errors, in exact sds"], rows, title=f"The summaries' posterior, {name}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", default=SETS, help="parts:sd")
    parser.add_argument("--simulations", type=float, default=1e6)
    parser.add_argument("--loss", choices=butler.SETS)
    parser.add_argument("--repeats", type=int, default=16)
    options = parser.parse_args()
    if options.loss:
        return loss(options.loss, options.repeats)
    table = []
    for name in options.sets:
        rows, began = rows_of(name), time.process_time()
        posterior, error, width = against_gibbs(rows, options.simulations)
        figures = [f"{np.mean(rows == 0):.0%}", f"{np.abs(error).max():.2f}"]
        figures += [f"{width.min():.2f} to {width.max():.2f}", len(posterior.verdict)]
        table.append([name, *figures, round(time.process_time() - began)])
        print(*table[-1], flush=True)
    header = ["Set", "Zeros", "Largest error", "Widths", "Doubts", "CPU seconds"]
    common.print_table(header, table, title="infer against Gibbs sampling")


if __name__ == "__main__":
    main()
