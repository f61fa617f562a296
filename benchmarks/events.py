"""Event-by-event simulators beside hand-written C, numba, rebop and jsmfsb.

    python -m benchmarks.events [rates] [school] [tuberculosis]

Every simulation draws from the prior. Ours go through `simulate` with no setting, on every core.
"""

import functools
import subprocess
import sys
import time
import warnings

import jax
import numpy as np

import jaxabc
from benchmarks import common, event_models
from jaxabc import models


def _ours(model, count):
    def run(seed):
        return jaxabc.simulate(jax.random.key(seed), model, count, progress=False)

    first, later = (common.timed(functools.partial(run, seed))[0] for seed in (0, 1))
    return count / later, max(first - later, 0.0)


def _in_c(name, count):
    return float(common.run_yardstick("time", name, count, source="events").split()[0])


def rates():
    from benchmarks.event_peers import PEERS

    def others(name, count):
        found = {"C": _in_c(name, count)} if count else {}
        for peer, (make, size) in PEERS.get(name, {}).items():
            run = make()
            run(max(size // 4, 1))
            found[peer] = size / common.timed(functools.partial(run, size))[0]
        return found

    rows, tail = [], event_models.long_tail
    for title, model, count, beside in [
        ("sir", event_models.sir(), 262_144, lambda: others("sir", 40_000)),
        (
            "sir, as a loop of one's own",
            event_models.own_sir(),
            131_072,
            lambda: {"C": _in_c("sir", 40_000)},
        ),
        ("predators", event_models.predators(), 16_384, lambda: others("predators", 1500)),
        ("oscillator", event_models.oscillator(), 512, lambda: others("oscillator", 30)),
        ("tuberculosis", event_models.tuberculosis()[0], 16_384, lambda: others("tuberculosis", 0)),
        (
            "A long tail",
            tail(jaxabc.while_loop),
            500_000,
            lambda: {"lax.while_loop": _ours(tail(jax.lax.while_loop), 20_000)[0]},
        ),
    ]:
        rate, compiling = _ours(model, count)
        rows += [[title, rate, compiling, peer, x, rate / x] for peer, x in beside().items()]
    header = ["Model", "jaxabc, a second", "Compile (s)", "Beside", "A second", "jaxabc's lead"]
    common.print_table(header, rows, title="Events")


def fit_school():
    """The exact posterior of the school epidemic, by a particle filter."""
    model = event_models.sir("poisson")
    estimate = models.reaction_likelihood(model, {"I": event_models.SCHOOL}, num_particles=96)
    sizes = {"num_samples": 320, "num_chains": 32, "max_simulations": 8000, "progress": False}
    return jaxabc.mcmc(jax.random.key(0), model.prior, None, likelihood=estimate, **sizes)


def school():
    code, began = "from benchmarks.events import fit_school as f; print(f())", time.perf_counter()
    subprocess.run([sys.executable, "-c", code], cwd=common.ROOT, check=True)
    seconds = time.perf_counter() - began
    print(f"\nThe school epidemic, from a cold start: {seconds:.1f} s")


def fit_tuberculosis():
    model, observed = event_models.tuberculosis()
    return jaxabc.infer(jax.random.key(0), model, observed, max_simulations=20_000, progress=False)


def tuberculosis():
    began, posterior = time.perf_counter(), fit_tuberculosis()
    quantiles = np.round(posterior.quantile("net_rate", [0.025, 0.5, 0.975]).tolist(), 2)
    print(
        f"\n{posterior}\nNet transmission rate {quantiles}, in {time.perf_counter() - began:.0f} s"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxabc.JaxabcWarning)
    common.print_hardware()
    for name in sys.argv[1:] or ["rates", "school", "tuberculosis"]:
        {"rates": rates, "school": school, "tuberculosis": tuberculosis}[name]()
