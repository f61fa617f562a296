"""Lattice walks beside the C yardstick, and the bears' genealogies, through `sis`.

    python -m benchmarks.walks

Like the yardstick, every walk is drawn step by step from (25, 25) to the edge of the 100 grid.
"""

import functools

import jax

import jaxabc
from benchmarks import common
from jaxabc import models


def walk_rows() -> list[list[object]]:
    rows: list[list[object]] = []
    for label, drift, count in (
        ("unweighted", 0, 1_000_000),
        ("drift 0.01, weighted", 0.01, 300_000),
    ):
        run = functools.partial(
            jaxabc.sis,
            process=models.dirichlet_walk(drift=drift),
            num_particles=count,
            resample="never",
            progress=False,
        )
        timing = common.measure(run, count, beside="lattice")
        rows.append([label, timing.rate, timing.in_c, timing.lead, timing.compile_seconds])
    return rows


def main() -> None:
    header = ["Walks", "jaxabc", "C", "× C", "Compile (s)"]
    common.print_table(header, walk_rows(), title="Walks to the edge")
    process = models.allele_genealogies(models.observations.BEARS, 6.0)

    def bears(key: jax.Array) -> jaxabc.SISResult:
        return jaxabc.sis(key, process, num_particles=10_000, progress=False)

    timing = common.measure(bears, 1)
    row = ["296 bears, 10,000 particles", 1 / timing.rate, timing.compile_seconds]
    common.print_table(["", "seconds", "compile, s"], [row], title="Allele genealogies")


if __name__ == "__main__":
    common.print_hardware()
    main()
