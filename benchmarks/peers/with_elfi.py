"""ELFI, with a vectorised simulator and large batches, in one process or in one for each core."""

import functools

import elfi
import numpy as np

from benchmarks.peers import tasks

BATCH_SIZE = 10_000


def _simulate(task, first, second, batch_size=1, random_state=None):
    return tasks.simulator(task)[0](first, second, random_state)


def _distance(task, client):
    elfi.set_client(client)
    model = elfi.ElfiModel()
    parameters = [elfi.Prior("uniform", -1, 2, model=model, name=name) for name in ("a", "b")]
    observed = np.zeros((1, tasks.simulator(task)[1]))
    data = elfi.Simulator(
        functools.partial(_simulate, task), *parameters, observed=observed, name="x"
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


if __name__ == "__main__":
    tasks.serve(rejection=rejection, smc=smc)
