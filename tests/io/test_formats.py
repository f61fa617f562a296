"""Files of every format version stay readable.

`python -m tests.io.test_formats` writes the current version's files. Never rewrite a released one.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxabc
from jaxabc.io import archive, shards
from tests.io.models import KEY, MODEL, OBSERVED
from tests.samplers.known import SAMPLERS

FORMATS = Path(__file__).parent / "formats"
FINISHED = ("population", "moves", "mcmc", "sis")
WALK = jaxabc.models.dirichlet_walk(size=20, start=(5, 5))


def reject(budget, **options):
    return jaxabc.rejection(
        KEY, MODEL, OBSERVED, num_samples=300, max_simulations=budget, **options
    )


def finish(name, checkpoint):
    if name == "sis":
        return jaxabc.sis(KEY, WALK, num_particles=50, checkpoint=checkpoint).log_estimate
    options = {"num_samples": 40, "epsilon": 0.5, "checkpoint": checkpoint}
    options |= {"quantile": 0.25} if name == "population" else {}
    return SAMPLERS[name](KEY, MODEL, OBSERVED, **options).mean("mu")


def write_current():
    version = archive.FORMAT_VERSION
    results = {name: float(finish(name, FORMATS / f"{name}-{version}.npz")) for name in FINISHED}
    (FORMATS / f"results-{version}.json").write_text(json.dumps(results))
    reject(1000, checkpoint=FORMATS / f"checkpoint-{archive.FORMAT_VERSION}.npz").save(
        FORMATS / f"posterior-{archive.FORMAT_VERSION}.npz"
    )
    if not (folder := FORMATS / f"sweep-{shards.FORMAT_VERSION}").exists():
        jaxabc.sweep(KEY, MODEL, 20, folder, shard_size=12)


@pytest.mark.parametrize("version", range(1, archive.FORMAT_VERSION + 1))
def test_a_stored_posterior_loads(version):
    stored, fresh = jaxabc.load(FORMATS / f"posterior-{version}.npz"), reject(1000)
    assert (stored.info, stored.num_simulations) == (fresh.info, 1000)
    np.testing.assert_allclose(stored.samples["mu"], fresh.samples["mu"], atol=1e-5)
    np.testing.assert_allclose(stored.distance.scale, fresh.distance.scale, rtol=1e-5)


@pytest.mark.parametrize("version", range(1, archive.FORMAT_VERSION + 1))
def test_a_stored_checkpoint_goes_on(version, tmp_path):
    path = shutil.copy(FORMATS / f"checkpoint-{version}.npz", tmp_path)
    resumed, fresh = reject(3000, checkpoint=path), reject(3000)
    np.testing.assert_allclose(resumed.samples["mu"], fresh.samples["mu"], atol=1e-5)


@pytest.mark.parametrize("version", range(1, archive.FORMAT_VERSION + 1))
@pytest.mark.parametrize("name", FINISHED)
@pytest.mark.filterwarnings("ignore::jaxabc.JaxabcWarning")
@pytest.mark.usefixtures("quick_compiler")
def test_a_finished_checkpoint_of_each_sampler_gives_its_result(name, version, tmp_path):
    stored = json.loads((FORMATS / f"results-{version}.json").read_text())
    path = shutil.copy(FORMATS / f"{name}-{version}.npz", tmp_path)
    assert finish(name, path) == pytest.approx(stored[name], rel=1e-5)


@pytest.mark.parametrize("version", range(1, shards.FORMAT_VERSION + 1))
def test_a_stored_sweep_loads_and_extends(version, tmp_path):
    folder = shutil.copytree(FORMATS / f"sweep-{version}", tmp_path / "sweep")
    assert len(jaxabc.load(folder)) == 20
    extended = jaxabc.sweep(KEY, MODEL, 30, folder)
    np.testing.assert_allclose(
        extended.summaries, jaxabc.simulate(KEY, MODEL, 30).summaries, atol=1e-5
    )


if __name__ == "__main__":
    write_current()
