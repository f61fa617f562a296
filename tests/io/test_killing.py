"""`kill -9` at random moments. A child repeats one run in new places until it is killed."""

import contextlib
import itertools
import multiprocessing
import os
import shutil
import signal
import time

import jax
import numpy as np
import pandas as pd
import pytest

import jaxabc
from jaxabc.engine import checkpoints, programs, runner
from tests.io.models import KEY, MODEL, OBSERVED, assert_same_rows

PROCESS = jaxabc.models.dirichlet_walk(size=20, start=(5, 5))


def sampler(name, **options):
    run = getattr(jaxabc, name)
    return lambda path: run(
        KEY, MODEL, OBSERVED, num_samples=300, checkpoint=path, progress=False, **options
    )


RUNS = {
    "sweep": lambda path: jaxabc.sweep(KEY, MODEL, 100_000, path, shard_size=9000, progress=False),
    "rejection": sampler("rejection", max_simulations=1e6),
    "population": sampler("smc", method="population", epsilon=0.1),
    "moves": sampler("smc", method="moves", epsilon=0.2),
    "mcmc": sampler("mcmc", epsilon=0.4),
    "sis": lambda path: jaxabc.sis(
        KEY, PROCESS, num_particles=1000, checkpoint=path, progress=False
    ),
}


def repeat_until_killed(name, folder, pipe, cache, quick_options):
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    programs._QUICK_OPTIONS.update(quick_options)
    # Short steps, each of them saved, so that many kills fall in the middle of a write.
    checkpoints._SHORTEST_INTERVAL, checkpoints._TIME_SHARE, runner._STEP_SECONDS = 0, 1e9, 0.01
    for number in itertools.count():
        started = time.monotonic()
        RUNS[name](folder / f"{number:06d}")
        if number == 1:  # The first run compiled.
            pipe.send(time.monotonic() - started)


@contextlib.contextmanager
def running(name, folder):
    """A child that has compiled, and the seconds that one run takes it. It ends by `kill -9`."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["jaxabc", "pandas", "pyarrow.parquet", "pytest"])
    ours, theirs = context.Pipe(duplex=False)
    compiling = (jax.config.jax_compilation_cache_dir, programs._QUICK_OPTIONS)
    child = context.Process(target=repeat_until_killed, args=(name, folder, theirs, *compiling))
    child.start()
    theirs.close()
    try:
        yield child, ours.recv()
    finally:
        child.kill()
        child.join()
    assert child.exitcode == -signal.SIGKILL


def latest(folder):
    return max(folder.glob("[0-9]*"))


def killed(name, folder, fractions):
    """What a process leaves when it is killed after each fraction of a run."""
    for number, fraction in enumerate(fractions):
        with running(name, folder / f"kill-{number}") as (_, seconds):
            time.sleep(fraction * seconds)
        yield latest(folder / f"kill-{number}")


def frozen(name, folder, fractions):
    """The same from one process: the files of a stopped process are what a kill would leave."""
    with running(name, folder / "runs") as (child, seconds):
        for number, fraction in enumerate(fractions):
            os.kill(child.pid, signal.SIGCONT)
            time.sleep(fraction * seconds / 2)
            os.kill(child.pid, signal.SIGSTOP)
            time.sleep(0.05)
            path, copy = latest(folder / "runs"), folder / f"copy-{number}" / "run"
            copy.parent.mkdir()
            yield (shutil.copytree if path.is_dir() else shutil.copy)(path, copy)
    yield latest(folder / "runs")


def check_resuming(name, folder, remains, count):
    expected = RUNS[name](folder / "unbroken")
    for path in remains(name, folder, np.random.default_rng(0).uniform(size=count)):
        found = RUNS[name](path)
        if name == "sweep":
            assert_same_rows(found, expected)
            assert len(pd.read_parquet(path)) == len(expected)
            assert not list(path.glob("*.partial"))
        else:
            leaves = (jax.tree.leaves(found), jax.tree.leaves(expected))
            for ours, theirs in zip(*jax.device_get(leaves), strict=True):
                rounding = 1e-4 if np.asarray(ours).dtype.kind == "f" else 0
                np.testing.assert_allclose(ours, theirs, rtol=rounding)


def test_a_killed_sweep_resumes_to_the_unbroken_result(tmp_path):
    check_resuming("sweep", tmp_path, frozen, 5)


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("remains", [frozen, killed])
def test_resuming_from_twenty_moments_gives_the_unbroken_result(name, remains, tmp_path):
    check_resuming(name, tmp_path, remains, 20)
