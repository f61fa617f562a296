"""Several populations beside hand-written C and msprime, and two real studies.

    python -m benchmarks.populations [rates] [scaling] [vcf] [studies=FOLDER]

FOLDER holds dadi's yri_ceu.fs and the Genepop file mackerel.gen, which are not part of the project.
"""

import functools
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxabc
from benchmarks import common, population_models
from jaxabc import models


def _rate(model, count, beside=lambda: None):
    """Simulations a second, the seconds of compiling, and the peer's rate in turns with ours."""

    def run(seed):
        return jaxabc.simulate(jax.random.key(seed), model, count, progress=False)

    first = common.timed(functools.partial(run, 0))[0]
    turns = [(common.timed(functools.partial(run, seed))[0], beside() or 0) for seed in (1, 2, 3)]
    seconds, peer = np.mean(turns, axis=0)
    return count / seconds, max(first - seconds, 0), peer


def _in_c(name, count):
    return float(common.run_yardstick("time", name, count, source="events").split()[0])


def _msprime(model, count):
    """The trees alone, with neither mutations nor summaries."""
    import msprime

    design = model.simulator.design
    sets = [
        msprime.SampleSet(n, x, ploidy=1) for x, n in zip(design.names, design.copies, strict=True)
    ]
    draws = jax.device_get(jax.vmap(model.prior.sample)(jax.random.split(jax.random.key(0), count)))
    began = time.perf_counter()
    for i in range(count):
        graph = models.history_at(model, {name: x[i] for name, x in draws.items()})
        demography = msprime.Demography.from_demes(graph)
        for _ in msprime.sim_ancestry(sets, demography=demography, num_replicates=design.loci):
            pass
    return count / (time.perf_counter() - began)


def rates():
    rows = []
    for name, count in {"split": 4096, "admixture": 512}.items():
        model = getattr(population_models, name)()
        rate, compiling, in_c = _rate(model, count, functools.partial(_in_c, name, count // 4))
        theirs = _msprime(model, 8)
        rows.append([name, rate, compiling, in_c, rate / in_c, theirs, rate / theirs])
    header = ["Model", "jaxabc, a second", "Compile (s)", "C", "× C", "msprime", "× msprime"]
    common.print_table(header, rows, title="Several populations")


def scaling():
    rows = []
    for name, copies, loci, count in [("split", 20, 219, 2048), ("admixture", 60, 1000, 256)]:
        make = getattr(population_models, name)
        base = _rate(make(), count)[0]
        larger = (make(10 * copies), make(copies, 10 * loci))
        rows.append([name, *(base / _rate(model, count // 8)[0] for model in larger)])
    common.print_table(["Model", "Ten times the sample", "Ten times the loci"], rows, title="Cost")


def vcf():
    rng, rows = np.random.default_rng(0), []
    calls = [
        "\t".join(rng.choice(["0|0", "0|1", "1|1", "./."], 100, p=[0.7, 0.2, 0.08, 0.02]))
        for _ in range(5000)
    ]
    head = "\t".join(
        ["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *map(str, range(100))]
    )
    with tempfile.TemporaryDirectory() as folder:
        for count in (100_000, 1_000_000):
            with open(path := Path(folder) / "sites.vcf", "w") as file:
                file.write(head + "\n")
                file.writelines(
                    f"1\t{i + 1}\t.\tA\tG\t.\t.\tAA=A\tGT\t{calls[i % 5000]}\n"
                    for i in range(count)
                )
            code = (
                f"import jaxabc; jaxabc.read_vcf({str(path)!r}, {{i: i % 2 for i in range(100)}})"
            )
            used = common.in_subprocess(["-c", code])
            rows.append([count, used["process_seconds"], used["peak_megabytes"]])
    common.print_table(["Sites", "Seconds", "Peak MB"], rows, title="A VCF of 100 individuals")


def _command(*words):
    began = time.perf_counter()
    command = [sys.executable, "-m", "jaxabc", "run", "populations", *map(str, words), "--no-cache"]
    output = subprocess.run([*command, "--json"], stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output), time.perf_counter() - began


def studies(folder):
    with tempfile.TemporaryDirectory() as scratch:
        history = Path(scratch) / "split.yaml"
        history.write_text(
            json.dumps(population_models.SPLIT | {"priors": population_models.SPLIT_PRIORS})
        )
        found, seconds = _command(
            Path(folder) / "yri_ceu.fs", "--history", history, "--set", "num_loci=219"
        )
    rows = [
        [
            name,
            value,
            population_models.ERRORS[name],
            *(found["posterior"][name][q] for q in ("50%", "2.5%", "97.5%")),
        ]
        for name, value in population_models.FIT.items()
    ]
    title = (
        f"Yoruba and Europeans, in {seconds:.0f} s from a cold start; doubts: {found['verdict']}"
    )
    common.print_table(["", "dadi", "Its error", "Median", "2.5%", "97.5%"], rows, title=title)
    histories = ("--history", "isolation", "--history", "isolation_with_migration")
    found, seconds = _command(Path(folder) / "mackerel.gen", "--populations", "1,5", *histories)
    rows = [
        [name, *(x[q] for q in ("50%", "2.5%", "97.5%"))] for name, x in found["posterior"].items()
    ]
    title = f"Mackerel, in {seconds:.0f} s: {found['probabilities']}; doubts: {found['verdict']}"
    common.print_table(["", "Median", "2.5%", "97.5%"], rows, title=title)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxabc.JaxabcWarning)
    common.print_hardware()
    for part in sys.argv[1:] or ["rates", "scaling", "vcf"]:
        name, *arguments = part.split("=", 1)
        {"rates": rates, "scaling": scaling, "vcf": vcf, "studies": studies}[name](*arguments)
