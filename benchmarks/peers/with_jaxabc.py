"""jaxabc with its defaults."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxabc
from benchmarks.peers import python_tasks, tasks
from benchmarks.two_moons import OBSERVED, two_moons


def _model(task):
    if task == "two_moons":
        return two_moons()

    def simulate(key, params):
        first, second = params["theta"]
        return first + second * jnp.linspace(-1, 1, task) + jax.random.normal(key, (task,))

    return two_moons().replace(simulator=simulate)


def rejection(task, num_simulations):
    model, observed = _model(task), np.zeros(tasks.simulator(task)[1])
    options = {"distance": "euclidean", "max_simulations": num_simulations, "progress": False}

    def run(seed):
        key = jax.random.key(seed)
        return jaxabc.rejection(
            key, model, observed, num_samples=tasks.NUM_DRAWS, **options
        ).num_simulations

    return run


def smc(num_particles, epsilon):
    model, options = two_moons(), {"num_samples": num_particles, "progress": False}

    def run(seed):
        fit = jaxabc.smc(jax.random.key(seed), model, OBSERVED, epsilon=epsilon, **options)
        theta, weights = np.asarray(fit.samples["theta"]), np.asarray(fit.weights)
        return tasks.Fit(theta, weights, fit.epsilon, fit.num_simulations)

    return run


def python_smc(task, cost, budget, num_particles, sampler="smc"):
    def simulate(rng, params):
        return python_tasks.simulate(task, cost, rng, *params["theta"])

    model = jaxabc.Model.from_python(two_moons().prior, simulate)
    options = {"max_simulations": budget, "progress": False}
    options |= {} if sampler == "infer" else {"num_samples": num_particles}

    def run(seed):
        fit = getattr(jaxabc, sampler)(jax.random.key(seed), model, np.zeros(2), **options)
        theta, weights = np.asarray(fit.samples["theta"]), np.asarray(fit.weights)
        return tasks.Fit(theta, weights, fit.epsilon, fit.num_simulations)

    return run


if __name__ == "__main__":
    tasks.serve(rejection=rejection, smc=smc, **python_tasks.jobs(python_smc))
