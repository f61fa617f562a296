import errno
import json
import os
import shutil

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jaxabc
from jaxabc import Status, Table
from jaxabc.engine.simulation import Simulations
from jaxabc.io import foreign, shards
from tests.io.models import KEY, MEAN, MODEL, OBSERVED, SD, assert_same_rows

ROWS = 50_000


def run(folder, n=ROWS, key=KEY, model=MODEL, **options):
    return jaxabc.sweep(key, model, n, folder, **{"shard_size": 7000, **options})


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def expected():
    return jaxabc.simulate(KEY, MODEL, 2 * ROWS)


@pytest.fixture
def folder(tmp_path):
    run(tmp_path / "sweep")
    return tmp_path / "sweep"


def test_a_table_on_disk_does_what_one_in_memory_does(folder):
    disk, memory = jaxabc.load(folder), jaxabc.simulate(KEY, MODEL, ROWS)
    assert_same_rows(disk, memory)
    assert disk.info == memory.info and not jax.tree.leaves(disk)
    rows = [ROWS - 1, 0, 7000, 6999, 0, -2]
    assert_same_rows(disk.take(rows), memory.take(rows))
    assert [len(block) for block in disk.blocks(20_000)] == [20_000, 20_000, 10_000]
    np.testing.assert_array_equal(disk.predictive_quantiles(0.3), memory.predictive_quantiles(0.3))
    for observed, options in ((OBSERVED, {"kernel": "gaussian"}), (memory.summaries[:3], {})):
        ours, theirs = (table.reject(observed, **options) for table in (disk, memory))
        np.testing.assert_equal(*jax.device_get([jax.tree.leaves(ours), jax.tree.leaves(theirs)]))
    adjusted = jaxabc.adjust(disk.reject(OBSERVED))
    assert float(adjusted.mean("mu")) == pytest.approx(
        MEAN, abs=4 * SD / float(adjusted.ess) ** 0.5
    )


@pytest.mark.parametrize("library", ["pandas", "polars", "duckdb"])
def test_other_libraries_read_the_folder_as_it_is(folder, expected, library):
    module = pytest.importorskip(library)
    if library == "duckdb":
        frame = module.read_parquet(f"{folder}/*.parquet").df()
    else:
        frame = module.read_parquet(folder)
    assert list(frame.columns) == ["mu", "positive[0]", "positive[1]", "first", "summary.mu"]
    np.testing.assert_array_equal(frame["first"].to_numpy(), expected.summaries[:ROWS, 0])


def test_running_again_makes_only_the_missing_rows(folder, expected):
    sorted(folder.glob("part-*"))[2].unlink()
    with pytest.warns(jaxabc.JaxabcWarning, match="unfinished: it has 43,000 of 50,000"):
        jaxabc.load(folder)
    kept = {path: path.stat().st_ino for path in folder.glob("part-*")}
    assert_same_rows(run(folder, 2 * ROWS, shard_size=None), expected)
    assert {path: path.stat().st_ino for path in kept} == kept
    assert_same_rows(run(folder, 10), expected[:10])
    assert len(jaxabc.load(folder)) == len(pd.read_parquet(folder)) == 2 * ROWS


def test_ranks_make_disjoint_shares_and_any_world_size_extends_them(tmp_path, expected):
    sizes = [len(run(tmp_path, rank=rank, world_size=3)) for rank in (2, 0, 1)]
    assert np.diff([0, *sizes]) == pytest.approx(ROWS / 3, abs=8)
    sizes = [len(run(tmp_path, 2 * ROWS, rank=rank, world_size=2)) for rank in (1, 0)]
    assert sizes == [1.5 * ROWS, 2 * ROWS]
    assert_same_rows(jaxabc.load(tmp_path), expected)


def test_given_values_and_raw_data(tmp_path):
    options = {"params": {"mu": [-100, 0, 100]}, "keep_data": True}
    assert len(run(tmp_path, None, **options)) == 3
    table = run(tmp_path, 9000, **options)
    np.testing.assert_array_equal(table.params["mu"], [-100, 0, 100] * 3000)
    np.testing.assert_array_equal(table.data, table.summaries)
    assert np.std(table.data - table.params["mu"][:, None]) == pytest.approx(1, abs=4 / 36000**0.5)
    assert_same_rows(jaxabc.load(tmp_path), jaxabc.simulate(KEY, MODEL, 9000, **options))
    with pytest.raises(ValueError, match="different set of parameter values"):
        run(tmp_path, None, params={"mu": [-100, 0, 99]}, keep_data=True)


def test_another_key_or_model_is_refused_with_nothing_overwritten(folder):
    before = contents(folder)
    with pytest.raises(ValueError, match="different key"):
        run(folder, 2 * ROWS, key=jax.random.key(8))
    with pytest.raises(ValueError, match="different model"):
        run(folder, 2 * ROWS, model=MODEL.replace(prior={"mu": dist.Normal(0.0, 1.01)}))
    assert contents(folder) == before
    (folder / shards.MANIFEST).unlink()
    with pytest.raises(ValueError, match="holds Parquet files"):
        run(folder)


def test_only_ranks_of_one_plan_write_a_folder_together(folder):
    with shards.writing(folder, shards.read_manifest(folder), 0, 2):
        before = contents(folder)
        for options in (
            {"rank": 0, "world_size": 2},
            {},
            {"n": 2 * ROWS, "rank": 1, "world_size": 2},
        ):
            with pytest.raises(RuntimeError, match="Another run is writing"):
                run(folder, **options)
        assert contents(folder) == before
        assert len(run(folder, rank=1, world_size=2)) == ROWS


def test_ctrl_c_and_the_clock_keep_the_finished_rows(tmp_path, expected, monkeypatch):
    with pytest.warns(jaxabc.JaxabcWarning, match="Run it again"):
        first = run(tmp_path, 1e9, max_seconds=1e-9)
    assert first.status == Status.MAX_SECONDS and len(first) > 0
    rows = Simulations.rows

    def interrupted(self, start, *rest):
        if start > len(first):
            raise KeyboardInterrupt
        return rows(self, start, *rest)

    with monkeypatch.context() as patch, pytest.warns(jaxabc.JaxabcWarning, match="interrupted"):
        patch.setattr(Simulations, "rows", interrupted)
        second = run(tmp_path, 1e9)
    assert second.status == Status.INTERRUPTED and len(second) > len(first)
    assert_same_rows(run(tmp_path, 2 * ROWS), expected)


def test_a_full_disk_stops_the_sweep_and_it_resumes(folder, expected, monkeypatch):
    fsync, calls = os.fsync, iter(range(6))

    def filling(descriptor):
        if next(calls, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"part-.*No space left"):
        patch.setattr(os, "fsync", filling)
        run(folder, 2 * ROWS)
    assert ROWS < len(pd.read_parquet(folder)) < 2 * ROWS
    assert_same_rows(run(folder, 2 * ROWS), expected)
    assert all(path.suffix == ".parquet" for path in folder.iterdir())


def test_damaged_shards_are_named_and_can_be_remade(folder, expected, tmp_path):
    shard = sorted(folder.glob("part-*"))[1]
    whole = shard.read_bytes()
    shard.write_bytes(whole[:-100])
    for call in (jaxabc.load, run):
        with pytest.raises(ValueError, match=f"{shard.name} is truncated.*Delete it"):
            call(folder)
    shard.write_bytes(whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:])
    with pytest.raises(ValueError, match=f"{shard.name} is truncated or damaged.*checksum"):
        jaxabc.load(folder).reject(OBSERVED)
    run(tmp_path / "other", key=jax.random.key(8))
    shutil.copy(tmp_path / "other" / shard.name, shard)
    with pytest.raises(ValueError, match=f"{shard.name} does not belong"):
        jaxabc.load(folder)
    shard.unlink()
    assert_same_rows(run(folder), expected[:ROWS])


def test_foreign_and_later_manifests(folder, tmp_path):
    path = folder / shards.MANIFEST
    content = json.loads(pq.read_metadata(path).metadata[b"jaxabc"]) | {"version": 99}
    for metadata, message in (
        ({"jaxabc": json.dumps(content)}, "has format version 99"),
        ({}, "is not a"),
    ):
        pq.write_table(pa.table({"x": [1]}, metadata=metadata), path)
        with pytest.raises(ValueError, match=f"_manifest.parquet {message}"):
            jaxabc.load(folder)
    with pytest.raises(ValueError, match="not a jaxabc sweep"):
        jaxabc.load(tmp_path)


@pytest.mark.parametrize("kind", ["csv", "european", "large", "parquet", "folder"])
def test_tables_from_other_tools(tmp_path, expected, kind, monkeypatch):
    frame = expected[:3000].to_pandas()[["mu", "first", "summary.mu"]].assign(model="normal")
    path = tmp_path / "table"
    if kind == "parquet":
        frame.to_parquet(path, row_group_size=700)
    elif kind == "folder":
        frame.to_parquet(path, partition_cols="model")
    elif kind == "csv":
        frame.to_csv(path)
    else:
        frame.to_csv(path, sep=";", decimal=",", encoding="utf-16", compression="gzip")
        monkeypatch.setattr(foreign, "_SMALL_BYTES", 5000 if kind == "large" else 2**22)
    table = Table.from_file(path, params="mu")
    assert table.summary_names == ("first", "summary.mu")
    np.testing.assert_allclose(table.summaries, expected.summaries[:3000], rtol=1e-6)
    np.testing.assert_allclose(table[[2999, 3]].params["mu"], frame["mu"][[2999, 3]], rtol=1e-6)
    with pytest.raises(ValueError, match="has no column 'nu'"):
        Table.from_file(path, params="nu")


def test_lists_in_parquet_columns_are_vectors(tmp_path):
    pq.write_table(pa.table({"p": [[1, 2], [3, 4]], "s": [[0.5, None], [2, 3]]}), tmp_path / "t")
    table = Table.from_file(tmp_path / "t", params="p")
    np.testing.assert_array_equal(table.params["p"], [[1, 2], [3, 4]])
    np.testing.assert_array_equal(table.summaries, [[0.5, np.nan], [2, 3]])


@pytest.mark.slow
def test_the_published_table_gives_the_exact_posterior(real_data):
    prior = {"sigma2": dist.InverseGamma(1, 1)}
    table = Table.from_file(real_data / "musigma2_table.csv", params="mu,sigma2", prior=prior)
    posterior = jaxabc.adjust(table.reject([3.428, -1.9400985], num_samples=500))
    assert float(posterior.mean("mu")) == pytest.approx(3.4196, abs=0.0574 / 2)
    assert float(posterior.mean("sigma2")) == pytest.approx(0.1678, abs=0.0346 / 2)
