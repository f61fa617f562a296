"""Run jaxabc beside pyABC, ELFI, sbijax, msprime, NumPy and the C yardstick.

Each measurement is a new process. A peer that this Python lacks is installed in a virtual
environment of its own. Where a peer has settings that matter, each is tried and named.
"""

import argparse
import functools
import json
import subprocess
import sys
from pathlib import Path

from benchmarks import common
from benchmarks.peers import engine, environments, python_tasks
from jaxabc.core.machine import cpu_cores

SIMULATORS = ["sequences", "microsatellites", "simplex", "walks"]

NAMES = {"jaxabc": "jaxabc", "numpy": "NumPy", "elfi": "ELFI", "sbijax": "sbijax", "pyabc": "pyABC"}

# Simulations of two moons that take each library a second or two.
BUDGETS = {"jaxabc": 5e7, "numpy": 1e7, "elfi": 5e6, "sbijax": 1e7, "pyabc": 5e3}


class Peers:
    """The libraries to compare, and a section of the report in each public method."""

    def __init__(self, options):
        self.limit = options.limit
        self.pythons = {
            name: environments.interpreter(name, options.environments, options.python)
            for name in NAMES
            if name not in options.skip
        }

    def _run(self, library, job, **request):
        request = json.dumps({"job": job, "limit": self.limit, **request})
        arguments = ["-m", f"benchmarks.peers.with_{library}", request]
        return common.in_subprocess(arguments, python=self.pythons[library])

    def _label(self, library, settings=None):
        version = environments.version(self.pythons[library], library)
        name = NAMES[library] + ("" if library == "jaxabc" else f" {version}")
        return ", ".join([name, *(f"{key}={value}" for key, value in (settings or {}).items())])

    def _entries(self, job):
        for library in self.pythons:
            if library != "numpy" or job == "rejection":
                yield library, {}
            if library == "elfi":
                yield library, {"client": "multiprocessing", "batch_size": 100_000}

    def _seconds(self, result):
        return result.get("seconds", f"over {self.limit}")

    def rejection(self):
        rows = []
        for library, settings in self._entries("rejection"):
            work = {"task": "two_moons", "num_simulations": int(BUDGETS[library])}
            result = self._run(library, "rejection", **work, **settings)
            rate, label = _rate(result), self._label(library, settings)
            ratio = rate and (rows[0][1] if rows else rate) / rate
            rows.append(
                [label, rate, ratio, result.get("compile_seconds"), result["peak_megabytes"]]
            )
        header = ["Library", "Simulations/s", "jaxabc's lead", "Compile (s)", "Peak MB"]
        common.print_table(header, rows, title="Two moons by rejection, keeping the closest 1,000")

    def smc(self):
        rows = []
        for library, settings in self._entries("smc"):
            result = self._run(library, "smc", num_particles=1000, epsilon=0.01, **settings)
            columns = ["compile_seconds", "simulations", "ess", "spread", "peak_megabytes"]
            label = self._label(library, settings)
            seconds = result.get("seconds")
            lead = seconds and seconds / (rows[0][1] if rows else seconds)
            rows.append([label, self._seconds(result), lead, *map(result.get, columns)])
        header = ["Library", "Seconds", "jaxabc's lead", "Compile (s)", "Simulations", "ESS"]
        header += ["sd / exact", "Peak MB"]
        common.print_table(header, rows, title="Two moons by SMC to ε = 0.01, 1,000 particles")

    def particles(self):
        rows = []
        for library in (name for name in self.pythons if name != "numpy"):
            small = self._run(library, "smc", num_particles=1000, epsilon=0.2)
            if "seconds" in small:
                large = self._run(library, "smc", num_particles=10_000, epsilon=0.2)
            else:
                large = small | {"peak_megabytes": None}
            memory = small["peak_megabytes"], large["peak_megabytes"]
            rows.append([self._label(library), *map(self._seconds, (small, large)), *memory])
        header = ["Library", "1,000: s", "10,000: s", "1,000: MB", "10,000: MB"]
        common.print_table(header, rows, title="Ten times the particles: two moons to ε = 0.2")

    def summaries(self):
        rows = []
        for library in self.pythons:
            count = max(int(BUDGETS[library]) // 20, 2000)
            results = [
                self._run(library, "rejection", task=n, num_simulations=count) for n in (20, 200)
            ]
            memory = (result["peak_megabytes"] for result in results)
            rows.append([self._label(library), *map(_rate, results), *memory])
        header = ["Library", "20: simulations/s", "200: simulations/s", "20: MB", "200: MB"]
        common.print_table(header, rows, title="Ten times the summaries: rejection, Gaussian noise")

    def _python_libraries(self):
        return [name for name in ("pyabc", "elfi") if name in self.pythons]

    def python_rates(self):
        rows = []
        for cost, ours in ((1e-3, 20_000), (2e-5, 200_000)):
            bare = python_tasks.bare_rate(cost, cpu_cores())
            rows.append([f"{cost * 1e3:g} ms", "A bare loop on each core", None, bare, 100, None])
            for library in ("jaxabc", *self._python_libraries()):
                budget = ours if library == "jaxabc" else 2500
                work = {"cost": cost, "budget": budget, "num_particles": 1000}
                result = self._run(library, "python_rate", **work)
                rate, label = _rate(result), self._label(library)
                share = rate and 100 * rate / bare
                made, first = result.get("simulations"), result.get("compile_seconds")
                rows.append([f"{cost * 1e3:g} ms", label, made, rate, share, first])
        header = ["Simulator", "Library", "Simulations", "A second", "In the simulator (%)"]
        title = "SMC with a NumPy simulator of one data set a call, on every core"
        common.print_table([*header, "Starting (s)"], rows, title=title)

    def python_accuracy(self):
        rows = []
        for task in python_tasks.SIMULATORS:
            work = {"task": task, "seeds": 3, "num_particles": 500}
            results = [
                (self._label(name), self._run(name, "python_accuracy", budget=12_000, **work))
                for name in self._python_libraries()
            ]
            third = int(min((x["simulations"] for _, x in results), default=12_000) / 3)
            for sampler in ("smc", "infer"):
                result = self._run(
                    "jaxabc", "python_accuracy", budget=third, sampler=sampler, **work
                )
                results.append((f"jaxabc.{sampler}", result))
            for label, result in results:
                errors = result["errors"]
                each = ", ".join(f"{error:.3f}" for error in errors)
                rows.append([task, label, result["simulations"], sum(errors) / 3, each])
        header = ["Task", "Library", "Simulations", "Error", "Each seed"]
        common.print_table(header, rows, title="The largest error of a distribution function")


def _rate(result):
    return result["simulations"] / result["seconds"] if "seconds" in result else None


def simulator(name):
    """A built-in model beside C and msprime or NumPy, and at ten times its size."""
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], cwd=common.ROOT, check=True)


def main():
    compared = ["rejection", "smc", "particles", "summaries", "python_rates", "python_accuracy"]
    costs = (engine.memory, engine.recompiling, engine.compiling, engine.cold_start)
    own = {section.__name__: section for section in costs}
    own |= {name: functools.partial(simulator, name) for name in SIMULATORS}
    everything = [*compared, *own]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"by default all: {', '.join(everything)}")
    parser.add_argument("--skip", nargs="+", default=[], choices=list(NAMES)[1:])
    parser.add_argument("--limit", type=int, default=60, help="seconds before a run is given up")
    parser.add_argument("--python", default=sys.executable, help="for new environments; 3.12+")
    parser.add_argument("--environments", type=Path, default=Path.home() / ".cache/jaxabc-peers")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(everything):
        parser.error(f"no section {unknown.pop()!r}; choose from {', '.join(everything)}")
    sections = options.sections or everything
    peers = Peers(options) if set(sections) & set(compared) else None
    common.print_hardware()
    for name in sections:
        (own[name] if name in own else getattr(peers, name))()


if __name__ == "__main__":
    main()
