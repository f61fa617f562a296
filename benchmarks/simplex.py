"""Simulations a second of the latent Gaussian model, 3 parts × 200 rows, beside C and NumPy.

    python -m benchmarks.simplex

Every row draws from the prior and computes all the summaries; jaxabc's also runs `rejection`.
"""

import numpy as np

import jaxabc
from benchmarks import common
from jaxabc import models


def numpy_summaries(rng: np.random.Generator, count: int) -> np.ndarray:
    mu, sigma = rng.uniform(-5, 5, (2, count, 1)), np.exp(rng.uniform(-10, 2, (2, count, 1)))
    rho, noise = rng.uniform(-1, 1, (count, 1)), rng.standard_normal((2, count, 200))
    noise[1] = rho * noise[0] + np.sqrt(1 - rho**2) * noise[1]
    free = mu + sigma * noise
    latent = np.stack([*free, 1 - free.sum(axis=0)])
    shift = np.maximum(np.maximum(latent.max(axis=0) - 1, -latent.min(axis=0) / 2), 0)
    rows = np.maximum(latent - shift, 0)
    return np.stack([rows.mean(2), rows.var(2), (rows == 0).mean(2), (rows > 1 - 1e-12).mean(2)])


def timing(num_parts: int, num_observations: int, count: int, beside=None) -> common.Timing:
    model = models.simplex(num_parts, num_observations)
    observed = np.zeros(len(model.summary_names))
    options = {"max_simulations": count, "distance": "euclidean", "progress": False}
    return common.measure(
        lambda key: jaxabc.rejection(key, model, observed, **options), count, beside=beside
    )


def main() -> None:
    common.print_hardware()
    rng = np.random.default_rng(0)
    numpy = 20_000 / common.timed(lambda: [numpy_summaries(rng, 100) for _ in range(200)])[0]
    ours = timing(3, 200, 500_000, "simplex")
    longer, wider = timing(3, 2000, 50_000), timing(6, 200, 100_000)
    rows = [
        ["C yardstick, 1 core", ours.in_c, 1, None],
        ["NumPy, 1 core", numpy, numpy / ours.in_c, None],
        ["jaxabc", ours.rate, ours.lead, ours.compile_seconds],
        ["jaxabc, 2,000 rows", longer.rate, None, longer.compile_seconds],
        ["jaxabc, 6 parts", wider.rate, None, wider.compile_seconds],
    ]
    header = ["", "Simulations/s", "× C", "Compile, s"]
    common.print_table(header, rows, title="Simplex, 3 parts × 200 rows")


if __name__ == "__main__":
    main()
