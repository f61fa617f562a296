"""Costs that are jaxabc's own: memory at scale, compiling again, and a cold start."""

import jax

import jaxabc
from benchmarks import common
from benchmarks.two_moons import two_moons

REJECTION = """
import jax, jaxabc
from benchmarks.two_moons import OBSERVED, two_moons
jaxabc.rejection(jax.random.key(0), two_moons(), OBSERVED, max_simulations={}, progress=False)
"""

FIRST_POSTERIOR = """
import jax, jax.numpy as jnp, jaxabc, numpy as np, numpyro.distributions as dist
jax.config.update("jax_enable_compilation_cache", False)
model = jaxabc.Model(
    prior={"mu": dist.Normal(0, 5), "sigma": dist.LogNormal(0, 1)},
    simulator=lambda key, params: params["mu"] + params["sigma"] * jax.random.normal(key, (100,)),
    summary=lambda x: jnp.array([x.mean(), x.std()]),
)
data = np.random.default_rng(0).normal(1.0, 2.0, 100)
print(jaxabc.smc(jax.random.key(0), model, model.summarize(data)))
"""


def memory():
    small, large = (common.peak_megabytes(REJECTION.format(count)) for count in (1e7, 1e8))
    header = ["1e7 simulations", "1e8 simulations", "Ratio"]
    common.print_table(header, [[small, large, large / small]], title="Peak memory (MB), two moons")


def recompiling():
    rows, model = [], two_moons()
    for sampler in (jaxabc.rejection, jaxabc.smc):
        row = [sampler.__name__]
        for seed, observed, epsilon in [(0, [0.0, 0.0], 0.1), (1, [0.1, -0.2], 0.03)]:
            key = jax.random.key(seed)
            with common.compilations() as made:
                sampler(key, model, observed, epsilon=epsilon, progress=False)
            row.append(len(made))
        rows.append(row)
    header = ["Sampler", "First call", "New key, observation and tolerance"]
    common.print_table(header, rows, title="Programs compiled")


def cold_start():
    imports, whole = (
        common.in_subprocess(["-c", code])["process_seconds"]
        for code in ("import jaxabc", FIRST_POSTERIOR)
    )
    title = "A new process to a printed posterior: smc on a normal sample (s)"
    common.print_table(["Importing", "In all"], [[imports, whole]], title=title)
