"""`jaxabc check-device`: problems with exact answers on the accelerator, and its rates."""

import contextlib
import dataclasses
import functools
import json
import math
import os
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxabc
from jaxabc import models
from jaxabc.cli.output import say
from jaxabc.core.arguments import check_choice
from jaxabc.core.machine import cpu_cores
from jaxabc.core.results.display import Report
from jaxabc.core.status import JaxabcWarning
from jaxabc.core.types import Key, Params
from jaxabc.engine.resources import ACCELERATOR_SWITCH

_MOST_ERRORS = 5.0
_LAST_START = 480  # Seconds, after which no case is begun.
_DRAWS, _NOISE, _OBSERVED, _EPSILON = 2**14, 0.3, 1.5, 0.05


@dataclasses.dataclass(frozen=True)
class Outcome:
    """One run: its simulations or paths, and its largest miss in standard errors."""

    made: int
    miss: float


Case = Callable[..., Outcome]


def _noisy_mean(key: Key, params: Params) -> jax.Array:
    return params["mu"] + 4 * _NOISE * jaxabc.random.normal(key, 16).mean()


@functools.cache
def _normal() -> jaxabc.Model:
    return jaxabc.Model({"mu": dist.Normal(0, 1)}, _noisy_mean)


def _miss(posterior: jaxabc.Posterior, epsilon: float, ess: float) -> float:
    """Against the normal model's posterior and evidence within `epsilon`, by quadrature."""
    from scipy.stats import norm

    grid = np.linspace(-7, 7, 14001)
    low, high = norm.cdf([[_OBSERVED - epsilon], [_OBSERVED + epsilon]], grid, _NOISE)
    mass = norm.pdf(grid) * (high - low) * (grid[1] - grid[0])
    mean = np.average(grid, weights=mass)
    sd = np.average((grid - mean) ** 2, weights=mass) ** 0.5
    misses = [
        (posterior.mean("mu") - mean) / sd * ess**0.5,
        (posterior.std("mu") / sd - 1) * (2 * ess) ** 0.5,
    ]
    if epsilon == _EPSILON:
        misses.append((posterior.log_evidence - np.log(mass.sum())) / posterior.log_evidence_se)
    return float(np.max(np.abs(misses)))


def _sampler(sampler: Callable[..., jaxabc.Posterior], **settings: Any) -> Case:
    def run(key: Key, _: float, **options: Any) -> Outcome:
        found = sampler(
            key, _normal(), [_OBSERVED], epsilon=_EPSILON, num_samples=_DRAWS, **settings, **options
        )
        # Markov moves leave some correlation that the effective size cannot see.
        ess = float(found.ess) / (2 if settings.get("method") == "moves" else 1)
        return Outcome(found.num_simulations, _miss(found, _EPSILON, ess))

    return run


def _infer(key: Key, _: float, **options: Any) -> Outcome:
    found = jaxabc.infer(key, _normal(), [_OBSERVED], max_simulations=100_000, **options)
    # Its networks' own error is not in the effective size: 5 errors are then a tenth of an sd.
    return Outcome(found.num_simulations, _miss(found, 1e-4, min(float(found.ess), 2500)))


def _sis(key: Key, _: float, **options: Any) -> Outcome:
    """From the middle of a square, a walk leaves by the top with chance 1/4."""
    process = models.dirichlet_walk(size=20, start=(10, 10))
    found = jaxabc.sis(key, process, num_particles=8 * _DRAWS, **options)
    return Outcome(8 * _DRAWS, float(abs(found.estimate - 0.25) / found.estimate_se))


def _built_in(make: Callable[[], jaxabc.Model]) -> Case:
    """Draws from the prior for some seconds. The mean summaries must be those of the CPU."""
    make = functools.cache(make)

    @functools.cache
    def on_cpu() -> np.ndarray:
        with _as_accelerator(False), jax.default_device(jax.local_devices(backend="cpu")[0]):
            table = jaxabc.simulate(jax.random.key(0), make(), 2000, progress=False)
        return np.asarray(table.summaries, float)

    def run(key: Key, seconds: float, **options: Any) -> Outcome:
        known = on_cpu()
        options |= {"num_simulations": 2**55, "max_seconds": seconds, "epsilon": jnp.inf}
        found = jaxabc.importance_sampling(
            key, make(), known[0], proposal=make().prior, num_samples=len(known), **options
        )
        rows = np.asarray(found.summaries, float)
        error = np.sqrt(rows.var(0) / len(rows) + np.nanvar(known, 0) / len(known))
        gaps = np.abs(rows.mean(0) - np.nanmean(known, 0))
        return Outcome(found.num_simulations, float(np.max(gaps / np.maximum(error, 1e-30))))

    return run


CASES: dict[str, Case] = {
    "rejection": _sampler(jaxabc.rejection),
    "importance": _sampler(
        jaxabc.importance_sampling, proposal={"mu": dist.Normal(1.4, 0.6)}, num_simulations=1e6
    ),
    "population": _sampler(jaxabc.smc, method="population"),
    "moves": _sampler(jaxabc.smc, method="moves"),
    "mcmc": _sampler(jaxabc.mcmc, num_chains=512),
    "sis": _sis,
    "infer": _infer,
    "sequences": _built_in(models.sequences),
    "microsatellites": _built_in(models.microsatellites),
}


@contextlib.contextmanager
def _as_accelerator(is_on: bool) -> Iterator[None]:
    before = os.environ.get(ACCELERATOR_SWITCH, "0")
    os.environ[ACCELERATOR_SWITCH] = str(int(is_on))
    try:
        yield
    finally:
        os.environ[ACCELERATOR_SWITCH] = before


def _measure(case: Case, seconds: float, **options: Any) -> dict[str, Any]:
    """Two runs, of which the first compiles and the second is timed. Both must be right."""
    misses, times = [], []
    for seed in (1, 2):
        started = time.monotonic()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxabcWarning)
            found = case(jax.random.key(seed), seconds, progress=False, **options)
        times.append(time.monotonic() - started)
        misses.append(found.miss)
    miss = float(np.max(misses))
    return {
        "verdict": "right" if miss < _MOST_ERRORS else "WRONG",
        "miss": miss if math.isfinite(miss) else None,
        "first_seconds": times[0],
        "rate": found.made / times[1],
    }


def _check(name: str, options: Namespace, is_forced: bool) -> dict[str, Any]:
    found: dict[str, Any] = {}
    try:
        with _as_accelerator(is_forced):  # A CPU would take seconds over a GPU's batch.
            size = 2048 if is_forced else None
            found = _measure(CASES[name], options.seconds, devices=options.devices, batch_size=size)
        with _as_accelerator(False), jax.default_device(jax.local_devices(backend="cpu")[0]):
            on_cpu = _measure(CASES[name], options.seconds)
        found["cpu_rate"] = on_cpu["rate"]
        return found if on_cpu["verdict"] == "right" else found | {"verdict": "WRONG on the CPU"}
    except Exception as error:
        if options.debug:
            raise
        say("error", f"{name}: {type(error).__name__}: {error}")
        return found | {"verdict": "FAILED"}


def check_all(options: Namespace) -> int:
    """Run the cases and print them; 0 if all are right."""
    names = options.only.split(",") if options.only else list(CASES)
    for name in names:
        check_choice("--only", name, tuple(CASES))
    started, device = time.monotonic(), jax.local_devices()[0]
    is_forced = device.platform == "cpu"
    title = (
        f"jaxabc {jaxabc.__version__}, JAX {jax.__version__}: "
        f"{options.devices or jax.device_count()} × {device.device_kind}, {cpu_cores()} CPU cores"
    )
    notes = [
        f"miss: the largest, in standard errors; under {_MOST_ERRORS:g} is right. first: seconds "
        "of the run that compiles. Rates: simulations a second, or for sis paths."
    ]
    if is_forced:
        notes.append("JAX sees no accelerator, so the accelerator's path is run on the CPU.")
        say("note", notes[-1])
    cases: dict[str, dict[str, Any]] = {}
    for name in names:
        is_late = time.monotonic() - started > _LAST_START
        cases[name] = {"verdict": "NOT RUN"} if is_late else _check(name, options, is_forced)
        say(name, cases[name]["verdict"])
    columns = {"miss": ".1f", "first_seconds": ".1f", "rate": ",.0f", "cpu_rate": ",.0f"}
    rows = [
        [name, case["verdict"]]
        + ["" if case.get(key) is None else format(case[key], how) for key, how in columns.items()]
        for name, case in cases.items()
    ]
    header = ["", "verdict", "miss", "first", "device rate", "CPU rate"]
    facts = {"machine": title, "has_accelerator": not is_forced, "cases": cases}
    print(json.dumps(facts) if options.json else Report(title, header, rows, notes).text())
    return int(any(case["verdict"] != "right" for case in cases.values()))
