"""The batch that the engine finds, `vmap` over data sets, and the command's cache.

python -m benchmarks.batches [large-state | small-steps | data-sets | command]
"""

import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax

import jaxabc
from benchmarks.common import in_subprocess, print_hardware, print_table
from benchmarks.summaries import seconds
from jaxabc.engine import tuning

CASES = 10_000


def outbreak(key: jax.Array, params: dict[str, jax.Array]) -> jax.Array:
    """Births, deaths and mutations among up to 10,000 cases, each with its genotype."""

    def event(state: Any) -> Any:
        types, size, step = state
        kind, place = jax.random.uniform(jax.random.fold_in(key, step), (2,))
        case, is_birth = (place * size).astype(int), kind < params["birth"]
        is_death = ~is_birth & (kind < 0.9) & (size > 1)
        value = jnp.where(is_birth, types[case], jnp.where(is_death, types[size - 1], step))
        types = types.at[jnp.where(is_birth, size, case)].set(value)
        return types, size + is_birth - is_death, step + 1

    start = (jnp.zeros(CASES, int), 1, 1)
    types = lax.while_loop(lambda state: state[1] < CASES, event, start)[0]
    return jaxabc.summaries.count_distinct(types[:473])


def epidemic(key: jax.Array, params: dict[str, jax.Array]) -> jax.Array:
    """A few hundred small steps, in a loop of no fixed length."""

    def event(state: Any) -> Any:
        well, ill, step = state
        falls_ill = jaxabc.random.uniform(key, stream=step) * (1 + well / 300) > params["birth"]
        falls_ill &= well > 0
        return well - falls_ill, ill + 2 * falls_ill - 1, step + 1

    return lax.while_loop(lambda state: state[1] > 0, event, (300, 5, 0))[2]


def batches(simulator: Callable[..., Any], count: int, fixed: dict[int, int]) -> None:
    """A run of `count` with no setting, and runs of so many simulations at some `fixed` sizes."""
    model = jaxabc.Model({"birth": dist.Uniform(0.6, 0.85)}, simulator)

    def run(count: int, batch_size: int | None) -> np.ndarray:
        options = {"max_simulations": count, "batch_size": batch_size, "distance": "euclidean"}
        key = jax.random.key(0)
        return seconds(
            lambda: jaxabc.rejection(key, model, [300], num_samples=10, progress=False, **options)
        )

    rows = [[f"No setting, {turn} run", *count / run(count, None)] for turn in ("first", "second")]
    (tuner,) = tuning.tuners_of(model).values()
    for size, few in fixed.items():
        run(10, size)
        rows.append([f"batch_size={size}, compiled", *few / run(few, size)])
    title = f"{simulator.__name__}: tried {list(tuner.speeds)}, chose {tuner.best}"
    print_table(["", "A second", "A CPU second"], rows, title=title)


def data_sets(count: int) -> None:
    def simulator(key: jax.Array, params: dict[str, jax.Array]) -> jax.Array:
        return params["mu"] + jnp.exp(params["log_sd"]) * jax.random.normal(key, (20,))

    prior = {"mu": dist.Normal(0, 2), "log_sd": dist.Normal(0, 0.5)}
    model = jaxabc.Model(prior, simulator, lambda x: jnp.stack([x.mean(), x.std()]))

    def fit(key: jax.Array, observed: jax.Array) -> jax.Array:
        return jaxabc.smc(key, model, observed, epsilon=0.05, progress=False).mean("mu")

    keys = jax.random.split(jax.random.key(0), count)
    observed = np.stack([np.linspace(-2, 2, count), np.linspace(0.7, 1.5, count)], axis=1)
    together = jax.jit(jax.vmap(fit))
    rows = []
    for name, run in (
        ("A Python loop", lambda: list(map(fit, keys, observed))),
        ("jit(vmap(smc))", lambda: together(keys, observed)),
    ):
        first, later = seconds(run), np.min([seconds(run) for _ in range(2)], axis=0)
        rows.append([name, *later, *(first - later)])
    header = ["", "Seconds", "CPU seconds", "Compiling", "Compiling, CPU"]
    print_table(header, rows, title=f"smc on {count} data sets")


def command() -> None:
    def run(*arguments: str) -> list[float]:
        before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
        in_subprocess(["-m", "jaxabc", *arguments])
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return [time.perf_counter() - started, sum(after[:2]) - sum(before[:2])]

    with tempfile.TemporaryDirectory() as folder:
        os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
        os.environ["XDG_CACHE_HOME"] = folder
        rows = [[name, *run("run", "sequences")] for name in ("First", "Second")]
    rows.append(["jaxabc --version", *run("--version")])
    print_table(["", "Seconds", "CPU seconds"], rows, title="jaxabc run sequences")


PARTS: dict[str, Callable[[], object]] = {
    "large-state": lambda: batches(outbreak, 2000, {1: 500, 8: 16}),
    "small-steps": lambda: batches(epidemic, 1_500_000, {8: 20_000, 64: 100_000, 2048: 200_000}),
    "data-sets": lambda: [data_sets(count) for count in (8, 200)],
    "command": command,
}

if __name__ == "__main__":
    print_hardware()
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
