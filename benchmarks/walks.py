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
    in_c = common.yardstick_rate("lattice")
    rows: list[list[object]] = [["C yardstick, 1 core", in_c, 1.0, None]]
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
        timing = common.measure(run, count)
        rows.append([f"sis, {label}", timing.rate, timing.rate / in_c, timing.compile_seconds])
    return rows


def main() -> None:
    common.print_table(["", "walks/s", "× C", "compile, s"], walk_rows(), title="Walks to the edge")
    process = models.allele_genealogies(models.observations.BEARS, 6.0)

    def bears(key: jax.Array) -> jaxabc.SISResult:
        return jaxabc.sis(key, process, num_particles=10_000, progress=False)

    timing = common.measure(bears, 1)
    row = ["296 bears, 10,000 particles", 1 / timing.rate, timing.compile_seconds]
    common.print_table(["", "seconds", "compile, s"], [row], title="Allele genealogies")


if __name__ == "__main__":
    common.print_hardware()
    main()
