"""The command's compiled programs on disk."""

import os
import warnings

import jax
import numpy as np
import pytest

from jaxabc.cli import cache


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv(cache.OFF_SWITCH, raising=False)
    with cache._settings(jax_compilation_cache_dir=None):
        yield


def hits(wanted=True):
    """Compile a function afresh, and count the programs that came from disk."""
    events = []

    def listen(event, **_):
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        with cache.compiled_programs(wanted=wanted):
            assert jax.jit(lambda x: 3 * x)(np.float32(2)) == 6
    finally:
        jax.monitoring.unregister_event_listener(listen)
    return sum(event.endswith("cache_hits") for event in events)


def test_a_second_run_reads_what_the_first_compiled():
    assert [hits() > 0 for _ in range(2)] == [False, True]
    assert jax.config.jax_compilation_cache_dir is None


def test_it_can_be_turned_off(tmp_path, monkeypatch):
    hits(wanted=False)
    monkeypatch.setenv(cache.OFF_SWITCH, "1")
    hits()
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_is_harmless(tmp_path):
    (tmp_path / "jaxabc").write_text("")
    assert hits() == hits() == 0


def test_half_a_file_is_replaced_without_a_word(tmp_path):
    hits()
    for path in tmp_path.rglob("*-cache"):
        path.write_bytes(path.read_bytes()[:50])
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda message, *_: pytest.fail(str(message))
        hits(), hits()
        assert hits() > 0


def test_the_oldest_programs_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 250)
    folder = cache._writable_folder()
    for age in range(4):
        (folder / f"{age}-cache").write_bytes(bytes(100))
        os.utime(folder / f"{age}-cache", (1000 - age, 1000 - age))
    with cache.compiled_programs(wanted=True):
        pass
    assert sorted(path.name for path in folder.iterdir()) == ["0-cache", "1-cache"]
