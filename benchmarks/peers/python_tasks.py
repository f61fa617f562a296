"""Plain NumPy simulators of one data set a call, whose posteriors are known. Needs only NumPy.

A library's module has `python_smc(task, cost, budget, num_particles)`, which returns `run(seed)`:
its SMC on both cores, with about `budget` simulations that each take `cost` seconds of a core. That
gives a `Fit`. Both parameters are uniform on [−1, 1], and both observed summaries are 0.
"""

import math
import multiprocessing
import time

import numpy as np

_SAMPLE_SIZE, _EXACT_DRAWS = 20, 200_000
_SOME_VALUES = np.array([0.1, 0.2])


def two_moons(rng, a, b):
    angle, radius = rng.uniform(-math.pi / 2, math.pi / 2), rng.normal(0.1, 0.01)
    across = radius * math.cos(angle) + 0.25 - abs(a + b) / 2**0.5
    return np.array([across, radius * math.sin(angle) + (b - a) / 2**0.5])


def normal(rng, a, b):
    """The mean and the log sd of 20 values, whose own are 5a and 2b."""
    values = rng.normal(5 * a, math.exp(2 * b), _SAMPLE_SIZE)
    return np.array([values.mean(), math.log(values.std())])


SIMULATORS = {"two moons": two_moons, "normal": normal}


def simulate(task, cost, rng, a, b):
    """One simulation, which keeps its core busy until `cost` seconds of it are used."""
    end = time.thread_time() + cost
    data = SIMULATORS[task](rng, a, b)
    while time.thread_time() < end:
        pass
    return data


def _bare_loop(cost):
    rng, count, start = np.random.default_rng(), 0, time.perf_counter()
    while (seconds := time.perf_counter() - start) < 3:
        simulate("two moons", cost, rng, *_SOME_VALUES)
        count += 1
    return count / seconds


def bare_rate(cost, cores):
    """The simulations a second of cores that do nothing else."""
    with multiprocessing.get_context("spawn").Pool(cores) as pool:
        return sum(pool.map(_bare_loop, [cost] * cores, chunksize=1))


def _exact(task):
    rng, count = np.random.default_rng(0), _EXACT_DRAWS
    if task == "normal":
        sd = np.sqrt(_SAMPLE_SIZE / rng.chisquare(_SAMPLE_SIZE - 1, count))
        return np.stack([rng.normal(0, sd / _SAMPLE_SIZE**0.5) / 5, np.log(sd) / 2], axis=1)
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2, count), rng.normal(0.1, 0.01, count)
    along, across = (
        (radius * np.cos(angle) + 0.25) * rng.choice([-1, 1], count),
        radius * np.sin(angle),
    )
    return np.stack([along + across, along - across], axis=1) / 2**0.5


def _views(task, theta):
    """The parameters; and for two moons the distance from a moon's centre, which is narrow."""
    a, b = np.transpose(theta)
    radius = np.hypot(abs(a + b) / 2**0.5 - 0.25, (b - a) / 2**0.5)
    return (a, b, radius) if task == "two moons" else (a, b)


def error(task, fit):
    """The largest gap between a distribution function of the draws and the exact one."""
    weights, gaps = np.asarray(fit.weights, float) / np.sum(fit.weights), []
    for draws, exact in zip(_views(task, fit.theta), _views(task, _exact(task)), strict=True):
        order = np.argsort(draws)
        truth = np.searchsorted(np.sort(exact), draws[order]) / len(exact)
        above = np.cumsum(weights[order]) - truth
        gaps += [above.max(), (weights[order] - above).max()]
    return float(max(gaps))


def jobs(python_smc):
    """What `tasks.serve` takes: the simulations of a run, to time it; and its error."""

    def rate(**request):
        run = python_smc(task="two moons", **request)
        return lambda seed: run(seed).num_simulations

    def accuracy(task, seeds, **request):
        fits = list(map(python_smc(task=task, cost=0, **request), range(1, seeds + 1)))
        return {
            "simulations": float(np.mean([fit.num_simulations for fit in fits])),
            "errors": [error(task, fit) for fit in fits],
        }

    return {"python_rate": rate, "python_accuracy": accuracy}
