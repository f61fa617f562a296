"""Sweeps and tables on disk: time, memory, the cost of writing, and counts beyond 2**32.

    python -m benchmarks.sweeps [scale] [writing] [observations] [counting] [--folder DIR]

`scale` needs 1.8 GB of disk, which it frees again.
"""

import argparse
import json
import math
import tempfile
from pathlib import Path
from types import SimpleNamespace

import jax

import jaxabc
from benchmarks.common import in_subprocess, print_hardware, print_table, timed
from benchmarks.two_moons import OBSERVED, two_moons

KEY = jax.random.key(0)


def stage(name, count, folder):
    """One timed step in a process of its own, so that its peak memory is its own."""
    model, warm = two_moons(), Path(folder, "warm")
    if name == "sweep":
        jaxabc.sweep(KEY, model, 1e6, warm, progress=False)
        seconds, _ = timed(
            lambda: len(jaxabc.sweep(KEY, model, count, Path(folder, "table"), progress=False))
        )
    else:
        jaxabc.load(warm).reject(OBSERVED)
        seconds, _ = timed(lambda: jaxabc.load(Path(folder, "table")).reject(OBSERVED))
    print(json.dumps({"seconds": seconds}))


def scale(parent):
    rows = []
    for count in (10**7, 10**8):
        with tempfile.TemporaryDirectory(dir=parent) as folder:
            for name in ("sweep", "reject"):
                code = f"from benchmarks.sweeps import stage; stage({name!r}, {count}, {folder!r})"
                used = in_subprocess(["-c", code])
                seconds = used["seconds"]
                rows.append([name, count, seconds, 1e9 * seconds / count, used["peak_megabytes"]])
    header = ["step", "rows", "seconds", "ns a row", "peak MB"]
    print_table(header, sorted(rows, reverse=True), title="Two moons on disk, compiling apart")


def writing(parent, seconds=2.5, repeats=3):
    """Turns in memory and to disk alternate, so that a drift in the machine's speed cancels."""
    rows = []
    for name in ("sequences", "microsatellites"):
        model = getattr(jaxabc.models, name)()

        def in_memory(count, model=model):
            return timed(lambda: len(jaxabc.simulate(KEY, model, count, progress=False)))[0]

        def to_disk(count, model=model):
            with tempfile.TemporaryDirectory(dir=parent) as folder:
                return timed(lambda: len(jaxabc.sweep(KEY, model, count, folder, progress=False)))[
                    0
                ]

        to_disk(1000)
        count = int(seconds * 30_000 / in_memory(30_000))
        turns = [(in_memory(count), to_disk(count)) for _ in range(repeats)]
        memory, disk = (count * repeats / sum(times) for times in zip(*turns, strict=True))
        rows.append([name, memory, disk, disk / memory])
    print_table(["model", "in memory", "to disk", "ratio"], rows, title="Simulations a second")


def observations(parent, count=10**6, many=2000):
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        table = jaxabc.sweep(KEY, two_moons(), count, folder, progress=False)
        observed = table[:many].summaries
        seconds, _ = timed(lambda: table.reject(observed, num_samples=100))
    print(
        f"\n{many:,} observations against {count:,} rows on disk, with compiling: {seconds:.1f} s"
    )


def counting(parent, count=5 * 10**9):
    """The data are uniform on the unit square, so the chance of acceptance is known exactly.

    If keys repeated after 2**32 simulations, about one draw in seven would be a copy of another.
    """
    uniform = jaxabc.random.uniform
    prior = SimpleNamespace(sample=lambda key: {"x": uniform(key)}, log_prob=lambda params: 0.0)
    model = jaxabc.Model(prior, lambda key, params: (params["x"], uniform(key)))
    posterior = jaxabc.rejection(
        KEY, model, [0.5, 0.5], distance="chebyshev", max_simulations=count
    )
    exact = 2 * math.log(2 * float(posterior.epsilon))
    distinct = len({tuple(row) for row in posterior.summaries.tolist()})
    print(
        f"\nRejection: {posterior.num_simulations:,} of {count:,} simulations counted; log "
        f"evidence {posterior.log_evidence:.3f} ± {posterior.log_evidence_se:.3f}, exact "
        f"{exact:.3f}; {distinct:,} of 1,000 draws distinct"
    )


def main():
    parts = {part.__name__: part for part in (scale, writing, observations, counting)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--folder", help="where to write; by default the temporary folder")
    options = parser.parse_args()
    print_hardware()
    for name in options.parts or parts:
        parts[name](options.folder)


if __name__ == "__main__":
    main()
