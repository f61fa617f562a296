"""`kill -9` at random moments. A child repeats one run in new places until it is killed."""

import itertools
import multiprocessing
import time

import jax
import numpy as np
import pandas as pd
import pytest

import jaxabc
from jaxabc.engine import checkpoints, runner
from tests.io.models import KEY, MODEL, OBSERVED, assert_same_rows

PROCESS = jaxabc.models.dirichlet_walk(size=20, start=(5, 5))


def sampler(name, **options):
    run = getattr(jaxabc, name)
    return lambda path: run(KEY, MODEL, OBSERVED, checkpoint=path, progress=False, **options)


RUNS = {
    "sweep": lambda path: jaxabc.sweep(KEY, MODEL, 300_000, path, shard_size=9000, progress=False),
    "rejection": sampler("rejection", max_simulations=3e6),
    "population": sampler("smc", method="population", epsilon=0.05),
    "moves": sampler("smc", method="moves", epsilon=0.1),
    "mcmc": sampler("mcmc", epsilon=0.2),
    "sis": lambda path: jaxabc.sis(
        KEY, PROCESS, num_particles=5000, checkpoint=path, progress=False
    ),
}


def repeat_until_killed(name, folder, pipe):
    jax.config.update("jax_compilation_cache_dir", str(folder.parent / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # Short steps, each of them saved, so that many kills fall in the middle of a write.
    checkpoints._SHORTEST_INTERVAL, checkpoints._TIME_SHARE, runner._STEP_SECONDS = 0, 1e9, 0.01
    for number in itertools.count():
        started = time.monotonic()
        RUNS[name](folder / f"{number:06d}")
        if number == 1:  # The first run compiled.
            pipe.send(time.monotonic() - started)


def kill_one(name, folder, fraction):
    """The place of a run that was killed about `fraction` of the way through."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["jaxabc", "pandas", "pyarrow.parquet", "pytest"])
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=repeat_until_killed, args=(name, folder, theirs))
    child.start()
    theirs.close()
    try:
        time.sleep(fraction * ours.recv())
    finally:
        child.kill()
        child.join()
    assert child.exitcode == -9
    return max(folder.glob("[0-9]*"))


def check_resuming(name, kills, folder):
    expected = RUNS[name](folder / "unbroken")
    for number, fraction in enumerate(np.random.default_rng(0).uniform(size=kills)):
        path = kill_one(name, folder / f"kill-{number}", fraction)
        found = RUNS[name](path)
        if name == "sweep":
            assert_same_rows(found, expected)
            assert len(pd.read_parquet(path)) == len(expected)
        else:
            np.testing.assert_equal(
                *jax.device_get([jax.tree.leaves(x) for x in (found, expected)])
            )
        assert not list(path.parent.rglob("*.partial"))


def test_a_killed_sweep_resumes_to_the_unbroken_result(tmp_path):
    check_resuming("sweep", 2, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_twenty_kills_each_resume_to_the_unbroken_result(name, tmp_path):
    check_resuming(name, 20, tmp_path)
