"""The summaries beside NumPy and `jax.numpy`: python -m benchmarks.summaries [g-and-k | each]"""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxabc
from benchmarks.common import print_hardware, print_table
from jaxabc import summaries

DRAWS, OCTILES, EDGES = 1000, np.arange(1, 8) / 8, np.linspace(-3, 3, 21)
PRIOR = {name: dist.Uniform(0, 10) for name in "abgk"}


def g_and_k(xp: Any, z: Any, a: Any, b: Any, g: Any, k: Any) -> Any:
    return a + b * (1 + 0.8 * xp.tanh(g * z / 2)) * (1 + z**2) ** k * z


def simulator(key: jax.Array, params: dict[str, jax.Array]) -> jax.Array:
    return g_and_k(jnp, jax.random.normal(key, (DRAWS,)), **params)


def with_numpy(observed: np.ndarray, count: int, block: int = 100) -> np.ndarray:
    rng, distances = np.random.default_rng(0), []
    for _ in range(count // block):
        data = g_and_k(np, rng.standard_normal((block, DRAWS)), *rng.uniform(0, 10, (4, block, 1)))
        distances.append(np.linalg.norm(np.quantile(data, OCTILES, axis=1).T - observed, axis=1))
    return np.argsort(np.concatenate(distances))[:100]


def seconds(run: Callable[[], Any]) -> np.ndarray:
    """By the clock, and of the processor."""
    before = np.array([time.perf_counter(), time.process_time()])
    jax.block_until_ready(run())
    return np.array([time.perf_counter(), time.process_time()]) - before


def octiles() -> None:
    observed = np.quantile(
        g_and_k(np, np.random.default_rng(0).standard_normal(DRAWS), 3, 1, 2, 0.5), OCTILES
    )
    baseline = 20_000 / seconds(lambda: with_numpy(observed, 20_000))
    rows = [["NumPy", *baseline, 1, 1, None]]
    for name, function, count in (
        ("summaries.quantiles", summaries.quantiles, 100_000),
        ("jnp.quantile", jnp.quantile, 4_000),
    ):
        model = jaxabc.Model(PRIOR, simulator, lambda x, f=function: f(x, OCTILES))

        def run(model: jaxabc.Model = model, count: int = count) -> jaxabc.Posterior:
            options = {"num_samples": 100, "max_simulations": count, "distance": "euclidean"}
            return jaxabc.rejection(jax.random.key(0), model, observed, progress=False, **options)

        first, second = seconds(run), seconds(run)
        rows.append([name, *count / second, *count / second / baseline, (first - second)[1]])
    header = ["", "A second", "A CPU second", "× NumPy", "× by CPU time", "Compiling, CPU s"]
    print_table(header, rows, title="Octiles of 1,000 g-and-k draws, through rejection")


def sizes_by_jax(x: jax.Array) -> jax.Array:
    return jnp.sort(jnp.unique(x, size=len(x), return_counts=True)[1], descending=True)


def lagged_by_jax(x: jax.Array) -> jax.Array:
    sums = jnp.correlate(x - x.mean(), x - x.mean(), "full")[len(x) - 1 :]
    return sums[1:6] / sums[0]


def each() -> None:
    def cost(function: Callable[..., Any], size: int, total: int) -> tuple[float, float]:
        model = jaxabc.Model(
            {"a": dist.Normal()},
            lambda key, p: p["a"] + jaxabc.random.uniform(key, (size,)),
            function,
        )
        count = max(total // size, 16)
        first, second = (
            seconds(lambda: jaxabc.simulate(jax.random.key(0), model, count).summaries)[1]
            for _ in range(2)
        )
        return second / count * 1e6, first - second

    cases = [
        ("median", size, summaries.median, jnp.median) for size in (10, 100, 1000, 100_000)
    ] + [
        ("histogram, 20 bins", 1000, lambda x: summaries.histogram(x, EDGES),
         lambda x: jnp.histogram(x, EDGES)[0]),
        ("autocorrelation, 5 lags", 1000, lambda x: summaries.autocorrelation(x, range(1, 6)),
         lagged_by_jax),
        ("group_sizes", 1000, summaries.group_sizes, sizes_by_jax),
    ]  # fmt: skip
    rows = [
        [name, size, *cost(own, size, 10**7), cost(plain, size, 5 * 10**5)[0]]
        for name, size, own, plain in cases
    ]
    header = ["", "Values", "CPU µs", "Compiling, CPU s", "With jax.numpy, CPU µs"]
    print_table(header, rows, title="One data set of uniform draws and its summary, in simulate")


if __name__ == "__main__":
    print_hardware()
    for part in sys.argv[1:] or ("g-and-k", "each"):
        {"g-and-k": octiles, "each": each}[part]()
