"""Costs that are jaxabc's own: memory at scale, compiling again, and a cold start."""

import jax
import numpy as np

import jaxabc
from benchmarks import common
from benchmarks.two_moons import two_moons

REJECTION = """
import jax, jaxabc
from benchmarks.two_moons import OBSERVED, two_moons
jaxabc.rejection(jax.random.key(0), two_moons(), OBSERVED, max_simulations={}, progress=False)
"""

ALL_PAIRS = """
import jax, jaxabc
from benchmarks.two_moons import OBSERVED, two_moons
sizes = {"num_samples": 100_000, "num_components": 100_000}
jaxabc.smc(jax.random.key(0), two_moons(), OBSERVED, epsilon=[0.5, 0.3], **sizes, progress=False)
"""

TWO_CALLS = """
import functools, json, jax, jaxabc
from benchmarks.common import timed
model, run = jaxabc.models.{}, functools.partial(jaxabc.{})
observed = jaxabc.models.MICROSATELLITES if "mu" in model.prior else [26, 28]
options = dict(distance="relative", epsilon=0.9, progress=False)
first, second = (timed(lambda: run(jax.random.key(0), model, observed, **options))[0] for _ in "12")
print(json.dumps(dict(seconds=first - second)))
"""

# The models and samplers that take longest to compile.
COMPILED = ["microsatellites()", "sequences()", "sequences(augmented=True)"]
SAMPLERS = ["smc", "smc, method='moves'", "mcmc", "mcmc, num_samples=200"]


def memory():
    small, large = (common.peak_megabytes(REJECTION.format(count)) for count in (1e7, 1e8))
    header = ["1e7 simulations", "1e8 simulations", "Ratio"]
    common.print_table(header, [[small, large, large / small]], title="Peak memory (MB), two moons")
    used = common.in_subprocess(["-c", ALL_PAIRS])
    row = [used["peak_megabytes"], used["process_seconds"]]
    title = "Two generations of population SMC, with 100,000 particles and as many components"
    common.print_table(["Peak MB", "Seconds"], [row], title=title)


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


def compiling():
    def seconds(model, sampler):
        runs = (common.in_subprocess(["-c", TWO_CALLS.format(model, sampler)]) for _ in range(3))
        return "{1:.1f} ({0:.1f} to {2:.1f})".format(*sorted(run["seconds"] for run in runs))

    rows = [[model, *(seconds(model, sampler) for sampler in SAMPLERS)] for model in COMPILED]
    title = "A first call's seconds less a second's: the median of three, and their range"
    common.print_table(["Model", *SAMPLERS], rows, title=title)


def cold_start():
    example = (common.ROOT / "README.md").read_text().split("```python")[1].split("```")[0]
    stages = {
        "Importing JAX and NumPyro": "import jax, numpyro.distributions",
        "To the call of infer": example[: example.index("posterior =")],
        "To the printed posterior": example[: example.index("posterior.plot")]
        + "import os, sys; sys.stdout.flush(); os._exit(0)",
        "To the figure and the exit": example,
    }
    seconds = [
        np.median([common.in_subprocess(["-c", code])["process_seconds"] for _ in range(3)])
        for code in stages.values()
    ]
    title = "The README's example in a new process, with no compilation cache (s)"
    common.print_table(list(stages), [seconds], title=title)
