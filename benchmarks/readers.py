"""The time and memory of reading a usual file of each format, and one ten times as long.

Run `python -m benchmarks.readers`; it needs the `dev` extra. Time is the least of five readings, in
processor seconds. Memory is the peak that `tracemalloc` sees, which leaves out the buffers of Arrow
and calamine.
"""

import functools
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import jaxabc
from benchmarks.common import print_hardware, print_table
from tests.io import writers

Reader = Callable[[Path], object]

GENOTYPES = ("second unnamed", "slash", "GenAlEx", "STRUCTURE", "Genepop", "FSTAT", "GENETIX")


def files(scale: int) -> Iterator[tuple[str, Reader, bytes]]:
    """300 individuals at 15 loci; 100 sequences of 1,000 sites; 500 diets; 30,000 simulations."""
    rng = np.random.default_rng(0)
    toads, _ = writers.random_genotypes(rng, 300 * scale, 15)
    texts = {kind: writers.GENOTYPES[kind](toads) for kind in (*GENOTYPES, "Arlequin")}
    for kind, text in texts.items():
        yield f"Genotypes, {kind}", jaxabc.read_microsatellites, text.encode()
    book = writers.workbook("xlsx", Toads=texts["GenAlEx"])
    yield "Genotypes, xlsx", jaxabc.read_microsatellites, book
    dna = writers.Sample(rng.integers(0, 4, (100 * scale, 1000)), [50 * scale] * 2)
    for kind, write in writers.ALIGNMENTS.items():
        yield f"Alignment, {kind}", jaxabc.read_alignment, write(dna).encode()
    diets = writers.joined([list("abcdef"), *rng.dirichlet(np.ones(6), 500 * scale).round(4)])
    yield "Compositions", jaxabc.read_compositions, diets.encode()
    rows = [list("abcdefghij"), *rng.random((30_000 * scale, 10)).round(6).tolist()]
    read = functools.partial(jaxabc.Table.from_file, params="a")
    for kind, separator in (("tabs", "\t"), ("padded", "    ")):
        yield f"Simulations, {kind}", read, writers.joined(rows, separator).encode()


def cost(read: Reader, path: Path) -> tuple[float, float]:
    """Seconds and megabytes."""
    seconds = []
    for _ in range(5):
        start = time.process_time()
        read(path)
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak / 2**20


def main() -> None:
    warnings.simplefilter("ignore")
    print_hardware()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data"
        for (name, read, usual), (_, _, long) in zip(files(1), files(10), strict=True):
            costs = []
            for content in (usual, long):
                path.write_bytes(content)
                costs.append(cost(read, path))
            rows.append([name, *costs[0], *np.divide(costs[1], costs[0])])
    print_table(["File", "Seconds", "MB", "Time at 10 ×", "Memory at 10 ×"], rows)


if __name__ == "__main__":
    main()
