"""Runs that version 0.1.0 left unfinished go on to the result that it would have given.

`python -m tests.release.test_stored_runs` wrote the files, with that version. Never rewrite them.
"""

import functools
import shutil
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxabc
from jaxabc import models
from jaxabc.engine.checkpoints import Checkpoint
from jaxabc.engine.workers import Workers
from tests.samplers.known import SAMPLERS

STORED = Path(__file__).parent / "0.1.0"
KEY = jax.random.key(11)
pytestmark = pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning")


def simulator(key, params):
    values = jnp.stack([params["share"], jnp.log(params["rate"]), params["count"] / 4])
    return values + 0.3 * jaxabc.random.normal(key, 3)


MODEL = jaxabc.Model(
    {"share": dist.Uniform(0, 2), "rate": dist.Gamma(2, 1), "count": dist.DiscreteUniform(1, 8)},
    simulator,
)
PROPOSAL = dict(MODEL.prior) | {"rate": dist.Exponential(0.5)}
WALK = models.dirichlet_walk(size=20, start=(5, 5))
RUNS = {
    "rejection": SAMPLERS["rejection"],
    "importance": functools.partial(jaxabc.importance_sampling, proposal=PROPOSAL),
    "population": functools.partial(SAMPLERS["population"], quantile=0.5),
    "moves": SAMPLERS["moves"],
    "mcmc": functools.partial(SAMPLERS["mcmc"], num_chains=8),
    "sis": None,
}
BUILT_IN = {
    "poisson_counts": lambda: models.poisson_counts(20),
    "geometric_counts": lambda: models.geometric_counts(20),
    "simplex": models.simplex,
    "sequences": models.sequences,
    "sequences-exponential": lambda: models.sequences(12, 100, demography="exponential"),
    "microsatellites": models.microsatellites,
    "microsatellites-unlinked": lambda: models.microsatellites("bottleneck", 30, 3, linked=False),
    "allele_counts": lambda: models.allele_counts(20, 4),
    "lattice_walks": lambda: models.lattice_walks(20),
    "panel_visits": models.panel_visits,
}


def slow_but(names, quick):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in names]


def run(name, checkpoint=None):
    """The status of a run, and its result as arrays by name."""
    options = {"checkpoint": checkpoint, "progress": False}
    if name == "sis":
        result = jaxabc.sis(KEY, WALK, num_particles=50, **options)
        return result.status, {"log_estimate": result.log_estimate}
    result = RUNS[name](KEY, MODEL, [1.6, 0.2, 1.0], num_samples=64, epsilon=0.35, **options)
    more = {name: getattr(result, name) for name in ("weights", "num_simulations", "log_evidence")}
    return result.status, dict(result.samples) | more


@pytest.mark.parametrize("name", slow_but(RUNS, ["population", "moves", "mcmc"]))
@pytest.mark.usefixtures("quick_compiler")
def test_a_checkpoint_from_the_middle_of_a_run_resumes(name, tmp_path, monkeypatch):
    restore, restored = Checkpoint.restore, []

    def watched(self, stage, state):
        found = restore(self, stage, state)
        restored.append(found is not state)
        return found

    monkeypatch.setattr(Checkpoint, "restore", watched)
    status, found = run(name, shutil.copy(STORED / f"{name}.checkpoint", tmp_path))
    assert status == jaxabc.Status.SUCCESS and restored[0]
    with np.load(STORED / "results.npz") as stored:
        for part, value in found.items():
            np.testing.assert_allclose(value, stored[f"{name}.{part}"], 1e-3, err_msg=part)


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILT_IN)
def test_a_sweep_of_a_built_in_model_that_lacks_its_last_rows_resumes(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    max(folder.glob("part-*")).unlink()
    assert len(jaxabc.load(folder)) == 4
    found, stored = jaxabc.sweep(KEY, BUILT_IN[name](), 8, folder), jaxabc.load(STORED / name)
    assert len(found) == len(stored) == 8
    for column in stored.source.shapes:
        ours, theirs = found.source.whole(column), stored.source.whole(column)
        np.testing.assert_allclose(ours, theirs, 1e-4, 1e-6, err_msg=column)


def interrupted_at(call):
    """A patch under which the `call`-th piece of work meets Ctrl-C, and the pieces seen."""
    spread, seen = Workers.on_threads, []

    def interrupted(self, *args):
        seen.extend(args[:1] * (not self.rehearsing))
        if len(seen) == call:
            raise KeyboardInterrupt
        return spread(self, *args)

    return mock.patch.object(Workers, "on_threads", interrupted), seen


def write():
    warnings.simplefilter("ignore", jaxabc.JaxabcWarning)
    results = {}
    for name in RUNS:
        patch, seen = interrupted_at(-1)
        with patch:
            results |= {f"{name}.{part}": value for part, value in run(name)[1].items()}
        with interrupted_at(max(2 * len(seen) // 3, 2))[0]:
            assert run(name, STORED / f"{name}.checkpoint")[0] == jaxabc.Status.INTERRUPTED
    np.savez_compressed(STORED / "results.npz", **results)
    for name, make in BUILT_IN.items():
        jaxabc.sweep(KEY, make(), 8, STORED / name, shard_size=4)


if __name__ == "__main__":
    write()
