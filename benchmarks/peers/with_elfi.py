"""ELFI, with a vectorised simulator and large batches, in one process or in one for each core."""

import functools

import elfi
import numpy as np

from benchmarks.peers import python_tasks, tasks

BATCH_SIZE = 10_000


def _simulate(task, first, second, batch_size=1, random_state=None):
    return tasks.simulator(task)[0](first, second, random_state)


def _one_by_one(task, cost, first, second, batch_size=1, random_state=None):
    pairs = zip(first, second, strict=True)
    return np.array([python_tasks.simulate(task, cost, random_state, *pair) for pair in pairs])


def _distance(task, client, simulate=None):
    elfi.set_client(client)
    model = elfi.ElfiModel()
    parameters = [elfi.Prior("uniform", -1, 2, model=model, name=name) for name in ("a", "b")]
    observed = np.zeros((1, tasks.simulator(task)[1]))
    data = elfi.Simulator(
        simulate or functools.partial(_simulate, task), *parameters, observed=observed, name="x"
    )
    return elfi.Distance("euclidean", data, name="distance")


def rejection(task, num_simulations, client="native", batch_size=BATCH_SIZE):
    distance = _distance(task, client)

    def run(seed):
        sampler = elfi.Rejection(distance, batch_size=batch_size, seed=seed)
        return sampler.sample(tasks.NUM_DRAWS, n_sim=num_simulations, bar=False).n_sim

    return run


def smc(num_particles, epsilon, client="native", batch_size=BATCH_SIZE):
    distance = _distance("two_moons", client)

    def run(seed):
        sampler = elfi.SMC(distance, batch_size=batch_size, seed=seed)
        fit = sampler.sample(num_particles, thresholds=tasks.tolerances(epsilon), bar=False)
        return tasks.Fit(fit.samples_array, fit.weights, fit.threshold, fit.n_sim)

    return run


def python_smc(task, cost, budget, num_particles):
    """Each generation's tolerance is the last one's median distance, until the budget is passed."""
    simulate = functools.partial(_one_by_one, task, cost)
    distance = _distance("two_moons", "multiprocessing", simulate)
    batch_size = int(min(num_particles, 0.1 / max(cost, 1e-9)))

    def run(seed):
        sampler, made = elfi.SMC(distance, batch_size=batch_size, seed=seed), 0
        while made < budget:
            fit = sampler.sample(num_particles, quantiles=[0.5], bar=False)
            made = sum(population.n_sim for population in fit.populations)
        return tasks.Fit(fit.samples_array, fit.weights, fit.threshold, made)

    return run


if __name__ == "__main__":
    tasks.serve(rejection=rejection, smc=smc, **python_tasks.jobs(python_smc))
