"""The ten tasks of the sbibm benchmark (Lueckmann et al. 2021), as JAX models.

Each has one vector parameter, "theta", in the benchmark's order. The observations and reference
posteriors are read from the benchmark's wheel, which is never installed or unpacked.
"""

import bz2
import io
import math
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxabc
from benchmarks.two_moons import two_moons
from jaxabc import random

VERSION = "1.1.0"
CACHE = Path.home() / ".cache" / "jaxabc"


def find_wheel(folder: Path = CACHE) -> Path:
    """The wheel in `folder`, downloaded by pip if it is not there."""
    pattern = f"sbibm-{VERSION}-*.whl"
    if not any(folder.glob(pattern)):
        command = ["download", "--no-deps", "--dest", str(folder), f"sbibm=={VERSION}"]
        subprocess.run([sys.executable, "-m", "pip", *command], check=True)
    return next(folder.glob(pattern))


def read(wheel: Path, task: str, number: int, name: str) -> np.ndarray:
    """One of the CSV files that go with an observation."""
    if task in ("slcp_distractors", "bernoulli_glm_raw"):  # They share their plain task's folder.
        task, _, variant = task.rpartition("_")
        name = name.replace("observation", f"observation_{variant}")
    with zipfile.ZipFile(wheel) as archive:
        content = archive.read(f"sbibm/tasks/{task}/files/num_observation_{number}/{name}")
    text = bz2.decompress(content) if name.endswith(".bz2") else content
    return np.loadtxt(io.BytesIO(text), delimiter=",", skiprows=1)


def gaussian_mixture() -> jaxabc.Model:
    def simulate(key, params):
        scale = jnp.where(random.uniform(key, stream=0) < 0.5, 1.0, 0.1)
        return params["theta"] + scale * random.normal(key, 2, stream=1)

    return jaxabc.Model({"theta": dist.Uniform(-10.0, 10.0).expand([2])}, simulate)


def gaussian_linear() -> jaxabc.Model:
    def simulate(key, params):
        return params["theta"] + math.sqrt(0.1) * random.normal(key, 10)

    return jaxabc.Model({"theta": dist.Normal(0.0, math.sqrt(0.1)).expand([10])}, simulate)


def gaussian_linear_uniform() -> jaxabc.Model:
    return gaussian_linear().replace(prior={"theta": dist.Uniform(-1.0, 1.0).expand([10])})


def slcp() -> jaxabc.Model:
    def simulate(key, params):
        theta = params["theta"]
        scales = jnp.sqrt(theta[2:4] ** 4 + 1e-6)
        rho = jnp.tanh(theta[4]) * jnp.prod(theta[2:4] ** 2 / scales)
        first, second = random.normal_pair(key, 4)
        noise = jnp.stack([first, rho * first + jnp.sqrt(1 - rho**2) * second], axis=1)
        return (theta[:2] + scales * noise).ravel()

    return jaxabc.Model({"theta": dist.Uniform(-3.0, 3.0).expand([5])}, simulate)


def slcp_distractors() -> jaxabc.Model:
    """slcp's 8 numbers, shuffled among 92 from a fixed mixture of 20 Student's t with 2 degrees."""
    plain, rng = slcp(), np.random.RandomState(42)
    centres = jnp.asarray(15 * rng.normal(size=(20, 92)))
    factors = [
        np.tril(rng.normal(size=(92, 92))) + np.diag(np.exp(rng.normal(size=92))) for _ in range(20)
    ]
    factors, order = 3 * jnp.asarray(np.array(factors)), rng.permutation(100)

    def simulate(key, params):
        which = jnp.arange(20) == random.to_index(random.words(key, 0, stream=1), 20)
        spread = (
            factors @ random.normal(key, 92, stream=2) / random.exponential(key, stream=3) ** 0.5
        )
        return jnp.concatenate([plain.simulator(key, params), which @ (centres + spread)])[order]

    return plain.replace(simulator=simulate)


def glm_design() -> np.ndarray:
    """An intercept, and a frozen white-noise stimulus at delays of 0 to 8 steps."""
    stimulus = np.random.RandomState(42).randn(100)
    delayed = [np.concatenate([np.zeros(lag), stimulus[: 100 - lag]]) for lag in range(9)]
    return np.stack([np.ones(100), *delayed], axis=1)


def bernoulli_glm_raw() -> jaxabc.Model:
    design = jnp.asarray(glm_design())
    difference = np.eye(9) - np.eye(9, k=-1)
    smoothness = difference @ difference + np.diag(np.sqrt(np.arange(9) / 9))
    precision = np.zeros((10, 10))
    precision[0, 0], precision[1:, 1:] = 0.5, smoothness.T @ smoothness

    def simulate(key, params):
        spikes = random.uniform(key, 100) < jax.nn.sigmoid(design @ params["theta"])
        return spikes.astype(design.dtype)

    prior = dist.MultivariateNormal(jnp.zeros(10), jnp.asarray(np.linalg.inv(precision)))
    return jaxabc.Model({"theta": prior}, simulate)


def bernoulli_glm() -> jaxabc.Model:
    return bernoulli_glm_raw().replace(summary=lambda spikes: spikes @ jnp.asarray(glm_design()))


def solve(slope, start, interval: float, steps: int):
    """Two coordinates at ten times `interval` apart, by `steps` Runge-Kutta steps between each."""
    size = interval / steps

    def step(_, state):
        slopes = [slope(*state)]
        for part in (0.5, 0.5, 1.0):
            slopes.append(
                slope(*(x + part * size * k for x, k in zip(state, slopes[-1], strict=True)))
            )
        return tuple(
            x + size / 6 * (a + 2 * b + 2 * c + d)
            for x, a, b, c, d in zip(state, *slopes, strict=True)
        )

    def advance(state, _):
        state = jax.lax.fori_loop(0, steps, step, state)
        return state, state

    start = tuple(jnp.asarray(x, float) for x in start)
    later = jax.lax.scan(advance, start, length=9)[1]
    return jnp.stack([jnp.append(first, rest) for first, rest in zip(start, later, strict=True)])


def infected(theta):
    """The share infected every 17 days, from one case in a million."""

    def slope(susceptible, sick):
        new = theta[0] * susceptible * sick
        return -new, new - theta[1] * sick

    return solve(slope, (1 - 1e-6, 1e-6), 17.0, 34)[1]


def sir() -> jaxabc.Model:
    def simulate(key, params):
        return random.binomial(key, 1000, jnp.clip(infected(params["theta"]), 0, 1))

    prior = dist.LogNormal(jnp.log(jnp.array([0.4, 0.125])), jnp.array([0.5, 0.2]))
    return jaxabc.Model({"theta": prior}, simulate)


def log_populations(theta):
    """The logs of prey and predators every 2.1 days, from 30 and 1."""

    def slope(prey, predators):
        return theta[0] - theta[1] * jnp.exp(predators), theta[3] * jnp.exp(prey) - theta[2]

    return solve(slope, (math.log(30), 0.0), 2.1, 30)


def lotka_volterra() -> jaxabc.Model:
    def simulate(key, params):
        logs = jnp.clip(log_populations(params["theta"]).ravel(), math.log(1e-10), math.log(1e4))
        return jnp.exp(logs + 0.1 * random.normal(key, 20))

    prior = dist.LogNormal(jnp.array([-0.125, -3.0, -0.125, -3.0]), 0.5)
    return jaxabc.Model({"theta": prior}, simulate)


TASKS = {
    task.__name__: task
    for task in (
        two_moons,
        gaussian_mixture,
        gaussian_linear,
        gaussian_linear_uniform,
        slcp,
        slcp_distractors,
        bernoulli_glm,
        bernoulli_glm_raw,
        sir,
        lotka_volterra,
    )
}
