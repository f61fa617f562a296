"""The README's speeds and compile times, in this checkout and in another.

    mkdir ../old && git archive f65b842 | tar -x -C ../old
    python -m benchmarks.two_versions ../old

The two take turns in processes of their own. Times are of the processor, over all its threads, so
that other work on the machine matters little; the best of the turns is shown.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path


def _tasks():
    import jax

    import jaxabc
    from benchmarks.two_moons import OBSERVED, two_moons
    from jaxabc import models

    def rejection(model, count):
        observed = [1.0] * len(model.summary_names)
        options = {"max_simulations": count, "distance": "euclidean", "progress": False}
        return lambda seed: jaxabc.rejection(jax.random.key(seed), model, observed, **options)

    moons, walk = two_moons(), models.dirichlet_walk()
    yield "Two moons by rejection", rejection(moons, 2e7)
    small = {"epsilon": 0.01, "progress": False}
    yield (
        "Two moons by SMC",
        lambda seed: jaxabc.smc(jax.random.key(seed), moons, OBSERVED, **small),
    )
    yield "Sequences", rejection(models.sequences(), 1e5)
    yield "Microsatellites", rejection(models.microsatellites(), 2e4)
    yield "Compositions", rejection(models.simplex(3), 3e5)
    yield "Lattice walks", rejection(models.lattice_walks(), 2e4)
    many = {"num_particles": 5000, "progress": False}
    yield "sis", lambda seed: jaxabc.sis(jax.random.key(seed), walk, **many)


def measure() -> dict[str, list[float]]:
    """For each task, the seconds of compiling, and of a later call."""
    warnings.simplefilter("ignore")
    found = {}
    for name, run in _tasks():
        seconds = []
        for seed in (0, 1, 1, 1, 1):
            began = time.process_time()
            run(seed)
            seconds.append(time.process_time() - began)
        found[name] = [seconds[0] - min(seconds), min(seconds)]
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("--turns", type=int, default=2)
    options = parser.parse_args()
    from benchmarks import common

    def turn(folder):
        code = f"import runpy, json; print(json.dumps(runpy.run_path({__file__!r})['measure']()))"
        env = os.environ | {"PYTHONPATH": str(folder.resolve())}
        command = [sys.executable, "-c", code]
        return json.loads(subprocess.check_output(command, cwd=folder, env=env))

    turns = [[turn(options.other), turn(common.ROOT)] for _ in range(options.turns)]
    rows = [
        [name, *(min(pair[side][name][i] for pair in turns) for i in (1, 0) for side in (0, 1))]
        for name in turns[0][0]
    ]
    header = ["Work", "Other: a call", "This: a call", "Other: compiling", "This: compiling"]
    common.print_table(header, rows, title="Seconds of the processor")


if __name__ == "__main__":
    main()
