"""pyABC with its defaults: a process for each core, and tolerances from the median distance."""

import functools
import logging
import tempfile

import numpy as np
import pyabc

from benchmarks.peers import python_tasks, tasks

logging.getLogger("ABC").setLevel(logging.ERROR)


def _simulate(simulate, parameters):
    return {"x": simulate(parameters["a"], parameters["b"], np.random)}


def _run(simulator, seed, options, **stopping):
    """The last population, its tolerance, and the number of simulations."""
    simulate, num_summaries = simulator
    prior = pyabc.Distribution(a=pyabc.RV("uniform", -1, 2), b=pyabc.RV("uniform", -1, 2))
    np.random.seed(seed)
    model = pyabc.FunctionModel(functools.partial(_simulate, simulate), name="task")
    sampler = pyabc.ABCSMC(model, prior, pyabc.PNormDistance(p=2), **options)
    with tempfile.TemporaryDirectory() as folder:
        sampler.new(f"sqlite:///{folder}/history.db", {"x": np.zeros(num_summaries)})
        history = sampler.run(**stopping)
        draws, weights = history.get_distribution()
        epsilon = history.get_all_populations()["epsilon"].iloc[-1]
        return tasks.Fit(
            draws[["a", "b"]].to_numpy(), weights, epsilon, history.total_nr_simulations
        )


def rejection(task, num_simulations):
    """One generation, at the tolerance that is expected to take that many simulations."""
    rng = np.random.default_rng(0)
    pilot = tasks.simulator(task)[0](*rng.uniform(-1, 1, (2, 20_000)), rng)
    epsilon = np.quantile(np.linalg.norm(pilot, axis=1), tasks.NUM_DRAWS / num_simulations)

    def run(seed):
        options = {"population_size": tasks.NUM_DRAWS, "eps": pyabc.ConstantEpsilon(epsilon)}
        return _run(tasks.simulator(task), seed, options, max_nr_populations=1).num_simulations

    return run


def smc(num_particles, epsilon):
    options = {"population_size": num_particles}
    return lambda seed: _run(tasks.simulator("two_moons"), seed, options, minimum_epsilon=epsilon)


def python_smc(task, cost, budget, num_particles):
    """It ends with the generation that passes the budget."""

    def simulate(a, b, rng):
        return python_tasks.simulate(task, cost, rng, a, b)

    options = {"population_size": num_particles}
    return lambda seed: _run((simulate, 2), seed, options, max_total_nr_simulations=budget)


if __name__ == "__main__":
    tasks.serve(rejection=rejection, smc=smc, **python_tasks.jobs(python_smc))
