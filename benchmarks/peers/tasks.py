"""The work that every library is given. This file needs only NumPy, so any environment can run it.

A library's module has a function for each job, and ends with `serve`:

- `rejection(task, num_simulations)` returns `run(seed)`, which keeps the closest `NUM_DRAWS` of
  that many simulations and returns how many it made.
- `smc(num_particles, epsilon)` returns `run(seed)`, which takes two moons to that Euclidean
  tolerance and returns a `Fit`.

Both parameters are uniform on [−1, 1], and every observed summary is 0.
"""

import json
import signal
import sys
import time
from typing import Any, NamedTuple

import numpy as np

NUM_DRAWS = 1000


class Fit(NamedTuple):
    theta: Any
    weights: Any
    epsilon: float
    num_simulations: int


def two_moons(first, second, rng, xp=np):
    """benchmarks/two_moons.py, for scalars or for vectors of parameters."""
    size = np.shape(first) or None
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2, size), rng.normal(0.1, 0.01, size)
    across = radius * xp.cos(angle) + 0.25 - abs(first + second) / 2**0.5
    return xp.stack([across, radius * xp.sin(angle) + (second - first) / 2**0.5], axis=-1)


def gaussian(num_summaries):
    """A line through standard normal noise, with each point as a summary."""
    places = np.linspace(-1, 1, num_summaries)

    def simulate(first, second, rng, xp=np):
        line = xp.asarray(first)[..., None] + xp.asarray(second)[..., None] * places
        return line + rng.normal(0.0, 1.0, line.shape)

    return simulate


def simulator(task):
    """The simulator and the number of summaries of "two_moons", or of a Gaussian task by size."""
    return (two_moons, 2) if task == "two_moons" else (gaussian(task), task)


def tolerances(epsilon):
    """For a library that must be given them all: halving from at most 1 down to `epsilon`."""
    return [epsilon * 2.0**step for step in range(int(-np.log2(epsilon)), -1, -1)]


def quality(fit):
    """The effective size, and the sd of the radius that a draw implies, over its exact value."""
    (first, second), weights = np.transpose(fit.theta), fit.weights / np.sum(fit.weights)
    radius = np.hypot(abs(first + second) / 2**0.5 - 0.25, (second - first) / 2**0.5)
    spread = np.sqrt(weights @ (radius - weights @ radius) ** 2)
    return {
        "epsilon": float(fit.epsilon),
        "simulations": int(fit.num_simulations),
        "ess": float(1 / (weights @ weights)),
        "spread": float(spread / np.hypot(0.01, fit.epsilon / 2)),
    }


def serve(**jobs):
    """Do the job given as JSON on the command line, and print the result as JSON.

    A first run that takes under half the limit is repeated, and what it took beyond the
    later ones is the time of compiling and warming up.
    """
    request = json.loads(sys.argv[1])
    limit, run = request.pop("limit"), jobs[request.pop("job")](**request)
    if isinstance(run, dict):  # A job that is not timed.
        print("\n" + json.dumps(run))
        return
    signal.signal(signal.SIGALRM, _time_out)
    signal.alarm(limit)
    try:
        seconds, result = _timed(run, 1)
    except TimeoutError:
        print("\n" + json.dumps({"timed_out": True}))
        return
    signal.alarm(0)
    later = []
    while seconds < limit / 2 and sum(later) < 4:
        taken, result = _timed(run, 2 + len(later))
        later.append(taken)
    report = quality(result) if isinstance(result, Fit) else {"simulations": int(result)}
    report["seconds"] = float(np.mean(later or seconds))
    report["compile_seconds"] = max(seconds - report["seconds"], 0) if later else None
    print("\n" + json.dumps(report))


def _timed(run, seed):
    start = time.perf_counter()
    result = run(seed)
    return time.perf_counter() - start, result


def _time_out(*_):
    raise TimeoutError
