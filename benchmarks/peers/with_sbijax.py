"""sbijax. It has no rejection sampler, so that job is its `simulate`, jitted, and a `top_k`."""

import jax
import jax.numpy as jnp
import numpy as np
import sbijax
from tensorflow_probability.substrates.jax import distributions as tfd

from benchmarks.peers import tasks

PRIOR = tfd.JointDistributionNamed({"theta": tfd.Uniform(-jnp.ones(2), jnp.ones(2))}, batch_ndims=0)


class _Generator:
    """JAX's random numbers behind the two methods of NumPy's that the tasks call."""

    def __init__(self, key):
        self.keys = jax.random.split(key)

    def uniform(self, low, high, size):
        return jax.random.uniform(self.keys[0], size, minval=low, maxval=high)

    def normal(self, mean, sd, size):
        return mean + sd * jax.random.normal(self.keys[1], size)


def _simulator(task):
    simulate = tasks.simulator(task)[0]
    return lambda seed, theta: simulate(*theta["theta"].T, _Generator(seed), jnp)


def rejection(task, num_simulations):
    @jax.jit
    def closest(key):
        table = sbijax.simulate(key, PRIOR, _simulator(task), n=num_simulations)
        _, best = jax.lax.top_k(-jnp.linalg.norm(table["y"], axis=1), tasks.NUM_DRAWS)
        return table["theta"]["theta"][best]

    def run(seed):
        closest(jax.random.key(seed)).block_until_ready()
        return num_simulations

    return run


def smc(num_particles, epsilon):
    """Tolerances fall by a fixed factor from the largest distance under the prior, about 1.6."""
    rounds = len(tasks.tolerances(epsilon))
    step = (epsilon / 1.6) ** (1 / rounds)

    def run(seed):
        sampler = sbijax.smcabc(PRIOR, _simulator("two_moons"), lambda y: y, sbijax.l2_distance)
        options = {"n_particles": num_particles, "ess_min": num_particles // 2}
        draws, info = sampler.sample(
            jax.random.key(seed), jnp.zeros(2), n_rounds=rounds, eps_step=step, **options
        )
        theta = np.asarray(draws["theta"][0])
        return tasks.Fit(theta, np.ones(len(theta)), epsilon, info.n_simulations[-1])

    return run


if __name__ == "__main__":
    tasks.serve(rejection=rejection, smc=smc)
