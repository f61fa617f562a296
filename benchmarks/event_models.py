"""Simulators that go an event at a time, written as a user would write them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxabc
from jaxabc import models

SCHOOL = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
"""Boys in bed with influenza at a boarding school, by day (British Medical Journal 1978)."""

CLUSTERS = [30, 23, 15, 10, 8, 5, 5, *[4] * 4, *[3] * 13, *[2] * 20, *[1] * 282]
"""The sizes of the genotypes' clusters in San Francisco, as Tanaka et al. (2006) give them."""

SIR_PRIOR = {"beta": dist.Uniform(0, 5), "gamma": dist.Uniform(0, 2)}


def sir(noise=None):
    reactions = {
        "S + I -> 2 I": lambda counts, params: params["beta"] / 763 * counts["S"] * counts["I"],
        "I -> 0": "gamma",
    }
    start = {"S": 762, "I": 1}
    return models.reactions(
        reactions, start, range(1, 15), prior=SIR_PRIOR, observe="I", noise=noise
    )


def predators():
    centres = {"birth": 1, "eat": 0.005, "death": 0.6}
    return models.reactions(
        {"X -> 2 X": "birth", "X + Y -> 2 Y": "eat", "Y -> 0": "death"},
        {"X": 50, "Y": 100},
        np.arange(0, 31, 2),
        prior={name: dist.LogUniform(x / np.e, x * np.e) for name, x in centres.items()},
        max_events=100_000,
    )


OSCILLATOR = {
    "DA + A -> BA": 1,
    "DR + A -> BR": 1,
    "BA -> DA + A": 50,
    "BR -> DR + A": 100,
    "DA -> DA + MA": 50,
    "DR -> DR + MR": 0.01,
    "BA -> BA + MA": 500,
    "BR -> BR + MR": 50,
    "MA -> MA + A": 50,
    "MR -> MR + R": 5,
    "A + R -> C": 2,
    "C -> R": 1,
    "MA -> 0": 10,
    "MR -> 0": 0.5,
    "A -> 0": 1,
    "R -> 0": 0.2,
}
"""The genetic oscillator of Vilar et al. (2002)."""
OSCILLATOR_START = {"DA": 1, "DR": 1} | dict.fromkeys(["BA", "BR", "MA", "MR", "A", "R", "C"], 0)


def oscillator(times=range(10, 201, 10)):
    prior = {"unused": dist.Uniform()}
    return models.reactions(OSCILLATOR, OSCILLATOR_START, times, prior=prior, observe="R")


def own_sir():
    """The same epidemic with no help but `while_loop`, in plain `jax.random`."""

    def simulate(key, params):
        def event(state):
            key, time, s, i, seen = state
            key, first, second = jax.random.split(key, 3)
            infect = params["beta"] / 763 * s * i
            total = infect + params["gamma"] * i
            time += jax.random.exponential(first) / total
            infects = jax.random.uniform(second) * total < infect
            s, i = s - infects, i + jnp.where(infects, 1, -1)
            return key, time, s, i, jnp.where(jnp.arange(1, 15) > time, i, seen)

        start = (key, 0.0, 762, 1, jnp.ones(14, int))
        state, _ = jaxabc.while_loop(
            lambda x: (x[1] < 14) & (x[3] > 0), event, start, max_steps=2000
        )
        return state[4]

    return jaxabc.Model(SIR_PRIOR, simulate)


def outbreak(key, birth, death, mutation, size=10_000, max_steps=2_000_000):
    """Each case's genotype once there are `size` cases, and whether there ever were."""

    def event(state):
        step, cases, genotypes = state
        case = jaxabc.random.to_index(jaxabc.random.words(key, step), cases)
        u = jaxabc.random.to_uniform(jaxabc.random.words(key, step, stream=1))
        kind = (u * (birth + death + mutation) > jnp.array([birth, birth + death])).sum()
        genotypes = jax.lax.switch(
            kind,
            [
                lambda x: x.at[cases].set(x[case]),
                lambda x: x.at[case].set(x[cases - 1]),
                lambda x: x.at[case].set(step + 1),
            ],
            genotypes,
        )
        return step + 1, cases + (kind == 0) - (kind == 1), genotypes

    (_, cases, genotypes), _ = jaxabc.while_loop(
        lambda state: (state[1] > 0) & (state[1] < size),
        event,
        (0, 1, jnp.zeros(size, int)),
        max_steps=max_steps,
    )
    return genotypes, cases == size


def tuberculosis():
    """Tanaka et al. (2006): 473 isolates from 10,000 cases. The prior is flat in the rates of birth
    and of death below it. An outbreak that dies out is invalid."""
    count = sum(CLUSTERS)

    def simulate(key, params):
        birth, (first, second) = params["birth"], jax.random.split(key)
        genotypes, grew = outbreak(first, birth, birth * params["ratio"], params["mutation"])

        def swap(state):
            i, x = state
            j = i + jaxabc.random.to_index(jaxabc.random.words(second, i), 10_000 - i)
            return i + 1, x.at[i].set(x[j]).at[j].set(x[i])

        (_, shuffled), _ = jaxabc.while_loop(
            lambda x: x[0] < count, swap, (0, genotypes), max_steps=count
        )
        return {"sample": shuffled[:count], "grew": grew, "net": birth * (1 - params["ratio"])}

    def summary(data):
        shares = jaxabc.summaries.group_sizes(data["sample"]) / count
        return jnp.where(
            data["grew"], jnp.array([(shares > 0).mean(), 1 - shares @ shares]), jnp.nan
        )

    prior = {
        "birth": dist.TransformedDistribution(
            dist.Beta(2, 1), dist.transforms.AffineTransform(0, 5)
        ),
        "ratio": dist.Uniform(0, 1),
        "mutation": dist.TruncatedNormal(0.198, 0.06735, low=0),
    }
    model = jaxabc.Model(prior, simulate, summary, lambda data: {"net_rate": data["net"]})
    shares = np.array(CLUSTERS) / count
    return model, [len(shares) / count, 1 - shares @ shares]


def long_tail(loop):
    """A random walk until it first falls below zero, for at most 10,000 steps."""

    def simulate(key, params):
        def step(state):
            return state[0] + 1, state[1] + params["drift"] + jaxabc.random.normal(
                key, stream=state[0]
            )

        def goes_on(state):
            return (state[1] > 0) & (state[0] < 10_000)

        if loop is jaxabc.while_loop:
            return loop(goes_on, step, (0, 1.0), max_steps=10_000)[0][0]
        return loop(goes_on, step, (0, 1.0))[0]

    return jaxabc.Model({"drift": dist.Uniform(-0.01, 0.01)}, simulate)
